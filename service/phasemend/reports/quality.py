"""The quality report: tables, a sky plot, multipath and C/N0 against elevation, and one satellite."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_NAMES, SIGNAL_NAMES, SYSTEM_NAMES, SYSTEMS
from phasemend.jit import Array
from phasemend.reports import quality_tables
from phasemend.reports.combinations import SLIP_MARKS, satellite_section
from phasemend.reports.page import (
    SYSTEM_COLOURS,
    Section,
    blank_figure,
    for_phone,
    panels,
    plotted,
    render_page,
    tabulated,
)
from phasemend.reports.survey import Survey

STEP_DEG = 5
FEWEST_IN_A_STEP = 10
LABELLED_UP_TO = 60  # satellites named on the sky plot
_NO_ELEVATIONS = "Not drawn: elevations need ephemerides (--nav) and the station's position."


def _sky(survey: Survey) -> Section:
    samples = survey.samples[np.isfinite(survey.samples["elevation_deg"])]
    if not len(samples):
        return Section("Sky", _NO_ELEVATIONS)
    samples = samples[np.unique(samples[["time_ns", "satellite"]], return_index=True)[1]]
    figure = blank_figure(4.8 if for_phone() else 7.0)
    axes: Any = figure.add_subplot(projection="polar")
    axes.set_theta_zero_location("N")
    axes.set_theta_direction(-1)
    axes.set_thetagrids(range(0, 360, 45), ["N", "", "E", "", "S", "", "W", ""])
    axes.set_rgrids([30, 60, 80], ["60°", "30°", "10°"], angle=0, color="#5f6b7a")

    def place(rows: Array) -> tuple[Array, Array]:
        return np.radians(rows["azimuth_deg"]), 90 - rows["elevation_deg"]

    satellites, handles = np.unique(samples["satellite"]), []
    few = len(satellites) <= LABELLED_UP_TO // (1 + for_phone())
    for system in np.unique(satellites // PER_SYSTEM):
        own, colour = samples[samples["satellite"] // PER_SYSTEM == system], SYSTEM_COLOURS[SYSTEMS[system]]
        axes.plot(*place(own), ".", markersize=3 if few else 1, mew=0, color=colour, rasterized=True)
        handles.append(Line2D([], [], color=colour, label=SYSTEM_NAMES[system]))
        for satellite in np.unique(own["satellite"]) if few else ():
            last = own[own["satellite"] == satellite][-1]
            axes.annotate(
                SATELLITE_NAMES[satellite],
                place(last),
                (4, 3),
                textcoords="offset points",
                size=7,
                color=colour,
            )
    for repaired, (label, mark) in SLIP_MARKS.items():
        slips = survey.slips[
            (survey.slips["repaired"] == repaired) & np.isfinite(survey.slips["elevation_deg"])
        ]
        handles += axes.plot(*place(slips), **mark, label=f"{label} ({len(slips):,})", rasterized=True)
    axes.set_rlim(0, 90)
    if for_phone():
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
    else:
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.05, 1), fontsize=9)
    more = f" The last {survey.slips_dropped:,} slips are not drawn." * bool(survey.slips_dropped)
    remark = (
        "The tracks of the satellites that have ephemerides. A mark stands for all the signals of a satellite"
        " that slipped together, and is a flag if any of them was flagged. The tables count each signal, of"
        " every satellite, so their numbers differ."
    )
    return plotted("Sky", remark + more, figure)


def _against_elevation(survey: Survey, column: str, title: str, label: str, remark: str) -> Section:
    samples, rms = survey.samples, column == "multipath_m"
    if not np.isfinite(samples[column]).any():
        return Section(title, "Not drawn: the recording has no such values.")
    samples = samples[np.isfinite(samples[column] + samples["elevation_deg"]) & (samples["signal"] >= 0)]
    systems = np.unique(samples["satellite"] // PER_SYSTEM)
    if not len(systems):
        return Section(title, _NO_ELEVATIONS)
    figure, grid = panels(len(systems))
    for axes, system in zip(grid, systems, strict=True):
        own = samples[samples["satellite"] // PER_SYSTEM == system]
        for signal in np.unique(own["signal"]):
            rows = own[own["signal"] == signal]
            step = (np.clip(rows["elevation_deg"], 0, 89) // STEP_DEG).astype(int)
            counts, sums = np.bincount(step), np.bincount(step, rows[column] ** (2 if rms else 1))
            full = np.flatnonzero(counts >= FEWEST_IN_A_STEP)
            means = (sums[full] / counts[full]) ** (0.5 if rms else 1)
            axes.plot((full + 0.5) * STEP_DEG, means, ".-", linewidth=1.2, label=SIGNAL_NAMES[signal])
        axes.set(title=SYSTEM_NAMES[system], xlim=(0, 90), xticks=range(0, 91, 15))
        axes.set(xlabel="elevation (°)", ylabel=label)
        axes.legend(ncols=2)
    limits = [axes.get_ylim() for axes in grid]
    for axes in grid:
        axes.set_ylim(0 if rms else min(low for low, _ in limits), max(high for _, high in limits))
    return plotted(title, remark, figure)


def render(result: dict[str, Any], survey: Survey, satellite: int | None) -> str:
    """`result` is the JSON form. Without a `satellite`, one with slips is chosen."""
    lead = quality_tables.headline(result)
    if result["receiver"]:
        lead = f"{result['receiver']}. {lead}"
    if survey.stride > 1:
        lead += f" The plots show one epoch in {survey.stride}; the tables count all."

    def sections() -> list[Section]:
        return [
            tabulated(
                quality_tables.by_system(result),
                "Slips are counted per signal. MP is the RMS multipath of a band's most observed signal.",
            ),
            Section("Announced position", quality_tables.position(result).removeprefix("Position: ")),
            _sky(survey),
            _against_elevation(
                survey,
                "multipath_m",
                "Code multipath against elevation",
                "RMS (m)",
                f"The code less its divergence-free phase, about each arc's mean, in steps of {STEP_DEG}°.",
            ),
            _against_elevation(survey, "cn0_dbhz", "C/N0 against elevation", "mean (dB-Hz)", ""),
            satellite_section(survey, satellite),
            tabulated(quality_tables.by_signal(result)),
        ]

    return render_page(f"Quality of {result['station']}", lead, sections)
