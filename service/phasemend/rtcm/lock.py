"""Lock-time indicators (DF402, DF407 and the legacy DF013) and the rule for loss of continuity."""

from phasemend.jit import kernel
from phasemend.rtcm.bits import bit_length

CONTINUOUS, POSSIBLY_LOST, LOST = range(3)

MAX_LOCK_MS = 67_108_864
_LAST_EXTENDED = 704


@kernel
def lock_time(indicator: int, extended: bool) -> tuple[int, int]:
    """(minimum lock time, distance to the next indicator) in ms."""
    if not extended:
        time_ms = 16 << indicator if indicator else 0
        return time_ms, time_ms
    if indicator < 64:
        return indicator, 1
    indicator = min(indicator, _LAST_EXTENDED)
    step_ms = 1 << (indicator // 32 - 1)
    return step_ms * (32 + indicator % 32), step_ms


@kernel
def lock_indicator(time_ms: int, extended: bool) -> int:
    """The largest indicator that does not overstate `time_ms`."""
    halvings: int = bit_length(max(time_ms, 0) >> (6 if extended else 5))
    return min(32 * halvings + (time_ms >> halvings), _LAST_EXTENDED) if extended else min(halvings, 15)


@kernel
def legacy_lock_indicator(time_ms: int) -> int:
    """The same for messages 1001-1012: runs of 24 indicators whose step doubles from one second."""
    seconds, indicator, step = time_ms // 1000, 0, 1
    if seconds >= 937:
        return 127
    while seconds >= 24 * step:
        seconds -= 24 * step
        indicator += 24
        step *= 2
    return indicator + seconds // step


@kernel
def continuity(before_ms: int, before_step_ms: int, now_ms: int, now_step_ms: int, elapsed_ms: int) -> int:
    """What two successive lock times of one signal say about the time between them."""
    if now_ms < before_ms:
        return LOST
    if now_ms == before_ms:
        return CONTINUOUS if elapsed_ms < before_step_ms else LOST
    if elapsed_ms <= now_ms:
        return CONTINUOUS
    return POSSIBLY_LOST if elapsed_ms < now_ms + now_step_ms - before_ms else LOST
