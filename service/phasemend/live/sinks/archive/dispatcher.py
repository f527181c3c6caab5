"""Giving each of a station's journal entries its time, and saying when a period is over."""

import math
import time
from collections.abc import Callable

from phasemend.gnss.time import NS, from_unix, whole_weeks_ns
from phasemend.live.sinks.archive.ephemerides import LatestEphemerides
from phasemend.live.sinks.archive.journal import SITE_KINDS, Entry, EntryKind
from phasemend.live.sinks.archive.link import WriterLink
from phasemend.live.sinks.archive.messages import Append, Finish
from phasemend.live.sinks.archive.names import NAVIGATION, OBSERVATIONS, Period

GRACE_S = 10  # after a period's end, for a stream that has gone quiet
PATIENCE_S = 4  # other entries wait this long for an epoch to tell their time
MAX_UNDATED_BYTES = 4 << 20  # held until the stream tells its week
_ENTRY_BYTES = 64

_NO_DATE = "RINEX needs the date, and the stream tells none; set `date`"


class Dispatcher:
    """Entries are held until a dated epoch follows them. Without epochs, time follows the clock.

    `lose` is told the number and the cause of epochs that cannot be sent.
    """

    def __init__(
        self, station: str, span: str, link: WriterLink, lose: Callable[[int, str], None], *, recording: bool
    ) -> None:
        self.problem: str | None = None
        self.last_finish: Finish | None = None
        self.ephemerides = LatestEphemerides()
        """Those that were sent. Each day's file begins with them."""
        self._station, self._span, self._link, self._lose = station, span, link, lose
        self._held: list[Entry] = []
        self._held_since, self._held_bytes = math.inf, 0
        self._clock = (from_unix(time.time()), time.monotonic())  # a time of the stream, and when it came
        self._clock_runs, self._was_dated = not recording, False
        self._period_ns = range(0)  # of the last entry, while it is open
        self._day: Period | None = None
        self._present_ns = range(0)  # the period that the last `Finish` left open
        self._latest_ns = 0  # in the latest period that has had an entry since then
        self._description = b""  # the last that was sent

    def add(self, entry: Entry) -> None:
        if not self._held:
            self._held_since, self._held_bytes = time.monotonic(), 0
        self._held.append(entry)
        self._held_bytes += len(entry.data) + _ENTRY_BYTES
        if self._held_bytes > MAX_UNDATED_BYTES:
            self.flush()

    def add_epoch(self, time_ns: int, rows: bytes, week_known: bool, arrived_at: float) -> None:
        """One without rows only tells the time."""
        self._clock_runs = week_known
        if not week_known:
            self.add(Entry(EntryKind.EPOCH, time_ns, rows))
            return
        self._clock, self._was_dated, self.problem = (time_ns, arrived_at), True, None
        if self._held:
            self._send_held(time_ns)
        self._send(EntryKind.EPOCH, time_ns, rows)
        self._finish_others(time_ns)

    def tend(self, now: float) -> float:
        """Returns a time before which it has nothing to do."""
        if self._clock_runs and now - self._held_since > PATIENCE_S:
            self._send_held(self._time_ns(now))
        if self._clock_runs and now - self._clock[1] > GRACE_S:
            self._finish_others(self._time_ns(now) - GRACE_S * NS)
        return self._clock[1] + PATIENCE_S

    def flush(self) -> None:
        """Stop waiting for a date. If the week was once known, the epochs' own times are the best guess."""
        if self._was_dated and (times := [entry.time_ns for entry in self._held if entry.time_ns]):
            self._clock = (times[-1], time.monotonic())
        elif epochs := self._drop_epochs():
            self.problem = _NO_DATE
            self._lose(epochs, _NO_DATE)
        self._send_held(self._time_ns(time.monotonic()))

    def end_recording(self) -> None:
        """That ends its periods, unless they are still going on, as when a live stream is piped in."""
        self.flush()
        self._clock_runs = False
        self._finish(self._latest_ns, from_unix(time.time()))

    def discard(self) -> int:
        """Drop all that has not left yet. Returns the number of epochs."""
        epochs, self._held = self._drop_epochs(), []
        return epochs + self._link.discard(self._station)

    def _drop_epochs(self) -> int:
        epochs = sum(entry.kind == EntryKind.EPOCH and bool(entry.data) for entry in self._held)
        self._held = [entry for entry in self._held if entry.kind != EntryKind.EPOCH]
        return epochs

    def _time_ns(self, now: float) -> int:
        return self._clock[0] + round((now - self._clock[1]) * NS)

    def _send_held(self, now_ns: int) -> None:
        """Each entry takes the time of the next epoch, and each epoch the week of `now_ns`."""
        held, self._held, self._held_since = self._held, [], math.inf
        first = 0
        for last, entry in enumerate(held, 1):
            if entry.time_ns or last == len(held):
                time_ns = entry.time_ns or now_ns
                time_ns += whole_weeks_ns(now_ns - time_ns)
                for kind, _, data in held[first:last]:
                    self._send(kind, time_ns, data)
                first = last

    def _send(self, kind: int, time_ns: int, data: bytes) -> None:
        if time_ns not in self._period_ns:
            self._enter_period(time_ns)
        if kind in SITE_KINDS:  # these are few, and never dropped
            self._description = data
        elif not data:
            return
        elif self._link.full:
            self._lose(int(kind == EntryKind.EPOCH), "its queue is full")
            return
        self._link.send(Append(self._station, int(kind), time_ns, data))

    def _enter_period(self, time_ns: int) -> None:
        """Send what the new period's files need from before it."""
        self._period_ns = Period.holding(time_ns, self._span, OBSERVATIONS).times_ns
        self._latest_ns = max(self._latest_ns, time_ns)
        before, self._day = self._day, Period.holding(time_ns, "1d", NAVIGATION)
        if self._description:
            self._send(EntryKind.DESCRIPTION, time_ns, self._description)
        if before and before != self._day:
            for frame in list(self.ephemerides.frames.values()):
                self._send(EntryKind.EPHEMERIS, time_ns, frame)

    def _finish_others(self, present_ns: int) -> None:
        """Once in each period: all the others that have begun are over."""
        if present_ns not in self._present_ns:
            self._finish(max(self._latest_ns, present_ns), present_ns)
            self._present_ns = Period.holding(present_ns, self._span, OBSERVATIONS).times_ns
            self._latest_ns = present_ns
            if self._period_ns != self._present_ns:
                self._period_ns = range(0)

    def _finish(self, until_ns: int, present_ns: int) -> None:
        self.last_finish = Finish(self._station, until_ns, present_ns)
        self._link.send(self.last_finish)
