"""Trying sources, source tables and pushes, by the routes and requests that the service would use."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.live.config.address import Endpoint, Url, explain
from phasemend.live.config.connection import ConnectionOptions, DialOptions
from phasemend.live.config.keys import SourceTable, StationConfig
from phasemend.live.preflight.finding import Finding
from phasemend.live.sinks.push.handshake import open_upload
from phasemend.live.sinks.push.options import PushConfig
from phasemend.live.sources.connection import Source
from phasemend.live.sources.dial import open_connection
from phasemend.live.sources.failures import (
    NotUnderstood,
    ProxyRefused,
    StreamError,
    Unavailable,
    Unreachable,
    WrongLogin,
)
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.ntrip import Reply, request
from phasemend.live.sources.pacer import Pacer
from phasemend.live.sources.routes import Route, Routes
from phasemend.live.sources.scheduler import ReadScheduler
from phasemend.live.sources.source_table import fetch_table, matches
from phasemend.rtcm.framing import COUNTS, next_frame

AT_ONCE, CONNECTS_PER_S = 50, 20  # at one caster
FRAME_TIMEOUT_S = 35  # unless `data_timeout_s` is set: enough for a 30 s stream
MOST_REFUSALS = 5  # of a login that never works. More could get this address banned, and the service with it


class _NotTriedError(PhasemendError):
    """Trying could do harm."""


class _FirstFrame(Feed):
    """Looks for one good frame, and needs none of the engine's kernels."""

    _pending = b""

    def decode(self, data: bytes, now: float) -> list[Epoch]:
        self._pending += data
        start, length = next_frame(
            np.frombuffer(bytearray(self._pending), np.uint8), 0, False, np.zeros(1, COUNTS)[0]
        )
        self._pending = self._pending[start:]
        if length:
            self.frame_at = now
        return []

    def finish(self) -> list[Epoch]:
        return []

    def deliver(self, epoch: Epoch, arrived_at: float) -> None:
        """There are none."""


class CasterTrials:
    def __init__(self) -> None:
        self._pacers: dict[Endpoint, Pacer] = defaultdict(Pacer)
        self._places: dict[Endpoint, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(AT_ONCE))
        self._refusals: Counter[object] = Counter()
        self._accepted: set[object] = set()
        self._tables: dict[Url, asyncio.Task[set[str] | StreamError]] = {}
        self._scheduler = ReadScheduler()

    @asynccontextmanager
    async def _turn(self, url: Url, options: DialOptions, purpose: str) -> AsyncIterator[None]:
        login = (purpose, url.endpoint, options.credentials(url))
        async with self._places[url.endpoint]:
            if not self._hopeless(login):
                await self._pacers[url.endpoint].turn(min(options.connects_per_s, CONNECTS_PER_S))
            if self._hopeless(login):
                raise _NotTriedError(f"this caster has refused the login {MOST_REFUSALS} times")
            try:
                yield
            except (WrongLogin, NotUnderstood):
                self._refusals[login] += 1
                raise
            self._accepted.add(login)

    def _hopeless(self, login: object) -> bool:
        return self._refusals[login] >= MOST_REFUSALS and login not in self._accepted

    async def try_table(self, table: SourceTable) -> tuple[Finding, list[str]]:
        """Also gives the RTCM 3 mountpoints."""
        url = table.table_url
        subject, routes = f"source table {url}", Routes(url, table)
        try:
            mountpoints = await fetch_table(url, table, routes)
        except StreamError as error:
            return Finding("FAILED", subject, str(error)), []
        names = sorted({mountpoint.name for mountpoint in mountpoints if mountpoint.may_be_rtcm3})
        chosen = sum(matches(name, table.match, table.exclude) for name in names)
        detail = f"{chosen} of its {len(mountpoints)} mountpoints match and are RTCM 3{_way(routes)}"
        return Finding("ok" if chosen else "FAILED", subject, detail), names

    async def try_source(self, station: StationConfig) -> Finding:
        subject = f"source {station.source}"
        feed = _FirstFrame(
            station.model_copy(update={"data_timeout_s": station.data_timeout_s or FRAME_TIMEOUT_S})
        )
        feed.decode(b"", 0)  # compiles before any deadline runs
        routes = Routes(station.source, station)
        source = Source(feed, routes, Pacer(), self._scheduler)
        try:
            async with self._turn(station.source, station, "download"):
                (await source.open()).close()
        except PhasemendError as error:
            return _failure(subject, error)
        return Finding("ok", subject, f"it sends RTCM 3{_way(routes)}")

    async def try_push(self, target: Url, push: PushConfig) -> Finding:
        """Some casters let a new upload replace a live one, so only a free mountpoint is tried."""
        subject, routes = f"push {target}", Routes(target, push)
        try:
            await self._require_free(target, push)
            async with self._turn(target, push, "upload"):
                version = await _log_in(target, push, routes)
        except PhasemendError as error:
            return _failure(subject, error)
        return Finding("ok", subject, f"the caster takes the upload by NTRIP {version}{_way(routes)}")

    async def _require_free(self, target: Url, push: PushConfig) -> None:
        """Free means both missing from the source table and unknown to a client who asks for it."""
        # Through a tunnel, as the upload itself would go.
        options = ConnectionOptions(
            **{key: getattr(push, key) for key in DialOptions.model_fields}, proxy_tunnel=True
        )
        caster = replace(target, path="")
        if caster not in self._tables:
            self._tables[caster] = asyncio.create_task(_listed(caster, options))
        listed = await self._tables[caster]
        if isinstance(listed, Unreachable | ProxyRefused):
            raise type(listed)(str(listed).partition(f"{caster}: ")[2])
        if isinstance(listed, StreamError):
            raise _NotTriedError(f"the mountpoint may be live ({listed})")
        if target.path.lower() in listed:
            raise _NotTriedError("the caster answers, and lists the mountpoint, so it may be live")
        try:
            async with self._turn(target, options, "look"):
                await Routes(target, options).connect(partial(_ask, target, options))
        except Unavailable:
            return
        except StreamError as error:
            raise _NotTriedError(
                f"the mountpoint may be live; asked for it, the caster said: {error}"
            ) from None
        raise _NotTriedError("the caster answers, and the mountpoint is live")


async def _listed(caster: Url, options: ConnectionOptions) -> set[str] | StreamError:
    try:
        return {mountpoint.name.lower() for mountpoint in await fetch_table(caster, options)}
    except StreamError as error:
        return error


async def _ask(url: Url, options: ConnectionOptions, route: Route) -> None:
    """Returns if the caster accepts a client of this mountpoint."""
    reader, reply = asyncio.StreamReader(), Reply()
    transport = await open_connection(url, route, options, asyncio.StreamReaderProtocol(reader))
    try:
        transport.write(request(url, options.credentials(url), options.ntrip_version))
        async with asyncio.timeout(options.reply_timeout_s):
            while not reply.accepted:
                if not (data := await reader.read(1 << 12)):
                    raise StreamError("the caster closed the connection without a reply")
                reply.feed(data)
    except OSError as error:
        raise StreamError(explain(error)) from None
    finally:
        transport.abort()


async def _log_in(target: Url, push: PushConfig, routes: Routes) -> int:
    """Begin an upload and end it with no data. Gives the version of NTRIP that was accepted."""
    for version in push.versions:
        try:
            upload = await routes.connect(partial(open_upload, target, push, version, lambda: None))
        except NotUnderstood:
            if version == push.versions[-1]:
                raise
        else:
            upload.end(StreamError("closed"))
            break
    return version


def _failure(subject: str, error: PhasemendError) -> Finding:
    if isinstance(error, _NotTriedError):
        return Finding("unknown", subject, f"the login was not tried: {error}")
    return Finding("FAILED", subject, str(error))


def _way(routes: Routes) -> str:
    if routes.passed_over:
        return f"; reached {routes.current}, after this failed: {'; '.join(routes.passed_over)}"
    return f"; reached {routes.current}" if routes.current.proxy else ""
