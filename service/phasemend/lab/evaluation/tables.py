"""An evaluation's JSON form as tables."""

from typing import Any

from phasemend.gnss.signals import SYSTEM_NAMES, SYSTEMS
from phasemend.reports.table import Table, moment, number, percent

_COUNTS = ("injected", "detected", "repaired", "correct", "wrong", "missed")
_HEADER = (*_COUNTS, "correct %")
_NAMES = dict(zip(SYSTEMS, SYSTEM_NAMES, strict=True))

# The ACS paper's share of time differences within half a cycle, in per cent, at 1 Hz.
PAPER_WITHIN_HALF_CYCLE = {
    "G": {"mw": 94.15, "emw": 100.0},
    "R": {"mw": 89.70},
    "E": {"mw": 99.47, "emw": 100.0},
    "J": {"mw": 93.03, "emw": 100.0},
    "C": {"mw": 97.59, "emw": 99.98},
}

LEGEND = """\
A row is named profile/bands/detection/estimator. default/all is what `clean` and `run` do; the paper rows
are the published method, for comparison. Detected slips were repaired or flagged; a missed one stays in the
output unflagged. A stray is a silent jump where nothing was injected."""


def _counts(figures: dict[str, Any]) -> list[str]:
    return [*(number(figures[key]) for key in _COUNTS), percent(figures["correct"], figures["injected"])]


def _vector(cycles: list[int | None]) -> str:
    return ",".join("flag" if value is None else str(value) for value in cycles)


def tried(result: dict[str, Any]) -> list[dict[str, Any]]:
    """The configurations for which the recording had the bands, the nearest to `clean` first."""
    found = [c for c in result["configurations"] if c["total"]["injected"]]
    return sorted(found, key=lambda c: (c["profile"] != "default", c["bands"] != "all"))


def headline(result: dict[str, Any]) -> str:
    """What was done, in a sentence."""
    design = result["design"]
    vectors = " ".join(f"({_vector(vector)})" for vector in design["vectors"])
    lowest_deg = design["min_elevation_deg"]
    return (
        f"{number(result['epochs'])} epochs at {result['interval_s']:g} s. Slips {vectors} every"
        f" {design['period_s']:g} s, {'all satellites at once' if design['together'] else 'staggered'},"
        f" on signals held for {design['settle_epochs']} epochs"
        + ("." if lowest_deg is None else f"; counted above {lowest_deg:g} degrees.")
    )


def verdict(result: dict[str, Any]) -> str:
    """The user's own result: that of the configuration nearest to what `clean` and `run` do."""
    own = tried(result)[0]
    total, calm = own["total"], own["undisturbed"]
    who = "phasemend" if own["name"] == "default/all" else own["name"]
    return (
        f"{who} repaired {number(total['correct'])} of {number(total['injected'])} injected slips correctly"
        f" ({percent(total['correct'], total['injected'])} %), flagged"
        f" {number(total['flagged'])}, missed {number(total['missed'])} and repaired"
        f" {number(total['wrong'])} wrongly. In the data as recorded it flagged {number(calm['flagged'])}"
        f" of {number(calm['satellite_epochs'])} satellite-epochs."
    )


def summary(result: dict[str, Any]) -> Table:
    rows = [[c["name"], *_counts(c["total"]), number(c["stray"])] for c in tried(result)]
    return Table("All systems", ("configuration", *_HEADER, "stray"), rows)


def by_system(result: dict[str, Any]) -> Table:
    rows = [
        [name, c["name"], *_counts(c["systems"][letter])]
        for letter, name in _NAMES.items()
        for c in tried(result)
        if letter in c["systems"] and c["systems"][letter]["injected"]
    ]
    return Table("By system", ("system", "configuration", *_HEADER), rows, 2)


def by_vector(result: dict[str, Any]) -> Table:
    rows = [
        [_vector(vector), c["name"], *_counts(c["total"]["vectors"][i])]
        for i, vector in enumerate(result["design"]["vectors"])
        for c in tried(result)
    ]
    return Table("By slip vector", ("vector", "configuration", *_HEADER), rows, 2)


def undisturbed(result: dict[str, Any]) -> Table:
    header = ("satellite-epochs", "alarms", "of them flags", "per 10,000", "clock jumps", "alarms at jumps")
    rows = []
    for configuration in tried(result):
        counts = configuration["undisturbed"]
        rows.append(
            [
                configuration["name"],
                *(number(counts[key]) for key in ("satellite_epochs", "alarms", "flagged")),
                number(1e4 * counts["alarms"] / counts["satellite_epochs"], 2),
                *(number(counts[key]) for key in ("clock_jumps", "alarms_at_clock_jumps")),
            ]
        )
    return Table("Undisturbed data (alarms include real slips)", ("configuration", *header), rows)


def time_differences(result: dict[str, Any]) -> Table:
    rows = [
        [
            _NAMES[letter],
            name.upper(),
            number(spread["count"]),
            number(spread["rms_cycles"], 3),
            percent(spread["within_half_cycle"]),
            number(PAPER_WITHIN_HALF_CYCLE.get(letter, {}).get(name), 2),
        ]
        for letter, spreads in result["time_differences"].items()
        for name, spread in spreads.items()
    ]
    header = ("system", "of", "count", "RMS cycles", "within 0.5 cycle %", "ACS paper %")
    return Table("Time differences", header, rows, 2)


def cases(result: dict[str, Any]) -> Table:
    rows = [
        [
            configuration["name"],
            case["verdict"],
            moment(case),
            case["satellite"],
            ",".join(case["signals"]),
            *(_vector(case[key]) for key in ("injected", "removed", "removed_undisturbed")),
            number(case["elevation_deg"], 1),
            number(case["ratio"], 1),
        ]
        for configuration in result["configurations"]
        for case in configuration["cases"]
    ]
    more = sum(configuration["cases_not_listed"] for configuration in result["configurations"])
    title = "Wrong, missed, stray and unjudged cases" + (
        f" ({number(more)} more are not listed)" * bool(more)
    )
    header = ("configuration", "verdict", "GPS time", "satellite", "signals", "injected", "removed")
    return Table(title, (*header, "undisturbed", "elevation", "ratio"), rows, 8)
