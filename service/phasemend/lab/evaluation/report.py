"""The evaluation report: the tables, success against elevation, and the spread of ΔMW and ΔEMW."""

from typing import Any

import numpy as np

from phasemend.gnss.signals import SYSTEM_NAMES, SYSTEMS
from phasemend.lab.evaluation import tables
from phasemend.reports.page import SYSTEM_COLOURS, Section, panels, plotted, render_page, tabulated

_TITLE = "Success rate against elevation"


def _success(result: dict[str, Any]) -> Section:
    placed = [configuration for configuration in tables.tried(result) if configuration["elevations"]]
    if not placed:
        return Section(_TITLE, "Not drawn: elevations need ephemerides (--nav) and the station's position.")
    bands = list(dict.fromkeys(configuration["bands"] for configuration in placed))
    figure, grid = panels(len(bands), height_in=3.6)
    colours: dict[str, str] = {}
    for configuration in placed:
        axes, label = grid[bands.index(configuration["bands"])], configuration["name"]
        label = label.replace(f"/{configuration['bands']}", "")
        colour = colours.setdefault(label, f"C{len(colours)}")
        steps = [step for step in configuration["elevations"] if step["injected"]]
        middles = [(step["from_deg"] + step["to_deg"]) / 2 for step in steps]
        shares = [100 * step["correct"] / step["injected"] for step in steps]
        ours = configuration["profile"] == "default"
        axes.plot(middles, shares, ".-", color=colour, linewidth=2.2 if ours else 1, label=label)
        if label == "paper/qc/ils":
            rates = np.array([step["mean_success_rate"] for step in steps], float)
            axes.plot(middles, 100 * rates, ":", color=colour, label=f"{label}, forecast")
    for axes, name in zip(grid, bands, strict=True):
        axes.set(
            title=f"{name} bands" if name == "all" else f"{name} frequency", xlim=(0, 90), ylim=(-2, 102)
        )
        axes.set(xlabel="elevation (°)", ylabel="correctly repaired (%)", xticks=range(0, 91, 15))
        axes.legend(loc="lower right")
    remark = (
        "The share of injected slips repaired correctly. The forecast is the mean bootstrapped success rate."
    )
    return plotted(_TITLE, remark, figure)


def _spread(result: dict[str, Any]) -> Section:
    title, systems = "Spread of time-differenced MW and EMW", result["time_differences"]
    names = [name for name in ("mw", "emw") if any(name in spreads for spreads in systems.values())]
    if not names:
        return Section(title, "Not drawn: no satellite has two bands.")
    figure, grid = panels(len(names), height_in=3.4)
    for axes, name in zip(grid, names, strict=True):
        for letter, spreads in systems.items():
            if spread := spreads.get(name):
                counts = np.array(spread["histogram"])
                edges = (np.arange(len(counts) + 1) - len(counts) / 2) * spread["bin_cycles"]
                label = SYSTEM_NAMES[SYSTEMS.index(letter)]
                axes.stairs(100 * counts / spread["count"], edges, color=SYSTEM_COLOURS[letter], label=label)
        if name == "mw":
            axes.axvspan(-0.5, 0.5, color="#eef1f5", zorder=0)
        axes.set(xlabel=f"Δ{name.upper()} (cycles)", ylabel="share of values (%)", yscale="log")
        axes.legend(loc="upper right")
    remark = (
        "From one epoch to the next in the undisturbed data. Rounding is right within the shaded half cycle."
    )
    return plotted(title, remark, figure)


def render(result: dict[str, Any]) -> str:
    """`result` is the JSON form."""
    rest = (tables.time_differences, tables.undisturbed, tables.by_system, tables.by_vector, tables.cases)

    def sections() -> list[Section]:
        return [
            tabulated(tables.summary(result), tables.LEGEND.replace("`", "")),
            _success(result),
            _spread(result),
            *(tabulated(table) for part in rest if (table := part(result)).rows),
        ]

    lead = f"{tables.verdict(result)} {tables.headline(result)}"
    return render_page(f"Slip repair at {result['station']}", lead, sections)
