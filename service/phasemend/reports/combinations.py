"""One satellite's combinations over time, cleaned and as received, with its slips marked."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from phasemend.errors import PhasemendError
from phasemend.gnss.combinations import melbourne_wubbena, wide_lane_m
from phasemend.gnss.signals import METRES_PER_MS, PER_SYSTEM, SATELLITE_NAMES, SIGNAL_NAMES, C
from phasemend.gnss.time import NS, to_calendar
from phasemend.jit import Array
from phasemend.products.tracks import PASS_GAP_S, RANK, UPPER_BAND_HZ
from phasemend.reports.page import FAINT, FLAGGED, REPAIRED, Section, blank_figure, for_phone, plotted
from phasemend.reports.survey import Survey, about_arc_means

SLIP_MARKS: dict[bool, tuple[str, dict[str, Any]]] = {
    True: ("repaired", {"linestyle": "", "marker": "o", "markersize": 4.5, "mfc": "none", "color": REPAIRED}),
    False: ("flagged", {"linestyle": "", "marker": "x", "markersize": 4.5, "color": FLAGGED}),
}
READABLE_SLIPS = 12  # more marks than this hide the curves
RECEIVED_REACH = 15  # received values are drawn up to this many times the largest cleaned one
_CLEANED, _SECOND = "#2563c9", "#d08a1d"
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 3, "mew": 0, "rasterized": True}


def time_axis(axes: Axes, week_known: bool) -> None:
    """Label an axis whose values come from `times`."""
    if week_known:
        locator = AutoDateLocator(minticks=3, maxticks=6 if for_phone() else 12)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif for_phone():
        axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel("GPS time" if week_known else "GPS seconds of the week")


def times(time_ns: Array, week_known: bool) -> Array:
    """As matplotlib takes them."""
    if not week_known:
        return time_ns / NS
    return np.asarray(np.datetime64(to_calendar(0), "ns") + time_ns.astype("timedelta64[ns]"))


def _choose(survey: Survey) -> int:
    """A satellite with two bands and a readable number of slips, repaired ones above all."""
    samples, slips = survey.samples, survey.slips
    paired = samples[samples["arc"] != 0]
    satellites, counts = np.unique((paired if len(paired) else samples)["satellite"], return_counts=True)

    def interest(i: int) -> tuple[bool, bool, int, int]:
        own = slips["repaired"][slips["satellite"] == satellites[i]]
        return counts[i] >= np.median(counts) / 2, len(own) <= READABLE_SLIPS, len(own) + own.sum(), counts[i]

    return int(satellites[max(range(len(satellites)), key=interest)])


def _best_signal(samples: Array) -> Array:
    """The rows of the preferred signal among those that are there at least half as often as the commonest."""
    signals, counts = np.unique(samples["signal"], return_counts=True)
    if not len(signals):
        return samples
    common = signals[2 * counts >= counts.max()]
    best = common[np.argmin(RANK[samples["satellite"][0] // PER_SYSTEM, common])]
    return np.asarray(samples[samples["signal"] == best])


def _from_arc_start(values: Array, arcs: Array) -> Array:
    _, first, arc = np.unique(arcs, return_index=True, return_inverse=True)
    return np.asarray(values - values[first][arc])


def _two_bands(first: Array, second: Array) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    """The common epochs, and per combination its cleaned values and what the repairs took out of them."""
    _, i, j = np.intersect1d(first["time_ns"], second["time_ns"], return_indices=True)
    first, second = first[i], second[j]
    arcs = np.cumsum((np.diff(first["arc"], prepend=0) != 0) | (np.diff(second["arc"], prepend=0) != 0))
    f1, f2 = first["frequency_hz"], second["frequency_hz"]
    n1, n2 = (_from_arc_start(rows["correction_cycles"], arcs) for rows in (first, second))
    mw_m = melbourne_wubbena(first["phase_m"], second["phase_m"], first["code_m"], second["code_m"], f1, f2)
    mw_m = _from_arc_start(mw_m, arcs)
    mw_m -= METRES_PER_MS * np.rint(mw_m / METRES_PER_MS)
    return first["time_ns"], {
        "Melbourne-Wübbena (cycles)": (about_arc_means(mw_m / wide_lane_m(f1, f2), arcs), n1 - n2),
        "geometry-free (m)": (
            about_arc_means(first["phase_m"] - second["phase_m"], arcs),
            n1 * C / f1 - n2 * C / f2,
        ),
    }


def _one_band(rows: Array, flagged_ns: Array) -> tuple[Array, dict[str, tuple[Array, Array]]]:
    gaps = np.diff(rows["time_ns"], prepend=rows["time_ns"][0]) > PASS_GAP_S * NS
    arcs = np.searchsorted(np.sort(flagged_ns), rows["time_ns"], "right") + np.cumsum(gaps)
    values_m = _from_arc_start(rows["phase_m"] - rows["code_m"], arcs)
    values_m -= METRES_PER_MS * np.rint(values_m / METRES_PER_MS)
    removed_m = _from_arc_start(rows["correction_cycles"], arcs) * np.nan_to_num(C / rows["frequency_hz"])
    return rows["time_ns"], {"phase less code (m)": (about_arc_means(values_m, arcs), removed_m)}


def _draw_combination(axes: Axes, when: Array, cleaned: Array, removed: Array) -> None:
    received = cleaned + removed
    # A slip of a million cycles must not flatten the curve.
    shown = (removed != 0) & (np.abs(received) < RECEIVED_REACH * np.abs(cleaned).max(initial=0.1))
    if shown.any():
        axes.plot(when[shown], received[shown], **_DOTS, color=FAINT, label="as received")
    axes.plot(when, cleaned, **_DOTS, color=_CLEANED, label="cleaned")


def satellite_section(survey: Survey, satellite: int | None) -> Section:
    """For that satellite, or one chosen for its slips."""
    samples, dated = survey.samples, survey.week_known
    if satellite is None:
        satellite = _choose(survey)
    name, own = SATELLITE_NAMES[satellite], samples[samples["satellite"] == satellite]
    if not len(own):
        present = " ".join(SATELLITE_NAMES[i] for i in np.unique(samples["satellite"]))
        raise PhasemendError(f"{name} is not in the recording, which has {present}")
    own = own[np.isfinite(own["phase_m"] + own["code_m"]) & (own["signal"] >= 0)]
    if not len(own):
        return Section(f"Combinations of {name}", "Not drawn: it has no signal with both a code and a phase.")
    slips, paired = survey.slips[survey.slips["satellite"] == satellite], own[own["arc"] != 0]
    upper = paired["frequency_hz"] > UPPER_BAND_HZ
    if upper.any() and not upper.all():
        bands = [_best_signal(paired[upper]), _best_signal(paired[~upper])]
        time_ns, series = _two_bands(*bands)
    else:
        bands = [_best_signal(own)]
        time_ns, series = _one_band(bands[0], slips["time_ns"][~slips["repaired"]])
    placed = bool(np.isfinite(own["elevation_deg"]).any())
    count = len(series) + (len(bands) == 2) + placed
    figure = blank_figure(0.8 + 1.9 * count)
    grid = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for axes, (label, (cleaned, removed)) in zip(grid, series.items(), strict=False):
        _draw_combination(axes, times(time_ns, dated), cleaned, removed)
        axes.set_ylabel(label)
    if len(bands) == 2:
        axes = grid[len(series)]
        for rows, colour in zip(bands, (_CLEANED, _SECOND), strict=True):
            label = SIGNAL_NAMES[rows["signal"][0]]
            axes.plot(times(rows["time_ns"], dated), rows["multipath_m"], **_DOTS, color=colour, label=label)
        axes.set_ylabel("code multipath (m)")
        axes.legend(ncols=2, markerscale=3, loc="upper right")
    if placed:
        grid[-1].plot(times(own["time_ns"], dated), own["elevation_deg"], **_DOTS, color=_CLEANED)
        grid[-1].set(ylabel="elevation (°)", ylim=(0, 90))
    for axes in grid:
        for repaired, (label, mark) in SLIP_MARKS.items():
            when = times(slips["time_ns"][slips["repaired"] == repaired], dated)
            across = {"transform": axes.get_xaxis_transform()}
            axes.vlines(when, 0, 1, mark["color"], linewidth=0.7, alpha=0.5, rasterized=True, **across)
            if axes is grid[0]:
                axes.plot(
                    when,
                    np.ones(len(when)),
                    **mark,
                    **across,
                    clip_on=False,
                    in_layout=False,
                    label=f"{label} ({len(when)})",
                )
    entries = {
        label: handle
        for axes in grid[: len(series)]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, ncols=2 if for_phone() else 4, markerscale=1.6, loc="outside upper center"
    )
    time_axis(grid[-1], dated)
    signals = " and ".join(SIGNAL_NAMES[rows["signal"][0]] for rows in bands)
    remark = f"From {signals}, about each arc's mean. Marks are slips on any of its signals."
    return plotted(f"Combinations of {name}", f"{remark} Choose another with --satellite.", figure)
