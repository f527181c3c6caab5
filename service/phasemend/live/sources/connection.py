"""Keeping one NTRIP or TCP source connected: deadlines, limits and retries."""

import asyncio
import math
import random
import time
from typing import cast

from phasemend.live.config.address import explain
from phasemend.live.process import supervisor
from phasemend.live.sources.dial import open_connection
from phasemend.live.sources.failures import Refused, Silent, StreamError
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.ntrip import Reply, gga_sentence, request
from phasemend.live.sources.pacer import Pacer
from phasemend.live.sources.retries import Retries
from phasemend.live.sources.routes import Route, Routes
from phasemend.live.sources.scheduler import READ_BYTES, ReadScheduler

MAX_NOISE_BYTES = 1 << 20  # without one valid frame
_NOISE_NOTICED_BYTES = 4 << 10  # more than ICY headers and the longest frame

DATA_TIMEOUT_S = 65  # unless `data_timeout_s` is set. One epoch of a 30 s stream may go missing
# Some casters keep a client connected while its station is away, and send it nothing once it is back. So a
# mountpoint that has worked gets a new connection after a shorter silence: this long, and longer by a margin
# than its interval and than the time that its last connection took to start.
SILENCE_S, SILENCE_MARGIN_S = 10, 5
FULL_WAIT_EVERY_S = 600  # in a long silence, in case the stream has become slow to start
_BUSY_CHECK_S = 5  # until the deadlines are looked at again, while bytes wait for their turn


class Connection(asyncio.BufferedProtocol):
    """One attempt. Unless the scheduler is busy, bytes go from the socket to the sinks in one callback."""

    def __init__(
        self, feed: Feed, route: Route, retries: Retries, scheduler: ReadScheduler, start_s: float
    ) -> None:
        """`start_s` is how long the first frame is expected to take, or infinite if that is unknown."""
        self._feed, self._route, self._retries, self._scheduler = feed, route, retries, scheduler
        self.start_s = start_s
        self._replacing: asyncio.Task[None] | None = None
        self._reply = Reply(relayed=bool(route.relay)) if feed.config.source.ntrip else None
        self._transport: asyncio.Transport
        self._changed = asyncio.Event()
        self._error: StreamError | None = None
        self._accepted_at: float | None = None
        self._first_frame_at: float | None = None
        self._noise_bytes = 0
        self._unread, self._read_at, self._paused = b"", 0.0, False

    @property
    def worked_s(self) -> float | None:
        """For how long it brought frames; None if it brought none."""
        return None if self._first_frame_at is None else self._feed.frame_at - self._first_frame_at

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connected_at, self._gga_at = time.monotonic(), -math.inf
        config = self._feed.config
        if self._reply:
            url, gga = config.source, gga_sentence(config.gga, time.time()) if config.gga else b""
            self._transport.write(
                request(url, config.credentials(url), config.ntrip_version, gga, self._route.relay)
            )
        else:
            self._accept()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scheduler.buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._error:
            return
        queued = bool(self._unread)
        self._unread += self._scheduler.buffer[:nbytes]
        if queued or nbytes == READ_BYTES:  # leave the rest in the kernel until this has had its turn
            self._paused = True
            self._transport.pause_reading()
        if not queued:
            self._read_at, self._feed.holding_back = time.monotonic(), True
            self._scheduler.offer(self._catch_up, self._read_at)

    def _catch_up(self) -> None:
        data, self._unread, reply = self._unread, b"", self._reply
        if not data:
            return
        self._feed.holding_back = False
        if reply:
            try:
                data = reply.feed(data)
            except StreamError as error:
                self._end(error)
                return
            if self._accepted_at is None and reply.accepted:
                self._accept()
        if data:
            self._take(data)
        if reply and reply.ended:
            self._end(StreamError(reply.ended))
        elif self._paused:
            self._paused = False
            asyncio.get_running_loop().call_soon(self._resume)

    def close(self) -> None:
        """Deliver all that was received."""
        self._catch_up()
        self._end(StreamError("closed"))
        self._feed.drain()

    def connection_lost(self, exc: Exception | None) -> None:
        # Behind the bytes that wait, so that a whole network's last words do not jump the queue.
        self._scheduler.offer(lambda: self._lost(exc), time.monotonic())

    def _lost(self, exc: Exception | None) -> None:
        if exc:
            self._end(StreamError(f"the connection was lost: {explain(exc)}"))
        elif self._accepted_at is None:
            self._end(StreamError("the caster closed the connection without a reply"))
        else:
            self._end(StreamError(f"the connection was closed{self._why_no_frames()}"))

    def _take(self, data: bytes) -> None:
        feed, now = self._feed, self._read_at
        epochs = feed.decode(data, now)
        if feed.frame_at == now:
            self._noise_bytes = 0
            if self._replacing:
                self._keep()
                self._retries.working()
            if self._first_frame_at is None:
                self._first_frame_at, self.start_s = now, max(now - (self._accepted_at or now), 0)
                self._retries.working()
                self._changed.set()
            if feed.state != "streaming":
                feed.set_state("streaming")
                about = {"station": feed.name, "recovered": True}  # the adapter would replace this
                feed.log.logger.info("receiving from %s", self._route.name(feed.config.source), extra=about)
        else:
            self._noise_bytes += len(data)
            if self._noise_bytes > MAX_NOISE_BYTES:
                self._end(Refused(f"{MAX_NOISE_BYTES >> 20} MiB arrived without one RTCM 3 frame"))
            elif self._noise_bytes > _NOISE_NOTICED_BYTES and feed.state == "waiting":
                feed.set_state("no_frames", "bytes arrive, but no RTCM 3 frames")
        for epoch in epochs:
            feed.deliver(epoch, now)

    def _accept(self) -> None:
        self._accepted_at = time.monotonic()
        self._feed.set_state("waiting", self._feed.problem)
        self._changed.set()

    def _resume(self) -> None:
        if not self._transport.is_closing():
            self._transport.resume_reading()

    def _end(self, error: StreamError) -> None:
        self._error = self._error or error
        self._keep()
        self._transport.abort()
        self._changed.set()

    def _keep(self) -> None:
        """Give up waiting for a turn to replace this connection."""
        if self._replacing:
            self._replacing.cancel()
            self._replacing = None
            self._changed.set()

    async def _replace(self, since: float) -> None:
        """Hang up only once a new connection may be made, since this one may yet resume."""
        await asyncio.sleep(random.uniform(0.5, 1.5))  # in which a process that was paused reads what waits
        self._retries.silent(since)
        await self._retries.turn()
        self._catch_up()
        if self._replacing:
            self._end(Silent(f"no valid frame for {self._silence_s:.0f} s"))

    @property
    def _silence_s(self) -> float:
        """After which this connection is replaced before its deadline."""
        if self._feed.config.data_timeout_s or not (interval_s := self._feed.interval_s):
            return math.inf
        expected_s = max(interval_s, self.start_s) if self._first_frame_at is None else interval_s
        return max(SILENCE_S, expected_s + SILENCE_MARGIN_S, self._feed.config.retry_min_s)

    def _why_no_frames(self) -> str:
        if self._noise_bytes > (_NOISE_NOTICED_BYTES if self._first_frame_at else 256):
            return "; bytes arrived, but they are not RTCM 3"
        if self._feed.frame_at < 0 and self._reply and not self._feed.config.gga:
            return "; the caster accepted but stayed silent (a virtual station needs the gga setting)"
        return ""

    async def watch(self, *, until_frames: bool = False) -> None:
        """Enforce the deadlines and send GGA, and raise when the connection ends. Does not wake per epoch."""
        config = self._feed.config
        while not (until_frames and self._first_frame_at is not None):
            if self._error:
                raise self._error
            now = time.monotonic()
            if self._unread:  # bytes that wait for their turn have met any deadline
                wake_at = now + _BUSY_CHECK_S
            elif self._accepted_at is None:
                wake_at = self._connected_at + config.reply_timeout_s
                if now >= wake_at:
                    raise StreamError(f"no reply within {config.reply_timeout_s:g} s")
            else:
                wake_at = self._check_silence(max(self._accepted_at, self._feed.frame_at), now)
            if self._accepted_at is not None:
                wake_at = min(wake_at, self._send_gga(now))
            timer = asyncio.get_running_loop().call_later(wake_at - now, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
            self._changed.clear()

    def _check_silence(self, heard_at: float, now: float) -> float:
        """Returns when to check again."""
        timeout_s = self._feed.config.data_timeout_s or DATA_TIMEOUT_S
        if now >= heard_at + timeout_s:
            raise StreamError(f"no valid frame for {timeout_s:g} s{self._why_no_frames()}")
        if now >= heard_at + self._silence_s and not self._replacing:
            self._replacing = supervisor.start(
                "replacing a silent connection", self._replace(heard_at), station=self._feed.name
            )
        if self._replacing:
            return heard_at + timeout_s
        if not self._feed.interval_s:  # which the next epochs may tell
            return min(heard_at + timeout_s, now + SILENCE_S)
        return heard_at + min(timeout_s, self._silence_s)

    def _send_gga(self, now: float) -> float:
        """Returns when the next is due."""
        config = self._feed.config
        if config.gga and now >= self._gga_at:
            if not self._transport.is_closing() and not self._transport.get_write_buffer_size():
                self._transport.write(gga_sentence(config.gga, time.time()))
            self._gga_at = now + config.gga_period_s
        return self._gga_at if config.gga else math.inf


class Source:
    """The connections of one feed, one after another."""

    def __init__(self, feed: Feed, routes: Routes, pacer: Pacer, scheduler: ReadScheduler) -> None:
        self._feed, self._routes, self._scheduler = feed, routes, scheduler
        self._retries = Retries(feed.config, pacer, feed.frame_at)
        self._start_s, self._full_wait_at = math.inf, math.inf

    async def open(self) -> Connection:
        """A connection that has brought a frame. Raises `StreamError`."""
        return await self._routes.connect(self._open_by)

    async def _open_by(self, route: Route) -> Connection:
        feed, start_s = self._feed, self._start_s
        if time.monotonic() >= self._full_wait_at:
            start_s, self._full_wait_at = math.inf, time.monotonic() + FULL_WAIT_EVERY_S
        connection = Connection(feed, route, self._retries, self._scheduler, start_s)
        await open_connection(feed.config.source, route, feed.config, connection)
        try:
            await connection.watch(until_frames=True)
        except BaseException:
            connection.close()
            raise
        self._start_s = connection.start_s
        return connection

    async def _stream(self) -> tuple[StreamError, str, float | None]:
        """Connect and read. Gives the failure that ended it, its words, and for how long frames came."""
        try:
            connection = await self.open()
        except StreamError as error:
            return error, str(error), None
        try:
            while True:
                await connection.watch()
        except StreamError as error:
            self._full_wait_at = time.monotonic() + FULL_WAIT_EVERY_S
            return error, self._routes.current.explain(error), connection.worked_s
        finally:
            connection.close()

    async def run(self) -> None:
        """Until cancelled."""
        feed = self._feed
        await self._retries.turn()
        while True:
            error, problem, worked_s = await self._stream()
            feed.failures += 1
            feed.set_state("refused" if isinstance(error, Refused) else "disconnected", problem)
            feed.log.warning("%s: %s; will retry", feed.config.source, problem)
            delay_s = self._retries.delay_s(error, worked_s)
            if not isinstance(error, Silent):  # which has had its wait and its turn
                await asyncio.sleep(delay_s)
                await self._retries.turn()


async def keep_connected(feed: Feed, pacer: Pacer, scheduler: ReadScheduler) -> None:
    """Until cancelled."""
    await Source(
        feed, Routes(feed.config.source, feed.config, {"station": feed.name}), pacer, scheduler
    ).run()
