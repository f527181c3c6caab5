"""The HTTP port: probes, metrics and the status page. Every route is read-only."""

import logging
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Protocol

from aiohttp import web
from aiohttp.http import HttpProcessingError

from phasemend.live.config.address import Url
from phasemend.live.config.keys import Config
from phasemend.live.monitor import metrics, status_page
from phasemend.live.monitor.process_report import ProcessReport, StationRunner
from phasemend.live.process.turns import in_turns
from phasemend.version import VERSION


class MonitoredService(Protocol):
    runner: StationRunner
    broker: Url
    config: Config

    def not_healthy(self) -> str | None: ...
    async def not_ready(self) -> str | None: ...
    async def figures(self) -> metrics.ServiceFigures: ...


@asynccontextmanager
async def serve_http(listener: socket.socket, service: MonitoredService) -> AsyncIterator[None]:
    started_at = time.monotonic()

    async def healthz(request: web.Request) -> web.Response:
        reason = service.not_healthy()
        return web.Response(text=f"{reason or 'ok'}\n", status=503 if reason else 200)

    async def readyz(request: web.Request) -> web.Response:
        reason = await service.not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    async def scrape(request: web.Request) -> web.StreamResponse:
        pieces = await metrics.exposition(await service.figures(), service.runner)
        response = web.StreamResponse(headers={"Content-Type": metrics.CONTENT_TYPE})
        with suppress(ConnectionError):
            await response.prepare(request)
            async for piece in in_turns(pieces):
                await response.write(piece)
        return response

    async def overview() -> dict[str, object]:
        broker = _broker(service, await service.runner.reports())
        uptime_s = round(time.monotonic() - started_at)
        about = {"instance": service.config.instance, "version": VERSION, "uptime_s": uptime_s}
        caster = await _caster(service)
        return {
            "service": about,
            "broker": broker,
            "caster": caster,
            "stations": await service.runner.summaries(),
        }

    app = web.Application()
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    app.router.add_get("/metrics", scrape, allow_head=False)
    status_page.add_routes(app, overview, service.runner.detail)
    logging.getLogger("aiohttp.server").addFilter(_not_a_bad_request)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


async def _caster(service: MonitoredService) -> dict[str, float] | None:
    if service.config.outputs["caster"].listen is None:
        return None
    figures = {figure.name: figure.value for figure in (await service.figures()).figures}
    return {"clients": figures["caster_clients"], "dropped_clients": figures["caster_dropped_clients_total"]}


def _broker(service: MonitoredService, reports: Sequence[ProcessReport]) -> dict[str, object]:
    """The worst of the processes' connections, and the sum of their queues."""
    queues = [queue for report in reports for queue in report.queues.values()]
    connected = bool(reports) and all(report.connected for report in reports)
    round_trips_s = [report.round_trip_s for report in reports if report.round_trip_s is not None]
    return {
        "url": str(service.broker),
        "connected": connected,
        "problem": next((report.problem for report in reports if not report.connected), None),
        "latency_s": round(max(round_trips_s), 5) if connected and round_trips_s else None,
        "waiting": sum(queue.messages for queue in queues),
        "dropped": sum(queue.dropped for queue in queues),
    }


def _not_a_bad_request(record: logging.LogRecord) -> bool:
    """A client that speaks something else gets its 400; that is no reason for a traceback in our log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
