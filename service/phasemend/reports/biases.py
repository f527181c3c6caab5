"""The wide-lane report: the satellites' delays with their sessions, and the receivers' over time."""

from typing import Any

import numpy as np

from phasemend.gnss.time import NS, WEEK_NS
from phasemend.products.circular import wrap
from phasemend.reports import bias_tables
from phasemend.reports.combinations import time_axis, times
from phasemend.reports.page import (
    FAINT,
    SYSTEM_COLOURS,
    Section,
    blank_figure,
    for_phone,
    plotted,
    render_page,
    tabulated,
)

MOST_RECEIVERS = 8  # that are plotted


def _satellites(result: dict[str, Any]) -> Section:
    figure = blank_figure(2.5 * len(result["systems"]))
    grid = figure.subplots(len(result["systems"]), squeeze=False)[:, 0]
    for axes, (letter, system) in zip(grid, result["systems"].items(), strict=True):
        own = {name: value for name, value in result["satellites"].items() if name[0] == letter}
        for place, (name, value) in enumerate(own.items()):
            found = np.array(
                [s["satellites"][name]["cycles"] for s in result["sessions"] if name in s["satellites"]]
            )
            near = value["cycles"] + wrap(found - value["cycles"])
            axes.plot(np.full(len(near), place), near, ".", markersize=4, mew=0, color=FAINT)
        sigmas = [value["sigma_ns"] / system["cycle_ns"] for value in own.values()]
        cycles = [value["cycles"] for value in own.values()]
        axes.errorbar(range(len(own)), cycles, sigmas, fmt="_", capsize=3, color=SYSTEM_COLOURS[letter])
        axes.set_xticks(range(len(own)), own, size=7, rotation=90 * (len(own) > 32 or for_phone()))
        axes.set(title=system["name"], ylabel="cycles", ylim=(-0.7, 0.7))
    return plotted(
        "Satellite delays", "Bars are one standard error; grey dots are two-hour sessions.", figure
    )


def _receivers(result: dict[str, Any]) -> Section:
    starts = [session["start"] for session in result["sessions"]]
    dated = starts[0]["gps_week"] is not None
    middles_ns = np.array(
        [
            (s["gps_week"] or 0) * WEEK_NS + round((s["gps_seconds"] + result["session_s"] / 2) * NS)
            for s in starts
        ]
    )
    shown = list(result["receivers"].items())[:MOST_RECEIVERS]
    figure = blank_figure(0.5 + 2.3 * len(shown))
    grid = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, (name, own) in zip(grid, shown, strict=True):
        for letter, mean in own.items():
            system = result["systems"][letter]
            values = [session["receivers"].get(name, {}).get(letter, {}) for session in result["sessions"]]
            cycles, sigmas = (
                np.array([v.get(key, np.nan) for v in values]) for key in ("cycles", "sigma_ns")
            )
            axes.errorbar(
                times(middles_ns, dated),
                wrap(cycles - mean["cycles"]) * system["cycle_ns"],
                sigmas,
                fmt=".-",
                linewidth=1,
                elinewidth=0.5,
                color=SYSTEM_COLOURS[letter],
                label=system["name"],
            )
        axes.set_title(name.encode("ascii", "replace").decode(), parse_math=False)
        axes.set_ylabel("from the mean (ns)")
        axes.legend(ncols=2 if for_phone() else len(own))
    time_axis(grid[-1], dated)
    more = f" Only the first {MOST_RECEIVERS} stations are drawn." * (len(result["receivers"]) > len(shown))
    return plotted("Receiver delays by session", "Bars are one standard error." + more, figure)


def render(result: dict[str, Any]) -> str:
    """`result` is the JSON form."""
    stations = result["stations"]
    subject = ", ".join(stations) if len(stations) <= 3 else f"{len(stations)} stations"
    lead = f"{bias_tables.headline(result)}. {result['sign']}; {result['datum']}."

    def sections() -> list[Section]:
        return [
            tabulated(bias_tables.receivers(result), ". ".join(bias_tables.signals(result)) + "."),
            _satellites(result),
            _receivers(result),
            tabulated(bias_tables.satellites(result)),
        ]

    return render_page(f"Wide-lane delays from {subject}", lead, sections)
