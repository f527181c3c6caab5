"""A RINEX header's position is often missing, stale or copied from another station. The codes can tell."""

import math
from collections.abc import Callable
from datetime import date

from phasemend.engine.code_fix import code_fix
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.gnss.time import NS, from_calendar
from phasemend.rinex.header import Header
from phasemend.rinex.site import shifted_m

WRONG_POSITION_M = 100.0  # beyond the error of a code fix, even on one frequency in a storm
DITHERED_WRONG_POSITION_M = 500.0  # the same under Selective Availability
RETRY_S = 30

_DITHERING_ENDED_NS = from_calendar(date(2000, 5, 3))


def antenna_position_m(header: Header) -> Xyz | None:
    """A header states the marker's position, and the antenna's offset from that."""
    if header.position_m is None:
        return None
    x, y, z = shifted_m(header.position_m, *header.antenna_delta_m)
    return x, y, z


class PositionCheck:
    """Decides which position to use, by one code fix per site."""

    def __init__(self, ephemerides: Ephemerides, given_m: Xyz | None, warn: Callable[[str], None]) -> None:
        self._ephemerides = ephemerides
        self._given_m = given_m
        self._warn = warn
        self._has_orbits = ephemerides.archive_time_ns() is not None
        self._fix_m: Xyz | None = None
        self._retry_ns = 0

    def position_m(self, epoch: Epoch, stated_m: Xyz | None) -> Xyz | None:
        """The user's position; else the header's, unless the fix contradicts it; else the fix."""
        if epoch.events:
            self._fix_m, self._retry_ns = None, 0
        stated_m = self._given_m or stated_m
        limit_m = WRONG_POSITION_M if epoch.time_ns > _DITHERING_ENDED_NS else DITHERED_WRONG_POSITION_M
        if self._has_orbits and not self._fix_m and epoch.time_ns >= self._retry_ns:
            self._fix_m, self._retry_ns = code_fix(epoch, self._ephemerides), epoch.time_ns + RETRY_S * NS
            if self._fix_m and stated_m and (off_m := math.dist(stated_m, self._fix_m)) > limit_m:
                whose, used = ("given", "it") if self._given_m else ("header's", "theirs")
                self._warn(f"the {whose} position is {off_m:.0f} m from where the codes put it; using {used}")
        if self._given_m or not self._fix_m:
            return stated_m
        return stated_m if stated_m and math.dist(stated_m, self._fix_m) <= limit_m else self._fix_m
