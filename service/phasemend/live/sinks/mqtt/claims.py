"""Which run publishes each station, agreed through retained markers on the broker. No I/O.

Each run has corrections of its own, so phases jump wherever one run's epochs follow another's without a flag.

1. A run writes a station's marker before it publishes, unless the marker names another run that is alive.
2. The broker puts markers in order, and the last one holds. A run that sees another's after its own falls
   silent, and may only begin again with fresh lock times.
3. So the marker that a run replaces names the last run that sent anything, whose state alone is valid.
"""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import orjson

from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.live.config.keys import safe_name
from phasemend.live.sinks.mqtt.presence import GRACE_S, Presence, json_object

ECHO_S = 2.0  # for a message to come back once the broker has acknowledged it
REJOIN_S = 9.0  # a standby's wait after the broker's return: longer than the holder's longest back-off
NOBODY = ""


class Marker(NamedTuple):
    run: str
    serial: object
    instance: str
    publishing: bool


@dataclass(slots=True)
class Claim:
    held: bool = False
    holder: str | None = None
    """The instance that this run stands by for."""
    previous: str | None = None
    """The run that published last before this one, `NOBODY`, or None if the broker could not be asked."""
    not_before: float = -math.inf
    asked_at: float | None = None
    replaced: Marker | None = None  # a broker that is restored from its disk may bring it back
    exposed: bool = False  # held while connected, so subscribers may have its epochs


class Claims:
    """Times are `time.monotonic()` values. The callbacks must not change the claims."""

    def __init__(self, presence: Presence, send: Callable[[str, bytes], None]) -> None:
        self.on_change: Callable[[str], None] = lambda station: None
        self.on_lost: Callable[[Collection[str]], None] = lambda stations: None
        self.erase = False
        """Clear the marker of a station that is given up. It is then no evidence for other runs."""
        self._presence, self._send = presence, send
        self._claims: dict[str, Claim] = {}
        self._waiting: set[str] = set()  # not held
        self._markers: dict[str, Marker] = {}
        self._serials = count()
        self._connected = self._blind = False
        self._acknowledged_at = -math.inf

    def __getitem__(self, station: str) -> Claim:
        return self._claims[station]

    def want(self, stations: Collection[str], now: float) -> None:
        for station in self._claims.keys() - stations:
            claim = self._claims.pop(station)
            self._waiting.discard(station)
            if self._connected and (claim.held or claim.asked_at is not None):
                self._mark(station, publishing=False)
        added = [station for station in stations if station not in self._claims]
        self._claims |= {station: Claim() for station in added}
        self._waiting.update(added)
        self._decide(added, now)

    def connected(self, now: float, *, blind: bool) -> None:
        """Every retained marker has been heard, or with `blind` the broker shows us nothing."""
        self._connected, self._blind = True, blind
        for station, marker in self._markers.items():
            if marker.run == self._presence.run and marker.publishing and station not in self._claims:
                self._mark(station, publishing=False)
        for claim in self._claims.values():
            if claim.holder:
                claim.not_before = now + REJOIN_S
        self._decide(self._claims, now)

    def disconnected(self) -> None:
        self._connected, self._markers = False, {}
        for claim in self._claims.values():
            claim.asked_at = None

    def heard(self, station: str, payload: bytes, retained: bool, now: float) -> None:
        claim, before = self._claims.get(station), self._markers.get(station)
        if retained and self._connected and claim and (claim.held or claim.asked_at is not None):
            return  # from a broker that sends these late: ours has replaced it
        if payload:
            fields = json_object(payload)
            marker = self._markers[station] = Marker(
                str(fields.get("run")),
                fields.get("serial"),
                safe_name(str(fields.get("instance"))),
                fields.get("publishing") is True,
            )
        else:
            self._markers.pop(station, None)
        if not claim or not self._connected:
            return
        if payload and marker.run == self._presence.run:
            if claim.asked_at is not None and marker.publishing:
                self._grant(station, before)
            return
        if claim.holder:
            claim.not_before = now + GRACE_S
        self._decide([station], now)

    def acknowledged(self, sent_at: float) -> None:
        """The broker has read all that was sent until then."""
        self._acknowledged_at = max(self._acknowledged_at, sent_at)

    def review(self, now: float) -> bool:
        """Call a few times a second. True if a marker is overdue, and an acknowledgement would tell why."""
        self._decide(list(self._waiting), now)
        asked = (self._claims[station].asked_at for station in self._waiting)
        return any(at is not None and self._acknowledged_at < at < now - ECHO_S for at in asked)

    def go_ahead(self) -> None:
        """The broker is away, and the other outputs must not wait for it. A standby stays one."""
        for station in list(self._waiting):
            if not (self._connected or self._claims[station].holder):
                self._grant(station, None)

    def _decide(self, stations: Iterable[str], now: float) -> None:
        if not self._connected:
            return
        stations = list(stations)
        if lost := {station for station in stations if self._displaced(station, now)}:
            self._claims |= {station: Claim() for station in lost}
            self._waiting |= lost
            self.on_lost(lost)
        for station in stations:
            claim, marker = self._claims[station], self._markers.get(station)
            if claim.held:
                claim.exposed = True
                if not (marker and marker.run == self._presence.run and marker.publishing):
                    claim.replaced = marker
                    self._mark(station, publishing=True)
            elif claim.asked_at is not None:
                if claim.asked_at <= self._acknowledged_at and now > claim.asked_at + 2 * ECHO_S:
                    self._grant(station, marker)  # the broker's rules discard markers
            elif marker and self._alive(marker, now):
                if claim.holder != marker.instance:
                    claim.holder = marker.instance
                    self.on_change(station)
            elif now >= claim.not_before:
                claim.asked_at = now
                self._mark(station, publishing=True)
                if self._blind:
                    self._grant(station, None)

    def _alive(self, marker: Marker, now: float) -> bool:
        return (
            marker.publishing and marker.run != self._presence.run and self._presence.alive(marker.run, now)
        )

    def _displaced(self, station: str, now: float) -> bool:
        claim, marker = self._claims[station], self._markers.get(station)
        if not (claim.held and marker) or marker.run == self._presence.run:
            return False
        return self._alive(marker, now) if not claim.exposed else marker != claim.replaced

    def _grant(self, station: str, before: Marker | None) -> None:
        asked = self._connected and not self._blind
        previous = (before.run if before else NOBODY) if asked else None
        self._claims[station] = Claim(True, previous=previous, replaced=before, exposed=self._connected)
        self._waiting.discard(station)
        self.on_change(station)

    def _mark(self, station: str, *, publishing: bool) -> None:
        presence = self._presence
        fields = {
            "schema": SCHEMA_VERSION,
            "type": "owner",
            "station": station,
            "instance": presence.instance,
        }
        fields |= {"run": presence.run, "serial": next(self._serials), "publishing": publishing}
        self._send(station, b"" if self.erase and not publishing else orjson.dumps(fields))
