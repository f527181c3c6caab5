"""The JSON form of the quality figures as tables."""

from typing import Any

from phasemend.products.position import offset_in_words
from phasemend.reports.table import Table, moment, number, percent

_HEADER = ("observations", "complete %", "gaps", "slips", "repaired", "flagged", "obs/slip")


def _counts(figures: dict[str, Any]) -> list[str]:
    return [
        number(figures["observations"]),
        percent(figures["observations"], figures["expected"]),
        *(number(figures[key]) for key in ("gaps", "slips", "repaired", "flagged", "observations_per_slip")),
    ]


def headline(result: dict[str, Any]) -> str:
    """The span and the station's own counts."""
    interval = f" at {result['interval_s']:g} s" if result["interval_s"] else ""
    return (
        f"From {moment(result['start'])} to {moment(result['end'])}, GPS time."
        f" Epochs: {number(result['epochs'])} of {number(result['expected_epochs'])}{interval}."
        f" Outages: {number(result['gaps'])}."
        f" Clock jumps: {number(result['clock_jumps'])}."
    )


def position(result: dict[str, Any]) -> str:
    """What the check of the announced position found."""
    if not (found := result["position"]):
        return "Position: not checked. That needs ephemerides, two bands and some minutes at rest."
    place = "Position: X {:.2f}, Y {:.2f}, Z {:.2f} m".format(*found["estimated_m"])
    if not found["announced_m"]:
        return f"{place} (give or take {found['sigma_m']:.1f} m). None is announced."
    verdict = f" That is beyond the limit of {found['limit_m']:g} m." * found["wrong"]
    return f"{place}; {offset_in_words(found)}.{verdict}"


def by_system(result: dict[str, Any]) -> Table:
    systems = result["systems"].values()
    bands = sorted({band for system in systems for band in system["multipath_rms_m"]})
    rows = [
        [
            system["name"],
            *_counts(system),
            *(number(system["multipath_rms_m"].get(band), 3) for band in bands),
        ]
        for system in systems
    ]
    return Table("By system", ("system", *_HEADER, *(f"{band} m" for band in bands)), rows)


def by_signal(result: dict[str, Any]) -> Table:
    rows = [
        [
            system["name"],
            name,
            *_counts(figures),
            number(figures["code_outliers"]),
            number(figures["multipath_rms_m"], 3),
            number(figures["cn0_dbhz"], 1),
        ]
        for system in result["systems"].values()
        for name, figures in system["signals"].items()
    ]
    return Table("By signal", ("system", "signal", *_HEADER, "outliers", "MP m", "C/N0 dB-Hz"), rows, 2)
