"""Millisecond jumps of the receiver's clock, in the codes, the phases or both. They are not slips."""

from phasemend.engine.problem import Work, has
from phasemend.engine.state import Receiver
from phasemend.engine.statistics import median
from phasemend.gnss.signals import METRES_PER_MS
from phasemend.jit import kernel

TOLERANCE_MS = 0.25  # a satellite whose motion is not yet known moves 0.1 ms in 30 s


@kernel
def _common_ms(receiver: Receiver, work: Work, of_phases: bool) -> tuple[int, bool]:
    """The whole milliseconds by which most satellites jumped, and whether most agree on any."""
    count = 0
    for t in range(receiver.used):
        p = work.problems[t]
        for k in range(p.count):
            if has(p.held | p.floating if of_phases else p.codes, k):
                work.sorted[count] = (p.phase[k] if of_phases else p.code[k]) / METRES_PER_MS
                count += 1
                break
    middle = median(work.sorted, count)
    if not abs(middle) < 1e6:
        return 0, False
    jump_ms, agreeing = round(middle), 0
    for i in range(count):
        agreeing += abs(work.sorted[i] - jump_ms) < TOLERANCE_MS
    return jump_ms, 2 * agreeing > count


@kernel
def remove(receiver: Receiver, work: Work) -> None:
    """Find the jumps in the problems, note them in `work`, and take them out."""
    code_ms, code_known = _common_ms(receiver, work, False)
    phase_ms, phase_known = _common_ms(receiver, work, True)
    code_ms = code_ms if code_known else phase_ms if phase_known else 0
    phase_ms = phase_ms if phase_known else code_ms
    if code_ms == 0 and phase_ms == 0:
        return
    work.code_jump_ms, work.phase_jump_ms = code_ms, phase_ms
    apart_m = (code_ms - phase_ms) * METRES_PER_MS
    receiver.code_jumps_m += apart_m
    for t in range(receiver.used):
        p = work.problems[t]
        for k in range(p.count):
            p.phase[k] -= phase_ms * METRES_PER_MS
            p.code[k] -= code_ms * METRES_PER_MS
            p.code_m[k] -= apart_m
