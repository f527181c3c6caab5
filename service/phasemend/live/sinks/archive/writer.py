"""The archive's logic: messages in, files and reports out. It may wait for the disk as long as it must.

It has no clock, thread or socket of its own. The caller gives the time, and an executor for the slow work.
"""

import json
import math
import time
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from phasemend.gnss.time import DAY_S, NS, from_unix
from phasemend.live.sinks.archive import journal
from phasemend.live.sinks.archive.folders import BusyError, open_folder, station_folder
from phasemend.live.sinks.archive.journal import SITE_KINDS, EntryKind
from phasemend.live.sinks.archive.messages import (
    Append,
    Batch,
    Close,
    Finish,
    StationNews,
    Stop,
    WriterReport,
)
from phasemend.live.sinks.archive.names import NAVIGATION, OBSERVATIONS, SPANS_S, Period
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.packer import PackingOrder, heading_of, pack
from phasemend.live.sinks.archive.sweep import FORSAKEN_S, Swept, sweep
from phasemend.rinex.site import Site

WRITE_S = 2  # with the link's delay, the most that a crash of the whole service loses
MAX_UNWRITTEN_BYTES = 256 << 10  # for each station, while the disk refuses
RETRY_S, BUSY_RETRY_S = 5, 0.5
LATE_S = 900  # for a station's files to be packed, unless its periods are longer
FIRST_SWEEP_S, SWEEP_S = 60, 600
SWEEPS_PER_KEEP = 100  # so files outlive `keep_days` by 1 % at most, or by `SWEEP_S`


@dataclass
class _StationWork:
    name: str
    attended: bool = False  # it has an outlet that can announce its files
    closed: bool = True
    site_id: str = ""
    unwritten: list[Append] = field(default_factory=list)
    journals: dict[str, tuple[range, Path]] = field(default_factory=dict)  # by product, with their times
    order: PackingOrder | None = None
    job: tuple[Future[None], PackingOrder, StationNews] | None = None
    ordered_at: float = math.inf
    retry_at: float = -math.inf
    writing_problem: str | None = None
    packing_problem: str | None = None
    told: tuple[str | None, int] = (None, 0)
    news: StationNews | None = None

    def tell(self) -> StationNews:
        self.news = self.news or StationNews()
        return self.news

    def demand(self, order: PackingOrder) -> None:
        """Add to what the packer is to do next."""
        old = self.order or PackingOrder()
        present_ns = order.present_ns if order.until_ns >= 0 else old.present_ns
        until_ns, parts = max(old.until_ns, order.until_ns), order.parts or old.parts
        self.order = PackingOrder(until_ns, present_ns, parts, old.announced | order.announced)

    def drop_epochs(self) -> None:
        """Only the few entries that describe the station stay."""
        self.tell().lost_epochs += sum(entry.kind == EntryKind.EPOCH for entry in self.unwritten)
        self.unwritten = [e for e in self.unwritten if e.kind in SITE_KINDS][-4:]


def _product_of(entry: Append) -> str:
    return NAVIGATION if entry.kind == EntryKind.EPHEMERIS else OBSERVATIONS


class ArchiveWriter:
    """Only the writer for which `sweeps` is set deletes old files and finishes forsaken stations."""

    def __init__(self, options: ArchiveOptions, sweeps: bool, executor: Executor, sweeper: Executor) -> None:
        assert options.dir
        self._options, self._root = options, options.dir
        self._executor, self._sweeper = executor, sweeper
        self._stations: dict[str, _StationWork] = {}
        self._packing: list[_StationWork] = []  # between two writes, only these need looking at
        self._sweep: Future[Swept] | None = None
        self._began_at, self._write_at = math.inf, -math.inf
        self._sweep_at = self._delete_at = -math.inf if sweeps else math.inf
        self._taken = self._written = 0
        self._stopping = self._has_station = False

    def take(self, batch: Batch) -> None:
        self._taken = batch.number
        for message in batch.messages:
            if isinstance(message, Stop):
                self._stopping = True
                continue
            station = self._station(message.station)
            station.attended, station.closed = True, isinstance(message, Close)
            if isinstance(message, Append):
                station.unwritten.append(message)
                continue
            self._write_at = -math.inf
            if isinstance(message, Finish):
                station.demand(PackingOrder(message.until_ns, message.present_ns))
            elif message.abandoned:
                station.attended = False
                station.drop_epochs()
                station.unwritten = []
            else:
                station.demand(PackingOrder(parts=OBSERVATIONS))

    def work(self, now: float, *, urgent: bool = False) -> WriterReport:
        """One round. Journals are written when their time has come, or if `urgent`."""
        if writing := urgent or self._stopping or now >= self._write_at:
            self._write_at, self._written = now + WRITE_S, self._taken
        news, released = {}, []
        stations, self._packing = list(self._stations.values()) if writing else self._packing, []
        for station in stations:
            if station.unwritten and writing:
                self._write(station)
            if station.job or station.order:
                self._pack(station, now)
            if (station.closed or self._stopping) and self._release(station):
                released.append(station.name)
            elif station.job or station.order:
                self._packing.append(station)
            if told := self._news(station, now):
                news[station.name] = told
        log = self._tend_sweep(now)
        behind = any(s.job and s.order and s.order.until_ns >= 0 for s in self._stations.values())
        finished = self._stopping and not self._stations and not self._sweep
        return WriterReport(self._written, news, released, log, behind, finished)

    def flush(self) -> None:
        """The service has gone. The next run takes the journals up."""
        for station in self._stations.values():
            self._write(station)

    def _station(self, name: str) -> _StationWork:
        return self._stations.get(name) or self._stations.setdefault(name, _StationWork(name))

    def _write(self, station: _StationWork) -> None:
        station.unwritten.sort(key=_product_of, reverse=True)  # observations first
        try:
            while station.unwritten:
                try:
                    self._append(station)
                except FileNotFoundError:  # a packer has closed the period, so it needs a new journal
                    if not station.journals.pop(_product_of(station.unwritten[0]), None):
                        raise
            station.writing_problem = None
        except (OSError, ValueError) as error:
            station.writing_problem = self._explained(error)
            if sum(len(entry.data) for entry in station.unwritten) > MAX_UNWRITTEN_BYTES:
                station.drop_epochs()

    def _append(self, station: _StationWork) -> None:
        """Write the first of its entries, and all that follow it into the same journal."""
        product, time_ns = _product_of(station.unwritten[0]), station.unwritten[0].time_ns
        if product not in station.journals or time_ns not in station.journals[product][0]:
            period = Period.holding(time_ns, "1d" if product == NAVIGATION else self._options.period, product)
            station.journals[product] = period.times_ns, self._new_journal(station, period)
        times_ns, path = station.journals[product]
        entries = list(
            takewhile(lambda e: e.time_ns in times_ns and _product_of(e) == product, station.unwritten)
        )
        journal.append(path, b"".join(journal.packed(entry[1:] for entry in entries)))
        del station.unwritten[: len(entries)]
        self._compare_skeleton(station, entries)

    def _new_journal(self, station: _StationWork, period: Period) -> Path:
        folder = station_folder(self._root, station.name, self._options.country)
        self._has_station = True
        if folder.name != station.site_id:
            station.site_id = station.tell().site_id = folder.name
        while True:
            open_folder(folder, period).mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # the period was closed just now
                (path := journal.next_journal(open_folder(folder, period))).touch()
                return path

    def _compare_skeleton(self, station: _StationWork, entries: Iterable[Append]) -> None:
        for entry in entries if self._options.skeleton_file else ():
            if entry.kind == EntryKind.DESCRIPTION:
                notices: list[str] = []
                heading = heading_of(self._options, station.name, station.site_id, notices.append)
                site = Site(**json.loads(entry.data)["site"])
                station.tell().skeleton_notices = notices + heading.disagreements(site)

    def _pack(self, station: _StationWork, now: float) -> None:
        station.ordered_at = min(station.ordered_at, now)
        if station.order and not station.job and not station.unwritten and now >= station.retry_at:
            order, news, station.order = station.order, StationNews(), None
            station.job = (self._executor.submit(pack, station.name, self._options, order, news), order, news)
        if not station.job or not station.job[0].done():
            return
        (job, order, news), station.job = station.job, None
        told, error = station.tell(), job.exception()
        told.files += news.files
        told.lost_epochs += news.lost_epochs
        told.left_out_observations += news.left_out_observations
        told.warnings += news.warnings
        station.packing_problem = None if isinstance(error, BusyError | None) else self._explained(error)
        if error:
            later, station.order = station.order, order
            station.demand(later or PackingOrder())
            station.retry_at = now + (RETRY_S if station.packing_problem else BUSY_RETRY_S)
        else:
            station.ordered_at = math.inf
            if order.parts == OBSERVATIONS and not (station.order and station.order.parts):
                station.demand(
                    PackingOrder(parts=NAVIGATION)
                )  # after every station's observations, if time is short
        if station.attended and news.final_files:
            told.final_files += news.final_files
            station.demand(PackingOrder(announced=frozenset(news.final_files)))

    def _release(self, station: _StationWork) -> bool:
        """Forget a closed station once its work is done, or at a stop, when the disk refuses it."""
        refused = self._stopping and (station.writing_problem or station.packing_problem)
        if station.job or ((station.order or station.unwritten) and not refused):
            return False
        station.drop_epochs()
        del self._stations[station.name]
        return True

    def _news(self, station: _StationWork, now: float) -> StationNews | None:
        problem = station.writing_problem or station.packing_problem
        if not problem and now - station.ordered_at > max(LATE_S, SPANS_S[self._options.period]):
            problem = "files are late: the disk or the processor is too slow"
        waiting = sum(e.kind == EntryKind.EPOCH for e in station.unwritten) if station.writing_problem else 0
        if station.news is None and (problem, waiting) == station.told:
            return None
        news, station.news = station.tell(), None
        news.problem, news.waiting_epochs = station.told = problem, waiting
        return news

    def _tend_sweep(self, now: float) -> list[str]:
        """The first comes once a station has its folder, and only deletes, as others may be starting."""
        self._began_at, first = min(self._began_at, now), self._sweep_at == -math.inf
        due = self._has_station or now > self._began_at + FIRST_SWEEP_S if first else not self._stopping
        if due and not self._sweep and now >= self._sweep_at:
            if deleting := now >= self._delete_at:
                keep_s = (self._options.keep_days or 0) * DAY_S
                self._delete_at = now + (0 if first else keep_s / SWEEPS_PER_KEEP)
            self._sweep = self._sweeper.submit(sweep, self._root, self._options, deleting=deleting)
            self._sweep_at = now + (FIRST_SWEEP_S if first else SWEEP_S)
        if not self._sweep or not self._sweep.done():
            return []
        done, self._sweep = self._sweep, None
        if error := done.exception():
            return [f"old files were not looked at: {error!r}"]
        past_ns = from_unix(time.time()) - FORSAKEN_S * NS
        for name in done.result().forsaken_stations:
            if not (first or self._stopping or name in self._stations):
                self._station(name).demand(PackingOrder(past_ns, past_ns))
        return done.result().log

    def _explained(self, error: BaseException) -> str:
        if not isinstance(error, OSError):
            return f"internal error: {error!r}"
        return f"cannot write to {self._root}: {error.strerror or error}"
