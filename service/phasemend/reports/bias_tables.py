"""The JSON form of the wide-lane delays as tables, in the columns of a CODE DCB file."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from phasemend.reports.table import Table, moment, number


def span(result: dict[str, Any]) -> tuple[datetime, datetime] | None:
    """From the first session's start to the last one's end; None if the data does not tell the date."""
    first, last = (result["sessions"][i]["start"]["gps_time"] for i in (0, -1))
    if first is None:
        return None
    return datetime.fromisoformat(first), datetime.fromisoformat(last) + timedelta(
        seconds=result["session_s"]
    )


def headline(result: dict[str, Any]) -> str:
    """The span of the sessions."""
    times = span(result)
    return f"{times[0]:%Y-%m-%d %H:%M} to {times[1]:%Y-%m-%d %H:%M} GPS time" if times else "date unknown"


def signals(result: dict[str, Any]) -> list[str]:
    """Per system, the codes that the delays hold for."""
    return [
        f"{system['name']}: {', '.join(sorted({'/'.join(pair) for pair in system['signals'].values()}))};"
        f" one cycle is {system['cycle_ns']:.4f} ns"
        for system in result["systems"].values()
    ]


def _dcb(title: str, notes: list[str], delays: dict[str, Any]) -> str:
    entries = [(name, "", value) for name, value in delays["satellites"].items()]
    entries += [(s, name, value) for name, own in delays["receivers"].items() for s, value in own.items()]
    return "\n".join(
        [
            f"PHASEMEND WIDE-LANE DELAYS, {title.upper()}",
            "-" * 80,
            *notes,
            "",
            "WIDE-LANE HARDWARE DELAYS FOR SATELLITES AND RECEIVERS:",
            "",
            "PRN / STATION NAME        VALUE (NS)  RMS (NS)",
            "***   ****************    *****.***   *****.***",
            *(f"{a:3}   {b:16.16}    {v['ns']:9.3f}   {v['sigma_ns']:9.3f}" for a, b, v in entries),
        ]
    )


def dcb_tables(result: dict[str, Any], per: str | None) -> Iterator[str]:
    """Each `day` or `session` if asked for, then the whole span."""
    for part in result[f"{per}s"] if per else ():
        yield _dcb(f"{per} from {moment(part['start'])}", [], part)
    repeats = [
        f"Daily values of {name} ({result['systems'][letter]['name']}) repeat to {spread:.3f} ns"
        for name, own in result["receivers"].items()
        for letter, value in own.items()
        if (spread := value["repeatability_ns"]) is not None
    ]
    notes = [result["sign"], f"Datum: {result['datum']}", *signals(result), *repeats]
    yield _dcb(headline(result), [f"# {note}" for note in notes], result)


def _cells(value: dict[str, Any]) -> list[str]:
    return [number(value[key], 3) for key in ("cycles", "ns", "sigma_ns")]


def receivers(result: dict[str, Any]) -> Table:
    rows = [
        [
            name,
            result["systems"][letter]["name"],
            "/".join(result["systems"][letter]["signals"][name]),
            *_cells(value),
            number(value["repeatability_ns"], 3),
        ]
        for name, own in result["receivers"].items()
        for letter, value in own.items()
    ]
    header = ("station", "system", "codes", "cycles", "ns", "σ ns", "daily repeatability ns")
    return Table("Receivers", header, rows, 3)


def satellites(result: dict[str, Any]) -> Table:
    rows = [[name, *_cells(value)] for name, value in result["satellites"].items()]
    return Table("Satellites", ("satellite", "cycles", "ns", "σ ns"), rows)
