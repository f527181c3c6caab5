"""Time tags of every system on one GPS scale, and which epochs are in line with those before them.

Times are ms since the start of the week before the stream's first. No wall clock is used.
"""

import numpy as np

from phasemend.gnss.jit import Record, kernel
from phasemend.gnss.masks import count_bits
from phasemend.gnss.signals import BEIDOU, GLONASS, SYSTEMS
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, DAY_S, MOSCOW_AHEAD_OF_UTC_S, WEEK_S

DAY_MS, WEEK_MS = 1000 * DAY_S, 1000 * WEEK_S
NEVER = -(2**62)

FAR_MS = 600_000  # a longer step is believed at once only of a complete epoch
FRAGMENT_STEPS = 3  # or, of one with at most half of the last one's systems, this many usual steps
REPLAY_EPOCHS = 30  # a caster may repeat this many old epochs before they count as a new series

IN_LINE, OUT_OF_LINE, NEW_SERIES = range(3)

TIMELINE = np.dtype(
    [
        ("last_ms", "i8"),  # the last epoch in line
        ("step_ms", "i8"),
        ("usual_step_ms", "i8"),  # the shorter of the last two, so not an outage
        ("systems", "i8"),  # its systems, one bit each
        ("near_ms", "i8"),  # the last tag of any kind, against which the next is unwrapped
        ("rival_ms", "i8"),  # the last epoch out of line, and how many followed each other
        ("rivals", "i8"),
        ("leap_ms", "i8"),
        ("offset_ms", "i8", len(SYSTEMS)),  # learned, for a sender with stale leap seconds or a wrong scale
        ("suspect_ms", "i8", len(SYSTEMS)),  # an offset seen once
        ("day_known", "?"),
    ],
    align=True,
)


@kernel
def _nearest(time_ms: int, near_ms: int, period_ms: int) -> int:
    return near_ms + (time_ms - near_ms + period_ms // 2) % period_ms - period_ms // 2


@kernel
def gps_time_ms(line: Record, system: int, tag: int, day: int) -> int:
    """Unwrap a tag. `day` is GLONASS's day of the week, 7 if unknown, and is needed only to begin."""
    tag += line.offset_ms[system]
    first = line.near_ms == NEVER
    if system == GLONASS:
        tag += line.leap_ms - 1000 * MOSCOW_AHEAD_OF_UTC_S
        return WEEK_MS + day % 7 * DAY_MS + tag if first else _nearest(tag, line.near_ms, DAY_MS)
    if system == BEIDOU:
        tag += 1000 * BEIDOU_BEHIND_GPS_S
        if tag >= 2**30:  # the sender subtracted 14 s without wrapping the week
            tag -= 2**30
    time_ms = WEEK_MS + tag if first else _nearest(tag, line.near_ms, WEEK_MS)
    if not line.day_known and not first:  # GLONASS came first and its day was a guess
        line.near_ms = _nearest(line.near_ms, time_ms, DAY_MS)
    line.day_known = True
    return time_ms


@kernel
def learn_offset(line: Record, system: int, error_ms: int) -> bool:
    """Adopt the offset of a system whose tag misses its own burst by the same amount twice running."""
    if line.suspect_ms[system] != error_ms:
        line.suspect_ms[system] = error_ms
        return False
    line.offset_ms[system] -= error_ms
    line.suspect_ms[system] = 0
    return True


@kernel
def judge(line: Record, time_ms: int, systems: int) -> int:
    """Decide whether the engine may see this epoch, and if so take it as the latest."""
    step_ms = time_ms - line.last_ms
    if step_ms == 0:
        return OUT_OF_LINE
    fragment = 2 * count_bits(systems & line.systems) <= count_bits(line.systems)
    reach_ms = FRAGMENT_STEPS * max(line.usual_step_ms, 1000) if fragment else FAR_MS
    if line.last_ms != NEVER and not 0 < step_ms <= min(reach_ms, FAR_MS):
        follows = line.rivals > 0 and 0 < time_ms - line.rival_ms <= FAR_MS
        line.rivals = line.rivals + 1 if follows else 1
        line.rival_ms = time_ms
        needed = REPLAY_EPOCHS if -FAR_MS <= step_ms < 0 else 1 if systems == line.systems else 2
        if line.rivals < needed:
            return OUT_OF_LINE
    before_ms, line.step_ms = line.step_ms, 0 if line.last_ms == NEVER else max(step_ms, 0)
    line.usual_step_ms = min(before_ms or line.step_ms, line.step_ms)
    line.last_ms, line.systems, line.rivals = time_ms, systems, 0
    return IN_LINE if step_ms > 0 else NEW_SERIES
