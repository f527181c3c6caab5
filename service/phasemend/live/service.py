"""The whole service as an async context manager: its listeners, its list of stations and what runs them."""

import asyncio
import logging
from contextlib import AsyncExitStack
from typing import Self

from phasemend.live import kernels
from phasemend.live.config.address import Endpoint, Url, bound_to, listen
from phasemend.live.config.keys import DEFAULT_HTTP, Config
from phasemend.live.fleet import Fleet
from phasemend.live.monitor.http import serve_http
from phasemend.live.monitor.metrics import ServiceFigures
from phasemend.live.monitor.process_report import StationRunner
from phasemend.live.process import supervisor
from phasemend.live.process.open_files import make_room
from phasemend.live.process.sharding import Shard
from phasemend.live.process.turns import cancel, in_background
from phasemend.live.sinks import all_sinks
from phasemend.live.sinks.base import Figure, Hub
from phasemend.live.sinks.mqtt.broker import SUITS_STATIONS, EmbeddedBroker
from phasemend.live.station_list import StationList
from phasemend.live.workers.pool import WorkerPool

log = logging.getLogger(__name__)

_FIXED_AT_START = ("http", "state_dir", "state_max_age_s", "shard", "workers", "log", "mqtt", "outputs")
_POLL_S = 0.05


def _fixed(config: Config) -> dict[str, object]:
    return {key: getattr(config, key) for key in _FIXED_AT_START if key != "outputs"} | config.outputs


class Service:
    """Entering returns once the kernels are compiled and the listed stations are connecting.

    Leaving flushes what is queued and saves the state.
    """

    http: Endpoint
    broker: Url
    runner: StationRunner

    def __init__(self, config: Config) -> None:
        self.config = config
        self.hubs: dict[str, Hub] = {}
        self.reload_succeeded = True
        self.succeeded = True
        """After leaving: every recording could be read, and the broker got everything."""
        self._started = False
        self._embedded: EmbeddedBroker | None = None
        self._station_list_changed = asyncio.Event()
        self._station_list = StationList(self._station_list_changed.set)

    async def __aenter__(self) -> Self:
        config = self.config
        make_room(0)
        async with AsyncExitStack() as stack:
            listener = stack.enter_context(
                listen(config.http or DEFAULT_HTTP, "HTTP", or_any_port=not config.http)
            )
            self.http = bound_to(listener)
            if config.mqtt.url:
                self.broker = config.mqtt.url
            else:
                self._embedded = await stack.enter_async_context(EmbeddedBroker(config.mqtt.embedded_port))
                self.broker = self._embedded.url
            for sink in all_sinks():
                hub = sink.make_hub(config.outputs[sink.key], config)
                self.hubs[sink.key] = await stack.enter_async_context(hub)
            if config.workers > 1:
                self.runner = WorkerPool(config, self.broker, self.hubs)
            else:
                self.runner = Fleet(config, self.broker, self.hubs, Shard())
            stack.push_async_callback(self._stop_runner)
            await stack.enter_async_context(serve_http(listener, self))
            self._log_addresses()
            await self.runner.prepare(config.profiles)
            if config.workers > 1:
                await in_background(kernels.warm_up_flagging)
            stack.push_async_callback(self._station_list.close)
            await self._station_list.configure(config)
            await self._assign()
            following = supervisor.keep_running("following the list of stations", self._follow_station_list)
            stack.push_async_callback(cancel, [following])
            self._started = True
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._started = False
        await self._stack.aclose()

    def _log_addresses(self) -> None:
        if not self.config.mqtt.url:
            host, port = self.broker.endpoint
            prefix = self.config.mqtt.prefix
            log.info(
                "embedded broker at %s (mosquitto_sub -h %s -p %d -t '%s/+/slips')",
                self.broker,
                host,
                port,
                prefix,
            )
        log.info("status page at http://%s/ (also /metrics, /healthz and /readyz)", self.http)

    async def _stop_runner(self) -> None:
        self.succeeded = await self.runner.stop()

    async def _assign(self) -> None:
        stations = await self._station_list.stations()
        if len(stations) > SUITS_STATIONS and not self.config.mqtt.url:
            log.warning("the embedded broker may fall behind with %d stations; use --mqtt", len(stations))
        for hub in self.hubs.values():
            hub.assign(stations)
        await self.runner.assign(stations, self.config.ephemeris_sources)

    async def _follow_station_list(self) -> None:
        while True:
            await self._station_list_changed.wait()
            self._station_list_changed.clear()
            try:
                await self._assign()
            except Exception:
                log.exception("the new list of stations could not be applied")
                self.reload_succeeded = False

    async def reload(self, config: Config) -> None:
        """Take another configuration's stations. Those that have not changed are not disturbed."""
        await self.runner.prepare(config.profiles)
        old, new = _fixed(self.config), _fixed(config)
        if fixed := [key for key in old if old[key] != new[key]]:
            log.warning("changes to %s take effect only at the next start", ", ".join(fixed))
        self.config = config.model_copy(update={key: getattr(self.config, key) for key in _FIXED_AT_START})
        await self._station_list.configure(self.config)
        self._station_list_changed.set()
        self.reload_succeeded = True

    async def finished(self) -> None:
        """Wait until every station is a recording that has ended. With a live source that is never."""
        while not (self.config.finite and (await self.runner.health()).finished):  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S if self.config.finite else 1)

    def _task_failures(self) -> list[supervisor.TaskFailures]:
        """Of this process and of its workers."""
        return [
            supervisor.failures(),
            *(self.runner.task_failures if isinstance(self.runner, WorkerPool) else ()),
        ]

    def not_healthy(self) -> str | None:
        """Why only a restart of the service can help."""
        dead = {name for failures in self._task_failures() for name in failures.dead}
        return f"failed and not started again: {', '.join(sorted(dead))}" if dead else None

    async def not_ready(self) -> str | None:
        """Why not. Casters do not count: one station that is down must not take the rest out of service."""
        if not self._started:
            return "starting"
        return None if (await self.runner.health()).connected else "not connected to the broker"

    async def figures(self) -> ServiceFigures:
        failed = sum(failures.count for failures in self._task_failures())
        figures = [Figure("task_failures_total", "Background tasks and child processes that failed", failed)]
        figures += self._embedded.figures() if self._embedded else []
        return ServiceFigures(
            ready=not await self.not_ready(),
            reload_succeeded=self.reload_succeeded,
            workers=self.config.workers,
            worker_restarts=self.runner.restarts,
            figures=figures + [figure for hub in self.hubs.values() for figure in hub.figures()],
        )
