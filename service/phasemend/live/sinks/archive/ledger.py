"""The quick half of the work: what comes for one station, into its journals."""

import json
import math
import os
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from phasemend.gnss.time import NS, from_unix
from phasemend.live.sinks.archive.folders import StationFolder
from phasemend.live.sinks.archive.journal import SUFFIX, Entry, Kind, journals, serial_of
from phasemend.live.sinks.archive.options import ArchiveOptions

JOURNAL_EPOCHS = 60  # a piece of the file; shorter ones compress worse, and longer ones close later
JOURNAL_BYTES = 1 << 20
MAX_UNWRITTEN_BYTES = 256 << 10  # while the disk refuses: about a minute at 1 Hz
GRACE_S = 3  # after a period's end, for a stream that has gone quiet
RAW_PATIENCE_S = 4  # raw bytes wait this long for an epoch to tell their period


@dataclass(slots=True)
class _Journal:
    start_ns: int
    room: int  # epochs
    unwritten: list[bytes] = field(default_factory=list)
    unwritten_epochs: int = 0
    size: int = 0
    path: Path | None = None
    sealed: bool = False


class Ledger:
    """Nothing touches the disk before `write`."""

    def __init__(self, station: str, options: ArchiveOptions) -> None:
        self.station, self.options = station, options
        self.folder: StationFolder | None = None
        self.lost_epochs = 0
        self.open_ns: int | None = None
        """The start of the period that is being written."""
        self.sealed_serial = 0
        """Of the last journal that is whole on disk."""
        self.due = False
        """There is work for the packer."""
        self._serial, self._profile = 0, ""
        self._journals: list[_Journal] = []  # not yet whole on disk; only the last may be unsealed
        self._site: Entry | None = None
        self._waiting: list[Entry] = []  # for an epoch to tell their period
        self._waiting_since = self._ends_at = 0.0
        self._last_ns = self._ended_ns = 0
        self._gap = False

    @property
    def unwritten(self) -> bool:
        return any(journal.unwritten or journal.sealed for journal in self._journals)

    @property
    def period_ended(self) -> bool:
        """A file waits for its last journal to be written."""
        return bool(self._journals) and self._journals[0].start_ns != self.open_ns

    @property
    def unfinished_ns(self) -> int | None:
        """The start of the period that must not be published yet."""
        return self._journals[0].start_ns if self._journals else self.open_ns

    def open(self, profile: str, now: float) -> None:
        """Until an epoch tells, the period is the present one, which a crash may have left unfinished."""
        self._profile, self._last_ns, time_ns = profile, 0, from_unix(time.time())
        self.open_ns = self.options.start_of(time_ns)
        self._ends_at = now + (self.open_ns + self.options.period_ns - time_ns) / NS

    def add(self, entry: Entry, now: float) -> None:
        if entry.kind in (Kind.EPOCH, Kind.THINNED):
            self._enter(self.options.start_of(entry.time_ns), entry.time_ns, now)
            self._put(entry)
        elif entry.kind == Kind.SITE and self._last_ns and self.open_ns and not self._waiting_for_site():
            self._put(entry)
        else:
            self._waiting_since = self._waiting_since if self._waiting else now
            self._waiting.append(entry)

    def tend(self, now: float) -> None:
        if self._waiting and now - self._waiting_since > RAW_PATIENCE_S:
            self._place_waiting(now)
        if self.open_ns is not None and now > self._ends_at + GRACE_S:
            self._end_period()

    def close(self, now: float) -> None:
        if self._gap or any(entry.kind != Kind.SITE for entry in self._waiting):
            self._waiting += [Entry(Kind.GAP)] * self._gap
            self._place_waiting(now)
        self._waiting = []
        self._end_period()
        self._site = None

    def write(self) -> None:
        """Raises if the disk refuses. What is unwritten then waits, up to a limit."""
        try:
            self._write()
        except Exception:
            self._shed()
            raise

    def _waiting_for_site(self) -> bool:
        return any(entry.kind == Kind.NEW_SITE for entry in self._waiting)

    def _place_waiting(self, now: float) -> None:
        """With no epoch to go by, the periods follow the clock from the end of the last."""
        if (start_ns := self.open_ns) is None:
            period_s = self.options.period_ns / NS
            periods = max(math.ceil((now - self._ends_at) / period_s), 0)
            start_ns = self._ended_ns + periods * self.options.period_ns
            self._ends_at += periods * period_s
        self._enter(start_ns, None, now)

    def _enter(self, start_ns: int, time_ns: int | None, now: float) -> None:
        if start_ns != self.open_ns:
            self._end_period()
            self.open_ns = start_ns
        elif self._journals and time_ns != self._last_ns:  # the parts of an epoch stay together
            journal = self._journals[-1]
            journal.sealed |= journal.room <= 0 or journal.size > JOURNAL_BYTES
        if time_ns is not None:
            self._last_ns, self._ends_at = time_ns, now + (start_ns + self.options.period_ns - time_ns) / NS
        waiting, self._waiting = self._waiting, []
        for entry in waiting:
            self._put(entry)

    def _end_period(self) -> None:
        if self._journals:
            self._journals[-1].sealed = True
        self.due |= self.open_ns is not None and not self._journals
        self._ended_ns, self.open_ns = self.open_ns or self._ended_ns, None

    def _put(self, entry: Entry) -> None:
        if entry.kind == Kind.THINNED and not entry.data:
            return
        if not self._journals or self._journals[-1].sealed:
            self._begin_journal()
        if entry.kind in (Kind.SITE, Kind.NEW_SITE):
            self._site = entry if entry.kind == Kind.SITE else None
        journal = self._journals[-1]
        journal.unwritten.append(entry.packed())
        journal.size += len(journal.unwritten[-1])
        journal.room -= entry.kind == Kind.EPOCH
        journal.unwritten_epochs += entry.kind == Kind.EPOCH

    def _begin_journal(self) -> None:
        assert self.open_ns is not None
        opening = self.options.model_dump(include={"period", "sampling_s", "folders"})
        opening |= {"station": self.station, "profile": self._profile, "start_ns": self.open_ns}
        # A first journal has a length of the station's own, so that stations take turns at the packer.
        first = self._last_ns - self.open_ns < JOURNAL_EPOCHS * NS // 2 or not self._serial
        extra = zlib.crc32(self.station.encode()) % JOURNAL_EPOCHS - JOURNAL_EPOCHS // 2 if first else 0
        entries = [Entry(Kind.OPENING, self.open_ns, json.dumps(opening).encode())]
        entries += [Entry(Kind.GAP)] * self._gap + ([self._site] if self._site else [])
        self._journals.append(_Journal(self.open_ns, JOURNAL_EPOCHS + extra, [e.packed() for e in entries]))
        self._gap = False

    def _write(self) -> None:
        assert self.options.dir
        if self.folder and not self.folder.intact:
            self.folder.close()
            self.folder = None
            self._lose_unwritten()
        if self.folder is None:
            self.folder = StationFolder(self.options.dir, self.station, self.options.country)
            self._serial = self.sealed_serial = max(
                map(serial_of, journals(self.folder.path)), default=self._serial
            )
            self.due = True  # an earlier run may have left work
        for journal in list(self._journals):
            if journal.path is None:
                self._serial += 1
                journal.path = self.folder.path / f"{self._serial:010}-{os.urandom(4).hex()}{SUFFIX}"
            if journal.unwritten:
                _append(journal.path, b"".join(journal.unwritten))
                journal.unwritten, journal.unwritten_epochs = [], 0
            if journal.sealed:
                self._journals.remove(journal)
                self.sealed_serial, self.due = serial_of(journal.path), True

    def _shed(self) -> None:
        if sum(len(data) for journal in self._journals for data in journal.unwritten) > MAX_UNWRITTEN_BYTES:
            self._lose_unwritten()

    def _lose_unwritten(self) -> None:
        self.lost_epochs += sum(journal.unwritten_epochs for journal in self._journals)
        self._journals, self._gap, self.sealed_serial, self.due = [], True, self._serial, True

    @property
    def owes_gap(self) -> bool:
        """The disk does not know of a loss."""
        return self._gap or self.unwritten


def _append(path: Path, data: bytes) -> None:
    """All or nothing."""
    with path.open("ab", buffering=0) as file:
        before, done = file.tell(), 0
        try:
            while done < len(data):
                done += file.write(data[done:])
        except OSError:
            with suppress(OSError):
                file.truncate(before)
            raise
