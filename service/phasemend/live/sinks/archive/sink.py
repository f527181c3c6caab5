"""The archive as an output of the service."""

import asyncio
import logging
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable
from errno import EDQUOT, ENOSPC
from typing import Any

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import blank_observations
from phasemend.gnss.time import NS
from phasemend.live.config.keys import Config
from phasemend.live.process.sharding import Shard
from phasemend.live.sinks.archive.ephemerides import LatestEphemerides, ephemeris_frames
from phasemend.live.sinks.archive.link import WriterLink
from phasemend.live.sinks.archive.messages import WriterReport
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.outlet import ArchiveOutlet
from phasemend.live.sinks.base import Flag, Origin, Outlet, Sink
from phasemend.rinex.new_file import NewFile, NotedEpoch
from phasemend.rinex.rows import UNKNOWN, RowEncoder, arc_table
from phasemend.rinex.site import Heading
from phasemend.rinex.skeleton import read_skeleton

log = logging.getLogger(__name__)

STOP_S = 20  # for the parts; the journals are safe long before


class ArchiveSink(Sink[ArchiveOptions]):
    key, table, shorthand = "archive", ArchiveOptions, "dir"
    flags = (
        Flag("--archive", "dir", "DIR", "also write each station's cleaned observations here, as RINEX 3"),
        Flag("--archive-period", "period", "15m|1h|1d", "the span of a file (default: 15m)"),
        Flag("--archive-sampling", "sampling_s", "SECONDS", "thin to this interval, keeping every flag"),
        Flag("--archive-raw", "raw", None, "keep the raw RTCM too"),
        Flag("--archive-keep-days", "keep_days", "DAYS", "delete the archive's own older files"),
        Flag("--archive-skeleton", "skeleton_file", "FILE", "header records that the streams do not tell"),
        Flag(
            "--archive-prefer", "prefer", "stream|skeleton", "whose equipment a header names if they differ"
        ),
    )

    def __init__(self, options: ArchiveOptions, hub: Any, worker: Shard) -> None:
        super().__init__(options, hub, worker)
        self._outlets: dict[str, ArchiveOutlet] = {}
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._encode, self._ephemerides = RowEncoder(), LatestEphemerides()
        self._problems: dict[str, str] = {}  # by station, as last logged
        self._only_recordings = True
        self._ended_failing = False
        self._link = None
        if options.dir:
            self._link = WriterLink(options, worker.number == 0, self._hear, self._writer_restarted)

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
                    read_skeleton(path, lambda text: log.warning("%s", text))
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
        observations = blank_observations(1)
        observations["code_m"] = 1
        file, rows = NewFile(), RowEncoder()(observations)
        epochs, written = [NotedEpoch(NS, file.note(rows), rows)], arc_table(UNKNOWN)
        list(
            file.text(epochs, Heading(""), written, span_ns=(NS, NS), interval_s=1, channels={}, compact=True)
        )

    def open(self, origin: Origin) -> Outlet | None:
        if self._link is None:
            return None
        self._only_recordings &= origin.config.source.scheme == "file"
        shared = (self._encode, self._ephemerides, self._counts[origin.name])
        outlet = ArchiveOutlet(origin, self.options, self._link, *shared, self._review)
        self._outlets[origin.name] = outlet
        return outlet

    def ephemerides(self, rtcm: bytes) -> None:
        if self._link:
            self._ephemerides.take(ephemeris_frames(rtcm))

    async def room(self) -> None:
        while self._link and self._link.crowded and not self._link.problem:  # noqa: ASYNC110 - reports are no quicker
            await asyncio.sleep(0.02)

    async def stop(self, timeout_s: float) -> bool:
        if self._link is None:
            return True
        await self._link.stop(max(timeout_s, STOP_S), patient=self._only_recordings)
        unwritten = self._link.unwritten_epochs()
        for name, epochs in unwritten.items():
            self._outlets[name].lose(epochs, "the disk had not taken them at the stop")
        if not self._link.finished:
            log.warning("the archive's last files are not packed; the next start packs them")
        if lost := sum(counts["lost_epochs"] for counts in self._counts.values()):
            log.warning("the archive has lost %d epochs in this run", lost)
        return not (unwritten or self._problems or self._ended_failing)

    def _hear(self, report: WriterReport) -> None:
        for text in report.log:
            log.info("archive: %s", text, extra={"always": True})
        for name, news in report.news.items():
            if outlet := self._outlets.get(name):
                outlet.hear(news)
                self._review(name, outlet.problem)
            else:
                for text in filter(None, (news.problem, *news.warnings)):
                    log.warning("archive: %s", text, extra={"station": name})
        for name in report.released:
            if (outlet := self._outlets.get(name)) and outlet.closing:
                del self._outlets[name]
                self._ended_failing |= self._problems.pop(name, None) is not None

    def _writer_restarted(self) -> None:
        for outlet in self._outlets.values():
            outlet.writer_restarted()

    def _review(self, station: str, problem: str | None) -> None:
        """One line when a problem begins and one when the last ends, however many stations share a disk."""
        if problem == (before := self._problems.get(station)):
            return
        extra = {"station": station, "always": True}
        if problem:
            if problem not in self._problems.values():
                log.warning("the archive fails: %s", problem, extra=extra)
            self._counts[station]["failures"] += before is None
            self._problems[station] = problem
        else:
            del self._problems[station]
            if not self._problems:
                log.info("the archive works again", extra=extra)
