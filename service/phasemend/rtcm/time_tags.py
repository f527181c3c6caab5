"""Time tags of every system on one GPS scale.

Times are ms since the start of the week before the stream's first. No wall clock is used.
"""

from typing import Annotated

from phasemend.gnss.signals import BEIDOU, GLONASS, SYSTEMS
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, DAY_S, MOSCOW_AHEAD_OF_UTC_S, WEEK_S
from phasemend.jit import kernel
from phasemend.jit.records import Struct, Vector

DAY_MS, WEEK_MS = 1000 * DAY_S, 1000 * WEEK_S
NEVER = -(2**62)


class TimeTags(Struct):
    """What is needed to put a stream's next time tag on the GPS scale."""

    last_ms: int  # the last epoch that was believed
    systems: int  # its systems, one bit each
    near_ms: int  # the last tag of any kind, against which the next is unwrapped
    leap_ms: int
    offset_ms: Annotated[
        Vector[int], len(SYSTEMS)
    ]  # learned, for a sender with stale leap seconds or a wrong scale
    suspect_ms: Annotated[Vector[int], len(SYSTEMS)]  # an offset seen once
    day_known: bool


@kernel
def _nearest(time_ms: int, near_ms: int, period_ms: int) -> int:
    return near_ms + (time_ms - near_ms + period_ms // 2) % period_ms - period_ms // 2


@kernel
def gps_time_ms(tags: TimeTags, system: int, tag: int, day: int) -> int:
    """Unwrap a tag. `day` is GLONASS's day of the week, 7 if unknown, and is needed only to begin."""
    tag += tags.offset_ms[system]
    first = tags.near_ms == NEVER
    if system == GLONASS:
        tag += tags.leap_ms - 1000 * MOSCOW_AHEAD_OF_UTC_S
        return WEEK_MS + day % 7 * DAY_MS + tag if first else _nearest(tag, tags.near_ms, DAY_MS)
    if system == BEIDOU:
        tag += 1000 * BEIDOU_BEHIND_GPS_S
        if tag >= 2**30:  # the sender subtracted 14 s without wrapping the week
            tag -= 2**30
    time_ms = WEEK_MS + tag if first else _nearest(tag, tags.near_ms, WEEK_MS)
    if not tags.day_known and not first:  # GLONASS came first and its day was a guess
        tags.near_ms = _nearest(tags.near_ms, time_ms, DAY_MS)
    tags.day_known = True
    return time_ms


@kernel
def learn_offset(tags: TimeTags, system: int, error_ms: int) -> bool:
    """Adopt the offset of a system whose tag misses its own burst by the same amount twice running."""
    if tags.suspect_ms[system] != error_ms:
        tags.suspect_ms[system] = error_ms
        return False
    tags.offset_ms[system] -= error_ms
    tags.suspect_ms[system] = 0
    return True
