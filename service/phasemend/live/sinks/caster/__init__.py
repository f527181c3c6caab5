"""The caster port: the cleaned streams by NTRIP, for software that does not speak MQTT."""

import logging
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.live.config.keys import Config, StationConfig
from phasemend.live.config.table import Listen, Login
from phasemend.live.config.tls import server_context
from phasemend.live.sinks.base import Figure, Flag, Hub, Origin, Outlet, Sink
from phasemend.live.sinks.caster.server import ANY_LOOPBACK_PORT, Access, Caster

__all__ = ["SINK", "Caster"]

log = logging.getLogger(__name__)

LISTING_S = (1, 60)  # a record is renewed at doubling steps between these, as its rarer messages appear


class CasterLogin(Login):
    mountpoints: tuple[str, ...] = ("*",)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if not self.user or self.password is None:
            raise ValueError("a login needs a user and a password")
        return self


class CasterConfig(Login):
    listen: Listen | None = None
    max_clients: Annotated[int, Field(ge=1)] = 1000
    cert_file: Path | None = None
    key_file: Path | None = None
    logins: tuple[CasterLogin, ...] = ()

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if (self.user is None) != (self.password is None):
            raise ValueError("user and password go together")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class CasterHub(Hub):
    """The port, which all workers share."""

    def __init__(self, options: CasterConfig, clients_file: Path | None = None) -> None:
        self._clients_file = clients_file
        self._options, self._on = options, options.listen is not None
        self.caster = Caster(
            options.listen or ANY_LOOPBACK_PORT,
            credentials=options.credentials(),
            logins=[Access(*pair, one.mountpoints) for one in options.logins if (pair := one.credentials())],
            max_clients=options.max_clients,
            logged=True,
        )
        self.caster.starting = True
        self.send, self.describe, self.stand_by = self.caster.send, self.caster.describe, self.caster.stand_by

    async def __aenter__(self) -> Self:
        if self._on:
            self._read_certificate()
            await self.caster.__aenter__()
            if self._clients_file:
                self.caster.absent.restore(self._clients_file)
            log.info("NTRIP caster at %s", self.caster.url())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._on:
            await self.caster.__aexit__()
            if self._clients_file:
                sole_since = {name: mount.sole_since for name, mount in self.caster.mounts.items()}
                self.caster.absent.save(self._clients_file, sole_since)

    def _read_certificate(self) -> None:
        if self._on and self._options.cert_file:
            self.caster.tls = server_context(self._options.cert_file, self._options.key_file)

    def assign(self, stations: Sequence[StationConfig]) -> None:
        names = {station.name for station in stations} if self._on else set()
        for name in self.caster.mounts.keys() - names:
            self.caster.remove(name)
        for name in names:
            self.caster.add(name)
        self.caster.starting = False
        try:
            self._read_certificate()  # so that a reload takes up a renewed one
        except PhasemendError as error:
            log.warning("the caster keeps its certificate: %s", str(error))

    def figures(self) -> Iterable[Figure]:
        caster = self.caster
        yield Figure("caster_clients", "Connections to the caster port", len(caster.connections))
        yield Figure("caster_dropped_clients_total", "Clients that read too slowly", caster.dropped_clients)
        yield Figure("caster_refusals_total", "Requests that the caster port turned away", caster.refusals)


class _Mountpoint(Outlet):
    keeps_own_record = True

    def __init__(self, origin: Origin, hub: CasterHub) -> None:
        self._origin, self._name, self._hub = origin, origin.name, hub
        self._bytes, self._since, self._step_s = 0, time.monotonic(), LISTING_S[0]

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        self._bytes += len(epoch.rtcm)
        self._hub.send(self._name, epoch.rtcm, self._origin.arcs, self._origin.sole_since())

    def close(self) -> None:
        self._hub.send(self._name, b"", None, self._origin.sole_since())

    def tend(self, now: float) -> None:
        if self._bytes and now - self._since >= self._step_s:
            bits_per_s = round(8 * self._bytes / (now - self._since))
            self._hub.describe(self._name, self._origin.station.description, bits_per_s)
            self._bytes, self._since, self._step_s = 0, now, min(2 * self._step_s, LISTING_S[1])


class CasterSink(Sink[CasterConfig]):
    key, table, shorthand = "caster", CasterConfig, "listen"
    flags = (Flag("--caster", "listen", "HOST:PORT", "also serve the cleaned streams by NTRIP"),)

    @classmethod
    def check(cls, options: CasterConfig, config: Config) -> None:
        if options.cert_file:
            server_context(options.cert_file, options.key_file)

    @classmethod
    def describe(cls, options: CasterConfig) -> Iterable[str]:
        if options.listen:
            protected = "with" if options.user or options.logins else "without"
            yield f"{options.listen}, {protected} a password" + (", by TLS" if options.cert_file else "")

    @classmethod
    def make_hub(cls, options: CasterConfig, config: Config) -> Hub:
        name = f"phasemend-{config.shard.total}-{config.shard.number}.clients"
        return CasterHub(options, config.state_dir / name if config.state_dir else None)

    def open(self, origin: Origin) -> Outlet | None:
        if not self.options.listen:
            return None
        self.hub.stand_by(origin.name, False)
        return _Mountpoint(origin, self.hub)

    def stand_by(self, station: str) -> None:
        if self.options.listen:
            self.hub.stand_by(station, True)


SINK = CasterSink
