"""One station's way into the archive: what goes into its journals, and its status."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import NS
from phasemend.live.sinks.archive.dispatcher import Dispatcher
from phasemend.live.sinks.archive.ephemerides import LatestEphemerides, ephemeris_frames
from phasemend.live.sinks.archive.events import ArchiveFile
from phasemend.live.sinks.archive.journal import Entry, EntryKind, description_entry
from phasemend.live.sinks.archive.link import WriterLink
from phasemend.live.sinks.archive.messages import Close, StationNews
from phasemend.live.sinks.archive.names import TAG_TOLERANCE_NS
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.base import Origin, Outlet
from phasemend.rinex.convert import DESCRIBED_EVERY_NS, left_out_warning, station_changes
from phasemend.rinex.rows import RowEncoder
from phasemend.rinex.site import Site

OFF_GRID_SAMPLES = 10
EMPTY_EPOCHS = 30  # from the start, before a notice
TEND_S = 1

_NO_OBSERVATIONS = "no MSM4-7 observations have come to write as RINEX"


class _Sampler:
    """Chooses the epochs at multiples of `sampling_s`, or all."""

    def __init__(self, sampling_s: float | None) -> None:
        self.problem: str | None = None
        self._step_ns = round((sampling_s or 0) * NS)
        self._last_ns = self._off_grid_ns = 0

    def keeps(self, time_ns: int) -> bool:
        if not self._step_ns or (time_ns + TAG_TOLERANCE_NS) % self._step_ns <= 2 * TAG_TOLERANCE_NS:
            self._off_grid_ns, self.problem = 0, None
            return True
        self._off_grid_ns += min(max(time_ns - self._last_ns, 0), self._step_ns)
        self._last_ns = time_ns
        if self._off_grid_ns > OFF_GRID_SAMPLES * self._step_ns:
            self.problem = f"no epoch falls on a multiple of sampling_s ({self._step_ns / NS:g} s)"
        return False


class ArchiveOutlet(Outlet):
    """`shared` holds the ephemerides of all the process's streams, and `counts` outlasts the outlet.

    `review` is told the station's problem, or None, every few seconds.
    """

    keeps_own_record = True

    def __init__(
        self,
        origin: Origin,
        options: ArchiveOptions,
        link: WriterLink,
        encode: RowEncoder,
        shared: LatestEphemerides,
        counts: Counter[str],
        review: Callable[[str, str | None], None],
    ) -> None:
        self.closing: Close | None = None
        self._origin, self._options, self._link = origin, options, link
        self._encode, self._shared, self._counts, self._review = encode, shared, counts, review
        recording = origin.config.source.scheme == "file"
        self._dispatcher = Dispatcher(origin.name, options.period, link, self.lose, recording=recording)
        self._sampler = _Sampler(options.sampling_s)
        self._described: object = None
        self._described_ns = self._interval_ns = self._empty_epochs = 0
        self._begun = self._ended = self._sends_ephemerides = False
        self._signals = (origin.station, origin.station.counts["signals"])  # at the last count
        self._rows_seen, self._count_due = 0, False
        self._news = StationNews()
        self._notices: list[str] = []
        self._skeleton_notices: list[str] = []

    @property
    def problem(self) -> str | None:
        return self._link.problem or self._news.problem or self._dispatcher.problem or self._sampler.problem

    def received(self, data: bytes) -> None:
        if self._count_due:
            self._count_left_out()
        if self._options.raw:
            self._dispatcher.add(Entry(EntryKind.RAW, 0, bytes(data)))

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        if self._options.navigation and (frames := list(ephemeris_frames(epoch.rtcm))):
            self._sends_ephemerides = True
            self._shared.take(self._add_ephemerides(frames))
        changed, moved = station_changes(epoch) if epoch.events else (False, False)
        if moved:
            self._dispatcher.add(Entry(EntryKind.NEW_SITE))
            self._described = None
        if changed:
            self._described_ns = 0
        if not (time_ns := int(epoch.time_ns)):  # a `range` would search for one of NumPy's integers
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
        rows = self._encode(epoch.observations) if self._sampler.keeps(time_ns) else b""
        self._dispatcher.add_epoch(time_ns, rows, epoch.week_known, arrived_at)

    def tend(self, now: float) -> float:
        if self.closing:
            return math.inf
        due_at = self._dispatcher.tend(now)
        self._review(self._origin.name, self.problem)
        return max(due_at, now + TEND_S)

    def status(self) -> Mapping[str, Any]:
        counts = {
            key: self._counts[key] for key in ("files", "lost_epochs", "left_out_observations", "failures")
        }
        notices = self._notices + self._skeleton_notices
        return {"archive": {"problem": self.problem, **counts}, "notices": notices}

    def report(self, status: Mapping[str, Any]) -> None:
        if status["state"] == "finished" and not (self._ended or self.closing):
            self._ended = True
            self._take_stock()
            self._dispatcher.end_recording()

    def close(self) -> None:
        self._take_stock()
        self._dispatcher.flush()
        if left_out := self._counts["left_out_observations"]:
            self._origin.log.warning("archive: %s", left_out_warning(left_out))
        self._close(Close(self._origin.name, abandoned=False))

    def abandon(self) -> None:
        self.lose(self._dispatcher.discard(), "another copy may have the station")
        self._close(Close(self._origin.name, abandoned=True))

    def hear(self, news: StationNews) -> None:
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
        self._news = StationNews()
        for message in (self._dispatcher.last_finish, self.closing):
            if message:
                self._link.send(message)

    def lose(self, epochs: int, cause: str) -> None:
        if epochs:
            self._counts["lost_epochs"] += epochs
            self._origin.log.warning("epochs are missing from the archive: %s", cause)
            self._dispatcher.ephemerides.frames.clear()  # some may have gone with them

    def _count_left_out(self) -> None:
        """Signals that the station has read and no epoch has held. Call it between two of its feeds."""
        station, self._count_due = self._origin.station, False
        before, self._signals = self._signals, (station, station.counts["signals"])
        if before[0] is station:
            left_out = self._signals[1] - before[1] - self._rows_seen  # below zero if epochs were held up
            if left_out > 0 and not self._counts["left_out_observations"]:
                self._origin.log.warning("archive: %s", left_out_warning(left_out))
            self._counts["left_out_observations"] += left_out
        self._rows_seen = 0

    def _describe(self) -> None:
        self._count_due = True
        config = self._origin.config
        interval_s = max(self._interval_ns / NS, self._options.sampling_s or 0) or None
        if (described := (Site.of(self._origin.station.site), interval_s)) != self._described:
            self._described = described
            self._dispatcher.add(description_entry(*described, config.settings.profile))
        borrows = config.share_ephemerides and self._options.navigation and not self._sends_ephemerides
        if borrows and self._shared.frames != self._dispatcher.ephemerides.frames:
            self._add_ephemerides(list(self._shared.frames.values()))

    def _add_ephemerides(self, frames: list[bytes]) -> list[bytes]:
        for frame in (new := self._dispatcher.ephemerides.take(frames)):
            self._dispatcher.add(Entry(EntryKind.EPHEMERIS, 0, frame))
        return new

    def _take_stock(self) -> None:
        if self._begun:
            self._describe()
        self._count_left_out()

    def _close(self, closing: Close) -> None:
        self.closing = closing
        self._link.send(closing)
        self._review(self._origin.name, self.problem)
