"""The geometry-free polynomial detector (gAGE). It is blind to slips like (9,7) that mimic a range change."""

import math

from phasemend.engine.problem import Work
from phasemend.engine.state import Combinations
from phasemend.engine.statistics import polynomial_at_zero
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel

DEGREE = 2
THRESHOLD_TIME_S = 60.0  # how fast the threshold grows with the step


@kernel
def fires(state: Combinations, gf_m: float, now_s: float, tuning: Tuning, work: Work) -> bool:
    """Slip if L₁ − L₂ is too far from the parabola through the last N values, against their real times."""
    if state.gf_count == 0:
        return False
    step_s = now_s - state.gf_s[(state.gf_count - 1) % tuning.gf_window]
    if step_s > tuning.lc_gap_s:
        return True
    count = min(state.gf_count, tuning.gf_window)
    if count <= DEGREE:
        return False
    t1 = t2 = t3 = t4 = y0 = y1 = y2 = 0.0
    for i in range(count):
        t, y = state.gf_s[i] - now_s, state.gf_m[i] - gf_m
        t1, t2, t3, t4 = t1 + t, t2 + t * t, t3 + t * t * t, t4 + t * t * t * t
        y0, y1, y2 = y0 + y, y1 + y * t, y2 + y * t * t
    moments, sums = work.moments, work.sums
    moments[0], moments[1], moments[2], moments[3], moments[4] = count, t1, t2, t3, t4
    sums[0], sums[1], sums[2] = y0, y1, y2
    error_m = abs(polynomial_at_zero(moments, sums, DEGREE, work.normal))
    limit_m = tuning.gf_threshold_m
    return error_m > limit_m / 2 and error_m > limit_m / (1 + math.exp(-step_s / THRESHOLD_TIME_S))


@kernel
def update(state: Combinations, gf_m: float, now_s: float, tuning: Tuning) -> None:
    """Replace the oldest value."""
    i = state.gf_count % tuning.gf_window
    state.gf_m[i], state.gf_s[i] = gf_m, now_s
    state.gf_count += 1
