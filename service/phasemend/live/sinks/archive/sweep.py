"""Work on the archive as a whole: deleting old files, and finding the stations that nobody runs any more."""

import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from phasemend.gnss.time import DAY_S
from phasemend.live.sinks.archive import format1
from phasemend.live.sinks.archive.folders import BusyError, is_forsaken, locked, station_folders, station_of
from phasemend.live.sinks.archive.manifest import Manifest, delete
from phasemend.live.sinks.archive.options import ArchiveOptions

FORSAKEN_S = 300  # without a write; then no worker and no other copy is taken to run the station


class Swept(NamedTuple):
    log: list[str]
    forsaken_stations: list[str]


def sweep(root: Path, options: ArchiveOptions, *, deleting: bool) -> Swept:
    folders, swept = station_folders(root), Swept([], [])
    for folder in folders:
        with suppress(OSError):  # its work was finished meanwhile
            if is_forsaken(folder, FORSAKEN_S):
                swept.forsaken_stations.append(station_of(folder))
    if deleting and options.keep_days:
        deleted: list[Path] = []
        try:
            _delete_old(root, folders, options.folders, time.time() - options.keep_days * DAY_S, deleted)
        except OSError as error:
            swept.log.append(f"old files cannot be deleted: {error}")
        if names := sorted(str(path.relative_to(root)) for path in deleted):
            which = ", ".join(names) if len(names) <= 4 else f"{names[0]} to {names[-1]}"
            swept.log.append(
                f"deleted {len(names):,} of its files older than {options.keep_days:g} days: {which}"
            )
    return swept


def _delete_old(root: Path, folders: list[Path], pattern: str, before_s: float, deleted: list[Path]) -> None:
    for folder in folders:
        with suppress(BusyError), locked(folder):  # the next sweep gets to a busy one
            for manifest in Manifest.all_of(folder):
                deleted += manifest.delete_older(before_s)
    for path in format1.files_older_than(before_s, root, folders, pattern):
        with suppress(FileNotFoundError):  # another copy was quicker
            delete(path, root)
            deleted.append(path)
