"""The slow half of the work: a station's journals into its periods, and those into files."""

import json
import shutil
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import SATELLITES, SIGNALS
from phasemend.live.sinks.archive.folders import appearing
from phasemend.live.sinks.archive.journal import Entry, Kind, journals, read_entries, serial_of
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.period import STATE, Period
from phasemend.rinex.contents import Stored
from phasemend.rinex.rows import ROW, carry_flags
from phasemend.rinex.site import Site, Skeleton, read_skeleton

_DAMAGE = (PhasemendError, ValueError, KeyError, TypeError, IndexError, zlib.error)


@dataclass
class Outcome:
    files: int = 0
    lost_epochs: int = 0
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None
    """What stopped it. Nothing is lost by that, and it can be tried again."""


class _Owed:
    """Flags whose epochs are not in the archive, so that it has yet to give them. They outlast runs.

    The file holds them from before and after one journal, so that the journal can be taken again.
    """

    def __init__(self, folder: Path, journal: str) -> None:
        self._path, self._journal = folder / "owed1", journal.encode()
        self.flags: Array = np.zeros((SATELLITES, SIGNALS), np.bool_)
        self._stored = self._path.exists()
        if self._stored:
            try:
                name, _, data = self._path.read_bytes().partition(b"\n")
                both = np.unpackbits(np.frombuffer(zlib.decompress(data), np.uint8))
                self.flags[:] = both.reshape(2, *self.flags.shape)[int(name != self._journal)]
            except (zlib.error, ValueError):
                self.flags[:] = True
        self._before = self.flags.copy()

    def save(self) -> None:
        if self._before.any() or self.flags.any():
            with appearing(self._path, self._path.with_name("draft")) as file:
                both = np.packbits(np.stack([self._before, self.flags]))
                file.write(self._journal + b"\n" + zlib.compress(both.tobytes()))
        elif self._stored:
            self._path.unlink()


def catch_up(folder: Path, options: ArchiveOptions, last_serial: int, open_ns: int | None) -> Outcome:
    """Take the journals up to `last_serial`, and publish every period but the one from `open_ns`."""
    outcome = Outcome()
    try:
        for path in journals(folder):
            if serial_of(path) <= last_serial:
                _take(path, options, outcome)
        for period in sorted(folder.glob("[0-9]*.period")):
            if period.name != _period_name(open_ns, options.period):
                _publish(period, options, outcome)
    except Exception as error:
        outcome.error = error
    return outcome


def _period_name(start_ns: int | None, period: str) -> str:
    return f"{start_ns}-{period}.period"


def _take(path: Path, options: ArchiveOptions, outcome: Outcome) -> None:
    assert options.dir
    entries, owed, folder = list(read_entries(path)), _Owed(path.parent, path.name), None
    try:
        if entries and entries[0].kind == Kind.OPENING:
            opening = json.loads(entries[0].data)
            folder = path.with_name(_period_name(opening["start_ns"], opening["period"]))
            period = Period(folder, options.dir, opening)
            if period.journal != path.name:
                epochs, behind = _noted(entries, period, owed.flags)
                period.add(epochs, b"".join(entry.data for entry in entries if entry.kind == Kind.RAW))
                owed.save()
                period.commit(path.name)
                outcome.lost_epochs += behind
                outcome.warnings += ["epochs were left out, as the file has later ones already"] * bool(
                    behind
                )
        else:
            owed.flags[:] = True
            owed.save()
        path.unlink()
    except _DAMAGE as error:
        owed.flags[:] = True
        owed.save()
        outcome.lost_epochs += sum(entry.kind == Kind.EPOCH for entry in entries)
        _set_aside(path, error, outcome)
        if folder and folder.exists() and not isinstance(error, PhasemendError):
            _set_aside(folder, error, outcome)


def _noted(entries: list[Entry], period: Period, owed: Array) -> tuple[list[Stored], int]:
    """The epochs to write, with the flags of those that are not; and how many came too late to be."""
    contents, epochs, behind = period.contents, [], 0
    written_ns = contents.last_ns
    for kind, time_ns, data in entries:
        if kind == Kind.EPOCH and time_ns > written_ns and time_ns >= contents.last_ns:
            rows = bytearray(data)
            carry_flags(np.frombuffer(rows, ROW), owed)
            epochs.append(contents.note(time_ns, bytes(rows)))
        elif kind in (Kind.EPOCH, Kind.THINNED):
            flagged = (seen := np.frombuffer(data, ROW))[seen["lost_lock"]]
            owed[flagged["satellite"], flagged["signal"]] = True
            behind += kind == Kind.EPOCH
        elif kind == Kind.GAP or (kind == Kind.FRESH and period.has_past):
            owed[:] = True
        elif kind == Kind.NEW_SITE:
            contents.leave_site()
        elif kind == Kind.SITE:
            contents.describe(Site(**json.loads(data)))
    return epochs, behind


def _publish(folder: Path, options: ArchiveOptions, outcome: Outcome) -> None:
    assert options.dir
    if not (folder / STATE).exists():  # a crash came before it held anything, or after it was published
        shutil.rmtree(folder)
        return
    try:
        period = Period(folder, options.dir)
        outcome.files += period.publish(_skeleton(options, period.station, outcome))
    except _DAMAGE as error:
        _set_aside(folder, error, outcome)


def _skeleton(options: ArchiveOptions, station: str, outcome: Outcome) -> Skeleton:
    try:
        return read_skeleton(path) if (path := options.skeleton_of(station)) else {}
    except (PhasemendError, OSError) as error:
        outcome.warnings.append(f"the skeleton was not used: {error}")
        return {}


def _set_aside(path: Path, error: Exception, outcome: Outcome) -> None:
    kept = path.with_name(f"damaged-{path.stem}")
    shutil.rmtree(kept, ignore_errors=True)
    path.rename(kept)
    outcome.warnings.append(f"unusable work was kept as {kept}: {error}")
