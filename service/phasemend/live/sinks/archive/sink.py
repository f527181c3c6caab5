"""The archive as an output: thinning, and the station's status."""

import asyncio
import json
import logging
import math
import tempfile
import time
from collections.abc import Iterable, Mapping
from errno import EDQUOT, ENOSPC
from typing import Any

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import CONTINUOUS, REPAIRED, Epoch, blank_observations
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.live.config.keys import Config
from phasemend.live.process.sharding import Shard
from phasemend.live.sinks.archive.journal import Kind
from phasemend.live.sinks.archive.link import Link
from phasemend.live.sinks.archive.messages import CLOSE, OPEN, News, Report
from phasemend.live.sinks.archive.options import TAG_TOLERANCE_NS, ArchiveOptions
from phasemend.live.sinks.base import Flag, Origin, Outlet, Sink
from phasemend.rinex.contents import Contents
from phasemend.rinex.convert import DESCRIBED_EVERY_NS, leaves_site
from phasemend.rinex.rows import ROW, Slimmer, carry_flags
from phasemend.rinex.site import Site, read_skeleton

log = logging.getLogger(__name__)

STOP_S = 20
MAX_UNDATED_BYTES = 4 << 20  # of a recording, until it tells its week; live streams are dated by the clock
OFF_GRID_SAMPLES = 10
EMPTY_EPOCHS = 30  # from the start, before a warning
FIRST_EPOCH_S = 2  # a live stream's first raw bytes wait this long for it


class _Archived(Outlet):
    def __init__(self, origin: Origin, options: ArchiveOptions, link: Link, slim: Slimmer) -> None:
        self._origin, self._name, self._options, self._link, self._slim = (
            origin,
            origin.name,
            options,
            link,
            slim,
        )
        self._step_ns = round((options.sampling_s or 0) * NS)
        self._site: Site | None = None
        self._described_ns = self._last_ns = self._off_grid_ns = 0
        self._undated: list[tuple[int, int, bytes]] = []
        self._undated_bytes = 0
        self._first_bytes_at = math.inf if origin.config.source.scheme == "file" else None
        self._gap = self._begun = self._dated = self.closed = False
        self._stream_problem: str | None = None
        self._disk_problem: str | None = None
        self._problem: str | None = None
        self._warned: list[str] = []
        self._empty_epochs = self._files = self._lost = self._failures = 0
        self.begin()

    def begin(self) -> None:
        self._link.send((self._name, OPEN, 0, self._origin.config.settings.profile.encode()))
        self._site, self._described_ns = None, 0

    def received(self, data: bytes) -> None:
        if self._options.raw:
            self._first_bytes_at = self._first_bytes_at or time.monotonic()
            self._send(Kind.RAW, 0, bytes(data))

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        if epoch.events and leaves_site(epoch):
            self._send(Kind.NEW_SITE, 0, b"")
            self._site, self._described_ns = None, 0
        # Frames that are only passed on may have stray time tags, which must not end a period.
        if not (time_ns := epoch.time_ns) or (self._begun and not len(epoch.observations)):
            return
        self._dated, self._first_bytes_at = epoch.week_known, math.inf
        if self._dated and self._undated:
            self._date_held(time_ns)
        if not len(epoch.observations):
            self._empty_epochs += 1
            if self._empty_epochs == EMPTY_EPOCHS:
                self._origin.log.warning("archive: no MSM4-7 observations have come to write as RINEX")
        elif not self._begun:
            self._begun = True
            # Until it tracks a satellite, a receiver may not know the time.
            self._undated = [held for held in self._undated if held[0] != Kind.THINNED]
            if not np.isin(epoch.observations["outcome"], (CONTINUOUS, REPAIRED)).any():
                self._send(Kind.FRESH, 0, b"")
        if abs(time_ns - self._described_ns) >= DESCRIBED_EVERY_NS:
            self._described_ns = time_ns
            self._describe()
        kept = not self._step_ns or self._on_grid(time_ns)
        rows = self._slim(epoch.observations, not kept)
        self._send(Kind.EPOCH if kept and rows else Kind.THINNED, time_ns, rows)

    def restarted(self) -> None:
        self.missed()

    def missed(self) -> None:
        """A flag may have been lost."""
        self._gap = True

    def tend(self, now: float) -> None:
        if self._first_bytes_at and now - self._first_bytes_at > FIRST_EPOCH_S:  # the clock must date them
            self._dated, self._first_bytes_at = True, math.inf
            self._date_held(0)
        problem = self._link.problem or self._disk_problem or self._stream_problem
        if problem != self._problem:
            if problem:
                self._failures += self._problem is None
                self._origin.log.warning("the archive fails: %s", problem)
            else:
                self._origin.log.info("the archive works again", extra={"recovered": True})
            self._problem = problem

    def hear(self, news: News) -> None:
        self._files, self._lost = self._files + news.files, self._lost + news.lost_epochs
        self._disk_problem = news.problem
        self.tend(0)
        if news.site_id and not self._name.upper().startswith(news.site_id):
            self._origin.log.info("archived as %s", news.site_id)
        for text in dict.fromkeys(news.warnings):
            if text not in self._warned:
                self._origin.log.warning("archive: %s", text)
        self._warned = news.warnings or self._warned

    def status(self) -> Mapping[str, Any]:
        counts = {"files": self._files, "lost_epochs": self._lost, "failures": self._failures}
        return {"archive": {"problem": self._problem, **counts}}

    def close(self) -> None:
        self._give_up_held()
        self._dated = True
        self.tend(0)
        self._describe()
        if self._gap:
            self._link.send((self._name, Kind.GAP, 0, b""))
        self._link.send((self._name, CLOSE, 0, b""))
        self.closed = True

    @property
    def failing(self) -> bool:
        return bool(self._link.problem or self._disk_problem or self._stream_problem)

    @property
    def owes_restarts(self) -> bool:
        return not self._link.sound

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
        if (site := Site.of(self._origin.station.description)) != self._site:
            self._site = site
            self._send(Kind.SITE, 0, json.dumps(site._asdict()).encode())

    def _send(self, kind: int, time_ns: int, data: bytes) -> None:
        if not self._dated:
            self._undated.append((kind, time_ns, data))
            self._undated_bytes += len(data) + ROW.itemsize
            if self._undated_bytes > MAX_UNDATED_BYTES:
                self._give_up_held()
        elif self._link.full:
            self._gap, self._site = True, None
            self._lost += kind == Kind.EPOCH
        else:
            if self._gap:
                self._link.send((self._name, Kind.GAP, 0, b""))
                self._gap = False
            self._link.send((self._name, int(kind), time_ns, data))

    def _date_held(self, now_ns: int) -> None:
        held, self._undated, self._undated_bytes, self._stream_problem = self._undated, [], 0, None
        for kind, time_ns, data in held:
            self._send(kind, time_ns + round((now_ns - time_ns) / WEEK_NS) * WEEK_NS, data)

    def _give_up_held(self) -> None:
        held, self._undated, self._undated_bytes = self._undated, [], 0
        dated, self._dated = self._dated, True
        for kind, _, data in held:
            if kind in (Kind.EPOCH, Kind.THINNED):
                self._stream_problem = "RINEX needs the date, and the stream tells none; set `date`"
                self._gap, self._lost = True, self._lost + (kind == Kind.EPOCH)
            else:
                self._send(kind, 0, data)
        self._dated = dated


class ArchiveSink(Sink[ArchiveOptions]):
    key, table, shorthand = "archive", ArchiveOptions, "dir"
    flags = (
        Flag("--archive", "dir", "DIR", "also write each station's cleaned observations here, as RINEX 3"),
        Flag("--archive-period", "period", "15m|1h|1d", "the span of a file (default: 15m)"),
        Flag("--archive-sampling", "sampling_s", "SECONDS", "thin to this interval, keeping every flag"),
        Flag("--archive-raw", "raw", None, "keep the raw RTCM too"),
        Flag("--archive-keep-days", "keep_days", "DAYS", "delete older files"),
        Flag("--archive-skeleton", "skeleton_file", "FILE", "header records that the streams do not tell"),
    )

    def __init__(self, options: ArchiveOptions, hub: Any, worker: Shard) -> None:
        super().__init__(options, hub, worker)
        self._outlets: dict[str, _Archived] = {}
        self._slim = Slimmer()
        self._link = Link(options, worker.number == 0, self._hear, self._lose) if options.dir else None

    @classmethod
    def check(cls, options: ArchiveOptions, config: Config) -> None:
        if options.dir is None:
            if options.model_fields_set:
                log.warning("nothing is archived: give --archive DIR, or dir in [archive]")
            return
        try:
            nearest = next(
                path for path in (options.dir, *options.dir.parents) if path.is_symlink() or path.exists()
            )
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            if error.errno not in (ENOSPC, EDQUOT):  # there may be room later
                raise PhasemendError(
                    f"the archive {options.dir} cannot be written: {error.strerror}"
                ) from None
        for path in {options.skeleton_of(name) for name in ("", *(s.name for s in config.stations))}:
            try:
                if path:
                    read_skeleton(path)
            except OSError as error:
                raise PhasemendError(f"the skeleton {path} cannot be read: {error.strerror}") from None

    @classmethod
    def describe(cls, options: ArchiveOptions) -> Iterable[str]:
        if options.dir:
            sampling = f"at {options.sampling_s:g} s" if options.sampling_s else "with every epoch"
            age = f", kept for {options.keep_days:g} days" if options.keep_days else ""
            yield f"{options.dir}, files of {options.period} {sampling}{', and raw RTCM' * options.raw}{age}"

    @classmethod
    def warm_up(cls) -> None:
        """All but the first run in the archive's process, which then finds them in the cache."""
        contents, observations = Contents(), blank_observations(1)
        rows = Slimmer()(observations)
        carry_flags(np.frombuffer(bytearray(rows), ROW), np.zeros((1, 1), np.bool_))
        list(contents.text([contents.note(NS, rows)], ""))

    def open(self, origin: Origin) -> Outlet | None:
        if self._link is None:
            return None
        outlet = self._outlets[origin.name] = _Archived(origin, self.options, self._link, self._slim)
        return outlet

    async def room(self) -> None:
        while self._link and self._link.crowded and not self._link.problem:  # noqa: ASYNC110 - reports are no quicker
            await asyncio.sleep(0.02)

    async def stop(self, timeout_s: float) -> bool:
        if self._link is None:
            return True
        await self._link.stop(max(timeout_s, STOP_S))
        finished = bool(self._link.last and self._link.last.finished)
        if not finished:
            log.warning("the archive's last files are not finished; the next start finishes them")
        return finished and not any(outlet.failing for outlet in self._outlets.values())

    def _hear(self, report: Report) -> None:
        for name, news in report.news.items():
            if outlet := self._outlets.get(name):
                outlet.hear(news)
        for name in report.released:
            if (outlet := self._outlets.get(name)) and outlet.closed and not outlet.failing:
                del self._outlets[name]

    def _lose(self) -> None:
        for outlet in self._outlets.values():
            if not outlet.closed:
                outlet.missed()
                outlet.begin()
