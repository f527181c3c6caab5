"""Estimate satellite and receiver wide-lane hardware delays from one station or several."""

import argparse
from typing import TYPE_CHECKING, Any

from phasemend.cli._inputs import add_input_arguments, add_settings_arguments, reading, settings_from
from phasemend.cli._outputs import STANDARD
from phasemend.cli._results import add_min_elevation, add_result_arguments, results
from phasemend.cli._terminal import warn
from phasemend.errors import PhasemendError

if TYPE_CHECKING:
    from phasemend.products.dcb import CodeBiases

STALE_DCB_DAYS = 92  # satellites change their numbers a few times a year

EXAMPLES = ("SITE.crx.gz --nav BRDC.rnx.gz --min-elevation 15", "days/*.crx.gz --dcb P1C12405.DCB --per day")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_settings_arguments(parser)
    add = parser.add_argument
    add("--dcb", metavar="FILE", help="P1-C1 biases in CODE's format, for receivers without P1")
    add(
        "--name",
        help="take all inputs as one station of this name; otherwise they are grouped by marker or file name",
    )
    add_min_elevation(parser)
    add("--per", choices=("day", "session"), help="also print a table for each day, or each two hours")
    add_result_arguments(parser)


def _stations(args: argparse.Namespace) -> dict[str | None, list[str]]:
    """The inputs of each station. A lone input needs no name yet, so it may be a pipe."""
    if args.name or len(args.inputs) == 1:
        return {args.name: args.inputs}
    from phasemend.recording import open_recording

    groups: dict[str | None, list[str]] = {}
    spelling: dict[str, str] = {}
    for path in args.inputs:
        recording = None if path == STANDARD else open_recording([path])
        if recording is None or recording.size is None:
            raise PhasemendError(f"{path} is a pipe, which cannot be grouped with other inputs; give --name")
        groups.setdefault(spelling.setdefault(recording.name.upper(), recording.name), []).append(path)
    if len(groups) > 1 and args.position:
        raise PhasemendError(f"--position fits one station, and the inputs are of {len(groups)}")
    return groups


def _warn_of_gaps(result: dict[str, Any], dcb: "CodeBiases | None", observed: set[str]) -> None:
    from phasemend.reports.bias_tables import span

    corrected = set()
    for letter, system in result["systems"].items():
        if any("DCB" in first for first, _ in system["signals"].values()):
            corrected.add(letter)
        elif letter == "G" and any(first == "C1C" for first, _ in system["signals"].values()):
            warn("the GPS delays hold for C1, not P1; to compare them with published ones give --dcb")
        for name in system["stations_left_out"]:
            warn(f"{name} is left out of {system['name']}: it lacks the signals of the other stations")
    if dcb is None:
        return
    if not corrected:
        warn("the P1-C1 biases were not used: the receivers have P1, or the file lacks their satellites")
        return
    if lacking := sorted(name for name in observed if name[0] in corrected and name not in dcb.ns):
        warn(f"no P1-C1 bias for {', '.join(lacking)}, so C1 of these is left out")
    if dcb.day and (days := span(result)) and abs((days[0].date() - dcb.day).days) > STALE_DCB_DAYS:
        warn(f"the P1-C1 biases are of {dcb.day:%Y-%m} and the observations of {days[0]:%Y-%m}")


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    with results(args, [args.dcb] * bool(args.dcb)) as out:
        from phasemend.gnss.events import SCHEMA_VERSION
        from phasemend.gnss.signals import SATELLITE_NAMES
        from phasemend.products.accumulator import Products
        from phasemend.products.dcb import read_p1_c1
        from phasemend.products.delays import SHORTEST_S, solve
        from phasemend.reports import bias_tables

        dcb = read_p1_c1(args.dcb) if args.dcb else None
        stations, week_known = {}, True
        for name, paths in _stations(args).items():
            products = Products(quality=False, sessions_kept=None, min_elevation_deg=args.min_elevation)
            with reading(args, paths) as recording:
                for epoch in recording.cleaned(settings):
                    products.add(epoch)
            stations[name or recording.name] = products.sessions()
            week_known &= products.week_known
        result = {"schema": SCHEMA_VERSION, "type": "biases", "stations": list(stations)}
        result |= solve(stations, p1_c1_ns=dcb.ns if dcb else None, week_known=week_known)
        if not result["satellites"]:
            raise PhasemendError(
                "no wide-lane delays: they need two satellites of one system with codes and phases"
                f" on two bands for {SHORTEST_S // 60} minutes"
            )
        for name, sessions in stations.items():
            if not sessions:
                warn(f"{name} has no usable arcs on two bands")
        cells = (session.cells for sessions in stations.values() for session in sessions)
        _warn_of_gaps(result, dcb, {SATELLITE_NAMES[i] for some in cells for i in some["satellite"]})

        def page() -> str:
            from phasemend.reports.biases import render

            return render(result)

        out.write(result, bias_tables.dcb_tables(result, args.per), page)
    return 0
