"""Repair the cycle slips in RTCM 3 or RINEX recordings."""

import argparse
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from phasemend.cli._inputs import (
    add_input_arguments,
    add_settings_arguments,
    reading,
    refuse_repeats,
    settings_from,
)
from phasemend.cli._outputs import STANDARD, outputs
from phasemend.cli._terminal import printable
from phasemend.errors import PhasemendError

SMOOTHING_FORMS = ("single-frequency", "divergence-free", "ionosphere-free")

EXAMPLES = (
    "station.rtcm3 -o cleaned.rtcm3 --events slips.jsonl",
    "SITE.crx.gz --nav BRDC.rnx.gz -o cleaned.crx.gz",
    "days/*.crx.gz --nav BRDC.rnx.gz -o cleaned/",
    "SITE_1400.crx.gz -o cleaned/ --state SITE.state",
    "station.rtcm3 --date 2024-05-06 -o station.rnx",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        required=True,
        help="a file, compressed as its name says; - for stdout; a directory for one RINEX file per input",
    )
    add(
        "--format",
        choices=("rtcm", "rinex"),
        help="of the output; by default as its name says, or the input's",
    )
    add("--events", metavar="FILE", help="write slips and other events here, as JSON lines")
    add(
        "--name", help="the station's name in events and new RINEX headers; by default the marker's or file's"
    )
    add(
        "--state",
        metavar="FILE",
        help="carry corrections from one call to the next: it is read if it exists, and written on success",
    )
    add("--skeleton", metavar="FILE", help="RINEX header records for what an RTCM stream does not tell")
    add(
        "--prefer",
        choices=("stream", "skeleton"),
        default="stream",
        help="whose receiver, antenna and height the header names if they differ (default: stream)",
    )
    add_input_arguments(parser)
    add_settings_arguments(parser)
    add("--smooth", choices=SMOOTHING_FORMS, help="replace the codes in RINEX output by Hatch-smoothed ones")
    add("--smooth-window", type=int, metavar="N", help="the smoothing window in epochs (default 100)")


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    if args.smooth_window is not None and (not args.smooth or not 1 <= args.smooth_window < 2**31):
        raise PhasemendError("--smooth-window takes a positive number of epochs, and needs --smooth")
    refuse_repeats(args.inputs)
    if args.state == STANDARD or (
        args.state and Path(args.state).exists() and not Path(args.state).is_file()
    ):
        raise PhasemendError(f"--state needs an ordinary file, not {args.state}")
    targets = _targets(args.inputs, args.output)
    written = [args.output] if args.output in targets.values() else list(targets.values())
    with ExitStack() as stack:
        files = stack.enter_context(
            outputs(
                written + [path for path in (args.events, args.state) if path],
                args.inputs + args.nav + [args.skeleton] * bool(args.skeleton),
            )
        )
        recording = stack.enter_context(reading(args))

        from phasemend.cli._cleaning import Cleaning, Smoothing
        from phasemend.recording.carried import CarriedState

        form = _format(args, recording.format, written)
        smoothing = Smoothing(args.smooth, args.smooth_window) if args.smooth else None
        events = stack.enter_context(files.open(args.events)) if args.events else None
        state = CarriedState(Path(args.state), recording.warnings.append) if args.state else None
        state_file = stack.enter_context(files.open(args.state)) if state and not state.foreign else None
        cleaning = Cleaning(
            recording, settings, files, name=args.name, events=events, smoothing=smoothing, state=state
        )
        if recording.format == "rinex":
            cleaning.to_rinex(targets)
        elif form == "rinex":
            cleaning.to_new_rinex(args.output, args.skeleton, args.prefer)
        else:
            cleaning.to_rtcm(args.output)
        if state and state_file:
            state.write(state_file)
    if not args.quiet:
        for line in cleaning.summary.lines(with_nav=bool(args.nav)):
            print(printable(line), file=sys.stderr)
    return 0


def _targets(inputs: list[str], output: str) -> dict[str, str]:
    """Where each input goes."""
    if output == STANDARD or not (Path(output).is_dir() or output.endswith(os.sep)):
        return dict.fromkeys(inputs, output)
    if not Path(output).is_dir():
        raise PhasemendError(f"there is no directory {output}")
    if STANDARD in inputs:
        raise PhasemendError("standard input has no name to take into a directory; give -o a file")
    return {path: str(Path(output, Path(path).name)) for path in inputs}


def _format(args: argparse.Namespace, source: str, written: list[str]) -> str:
    from phasemend.rinex.pack import format_of

    one_file = written == [args.output]
    form: str = args.format or (one_file and format_of(args.output)) or source
    if source == "rinex" and form == "rtcm":
        raise PhasemendError("RINEX cannot be written out as RTCM; name the output .rnx")
    if source == "rtcm" and not one_file:
        raise PhasemendError(f"{args.output} is a directory; RTCM input needs -o FILE")
    if args.skeleton and (source, form) != ("rtcm", "rinex"):
        raise PhasemendError("--skeleton is for RINEX that is made from RTCM")
    if form == "rtcm" and args.smooth:
        raise PhasemendError("--smooth needs RINEX output; name the output .rnx, or give --format rinex")
    if form == "rtcm" and args.output == STANDARD and sys.stdout.isatty():
        raise PhasemendError("RTCM is binary and standard output is a terminal; redirect it")
    return form
