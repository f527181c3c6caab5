"""What the wall clock adds to a live stream: its latency, a check of its date, and a date if it has none.

It only labels the output. The engine never sees it, so repairs do not depend on when they are made.
"""

import math
import time
from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import DAY_S, NS, WEEK_NS, WEEK_S, from_unix, to_calendar
from phasemend.live.config.keys import StationConfig

LIVE_WITHIN_S = 120  # a stream this near the present time of week is taken to be of the present week
KEPT_LATENCIES = 600
_QUANTILES = {"min": 0, "p50": 0.5, "p95": 0.95, "p99": 0.99, "max": 1}
_GPS_AHEAD_OF_UNIX_S = from_unix(0) / NS
_CAUSES = "Either it is a recording or a backlog, or the receiver's clock or this machine's is wrong."


def date_notice(config: StationConfig, time_ns: int, week_known: bool, silent_s: float) -> str | None:
    """Why a live stream's time is not this machine's, if it is not. Its latest epoch came `silent_s` ago."""
    late_s = (from_unix(time.time() - silent_s) - time_ns) / NS
    if config.source.scheme == "file" or not time_ns or (week_known and abs(late_s) <= LIVE_WITHIN_S):
        return None
    if not week_known:
        return f"The stream tells no date, and its time of week does not fit this machine's clock. {_CAUSES}"
    weeks = round(late_s / WEEK_S)
    if abs(late_s - weeks * WEEK_S) <= LIVE_WITHIN_S:
        cause = (
            "the `date` key, which a live stream does not need" if config.date else "the stream's messages"
        )
        return (
            f"The stream's time of week fits this machine's clock, but its date is {abs(weeks)}"
            f" week{'s' * (abs(weeks) > 1)} {'early' if weeks > 0 else 'late'}. The date comes from {cause}."
        )
    dated = f" Its date is {to_calendar(time_ns):%Y-%m-%d}." * (abs(late_s) > DAY_S)
    side = "behind" if late_s > 0 else "ahead of"
    return f"The stream's time is over {LIVE_WITHIN_S} s {side} this machine's clock.{dated} {_CAUSES}"


class WallClock:
    __slots__ = ("_kept", "_latencies_s", "_latency_s", "_live")

    def __init__(self) -> None:
        self._live = False
        self._latency_s: float | None = None
        self._latencies_s, self._kept = array("f", [0]) * KEPT_LATENCIES, 0  # a ring, and its additions

    def stamp(self, epoch: Epoch, arrived_at: float) -> float | None:
        """Date the epoch if it needs it. Returns its age when its bytes were read, or None for a replay."""
        late_s = time.time() - (time.monotonic() - arrived_at) + _GPS_AHEAD_OF_UNIX_S - epoch.time_ns / NS
        if epoch.week_known:
            return late_s if abs(late_s) < DAY_S else None
        weeks = round(late_s / WEEK_S)
        late_s -= weeks * WEEK_S
        self._live = abs(late_s) < (DAY_S if self._live else LIVE_WITHIN_S)
        if not self._live:
            return None
        epoch.time_ns, epoch.week_known = epoch.time_ns + weeks * WEEK_NS, True
        if epoch.events:
            epoch.events = tuple(
                replace(event, time_ns=event.time_ns + weeks * WEEK_NS, week_known=True)
                for event in epoch.events
            )
        return late_s

    def keep(self, latency_s: float | None) -> None:
        self._latency_s = latency_s
        if latency_s is not None:
            self._latencies_s[self._kept % KEPT_LATENCIES] = latency_s
            self._kept += 1

    def to_dict(self) -> dict[str, Any]:
        """Its keys of the `status` payload. Quantiles are by nearest rank."""
        if self._latency_s is None:
            return {"latency_s": None, "arrival_latency_s": None}
        count = min(self._kept, KEPT_LATENCIES)
        ranked = np.sort(np.frombuffer(self._latencies_s, np.float32, count))
        return {
            "latency_s": round(self._latency_s, 3),
            "arrival_latency_s": {
                name: round(ranked.item(max(math.ceil(share * count) - 1, 0)), 3)
                for name, share in _QUANTILES.items()
            },
        }
