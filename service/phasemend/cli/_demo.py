"""The demo's wiring: simulator → local caster → the service → a broker → a subscriber that prints."""

import asyncio
import signal
import time
from contextlib import suppress

import aiomqtt
import orjson

from phasemend.errors import PhasemendError
from phasemend.gnss.time import NS, from_unix
from phasemend.lab.demo_network import (
    BACKLOG_S,
    HEADING,
    MISPLACED,
    SCINTILLATING,
    STATIONS,
    Scoreboard,
    streams,
)
from phasemend.live import kernels
from phasemend.live.config.parser import parse_config
from phasemend.live.config.tls import client_context
from phasemend.live.fleet import Fleet
from phasemend.live.monitor.logs import configure_logging
from phasemend.live.process.turns import cancel, wait
from phasemend.live.service import Service
from phasemend.live.sinks.caster import Caster

_BROKER_PATIENCE_S = 3  # then the stations stream without it, and the service queues their events
_EVENT_PATIENCE_S = 30  # past the duration, if no event has come back yet
_RETRY_S = 1
_POLL_S = 0.02


class Demo:
    def __init__(self, seed: int, duration_s: float, mqtt: str | None, http: str | None) -> None:
        self._seed, self._duration_s, self._mqtt, self._http = seed, duration_s, mqtt, http
        self._scoreboard = Scoreboard()
        self._subscribed, self._heard = asyncio.Event(), asyncio.Event()

    async def run(self) -> int:
        """Until the duration is over, or SIGINT or SIGTERM."""
        show = asyncio.create_task(self._show())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, lambda: show.cancelling() or show.cancel())
        with suppress(asyncio.CancelledError):
            await show
        print(f"\n{self._scoreboard.summary()}")
        return 1 if self._scoreboard.counts["wrong"] else 0

    async def _show(self) -> None:
        async with Caster() as caster:
            for name in STATIONS:
                caster.add(name)
            # Not from PHASEMEND_* variables: real stations must never share these made-up ephemerides.
            config = parse_config(
                {
                    "stations": [caster.url(name) for name in STATIONS],
                    "http": self._http,
                    "mqtt": {"url": self._mqtt} if self._mqtt else {},
                    "log": {"level": "warning"},
                }
            )
            configure_logging(config.log)
            kernels.log.setLevel("INFO")  # the progress of a first start
            async with Service(config) as service:
                topic = f"{config.mqtt.prefix}/+/slips"
                print(
                    f"\n{len(STATIONS)} simulated stations at {caster.url()}",
                    f"MQTT broker at {service.broker}",
                    f"Status page at http://{service.http}/",
                    f"{SCINTILLATING} scintillates, and {MISPLACED} announces a wrong position.",
                    f"\nSlip events as a subscriber to {topic} receives them, in cycles. Ctrl-C stops.",
                    f"\n{HEADING}",
                    sep="\n",
                    flush=True,
                )
                tasks = [
                    asyncio.create_task(job) for job in (self._listen(service, topic), self._feed(caster))
                ]
                try:
                    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                    done.pop().result()
                finally:
                    await cancel(tasks)
                    await _leave_no_topics(service)
                if not self._heard.is_set():
                    raise PhasemendError(f"no slip event came back from the broker at {service.broker}")

    async def _feed(self, caster: Caster) -> None:
        await wait(self._subscribed, _BROKER_PATIENCE_S)
        while not all(caster.listeners(name) for name in STATIONS):  # noqa: ASYNC110 - the caster has no event
            await asyncio.sleep(_POLL_S)
        now_s, began = time.time(), time.monotonic()
        start_ns = from_unix(now_s // 1) // NS * NS - BACKLOG_S * NS
        for elapsed_s, second in enumerate(streams(self._seed, start_ns, self._scoreboard), -BACKLOG_S):
            if elapsed_s > self._duration_s:
                break
            await asyncio.sleep(began - now_s % 1 + elapsed_s - time.monotonic())
            for name, data in second.items():
                caster.send(name, data)
        await asyncio.sleep(began + self._duration_s - time.monotonic())
        if self._subscribed.is_set():
            await wait(self._heard, _EVENT_PATIENCE_S)

    async def _listen(self, service: Service, topic: str) -> None:
        url = service.broker
        user, password = service.config.mqtt.credentials(url) or (None, None)
        tls = client_context(None) if url.tls else None
        while True:
            with suppress(aiomqtt.MqttError):  # the service's own client reports the broker's troubles
                async with aiomqtt.Client(
                    *url.endpoint, username=user, password=password, tls_context=tls
                ) as client:
                    await client.subscribe(topic, qos=1)
                    self._subscribed.set()
                    async for message in client.messages:
                        self._print(message.payload)
            await asyncio.sleep(_RETRY_S)

    def _print(self, payload: bytes) -> None:
        try:
            line = self._scoreboard.judge(orjson.loads(payload))
        except (ValueError, KeyError, TypeError):  # another publisher's, on a shared broker
            return
        if line:
            self._heard.set()
            print(line, flush=True)


async def _leave_no_topics(service: Service) -> None:
    """Made-up stations must not stay behind in a real broker."""
    if isinstance(service.runner, Fleet):
        service.runner.publisher.claims.erase = True
    await service.runner.assign((), ())
