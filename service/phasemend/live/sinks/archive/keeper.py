"""The archive's own process. It may wait for the disk as long as it must."""

import math
import os
import pickle
import select
import signal
import socket
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from phasemend.errors import PhasemendError
from phasemend.gnss.time import DAY_S
from phasemend.live.process.children import inherited_socket
from phasemend.live.process.open_files import make_room
from phasemend.live.sinks.archive.folders import BusyError, delete_old, unfinished_stations
from phasemend.live.sinks.archive.journal import Entry
from phasemend.live.sinks.archive.ledger import Ledger
from phasemend.live.sinks.archive.messages import CLOSE, OPEN, STOP, Batch, News, Report, framed
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.packer import Outcome, catch_up

WRITE_S = 2  # with the link's delay, the most that a crash loses
ROUND_S = 0.1
RETRY_S = 5
LATE_S = 120  # for the packer to get to a station
BUSY_S = 30  # for an earlier run's process to let go of a station
FIRST_SWEEP_S, SWEEP_S = 60, 600
NICENESS = 10
_ROUND_BYTES = 4 << 20  # what comes in such a burst is written at once


@dataclass
class _Station:
    ledger: Ledger
    opened_at: float
    is_open: bool = False
    job: Future[Outcome] | None = None
    job_at: float = 0.0
    retry_at: float = 0.0
    writing_problem: str | None = None
    packing_problem: str | None = None
    told: str | None = None
    news: News = field(default_factory=News)


class Keeper:
    def __init__(self, options: ArchiveOptions, sweeps: bool) -> None:
        self._options = options
        self._stations: dict[str, _Station] = {}
        self._packer, self._sweeper = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._sweep: Future[list[str]] | None = None
        now = time.monotonic()
        self._write_at, self._sweep_at = now, now + FIRST_SWEEP_S if sweeps else math.inf
        self._sweep_now = sweeps and bool(options.keep_days)
        self._taken = self._written = 0
        self._stopping = self._unsound = False

    @property
    def finished(self) -> bool:
        """After a stop, all is done that the disk allows."""
        return self._stopping and not self._stations and not self._sweep

    def take(self, batch: Batch, now: float) -> None:
        self._taken = batch.number
        for name, kind, time_ns, data in batch.items:
            if kind == STOP:
                self._stopping, self._write_at = True, now
                continue
            station = self._stations.get(name) or self._add(name, now)
            if kind == OPEN:
                station.is_open, station.opened_at = True, now
                station.ledger.open(data.decode(), now)
            elif kind == CLOSE:
                station.is_open = False
                station.ledger.close(now)
            else:
                station.ledger.add(Entry(kind, time_ns, data), now)

    def work(self, now: float, *, urgent: bool = False) -> Report:
        """One round. Journals are written when their time has come, or if `urgent`."""
        writing = urgent or now >= self._write_at
        if writing:
            self._write_at = now + WRITE_S
        news, names = {}, list(self._stations)
        for name, station in list(self._stations.items()):
            station.ledger.tend(now)
            if writing or (
                station.ledger.period_ended and not station.writing_problem and station.ledger.folder
            ):
                self._write(station, now)
            self._pack(station, now)
            if told := self._news(station, now):
                news[name] = told
            self._release(station)
        self._written = self._taken if writing else self._written
        self._tend_sweep(now)
        released, stations = [name for name in names if name not in self._stations], self._stations.values()
        behind = any(station.job and station.ledger.due for station in stations)
        unsound = self._stopping and (self._unsound or any(station.ledger.owes_gap for station in stations))
        return Report(self._written, news, released, behind, self.finished, unsound)

    def abandon(self) -> None:
        """The service has gone. The next run takes the journals up."""
        for station in self._stations.values():
            station.ledger.close(time.monotonic())
            with suppress(OSError, PhasemendError):
                station.ledger.write()

    def _add(self, name: str, now: float) -> _Station:
        station = self._stations[name] = _Station(Ledger(name, self._options), now)
        return station

    def _write(self, station: _Station, now: float) -> None:
        ledger, known = station.ledger, station.ledger.folder is not None
        if known and not ledger.unwritten and not station.packing_problem:
            return
        try:
            ledger.write()
        except BusyError as error:
            if not station.is_open and not ledger.unwritten:  # the sweep found another worker's station
                del self._stations[ledger.station]
            elif now - station.opened_at > BUSY_S:
                station.writing_problem = str(error)
        except (OSError, ValueError) as error:
            station.writing_problem = self._explained(error)
        else:
            station.writing_problem = None
            if not known and ledger.folder:
                station.news.site_id = ledger.folder.path.name

    def _pack(self, station: _Station, now: float) -> None:
        ledger = station.ledger
        if station.job and station.job.done():
            outcome, station.job = station.job.result(), None
            station.news.files += outcome.files
            station.news.lost_epochs += outcome.lost_epochs
            station.news.warnings += outcome.warnings
            station.packing_problem = self._explained(outcome.error) if outcome.error else None
            if outcome.error:
                ledger.due, station.retry_at = True, now + RETRY_S
        if ledger.due and ledger.folder and not station.job and now >= station.retry_at:
            open_ns = ledger.unfinished_ns
            station.job = self._packer.submit(
                catch_up, ledger.folder.path, self._options, ledger.sealed_serial, open_ns
            )
            ledger.due, station.job_at = False, now

    def _news(self, station: _Station, now: float) -> News | None:
        news, ledger = station.news, station.ledger
        late = "files are late: the disk or the processor is too slow"
        problem = station.writing_problem or station.packing_problem
        news.problem = problem or (late if station.job and now - station.job_at > LATE_S else None)
        news.lost_epochs, ledger.lost_epochs = news.lost_epochs + ledger.lost_epochs, 0
        if news.problem == station.told and not (
            news.files or news.lost_epochs or news.warnings or news.site_id
        ):
            return None
        station.news, station.told = News(), news.problem
        return news

    def _release(self, station: _Station) -> None:
        ledger = station.ledger
        failing = station.writing_problem or station.packing_problem
        done = ledger.folder is not None and not (ledger.due or ledger.unwritten)
        if not station.is_open and not station.job and (done or (self._stopping and failing)):
            self._unsound |= ledger.owes_gap
            self._stations.pop(ledger.station, None)
            if ledger.folder:
                ledger.folder.close()

    def _tend_sweep(self, now: float) -> None:
        """Delete old files, and finish those of stations that are no longer run."""
        if self._sweep and self._sweep.done():
            with suppress(OSError):  # whatever ails the disk, the stations report it
                for name in set(self._sweep.result()) - self._stations.keys():
                    self._add(name, now)
            self._sweep = None
        known = any(station.ledger.folder for station in self._stations.values())
        if not self._sweep and (
            (self._sweep_now and known) or (now >= self._sweep_at and not self._stopping)
        ):
            self._sweep = self._sweeper.submit(self._swept, now >= self._sweep_at)
            self._sweep_at, self._sweep_now = self._sweep_at if self._sweep_now else now + SWEEP_S, False

    def _swept(self, adopting: bool) -> list[str]:
        assert self._options.dir
        if self._options.keep_days:
            delete_old(self._options.dir, self._options.keep_days * DAY_S)
        return unfinished_stations(self._options.dir) if adopting else []

    def _explained(self, error: Exception) -> str:
        if not isinstance(error, OSError):
            return f"internal error: {error!r}"
        return f"cannot write to {self._options.dir}: {error.strerror or error}"


def _receive(link: socket.socket) -> object:
    """The next message. Raises `EOFError` once the service has gone."""
    head = link.recv(4, socket.MSG_WAITALL)
    data = link.recv(int.from_bytes(head), socket.MSG_WAITALL) if len(head) == 4 else b""
    if not data or len(data) < int.from_bytes(head):
        raise EOFError
    return pickle.loads(data)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager signals all; the service stops this one
    os.nice(NICENESS)
    with suppress(OSError):  # Linux may share the processor by session first, and this process has its own
        if os.getsid(0) == os.getpid():
            Path("/proc/self/autogroup").write_text(str(NICENESS))
    make_room(0)
    link = inherited_socket()
    link.setblocking(True)
    keeper, last = None, None
    try:
        start = _receive(link)
        assert isinstance(start, tuple)
        keeper = Keeper(*start)
        while not keeper.finished:
            until, size = time.monotonic() + ROUND_S, 0
            while size < _ROUND_BYTES and select.select([link], [], [], max(until - time.monotonic(), 0))[0]:
                batch = _receive(link)
                assert isinstance(batch, Batch)
                keeper.take(batch, time.monotonic())
                size += sum(len(item[3]) for item in batch.items)
            report = keeper.work(time.monotonic(), urgent=size >= _ROUND_BYTES)
            if report.news or report != last:
                link.sendall(framed(last := report))
    except (EOFError, ConnectionError):
        if keeper:
            keeper.abandon()
    os._exit(0)  # a piece that is half packed is done again by the next run
