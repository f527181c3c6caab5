"""One station's way to one caster: its backlog and its retries."""

import asyncio
import logging
import math
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from phasemend.live.config.address import Url
from phasemend.live.sinks.base import Origin
from phasemend.live.sinks.continuity import UNREAD_BYTES, Arcs
from phasemend.live.sinks.flagging import flag_rtcm
from phasemend.live.sinks.push.handshake import open_upload
from phasemend.live.sinks.push.options import PushConfig, onto_source, place_of
from phasemend.live.sinks.push.upload import UNSENT_BYTES, Upload
from phasemend.live.sources.failures import NotUnderstood, Refused, StreamError
from phasemend.live.sources.pacer import Pacer
from phasemend.live.sources.retries import Retries
from phasemend.live.sources.routes import Routes

log = logging.getLogger(__name__)

BACKLOG_S = 10
BACKLOG_BYTES = 256 << 10


class Parcel(NamedTuple):
    rtcm: bytes
    arcs: Arcs
    at: float


class Push:
    """Connects only while there is something to send, because casters drop a silent server."""

    def __init__(self, target: Url, options: PushConfig, origin: Origin, pacer: Pacer) -> None:
        self.target, self.station = target, origin.config
        self.problem: str | None = None
        self.complete = True  # nothing was dropped, and no connection cut
        self.failures = self.dropped_epochs = self.sent_bytes = 0
        self._options, self._retries = options, Retries(options, pacer)
        self._reader = origin.reader("push {}:{}/{}".format(*place_of(target)))
        self._sole_since = origin.sole_since
        self._backlog: deque[Parcel] = deque()
        self._backlog_bytes = 0
        self._upload: Upload | None = None
        self._proof_bytes = 0  # a connection must take these before it counts as working
        self._versions = deque(options.versions)
        self._changed, self._closing = asyncio.Event(), asyncio.Event()
        self._about = {"station": origin.name, "link": str(target)}
        self._routes = Routes(target, options, self._about)

    @property
    def connected(self) -> bool:
        return self._upload is not None and not self._upload.error

    @property
    def catching_up(self) -> bool:
        """Epochs wait, none has been lost yet, and there is hope that they will go."""
        if not self._backlog or self.problem or not self.complete:
            return False
        return time.monotonic() - self._backlog[0].at < BACKLOG_S / 2

    def status(self) -> dict[str, Any]:
        return {
            "target": str(self.target),
            "connected": self.connected,
            "problem": self.problem,
            "failures": self.failures,
            "sent_bytes": self.sent_bytes,
            "dropped_epochs": self.dropped_epochs,
        }

    def offer(self, parcel: Parcel) -> None:
        """Never waits."""
        if self._upload and self._upload.ready and not self._backlog:
            self._send(self._upload, parcel)
            return
        self._backlog.append(parcel)
        self._backlog_bytes += len(parcel.rtcm)
        self._drop_older(parcel.at - BACKLOG_S)
        self._changed.set()

    def close(self) -> None:
        """`run` returns once the backlog is sent, or cannot be."""
        self._closing.set()
        self._changed.set()

    def abandon(self) -> None:
        """As `close`, but nothing more is sent."""
        self._drop_older(math.inf)
        self.close()

    def refuse(self, problem: str) -> None:
        """In place of `run`."""
        self.problem = problem
        log.error("not pushing: %s", problem, extra=self._about)

    def _take(self) -> Parcel:
        self._backlog_bytes -= len(self._backlog[0].rtcm)
        return self._backlog.popleft()

    def _drop_older(self, at: float) -> None:
        while self._backlog and (self._backlog[0].at < at or self._backlog_bytes > BACKLOG_BYTES):
            self._take()
            self.dropped_epochs, self.complete = self.dropped_epochs + 1, False

    def _send(self, upload: Upload, parcel: Parcel) -> None:
        data, reader = parcel.rtcm, self._reader
        if not upload.sent_bytes:
            reader.arrive(self._sole_since())
        if missed := reader.missed(parcel.arcs, upload.sent_bytes + len(data)):
            data = flag_rtcm(data, missed, parcel.arcs)
        self.sent_bytes += len(data)
        upload.send(data)
        if self.problem:
            self._note_if_working(upload)

    def _note_if_working(self, upload: Upload) -> None:
        if upload.sent_bytes >= self._proof_bytes:
            self.problem, self._proof_bytes = None, 0
            about = self._about | {"recovered": True}
            log.info(
                "pushing to %s by NTRIP %d",
                self._routes.current.name(self.target),
                self._versions[0],
                extra=about,
            )

    async def run(self) -> None:
        """Every way of failing passes through the one back-off."""
        try:
            while True:
                await self._until(lambda: bool(self._backlog) or self._closing.is_set())
                if not self._backlog:
                    return
                await self._retries.turn()
                began_at = time.monotonic()
                try:
                    await self._attempt()
                    return
                except Exception as error:
                    if not isinstance(error, StreamError):
                        log.exception("an internal error in a push", extra=self._about)
                    delay_s = self._failed(error, time.monotonic() - began_at if self._upload else None)
                if self._closing.is_set():
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(delay_s):
                        await self._closing.wait()
                self._drop_older(time.monotonic() - BACKLOG_S)
        finally:
            self._drop_older(math.inf)

    def _failed(self, error: Exception, worked_s: float | None) -> float:
        """Note a failure, and return how long to wait."""
        if self._upload and self._upload.stalled and self._upload.sent_bytes < UNSENT_BYTES + UNREAD_BYTES:
            # A caster that hangs may still accept, and the buffers then hide it for minutes each time.
            self._proof_bytes = 2 * self._upload.sent_bytes
        self.problem = self._routes.current.explain(error) if self._upload else str(error)
        self._upload = None
        self.failures += 1
        log.warning("push to %s: %s; will retry", self.target, self.problem, extra=self._about)
        if isinstance(error, NotUnderstood) and len(self._versions) > 1:
            self._versions.rotate()
            if self._versions[0] != self._options.versions[0]:  # it is a refusal only once both have failed
                error = StreamError(str(error))
        return self._retries.delay_s(error, worked_s)

    async def _attempt(self) -> None:
        """Returns only when the link is closed and all is sent."""
        options, version = self._options, self._versions[0]
        if await _same_stream(self.target, self.station.source):
            raise Refused(onto_source(self.target, self.station.name))
        upload = await self._routes.connect(
            partial(open_upload, self.target, options, version, self._changed.set)
        )
        self._upload = upload
        try:
            if not upload.error:
                self._retries.working()
                self._versions = deque([version])
                self._note_if_working(upload)
                if self.failures:  # since an epoch from before then, another run may have sent later ones
                    self._drop_older(self._sole_since())
                await self._until(lambda: self._pump(upload))
            if upload.error and not upload.closed:
                raise upload.error
        finally:
            if not upload.closed:
                upload.end(StreamError("closed"))
                self.complete = False
            if upload.sent_bytes:
                self._reader.leave(time.monotonic(), upload.sent_bytes, UNSENT_BYTES, upload.ending)

    def _pump(self, upload: Upload) -> bool:
        """Send what waits. True once the connection has ended."""
        self._drop_older(time.monotonic() - BACKLOG_S)
        while self._backlog and upload.ready:
            self._send(upload, self._take())
        if self._closing.is_set() and upload.ready:
            upload.close()
        return upload.error is not None

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()


async def _same_stream(target: Url, source: Url) -> bool:
    """One caster can have several names. A host that cannot be looked up here is taken to be another."""
    (host, *rest), (source_host, *source_rest) = place_of(target), place_of(source)
    if not source.ntrip or rest != source_rest or host == source_host:
        return source.ntrip and rest == source_rest
    look_up = partial(asyncio.get_running_loop().getaddrinfo, port=None, type=socket.SOCK_STREAM)
    try:
        ours, theirs = await look_up(target.endpoint.host), await look_up(source.endpoint.host)
    except OSError:
        return False
    return not {entry[-1][0] for entry in ours}.isdisjoint(entry[-1][0] for entry in theirs)
