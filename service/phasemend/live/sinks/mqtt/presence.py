"""Which other runs are connected to the broker, and what they say of themselves in their online topics."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import orjson

from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.live.config.keys import safe_name

GRACE_S = 2.0  # after a run has left: it may be reconnecting, and would keep its ambiguities
ROLL_CALL_S = 3.0  # for a run to answer a newcomer, which may not be shown its retained topic
# A broker gives a silent client 1.5 keep-alives and then sends its will. The margin is for a lost will.
SILENT_KEEPALIVES, _MARGIN_S = 1.5, 5.0
MAX_KEEPALIVE_S = 600


def json_object(payload: bytes) -> dict[str, Any]:
    """Anyone may publish anything on a shared broker."""
    try:
        document = orjson.loads(payload)
    except orjson.JSONDecodeError:
        return {}
    return document if isinstance(document, dict) else {}


@dataclass(frozen=True, slots=True)
class Peer:
    instance: str
    gone_at: float
    takeovers: object = 0
    """How often it has begun to publish a station. While this stays the same, it has replaced nobody."""
    standing_by: bool = False
    stations: Collection[str] = ()
    """Those that it publishes, if the broker does not let it write markers."""
    answered: bool = False
    """It has spoken on this connection. A retained topic may be that of a run whose host has died."""


class Presence:
    """Times are `time.monotonic()` values."""

    def __init__(self, run: str, instance: str, keepalive_s: int) -> None:
        self.run, self.instance, self.keepalive_s = run, instance, keepalive_s
        self.peers: dict[str, Peer] = {}
        """By run: those that were heard on this connection."""
        self._roll_call_ends_at = math.inf

    def payload(self, online: bool, **more: object) -> bytes:
        head = {"schema": SCHEMA_VERSION, "type": "online", "instance": self.instance, "online": online}
        return orjson.dumps(head | {"run": self.run, "keepalive_s": self.keepalive_s} | more)

    def forget(self) -> None:
        self.peers, self._roll_call_ends_at = {}, math.inf

    def announced(self, now: float) -> None:
        """The others have been told of this run."""
        self._roll_call_ends_at = now + ROLL_CALL_S

    def heard(self, document: dict[str, Any], retained: bool, now: float) -> bool:
        """Another run's online topic. True if this run should repeat its own."""
        run, instance = str(document.get("run")), safe_name(str(document.get("instance")))
        known = self.peers.get(run)
        if retained and known:  # some brokers send these after newer messages
            return False
        if not known and now > self._roll_call_ends_at:
            self.peers = {other: peer for other, peer in self.peers.items() if peer.gone_at > now}
        if not document.get("online"):
            our_forerunner = retained and instance == self.instance
            gone_at = now if our_forerunner else now + GRACE_S
            # A will was written long before it is sent, so it says nothing of takeovers.
            self.peers[run] = replace(
                known or Peer(instance, gone_at), gone_at=gone_at, takeovers=None, standing_by=False
            )
            return instance == self.instance  # it has overwritten our topic
        keepalive_s, stations = document.get("keepalive_s"), document.get("stations")
        keepalive_s = min(keepalive_s, MAX_KEEPALIVE_S) if isinstance(keepalive_s, int) else self.keepalive_s
        self.peers[run] = Peer(
            instance,
            now + SILENT_KEEPALIVES * keepalive_s + _MARGIN_S,
            document.get("takeovers"),
            document.get("standing_by", True) is not False,
            frozenset(map(str, stations)) if isinstance(stations, list) else (),
            not retained,
        )
        return not known or known.takeovers is None or document.get("joining") is True

    def alive(self, run: str, now: float) -> bool:
        return now < (self.peers[run].gone_at if run in self.peers else self._roll_call_ends_at)

    def listing(self, station: str, now: float) -> str | None:
        """The live run, if any, that names this station in its online topic."""
        for run, peer in self.peers.items():
            if station in peer.stations and now < peer.gone_at:
                return run
        return None
