"""The HTTP port: probes, metrics and the status page. Every route is read-only."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Protocol

from aiohttp import web
from aiohttp.http import HttpProcessingError

from phasemend.live.monitor import metrics, status_page
from phasemend.live.monitor.reports import Crew
from phasemend.live.process.turns import in_turns


class Served(Protocol):
    crew: Crew

    async def not_ready(self) -> str | None: ...
    async def figures(self) -> metrics.ServiceFigures: ...


@asynccontextmanager
async def serve_http(listener: socket.socket, service: Served) -> AsyncIterator[None]:
    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        reason = await service.not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    async def scrape(request: web.Request) -> web.StreamResponse:
        pieces = await metrics.exposition(await service.figures(), await service.crew.reports())
        response = web.StreamResponse(headers={"Content-Type": metrics.CONTENT_TYPE})
        with suppress(ConnectionError):
            await response.prepare(request)
            async for piece in in_turns(pieces):
                await response.write(piece)
        return response

    app = web.Application()
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    app.router.add_get("/metrics", scrape, allow_head=False)
    status_page.add_routes(app, service.crew.summaries, service.crew.detail)
    logging.getLogger("aiohttp.server").addFilter(_not_a_bad_request)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


def _not_a_bad_request(record: logging.LogRecord) -> bool:
    """A client that speaks something else gets its 400; that is no reason for a traceback in our log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
