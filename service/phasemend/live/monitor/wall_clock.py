"""What the wall clock adds to a live stream: its latency, and the GPS week where the stream tells none.

It only labels the output. The engine never sees it, so repairs do not depend on when they are made.
"""

import time
from dataclasses import replace

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import DAY_S, NS, WEEK_NS, from_unix

LIVE_WITHIN_S = 120  # a stream this near the present time of week is taken to be of the present week


class WallClock:
    __slots__ = ("_live", "latency_s")

    def __init__(self) -> None:
        self._live = False
        self.latency_s: float | None = None
        """From the last epoch's time to its arrival. None for a replay."""

    def stamp(self, epoch: Epoch) -> None:
        late_ns = from_unix(time.time()) - epoch.time_ns
        if not epoch.week_known:
            weeks_ns = round(late_ns / WEEK_NS) * WEEK_NS
            late_ns -= weeks_ns
            self._live = abs(late_ns) < (DAY_S if self._live else LIVE_WITHIN_S) * NS
            if self._live:
                epoch.time_ns, epoch.week_known = epoch.time_ns + weeks_ns, True
                epoch.events = tuple(
                    replace(event, time_ns=event.time_ns + weeks_ns, week_known=True)
                    for event in epoch.events
                )
        self.latency_s = late_ns / NS if epoch.week_known and abs(late_ns) < DAY_S * NS else None
