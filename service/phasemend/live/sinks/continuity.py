"""The one rule against silent jumps: a phase is flagged unless its reader certainly has the same arc. No I/O.

Every phase names its arc in `arc_id`, which changes whenever the signal gets a new ambiguity. For each
reader, such as a topic, a push or a client of the caster port, a `Reader` keeps the arcs that it has been
sent. So it does not matter why a reader missed a flag: its next phase of that signal has an arc that is not
in the record. Sending a flag again makes no new arc, so flags cannot feed themselves.
"""

import math
import time
from collections import deque
from collections.abc import Collection
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from phasemend.gnss.epoch import ARC_TIME_BITS, NO_ARC, Epoch
from phasemend.gnss.signals import SIGNALS
from phasemend.jit import Array, kernel
from phasemend.rtcm.ledger import MAX_ARCS
from phasemend.rtcm.repeats import RepeatedEpoch

if TYPE_CHECKING:
    from phasemend.station import Station

# NTRIP acknowledges nothing. So much may lie unread in the peer's buffers when a connection ends.
UNREAD_BYTES = 288 << 10
READ_WITHIN_S = 60  # a peer that closes in good order has read what we sent this long before
# While two runs may be serving, the other can be ahead of us, and a reader discards epochs that it has had.
OVERLAP_S = 1.0

Signal = tuple[int, int]  # a satellite and one of its signals
Ending = Literal["read all", "hung up", "reset", "stalled"]  # what the peer of an NTRIP connection did last

_NO_IDS = np.zeros(0, np.int64)


class Arcs(NamedTuple):
    """The arcs of one epoch. It travels with the epoch's payload through every queue."""

    time_ns: int = 0
    ids: bytes = b""
    """The `arc_id` column."""
    flagged: bytes = b""
    """The ids of those that begin here, whose flag is in the payload already."""
    kept: bool = True
    """False if a reader may discard the epoch, so that a flag in it does not count as delivered."""
    whole_satellites: bool = False
    """The station's `flag_scope` is "satellite"."""
    station_ids: frozenset[int] = frozenset()
    """Those whose messages are cleaned. A stream can also hold another station's."""

    def followed_by(self, epoch: Epoch, station: "Station", *, kept: bool = True) -> "Arcs":
        """Those of the next epoch. One without rows may hold further copies of the last phases."""
        if isinstance(epoch, RepeatedEpoch):
            return Arcs(epoch.time_ns, epoch.arc_ids, b"", False, self.whole_satellites, station.checked_ids)
        rows = epoch.observations
        ids = rows["arc_id"].tobytes()
        if ids == self.ids or not ids:
            return Arcs(
                epoch.time_ns, self.ids, b"", kept and bool(ids), self.whole_satellites, self.station_ids
            )
        flagged = rows["arc_id"][rows["lost_lock"]].tobytes()
        return Arcs(epoch.time_ns, ids, flagged, kept, self.whole_satellites, station.checked_ids)


class Reader:
    """What one reader has of one station. A new one has nothing, so all its first phases are flagged.

    A *position* says how far its link has got: a time for MQTT, and a count of bytes for NTRIP.
    """

    def __init__(self, arc_ids: Array = _NO_IDS, left_at: float = math.inf) -> None:
        self.left_at = left_at
        """The `time.monotonic()` since which it has been away; infinite while it is being served."""
        self._ids = np.sort(arc_ids.astype(np.int64))  # at most one for each signal
        self._sent_at = np.full(len(arc_ids), -math.inf)  # the position of each arc's flag
        self._old_position, self._recent = -math.inf, deque[tuple[float, float]]()  # (time, position)
        self._followed_by: dict[int, float] = {}  # see `lose`
        self._last_ids = b""
        self._overlap_until = -math.inf
        self._just_flagged: tuple[int, list[Signal]] = (0, [])

    def missed(self, arcs: Arcs, position: float = 0) -> Collection[Signal]:
        """The signals to flag in an epoch that is about to be sent. From then on the reader has its arcs."""
        time_ns, just_flagged = self._just_flagged
        again = just_flagged if time_ns == arcs.time_ns else ()  # an epoch can leave in parts, each a copy
        if arcs.ids == self._last_ids:
            return again
        ids = np.frombuffer(arcs.ids, np.int64)
        new = np.empty_like(ids)
        new = new[: _pick_new(ids, self._ids, new)]
        unflagged = set(new.tolist()).difference(memoryview(arcs.flagged).cast("q"))
        signals = [divmod(arc_id >> ARC_TIME_BITS, SIGNALS) for arc_id in unflagged]
        if kept := arcs.kept and time.monotonic() > self._overlap_until:
            self._last_ids, self._just_flagged = arcs.ids, (arcs.time_ns, signals)
            if len(new):
                self._add(np.sort(new), position)
        return signals if kept else [*signals, *again]

    def _add(self, new: Array, position: float) -> None:
        signals, renewed = self._ids >> ARC_TIME_BITS, new >> ARC_TIME_BITS
        others = renewed.take(renewed.searchsorted(signals), mode="clip") != signals  # a quick `~isin`
        sent_at = [position - self._followed_by.pop(arc_id, 0) for arc_id in new.tolist()]
        ids = np.concatenate((self._ids[others], new))
        order = ids.argsort()
        self._recent.append((time.monotonic(), position))
        self._age(time.monotonic())
        self._ids, self._sent_at = ids[order], np.concatenate((self._sent_at[others], sent_at))[order]

    def _age(self, now: float) -> None:
        """Keep `_old_position` at the last flag that was sent over `READ_WITHIN_S` ago."""
        while self._recent and self._recent[0][0] < now - READ_WITHIN_S:
            self._old_position = self._recent.popleft()[1]

    def lose(self, after: float, *, probably_read: float | None = None) -> None:
        """What was sent after this position may never have arrived.

        Some casters hang up so often that no connection is long enough to confirm a flag. So what a
        peer has `probably_read` behind a flag counts toward its confirmation on the next connection.
        """
        doubted = self._sent_at > after
        self._followed_by = dict(list(self._followed_by.items())[-MAX_ARCS:])  # some arcs never return
        if probably_read is not None:
            behind = probably_read - self._sent_at[doubted]
            self._followed_by |= dict(zip(self._ids[doubted].tolist(), behind.tolist(), strict=True))
        self._ids, self._last_ids = self._ids[~doubted], b""
        self._sent_at, self._old_position = np.full(len(self._ids), -math.inf), -math.inf
        self._recent.clear()

    def leave(self, now: float, sent_bytes: int, unsent_bytes: int, ending: Ending) -> None:
        """Its NTRIP connection has ended. Our own buffers may still have held `unsent_bytes`."""
        self.left_at = now
        confirmed: float = sent_bytes if ending == "read all" else sent_bytes - unsent_bytes - UNREAD_BYTES
        if ending == "hung up":
            self._age(now)
            confirmed = max(confirmed, self._old_position)
        # TCP resets a connection that is closed with bytes unread, but those cannot be many more than this.
        was_reading = ending == "hung up" or (ending == "reset" and sent_bytes > UNREAD_BYTES / 2)
        self.lose(confirmed, probably_read=sent_bytes if was_reading else None)

    def arrive(self, sole_since: float) -> None:
        """It is being served again. Unless we were its `sole` source all the while, it may have any arcs."""
        if self.left_at < sole_since:
            self._ids, self._sent_at, self._last_ids = _NO_IDS, np.zeros(0), b""
            self._followed_by = {}
        self.left_at = math.inf
        self._overlap_until = time.monotonic() + OVERLAP_S if sole_since == math.inf else -math.inf

    @property
    def arc_ids(self) -> Array:
        return self._ids


@kernel
def _pick_new(ids: Array, known: Array, new: Array) -> int:
    """Put the arcs that are not among the sorted `known` into `new`, and return their count."""
    count = 0
    for arc_id in ids:
        low, high = 0, len(known)
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if known[middle] < arc_id else (low, middle)
        if arc_id != NO_ARC and (low == len(known) or known[low] != arc_id):
            new[count], count = arc_id, count + 1
    return count


def warm_up() -> None:
    """Compile the kernel, or load it from the cache."""
    Reader().missed(Arcs(ids=bytes(8)))
