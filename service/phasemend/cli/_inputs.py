"""What the commands that read recordings share: their arguments, a progress bar and warnings."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import TYPE_CHECKING, Any

from phasemend.errors import PhasemendError
from phasemend.settings import PROFILES, Settings

if TYPE_CHECKING:
    from phasemend.recording import Position, Recording

PROGRESS_AFTER_S = 1.0
_LAST_STATION_ID = 4095
_EARTH_RADII_M = (6.3e6, 6.5e6)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """INPUT..., --nav, --date, --position, --channel, --station-id and --quiet."""
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="RTCM 3 or RINEX files, compressed or not; - is stdin")
    add("--nav", action="append", default=[], metavar="FILE", help="a RINEX navigation file; may be repeated")
    add("--date", metavar="DATE", help="the day of an RTCM recording, such as 2024-05-06")
    add(
        "--position",
        nargs=3,
        type=float,
        metavar=("X", "Y", "Z"),
        help="the antenna's ECEF position in metres, in place of the one in the data",
    )
    add(
        "--channel",
        action="append",
        default=[],
        metavar="SAT=K",
        help="a GLONASS frequency channel that the data lacks, such as R07=5; may be repeated",
    )
    add("--station-id", type=int, metavar="ID", help="the one to check, if an RTCM stream holds two stations")
    add("-q", "--quiet", action="store_true", help="no progress bar or summary; warnings still show")


def add_settings_arguments(parser: argparse.ArgumentParser) -> None:
    """--profile and --set."""
    parser.add_argument("--profile", choices=PROFILES, help="our method (default) or the published one")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any engine setting, such as mask_deg=10; may be repeated",
    )


def settings_from(args: argparse.Namespace, **overrides: Any) -> Settings:
    """The settings that --profile and --set ask for."""
    values: dict[str, Any] = {"profile": args.profile} if args.profile else {}
    for item in args.set:
        key, equals, text = item.partition("=")
        if not equals:
            raise PhasemendError(f"--set takes KEY=VALUE, not {item!r}")
        values[key.strip()] = _value(text.strip())
    return Settings.from_mapping(values | overrides)


@contextmanager
def open_recording(
    args: argparse.Namespace, paths: Sequence[str] | None = None, passes: int = 1
) -> Iterator["Recording"]:
    """The recording in `paths` (by default all inputs), with a bar over its passes, then its warnings."""
    date, position_m, channels = _date(args.date), _position(args.position), _channels(args.channel)
    if not 0 <= (args.station_id or 0) <= _LAST_STATION_ID:
        raise PhasemendError(
            f"--station-id takes a number from 0 to {_LAST_STATION_ID}, not {args.station_id}"
        )
    from phasemend.recording import Recording

    recording = Recording(
        paths or args.inputs,
        nav=args.nav,
        date=date,
        position_m=position_m,
        glonass_channels=channels,
        station_id=args.station_id,
    )
    total = recording.size and recording.size * passes
    with progress_bar(total, recording.name, quiet=args.quiet) as advance:
        last = 0

        def on_progress(done: int) -> None:
            nonlocal last
            advance(done - last if done >= last else done)  # less than before: another pass has begun
            last = done

        recording.on_progress = on_progress
        yield recording
    for warning in [*recording.warnings, *(f"{recording.name}: {text}" for text in recording.notices)]:
        print(f"phasemend: warning: {printable(warning)}", file=sys.stderr)


@contextmanager
def progress_bar(
    total: int | None, label: str, *, unit: str = "B", quiet: bool = False
) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on stderr. The bar shows only on a terminal, once work proves long."""
    due = math.inf if quiet or not sys.stderr.isatty() else time.monotonic() + PROGRESS_AFTER_S
    bar, done = None, 0

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif time.monotonic() >= due:
            from tqdm import tqdm

            name = printable(label)
            bar = tqdm(desc=name, total=total, initial=done, unit=unit, unit_scale=unit == "B", leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def printable(text: str) -> str:
    """Text from a file, with nothing left in it that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _value(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)


def _date(text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        raise PhasemendError(f"--date takes a date such as 2024-05-06, not {text!r}") from None
    if moment < datetime(1980, 1, 6):
        raise PhasemendError(f"--date {text} is before GPS time began")
    return moment


def _position(values: list[float] | None) -> "Position | None":
    if values is None:
        return None
    if not _EARTH_RADII_M[0] < math.hypot(*values) < _EARTH_RADII_M[1]:
        raise PhasemendError("--position takes ECEF X Y Z in metres, and this one is not near the ground")
    return values[0], values[1], values[2]


def _channels(items: list[str]) -> dict[str, int]:
    from phasemend.gnss.signals import GLONASS_CHANNELS, SATELLITE_INDEX

    channels = {}
    for item in items:
        name, _, text = item.upper().partition("=")
        channel = _value(text)
        known = name.startswith("R") and name in SATELLITE_INDEX
        if not known or type(channel) is not int or channel not in GLONASS_CHANNELS:
            raise PhasemendError(f"--channel takes a satellite and -7 to 6, such as R07=5, not {item!r}")
        channels[name] = channel
    return channels
