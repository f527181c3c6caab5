"""`--workers N`: the stations shared out among child processes, which are restarted if they die or hang."""

import asyncio
import logging
import socket
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from phasemend.errors import PhasemendError
from phasemend.live.config.address import Url
from phasemend.live.config.keys import Config, StationConfig
from phasemend.live.monitor.process_report import Health, ProcessReport
from phasemend.live.process import children, supervisor
from phasemend.live.process.pipe import Pipe
from phasemend.live.process.sharding import Shard, owner
from phasemend.live.process.turns import cancel, in_turns
from phasemend.live.sinks.base import Hub

log = logging.getLogger(__name__)

ANSWER_S = 5  # a worker that takes longer is left out of a scrape or a page
HUNG_S = 60  # and one that takes this long is killed
STOP_S = 25


class _Worker:
    """One place in the pool, and the process that fills it at present."""

    def __init__(self, config: Config, broker: Url, hubs: Mapping[str, Hub], place: Shard) -> None:
        self.assignment: tuple[Sequence[StationConfig], Sequence[StationConfig]] = ((), ())
        self.started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.profiles = config.profiles
        self.starts = 0
        self.task_failures = supervisor.TaskFailures()
        """Of the process, as it last reported them."""
        self.stopping = self.serving = False
        self._number, self._hubs = place.number, hubs
        listless = config.model_copy(update={"stations": (), "source_tables": (), "ephemeris_sources": ()})
        self._setup = (listless, broker, place)
        self._pipe: Pipe | None = None
        self._calls: dict[int, asyncio.Future[Any]] = {}
        self._numbers = count()
        self.task = supervisor.keep_running(f"worker {place.number}", self._run)

    async def call(self, method: str, *arguments: object, timeout_s: float | None = ANSWER_S) -> Any:
        """A `Fleet` method's result, or None if the worker is away or too slow."""
        if not self._pipe:
            return None
        number = next(self._numbers)
        self._calls[number] = asyncio.get_running_loop().create_future()
        self._pipe.send((number, method, arguments))
        try:
            async with asyncio.timeout(timeout_s):
                return await self._calls[number]
        except TimeoutError:
            return None
        finally:
            del self._calls[number]

    async def _run(self) -> None:
        self.starts += 1
        self.task_failures = supervisor.TaskFailures()
        try:
            ending = f"ended with status {await self._run_process()}"
        except OSError as error:
            ending = f"could not be started ({error.strerror})"
        if not self.started.done():
            self.started.set_exception(PhasemendError(f"worker {self._number} {ending}"))
        elif not self.stopping:
            raise PhasemendError(f"it {ending}")

    async def _run_process(self) -> int | None:
        ours, theirs = socket.socketpair()
        pipe = await Pipe.open(ours)
        with theirs:
            process = await children.spawn("phasemend.live.workers.worker", theirs)
        self._pipe = pipe
        pipe.send(self._setup)
        watching = supervisor.start("watching a worker", self._start_and_watch(process))
        try:
            async for kind, arguments in pipe:
                if kind == "answer":
                    self._answer(*arguments)
                elif kind == "fail":
                    self._fail(*arguments)
                    break
                else:
                    self._tell_hub(*arguments)
        finally:
            self._pipe, self.serving = None, False
            watching.cancel()
            for number in self._calls:
                self._answer(number, None)
            pipe.close()
            await children.stop(process, 0.4)
        return process.returncode

    def _tell_hub(self, key: str, method: str, arguments: tuple[object, ...]) -> None:
        try:
            getattr(self._hubs[key], method)(*arguments)
        except Exception:
            log.exception("the %s output failed", key)

    def _answer(self, number: int, result: object) -> None:
        if (future := self._calls.get(number)) and not future.done():
            future.set_result(result)

    def _fail(self, reason: str) -> None:
        if self.started.done():
            log.error("%s", reason)
        else:
            self.started.set_exception(PhasemendError(reason))

    async def _start_and_watch(self, process: asyncio.subprocess.Process) -> None:
        await self.call("prepare", self.profiles, timeout_s=None)
        self.serving = True
        await self.call("assign", *self.assignment, timeout_s=HUNG_S)
        if not self.started.done():
            self.started.set_result(None)
        while failures := await self.call("task_failures", timeout_s=HUNG_S):
            self.task_failures = failures
            await asyncio.sleep(ANSWER_S)
        log.error("worker %d has not answered for %d s; killing it", self._number, HUNG_S)
        with suppress(ProcessLookupError):
            process.kill()


class WorkerPool:
    def __init__(self, config: Config, broker: Url, hubs: Mapping[str, Hub]) -> None:
        self._workers = [
            _Worker(config, broker, hubs, Shard(i, config.workers)) for i in range(config.workers)
        ]

    @property
    def restarts(self) -> int:
        return sum(max(worker.starts - 1, 0) for worker in self._workers)

    @property
    def task_failures(self) -> list[supervisor.TaskFailures]:
        return [worker.task_failures for worker in self._workers]

    def _owner(self, name: str) -> _Worker:
        return self._workers[owner(name, len(self._workers), b"worker")]

    async def _ask(self, method: str, timeout_s: float = ANSWER_S) -> list[Any]:
        return await asyncio.gather(*(worker.call(method, timeout_s=timeout_s) for worker in self._workers))

    async def prepare(self, profiles: set[str]) -> None:
        for outcome in await asyncio.gather(
            *(worker.started for worker in self._workers), return_exceptions=True
        ):
            if isinstance(outcome, BaseException):
                raise outcome
        for worker in self._workers:  # in turn: the first compiles, and the others find the cache
            worker.profiles = profiles
            await worker.call("prepare", profiles, timeout_s=None)

    async def assign(self, stations: Sequence[StationConfig], ephemerides: Sequence[StationConfig]) -> None:
        """Every worker reads the ephemeris sources for itself."""
        shares: dict[_Worker, list[StationConfig]] = {worker: [] for worker in self._workers}
        async for station in in_turns(stations):
            shares[self._owner(station.name)].append(station)
        for worker, share in shares.items():
            worker.assignment = (share, ephemerides)
        serving = [
            worker for worker in self._workers if worker.serving
        ]  # the others take theirs as they start
        await asyncio.gather(
            *(worker.call("assign", *worker.assignment, timeout_s=HUNG_S) for worker in serving)
        )

    async def health(self) -> Health:
        if not all(worker.serving for worker in self._workers):
            return Health(connected=False, finished=False)
        answers = await self._ask("health")
        return Health(all(a and a.connected for a in answers), all(a and a.finished for a in answers))

    async def reports(self) -> list[ProcessReport]:
        return [report for answer in await self._ask("reports") for report in answer or ()]

    async def station_lines(self, worker: int | None, names: Sequence[str]) -> list[bytes] | None:
        lines: list[bytes] | None = await self._workers[worker or 0].call("station_lines", worker, names)
        return lines

    async def summaries(self) -> list[dict[str, object]]:
        return [summary for answer in await self._ask("summaries") for summary in answer or ()]

    async def detail(self, name: str) -> dict[str, object] | None:
        detail: dict[str, object] | None = await self._owner(name).call("detail", name)
        return detail

    async def stop(self) -> bool:
        for worker in self._workers:
            worker.stopping = True
        answers = await self._ask("stop", STOP_S)
        await cancel(worker.task for worker in self._workers)
        return all(answers)
