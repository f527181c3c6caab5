"""Which run publishes each station, agreed through retained markers on the broker. No I/O.

Each run has corrections of its own, so phases jump wherever one run's epochs follow another's without a flag.

1. A run writes a station's marker before it publishes, unless the marker names another run that is alive.
2. The broker puts markers in order, and the last one holds. A run that sees another's after its own falls
   silent, and may only begin again with fresh lock times.
3. So the marker that a run replaces names the last run that sent anything, whose state alone is valid.
4. A run that reconnects carries on only with proof that it was not replaced. Its own marker is such proof.
   A missing marker proves nothing, and then the other runs must vouch for it.

Where the broker discards markers, runs list their stations in their online topics instead.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import orjson

from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.live.config.keys import safe_name
from phasemend.live.sinks.mqtt.presence import GRACE_S, SILENT_KEEPALIVES, Peer, Presence, json_object
from phasemend.live.sinks.mqtt.tenure import Tenure

ECHO_S = 2.0  # for a message to come back once the broker has acknowledged it
LATE_RETAINED_S = 0.25  # some brokers send what they have retained after newer messages
REJOIN_S = 5.0  # the wait for other runs after the broker's return: longer than their longest back-off
STANDBY_REJOIN_S = 9.0  # the same for a standby, whose holder may be of a release that waits for longer
NOBODY = ""


class Marker(NamedTuple):
    run: str
    instance: str
    publishing: bool
    rivals: dict[str, float]


@dataclass(slots=True)
class Claim:
    held: bool = False
    holder: str | None = None
    """The instance that this run stands by for."""
    previous: str | None = None
    """The run that published last before this one, `NOBODY`, or None if the broker could not be asked."""
    not_before: float = -math.inf
    asked_at: float | None = None
    published: bool = False
    """It has been held while connected, so subscribers may have its epochs."""
    marker_found: bool = True
    """False if it was kept over a reconnection only because no marker had come."""
    holder_answered: bool = False
    """The holder has been heard alive, so it is not this service's own run from before a crash."""


class Claims:
    """Times are `time.monotonic()` values. The callbacks must not change the claims."""

    def __init__(self, presence: Presence, tenure: Tenure, send: Callable[[str, bytes], None]) -> None:
        self.on_change: Callable[[str], None] = lambda station: None
        self.on_lost: Callable[[Collection[str]], None] = lambda stations: None
        self.markers_work = False
        """One of ours has come back."""
        self.markers_discarded = False
        """The broker acknowledges our markers, but they do not come back."""
        self.erase = False
        """Clear the marker of a station that is given up. It is then no evidence for other runs."""
        self.unwatched: set[str] = set()
        """The stations to whose markers this connection has yet to subscribe."""
        self._presence, self._tenure, self._send = presence, tenure, send
        self._claims: dict[str, Claim] = {}
        self._waiting: set[str] = set()  # not held
        self._released: set[str] = set()  # given up while the broker was away
        self._markers: dict[str, Marker] = {}
        self._serials = count()
        self._takeovers, self._first_marked_at = 0, math.inf
        self._peers_before: dict[str, Peer] = {}  # as last heard before this connection
        self._connected = self._blind = False
        self._acknowledged_at = self._cut_off_at = self._watched_at = -math.inf

    def __getitem__(self, station: str) -> Claim:
        return self._claims[station]

    def about(self) -> dict[str, Any]:
        """What other runs must know of this one, for its online topic."""
        standing_by = any(self._claims[station].holder for station in self._waiting)
        about: dict[str, Any] = {"takeovers": self._takeovers, "standing_by": standing_by}
        if self.markers_discarded:
            about["stations"] = [
                name for name, claim in self._claims.items() if claim.held and claim.published
            ]
        return about

    @property
    def serving(self) -> bool:
        return len(self._waiting) < len(self._claims)

    def want(self, stations: Collection[str]) -> None:
        for station in self._claims.keys() - stations:
            claim = self._claims.pop(station)
            self._waiting.discard(station)
            if self._connected and (claim.held or claim.asked_at is not None):
                self._mark(station, publishing=False)
            elif claim.published:
                self._released.add(station)
        added = [station for station in stations if station not in self._claims]
        self._claims |= {station: Claim() for station in added}
        self._waiting.update(added)
        self.unwatched.update(added)

    def watched(self, stations: Collection[str], now: float) -> None:
        """The broker has taken the subscriptions to their markers."""
        self.unwatched.difference_update(stations)
        self._watched_at = now
        self._decide(self._claims.keys() & stations, now)

    def informed(self, joined_at: float, now: float) -> bool:
        """On a new connection: whether enough has been heard to decide who keeps the stations."""
        unmarked = [claim for station, claim in self._claims.items() if station not in self._markers]
        if now - joined_at > REJOIN_S:
            return True
        if unmarked and now - self._watched_at < LATE_RETAINED_S:
            return False
        if any(claim.held and claim.published for claim in unmarked) and self._silent_standbys():
            return False
        # Stations that were begun without the broker may belong to a run that is still on its way back.
        return not any(
            claim.held and not claim.published and not self._decided_by_marker(station, now)
            for station, claim in self._claims.items()
        )

    def connected(self, now: float, *, blind: bool) -> None:
        """Call once `informed`. With `blind`, the broker shows us nothing."""
        self._connected, self._blind, self._released = True, blind, set()
        for station, marker in self._markers.items():
            if marker.run == self._presence.run and marker.publishing and station not in self._claims:
                self._mark(station, publishing=False)
        vouched = self._vouched_for(now)
        unproven = set()
        for station, claim in self._claims.items():
            claim.marker_found = station in self._markers and not self.markers_discarded
            if claim.holder:
                claim.not_before = now + STANDBY_REJOIN_S
            elif claim.held and claim.published and not (claim.marker_found or vouched):
                unproven.add(station)
        self._lose(unproven)
        self._decide(self._claims, now)

    def disconnected(self) -> None:
        if self._connected:
            self._peers_before, self._cut_off_at = dict(self._presence.peers), self._acknowledged_at
        self.unwatched = self._claims.keys() | self._released
        self._connected, self._markers, self._first_marked_at = False, {}, math.inf
        for claim in self._claims.values():
            claim.asked_at = None

    def heard(self, station: str, payload: bytes, retained: bool, now: float) -> None:
        claim, before = self._claims.get(station), self._markers.get(station)
        marker = _marker(payload) if payload else None
        ours = marker is not None and marker.run == self._presence.run
        written = self._connected and claim and (claim.held or claim.asked_at is not None)
        comes_late = retained and (before or written)  # a newer marker has replaced it
        if comes_late:
            kept_without_marker = self._connected and claim and claim.held and not claim.marker_found
            if kept_without_marker and not ours:
                self._lose({station})  # the station has been in other hands after all
            return
        if marker:
            self._markers[station] = marker
        else:
            self._markers.pop(station, None)
        if not claim or not self._connected:
            return
        if marker and ours:
            self.markers_work, self.markers_discarded = True, False
            if claim.asked_at is not None and marker.publishing:
                self._grant(station, before)
            return
        if claim.holder:
            claim.not_before = now + GRACE_S
        self._decide([station], now)

    def heard_peer(self, run: str, now: float) -> None:
        """`Presence` has news of it."""
        peer = self._presence.peers.get(run)
        if self._connected and peer and peer.stations:
            self._decide(self._claims.keys() & peer.stations, now)

    def acknowledged(self, sent_at: float) -> None:
        """The broker has read all that was sent until then."""
        self._acknowledged_at = max(self._acknowledged_at, sent_at)

    def review(self, now: float) -> None:
        """Call a few times a second."""
        if (
            self._connected
            and self._tenure.contested
            and not self.markers_work
            and self._overdue(self._first_marked_at, now)
        ):
            self.markers_discarded = True
        self._decide(list(self._waiting), now)

    def go_ahead(self) -> None:
        """The broker is away, and the other outputs must not wait for it. A standby stays one."""
        for station in list(self._waiting):
            if not (self._connected or self._claims[station].holder):
                self._grant(station, None)

    def give_up(self) -> None:
        """This run cannot prove that it still holds any station."""
        self._lose(self._claims.keys() - self._waiting)

    def _silent_standbys(self) -> bool:
        heard = self._presence.peers
        return any(
            peer.standing_by and (run not in heard or heard[run].takeovers is None)
            for run, peer in self._peers_before.items()
        )

    def _vouched_for(self, now: float) -> bool:
        """Whether, after a short absence, every run that could have replaced us says that it has not."""
        if not self._tenure.contested:
            return True
        if now - self._cut_off_at > SILENT_KEEPALIVES * self._presence.keepalive_s:
            return False
        return not self._silent_standbys() and all(
            peer.takeovers == (self._peers_before[run].takeovers if run in self._peers_before else 0)
            for run, peer in self._presence.peers.items()
        )

    def _decided_by_marker(self, station: str, now: float) -> bool:
        marker, peers = self._markers.get(station), self._presence.peers
        if marker and marker.publishing and marker.run != self._presence.run:
            return marker.run in peers and peers[marker.run].takeovers is not None
        return marker is not None or self._presence.listing(station, now) is not None

    def _live_holder(self, station: str, now: float) -> str | None:
        """The instance of another run that publishes the station."""
        presence, marker = self._presence, self._markers.get(station)
        if marker and marker.publishing and marker.run != presence.run and presence.alive(marker.run, now):
            return marker.instance
        run = presence.listing(station, now)
        return presence.peers[run].instance if run else None

    def _displaced(self, station: str, now: float) -> bool:
        claim, marker = self._claims[station], self._markers.get(station)
        if not claim.held:
            return False
        replaced_by_marker = claim.published and marker is not None and marker.run != self._presence.run
        return (replaced_by_marker and not self.markers_discarded) or self._live_holder(
            station, now
        ) is not None

    def _lose(self, stations: set[str]) -> None:
        if stations:
            self._claims |= {station: Claim() for station in stations}
            self._waiting |= stations
            self.on_lost(stations)

    def _decide(self, stations: Iterable[str], now: float) -> None:
        if not self._connected:
            return
        stations = list(stations)
        lost = {station for station in stations if self._displaced(station, now)}
        self._lose(lost)
        for station in lost:  # two runs that list a station both let go, so one of them must be slower
            if (self._presence.listing(station, now) or "~") < self._presence.run:
                self._claims[station].not_before = now + REJOIN_S
        for station in stations:
            claim, marker = self._claims[station], self._markers.get(station)
            if claim.held:
                self._keep(station, claim, marker)
                self._first_marked_at = min(self._first_marked_at, now)
            elif claim.asked_at is not None:
                if self._overdue(claim.asked_at, now):
                    self._do_without_marker(station, now)
            elif holder := self._live_holder(station, now):
                peer = self._presence.peers.get(marker.run) if marker else None
                claim.holder_answered |= marker is None or bool(peer and peer.answered)
                if claim.holder != holder:
                    claim.holder = holder
                    self.on_change(station)
            elif now >= claim.not_before and self._marker_is_known(station, now):
                self._note_rivals(claim, marker)
                claim.asked_at = now
                self._mark(station, publishing=True)
                if self._blind:
                    self._grant(station, None)

    def _overdue(self, marked_at: float, now: float) -> bool:
        """Whether a marker that was written then should have come back."""
        return marked_at <= self._acknowledged_at and now > marked_at + 2 * ECHO_S

    def _marker_is_known(self, station: str, now: float) -> bool:
        """Either it has been heard, or there is none."""
        # On a busy loop, time alone does not show that what the broker sent has been read.
        all_read = self._acknowledged_at >= self._watched_at and now >= self._watched_at + LATE_RETAINED_S
        return station in self._markers or (all_read and station not in self.unwatched)

    def _keep(self, station: str, claim: Claim, marker: Marker | None) -> None:
        if not claim.published:
            self._note_rivals(claim, marker)
            claim.published, self._takeovers = True, self._takeovers + 1
        if not (marker and marker.run == self._presence.run and marker.publishing):
            self._markers.pop(station, None)
            self._mark(station, publishing=True)

    def _do_without_marker(self, station: str, now: float) -> None:
        self.markers_discarded, self._claims[station].asked_at = True, None
        if not self._live_holder(station, now):
            self._grant(station, None)

    def _note_rivals(self, claim: Claim, marker: Marker | None) -> None:
        """A run that is replaced without a goodbye may only be cut off, and still serve its other outputs."""
        foreign = marker if marker and marker.run != self._presence.run else None
        rivals = dict(foreign.rivals) if foreign else {}
        replaced = claim.holder if not foreign else foreign.instance if foreign.publishing else None
        if replaced:
            rivals[replaced] = time.time()
        if not (claim.holder_answered and replaced == self._presence.instance):
            rivals.pop(self._presence.instance, None)  # that was this service, before a crash
        self._tenure.replaced(rivals)

    def _grant(self, station: str, before: Marker | None) -> None:
        asked = self._connected and not (self._blind or self.markers_discarded)
        previous = (before.run if before else NOBODY) if asked else None
        self._claims[station] = Claim(True, previous=previous, published=self._connected)
        self._takeovers += self._connected
        self._waiting.discard(station)
        self.on_change(station)

    def _mark(self, station: str, *, publishing: bool) -> None:
        fields = {
            "schema": SCHEMA_VERSION,
            "type": "owner",
            "station": station,
            "instance": self._presence.instance,
            "run": self._presence.run,
            "serial": next(self._serials),
            "publishing": publishing,
            "rivals": self._tenure.rivals,
        }
        self._send(station, b"" if self.erase and not publishing else orjson.dumps(fields))


def _marker(payload: bytes) -> Marker:
    fields = json_object(payload)
    rivals = fields["rivals"] if isinstance(fields.get("rivals"), dict) else {}
    return Marker(
        str(fields.get("run")),
        safe_name(str(fields.get("instance"))),
        fields.get("publishing") is True,
        {safe_name(name): at for name, at in rivals.items() if isinstance(at, int | float)},
    )
