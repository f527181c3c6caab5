"""What the commands that read recordings share: their arguments, and opening them."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import TYPE_CHECKING, Any

from phasemend.cli._terminal import progress_bar, warn
from phasemend.errors import PhasemendError
from phasemend.settings import PROFILES, Settings

if TYPE_CHECKING:
    from phasemend.gnss.geodesy import Xyz
    from phasemend.recording import Recording

_LAST_STATION_ID = 4095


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
def reading(args: argparse.Namespace, paths: Sequence[str] | None = None) -> Iterator["Recording"]:
    """The recording in `paths` (by default all inputs), with a progress bar, then its warnings."""
    date, position_m, channels = _date(args.date), _position(args.position), _channels(args.channel)
    if not 0 <= (args.station_id or 0) <= _LAST_STATION_ID:
        raise PhasemendError(
            f"--station-id takes a number from 0 to {_LAST_STATION_ID}, not {args.station_id}"
        )
    from phasemend.recording import open_recording

    recording = open_recording(
        paths or args.inputs,
        nav=args.nav,
        date=date,
        position_m=position_m,
        glonass_channels=channels,
        station_id=args.station_id,
    )
    with progress_bar(recording.size, recording.name, quiet=args.quiet) as recording.on_progress:
        yield recording
    for warning in [*recording.warnings, *(f"{recording.name}: {text}" for text in recording.notices)]:
        warn(warning)


def refuse_repeats(inputs: list[str]) -> None:
    """An input that is given twice is a mistake in the command line."""
    if len(set(inputs)) < len(inputs):
        raise PhasemendError(f"{max(inputs, key=inputs.count)} is given twice")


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


def _position(values: list[float] | None) -> "Xyz | None":
    if values is None:
        return None
    from phasemend.gnss.geodesy import is_near_ground

    x, y, z = values
    if not is_near_ground((x, y, z)):
        raise PhasemendError("--position takes ECEF X Y Z in metres, and this one is not near the ground")
    return x, y, z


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
