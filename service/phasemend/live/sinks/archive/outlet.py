"""One station's way into the archive: it thins epochs, dates every entry and says when a period is over."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import NS, WEEK_NS, from_unix
from phasemend.live.sinks.archive.ephemerides import LatestEphemerides, ephemeris_frames
from phasemend.live.sinks.archive.events import ArchiveFile
from phasemend.live.sinks.archive.journal import Entry, Kind, description_entry
from phasemend.live.sinks.archive.link import Link
from phasemend.live.sinks.archive.messages import Append, Close, Finish, News
from phasemend.live.sinks.archive.names import NAVIGATION, OBSERVATIONS, TAG_TOLERANCE_NS, Period
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.base import Origin, Outlet
from phasemend.rinex.convert import DESCRIBED_EVERY_NS, left_out_warning, station_changes
from phasemend.rinex.rows import ROW, RowEncoder
from phasemend.rinex.site import Site

GRACE_S = 10  # after a period's end, for a stream that has gone quiet
PATIENCE_S = 4  # raw bytes wait this long for an epoch to tell their period
MAX_UNDATED_BYTES = 4 << 20  # held until the stream tells its week
OFF_GRID_SAMPLES = 10
EMPTY_EPOCHS = 30  # from the start, before a notice
TEND_S = 1

_NO_DATE = "RINEX needs the date, and the stream tells none; set `date`"
_NO_OBSERVATIONS = "no MSM4-7 observations have come to write as RINEX"


class ArchiveOutlet(Outlet):
    """`shared` holds the ephemerides of all the process's streams, and `counts` outlasts the outlet.

    `review` is told the station's problem, or None, every second.
    """

    keeps_own_record = True

    def __init__(
        self,
        origin: Origin,
        options: ArchiveOptions,
        link: Link,
        encode: RowEncoder,
        shared: LatestEphemerides,
        counts: Counter[str],
        review: Callable[[str, str | None], None],
    ) -> None:
        self.closing: Close | None = None
        self._origin, self._options, self._link = origin, options, link
        self._encode, self._shared, self._counts, self._review = encode, shared, counts, review
        self._step_ns = round((options.sampling_s or 0) * NS)
        self._held: list[Entry] = []  # until a dated epoch tells their time
        self._held_since, self._held_bytes = math.inf, 0
        self._awaits_date = origin.config.source.scheme == "file"  # a live stream can go by the clock
        self._clock = (from_unix(time.time()), time.monotonic())  # a time of the stream, and when it came
        self._period: Period | None = None  # of the last entry, while it is open
        self._day: Period | None = None
        self._present: Period | None = None  # the one that the last `Finish` left open
        self._latest_ns = 0  # in the latest period that has had an entry since then
        self._finish: Finish | None = None
        self._description: Entry | None = None  # the last that was sent
        self._described: object = None
        self._described_ns = self._interval_ns = self._last_ns = self._off_grid_ns = self._empty_epochs = 0
        self._ephemerides, self._sends_ephemerides = LatestEphemerides(), False
        self._begun = self._dated = self._ended = False
        self._stream_problem: str | None = None
        self._signals = (origin.station, origin.station.counts["signals"])  # at the last count
        self._rows_seen, self._count_due = 0, False
        self._news = News()
        self._notices: list[str] = []
        self._skeleton_notices: list[str] = []

    @property
    def problem(self) -> str | None:
        return self._link.problem or self._news.problem or self._stream_problem

    def received(self, data: bytes) -> None:
        if self._count_due:
            self._count_left_out()
        if self._options.raw:
            self._hold(Entry(Kind.RAW, 0, bytes(data)))

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        if self._options.navigation and (frames := list(ephemeris_frames(epoch.rtcm))):
            self._sends_ephemerides = True
            self._shared.take(self._hold_ephemerides(frames))
        changed, moved = station_changes(epoch) if epoch.events else (False, False)
        if moved:
            self._hold(Entry(Kind.NEW_SITE))
            self._described = None
        if changed:
            self._described_ns = 0
        if not (time_ns := epoch.time_ns):
            return
        if not len(epoch.observations):
            if self._begun:
                return
            self._empty_epochs += 1
            if self._empty_epochs == EMPTY_EPOCHS:
                self._notices = [_NO_OBSERVATIONS]
                self._origin.log.warning("archive: %s", _NO_OBSERVATIONS)
            if not epoch.week_known:  # until it tracks a satellite, a receiver may not know the time
                return
        elif not self._begun:
            self._begun, self._notices = True, []
        if abs(time_ns - self._described_ns) >= DESCRIBED_EVERY_NS or epoch.interval_ns != self._interval_ns:
            self._described_ns, self._interval_ns = time_ns, epoch.interval_ns
            self._describe()
        self._rows_seen += len(epoch.observations)
        kept = not self._step_ns or self._on_grid(time_ns)
        self._hold(Entry(Kind.EPOCH, time_ns, self._encode(epoch.observations) if kept else b""))
        self._awaits_date = not epoch.week_known
        if epoch.week_known:
            self._clock, self._dated = (time_ns, arrived_at), True
            if self._stream_problem == _NO_DATE:
                self._stream_problem = None
            self._send_held(time_ns)

    def tend(self, now: float) -> float:
        if self.closing:
            return math.inf
        if not (self._awaits_date or self._ended):
            if now - self._held_since > PATIENCE_S:
                self._send_held(self._time_ns(now))
            if now - self._clock[1] > GRACE_S:
                self._finish_before(self._time_ns(now) - GRACE_S * NS)
        self._link.tend(now)
        self._review(self._origin.name, self.problem)
        return now + TEND_S

    def status(self) -> Mapping[str, Any]:
        counts = {
            key: self._counts[key] for key in ("files", "lost_epochs", "left_out_observations", "failures")
        }
        notices = self._notices + self._skeleton_notices
        return {"archive": {"problem": self.problem, **counts}, "notices": notices}

    def report(self, status: Mapping[str, Any]) -> None:
        """A recording's end is the end of its periods, unless they are still going on."""
        if status["state"] == "finished" and not (self._ended or self.closing):
            self._end()

    def close(self) -> None:
        self._flush()
        if left_out := self._counts["left_out_observations"]:
            self._origin.log.warning("archive: %s", left_out_warning(left_out))
        self._close(Close(self._origin.name, abandoned=False))

    def abandon(self) -> None:
        self.lose(
            self._link.discard(self._origin.name) + _epochs_among(self._held),
            "another copy may have the station",
        )
        self._held = []
        self._close(Close(self._origin.name, abandoned=True))

    def hear(self, news: News) -> None:
        self._news, log = news, self._origin.log
        self._counts.update(files=news.files, left_out_observations=news.left_out_observations)
        if news.lost_epochs:
            self.lose(news.lost_epochs, news.problem or "they could not be written")
        if news.site_id and not self._origin.name.upper().startswith(news.site_id):
            log.info("archived as %s", news.site_id)
        if news.skeleton_notices is not None:
            news.warnings += [text for text in news.skeleton_notices if text not in self._skeleton_notices]
            self._skeleton_notices = news.skeleton_notices
        for text in news.warnings:
            log.warning("archive: %s", text)
        for file in news.final_files:
            log.debug("archive: %s is final", file.path)
            self._origin.announce(ArchiveFile.of(file))

    def writer_restarted(self) -> None:
        """Count what only the old writer had, and tell the new one what that may not have done."""
        self.lose(self._news.waiting_epochs, "its process ended while the disk refused them")
        self._news = News()
        for message in (self._finish, self.closing):
            if message:
                self._link.send(message)

    def lose(self, epochs: int, cause: str) -> None:
        if epochs:
            self._counts["lost_epochs"] += epochs
            self._origin.log.warning("epochs are missing from the archive: %s", cause)
            self._ephemerides = LatestEphemerides()  # some may have gone with them

    def _count_left_out(self) -> None:
        """Signals that the station has read and no epoch has held. Call it between two of its feeds."""
        station, self._count_due = self._origin.station, False
        before, self._signals = self._signals, (station, station.counts["signals"])
        if before[0] is station and (left_out := self._signals[1] - before[1] - self._rows_seen) > 0:
            if not self._counts["left_out_observations"]:
                self._origin.log.warning("archive: %s", left_out_warning(left_out))
            self._counts["left_out_observations"] += left_out
        self._rows_seen = 0

    def _on_grid(self, time_ns: int) -> bool:
        if (time_ns + TAG_TOLERANCE_NS) % self._step_ns <= 2 * TAG_TOLERANCE_NS:
            self._off_grid_ns, self._stream_problem = 0, None
            return True
        self._off_grid_ns += min(max(time_ns - self._last_ns, 0), self._step_ns)
        self._last_ns = time_ns
        if self._off_grid_ns > OFF_GRID_SAMPLES * self._step_ns:
            self._stream_problem = (
                f"no epoch falls on a multiple of sampling_s ({self._options.sampling_s:g} s)"
            )
        return False

    def _describe(self) -> None:
        self._count_due = True
        description, config = self._origin.station.description, self._origin.config
        interval_s = max(self._interval_ns / NS, self._options.sampling_s or 0) or None
        if (described := (Site.of(description), interval_s)) != self._described:
            self._described = described
            self._hold(description_entry(*described, config.settings.profile))
        if config.share_ephemerides and self._options.navigation and not self._sends_ephemerides:
            self._hold_ephemerides(list(self._shared.frames.values()))

    def _hold_ephemerides(self, frames: list[bytes]) -> list[bytes]:
        for frame in (new := self._ephemerides.take(frames)):
            self._hold(Entry(Kind.EPHEMERIS, 0, frame))
        return new

    def _hold(self, entry: Entry) -> None:
        if not self._held:
            self._held_since, self._held_bytes = time.monotonic(), 0
        self._held.append(entry)
        self._held_bytes += len(entry.data) + ROW.itemsize
        if self._held_bytes > MAX_UNDATED_BYTES:
            self._send_undated()

    def _time_ns(self, now: float) -> int:
        """Without epochs, the stream's time follows the clock."""
        return self._clock[0] + round((now - self._clock[1]) * NS)

    def _send_held(self, now_ns: int) -> None:
        """Each entry takes the time of the next epoch, and each epoch the week of `now_ns`."""
        held, self._held, self._held_since = self._held, [], math.inf
        first = 0
        for last, entry in enumerate(held, 1):
            if entry.time_ns or last == len(held):
                time_ns = entry.time_ns + round((now_ns - entry.time_ns) / WEEK_NS) * WEEK_NS
                self._send(held[first:last], time_ns if entry.time_ns else now_ns)
                first = last
        if held and held[-1].time_ns:
            self._finish_before(now_ns)

    def _send_undated(self) -> None:
        """If the week was known before, the epochs' own times are the best guess."""
        if self._dated and (times := [entry.time_ns for entry in self._held if entry.time_ns]):
            self._clock = (times[-1], time.monotonic())
            self._send_held(times[-1])
        if epochs := _epochs_among(self._held):
            self._stream_problem = _NO_DATE
            self.lose(epochs, _NO_DATE)
        self._held = [entry for entry in self._held if entry.kind != Kind.EPOCH]
        self._send_held(self._time_ns(time.monotonic()))

    def _send(self, entries: list[Entry], time_ns: int) -> None:
        if not (self._period and self._period.holds(time_ns)):
            entries = self._enter_period(time_ns) + entries
        for entry in entries:
            kind, _, data = entry
            if kind in (Kind.DESCRIPTION, Kind.NEW_SITE):
                self._description = entry if data else None
            elif not data:  # an epoch that the sampling leaves out
                continue
            elif self._link.full:
                self.lose(int(kind == Kind.EPOCH), "its queue is full")
                continue
            self._link.send(Append(self._origin.name, int(kind), time_ns, data))

    def _enter_period(self, time_ns: int) -> list[Entry]:
        """What the new period's files need from before it."""
        self._period = Period.holding(time_ns, self._options.period, OBSERVATIONS)
        before, self._day = self._day, Period.holding(time_ns, "1d", NAVIGATION)
        entries = [self._description] if self._description else []
        if before and before != self._day:
            entries += [Entry(Kind.EPHEMERIS, 0, frame) for frame in self._ephemerides.frames.values()]
        self._latest_ns = max(self._latest_ns, time_ns)
        return entries

    def _finish_before(self, present_ns: int) -> None:
        """Once in each period: all the others that have begun are over."""
        if not (self._present and self._present.holds(present_ns)):
            self._finish = Finish(self._origin.name, max(self._latest_ns, present_ns), present_ns)
            self._link.send(self._finish)
            self._present = Period.holding(present_ns, self._options.period, OBSERVATIONS)
            self._latest_ns = present_ns
            if self._period != self._present:
                self._period = None

    def _flush(self) -> None:
        if self._begun:
            self._describe()
        self._count_left_out()
        self._send_undated()

    def _end(self) -> None:
        self._flush()
        self._ended = True
        self._finish = Finish(self._origin.name, self._latest_ns, from_unix(time.time()))
        self._link.send(self._finish)

    def _close(self, closing: Close) -> None:
        self.closing = closing
        self._link.send(closing)
        self._link.tend(time.monotonic())
        self._review(self._origin.name, self.problem)


def _epochs_among(entries: list[Entry]) -> int:
    return sum(entry.kind == Kind.EPOCH and bool(entry.data) for entry in entries)
