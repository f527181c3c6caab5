"""Keeping one NTRIP or TCP source connected: deadlines, limits and retries."""

import asyncio
import math
import time
from typing import cast

from phasemend.live.config.address import explain
from phasemend.live.sources.backoff import Backoff, Pacer
from phasemend.live.sources.dial import dial, relay_for
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.ntrip import Refused, Reply, StreamError, gga_sentence, request
from phasemend.live.sources.rota import READ_BYTES, Rota

MAX_NOISE_BYTES = 1 << 20  # without one valid frame
_NOISE_NOTICED_BYTES = 4 << 10  # more than ICY headers and the longest frame


class Connection(asyncio.BufferedProtocol):
    """One attempt. Unless the rota is busy, bytes go from the socket to the sinks in one callback."""

    def __init__(self, feed: Feed, pacer: Pacer, rota: Rota) -> None:
        self._feed, self._pacer, self._rota = feed, pacer, rota
        self._reply = Reply() if feed.config.source.ntrip else None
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
        config = self._feed.config
        if self._reply:
            url, gga = config.source, gga_sentence(config.gga, time.time()) if config.gga else b""
            self._transport.write(
                request(url, config.credentials(url), config.ntrip_version, gga, relay_for(url, config))
            )
        else:
            self._accept()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._rota.buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._error:
            return
        queued = bool(self._unread)
        self._unread += self._rota.buffer[:nbytes]
        if queued or nbytes == READ_BYTES:  # leave the rest in the kernel until this has had its turn
            self._paused = True
            self._transport.pause_reading()
        if not queued:
            self._read_at, self._feed.holding_back = time.monotonic(), True
            self._rota.offer(self._catch_up, self._read_at)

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
        self._rota.offer(lambda: self._lost(exc), time.monotonic())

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
            if feed.state != "streaming":
                self._first_frame_at = self._first_frame_at or now
                self._pacer.failing = False
                feed.set_state("streaming")
                about = {"station": feed.name, "recovered": True}  # the adapter would replace this
                feed.log.logger.info("receiving from %s", feed.config.source, extra=about)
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
        self._transport.abort()
        self._changed.set()

    def _why_no_frames(self) -> str:
        if self._noise_bytes > (_NOISE_NOTICED_BYTES if self._first_frame_at else 256):
            return "; bytes arrived, but they are not RTCM 3"
        if self._first_frame_at is None and self._reply and not self._feed.config.gga:
            return "; the caster accepted but stayed silent (a virtual station needs the gga setting)"
        return ""

    async def watch(self) -> StreamError:
        """Enforce the deadlines and send GGA until the connection ends. Wakes per deadline, not per epoch."""
        config, connected_at = self._feed.config, time.monotonic()
        gga_at = 0.0 if config.gga else math.inf
        while not self._error:
            now = time.monotonic()
            if self._accepted_at is None:
                wake_at = connected_at + config.reply_timeout_s
                if now >= wake_at:
                    return StreamError(f"no reply within {config.reply_timeout_s:g} s")
            else:
                deadline = max(self._accepted_at, self._feed.frame_at) + config.data_timeout_s
                if now >= deadline:
                    return StreamError(
                        f"no valid frame for {config.data_timeout_s:g} s{self._why_no_frames()}"
                    )
                if config.gga and now >= gga_at:
                    if not self._transport.is_closing() and not self._transport.get_write_buffer_size():
                        self._transport.write(gga_sentence(config.gga, time.time()))
                    gga_at = now + config.gga_period_s
                wake_at = min(deadline, gga_at)
            timer = asyncio.get_running_loop().call_later(wake_at - now, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
            self._changed.clear()
            self._catch_up()  # what waits for its turn has met its deadline
        return self._error


async def keep_connected(feed: Feed, pacer: Pacer, rota: Rota) -> None:
    """Until cancelled. Every way of failing passes through the one back-off."""
    config = feed.config
    backoff = Backoff(config.retry_min_s, config.retry_max_s)
    while True:
        await pacer.turn(config.connects_per_s)
        connection = Connection(feed, pacer, rota)
        try:
            await dial(config.source, config, connection)
            try:
                error = await connection.watch()
            finally:
                connection.close()
        except StreamError as failure:
            error = failure
        refused = isinstance(error, Refused)
        if connection.worked_s is None:
            pacer.failing = True
        feed.failures += 1
        feed.set_state("refused" if refused else "disconnected", str(error))
        feed.log.warning("%s: %s; will retry", config.source, str(error))
        await asyncio.sleep(backoff.delay_s(worked_s=connection.worked_s or 0.0, refused=refused))
