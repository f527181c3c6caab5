"""The archive's hidden working folder. It has a folder for each station, and in that one for each period.

A period's folder ends in `.open` while writers append to the journals in it, which needs no lock. Whoever
holds the station's lock renames it to `.closed`, packs it and removes it.
"""

import fcntl
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from phasemend.live.sinks.archive.names import Period, site_ids

WORK = ".phasemend"
_OWNER = "station"
_PERIOD_FOLDER = re.compile(r"(\d+)-(15m|1h|1d)-(M[ON])\.(?:\d+\.)?(open|closed)")


class BusyError(Exception):
    """Another process or thread has the station's lock."""


def station_folder(root: Path, station: str, country: str) -> Path:
    """Its name is the station's nine characters, which it reserves for good."""
    (root / WORK).mkdir(parents=True, exist_ok=True)
    return next(path for name in site_ids(station, country) if _claim(path := root / WORK / name, station))


def station_folders(root: Path) -> list[Path]:
    return sorted(owner.parent for owner in (root / WORK).glob(f"[!.]*/{_OWNER}"))


def station_of(folder: Path) -> str:
    return (folder / _OWNER).read_text()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The right to publish, replace and delete the station's files."""
    with (folder / _OWNER).open("r+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BusyError from None
        yield


def open_folder(folder: Path, period: Period) -> Path:
    return folder / f"{period.start_ns:019}-{period.span}-{period.product}.open"


def close_folder(path: Path) -> None:
    """What comes later for the same period goes to a new open folder."""
    serial = round(time.time() * 1000)
    while (closed := path.with_suffix(f".{serial}.closed")).exists():
        serial += 1
    path.rename(closed)


def periods(folder: Path, state: str) -> list[tuple[Period, Path]]:
    """Those that are "open" or "closed", oldest first."""
    return [
        (Period(int(found[1]), found[2], found[3]), path)
        for path in sorted(folder.iterdir())
        if (found := _PERIOD_FOLDER.fullmatch(path.name)) and found[4] == state
    ]


def is_forsaken(folder: Path, age_s: float) -> bool:
    """Whether it holds unfinished work, of either format, to which nobody has added for so long."""
    times = [path.stat().st_mtime for pattern in ("[0-9]*", "[0-9]*/*") for path in folder.glob(pattern)]
    return bool(times) and max(times) < time.time() - age_s


def _claim(path: Path, station: str) -> bool:
    if not (path / _OWNER).exists():
        draft = path.with_name(f".{os.urandom(6).hex()}")
        draft.mkdir()
        try:
            (draft / _OWNER).write_text(station)
            with suppress(OSError):  # another worker was quicker
                draft.rename(path)
        finally:
            (draft / _OWNER).unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                draft.rmdir()
    return station_of(path) == station
