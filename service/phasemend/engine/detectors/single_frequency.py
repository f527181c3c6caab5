"""The two single-frequency detectors on d = phase − code (gAGE). They see only slips above the code noise.

Both replace the sliding window with weights that fade over the same number of epochs.
"""

from phasemend.engine.problem import Work
from phasemend.engine.state import Combinations, RunningMean
from phasemend.engine.statistics import add_sample, first_sample, polynomial_at_zero
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel
from phasemend.jit.records import Vector

FIRST_SIGMA_M = 1.0
MIN_SIGMA_M = 0.05  # smoothed codes look better than they are


@kernel
def _exceeds(running: RunningMean, error_m: float, tuning: Tuning) -> bool:
    return error_m**2 > tuning.sf_sigmas**2 * max(running.variance, MIN_SIGMA_M**2)


@kernel
def mean_fires(running: RunningMean, d_m: float, missed_s: float, tuning: Tuning) -> bool:
    """Slip if |d − m| > K·S. `missed_s` is the gap beyond the usual step."""
    return running.count > 0 and (missed_s > tuning.sf_gap_s or _exceeds(running, d_m - running.mean, tuning))


@kernel
def mean_update(running: RunningMean, d_m: float, tuning: Tuning) -> None:
    """S² starts from S₀², whose share then falls as 1/n."""
    if running.count == 0:
        first_sample(running, d_m, FIRST_SIGMA_M)
    else:
        add_sample(running, d_m, tuning.sf_window, tuning.sf_window)


@kernel
def _move_origin(sums: Vector[float], count: int, step_s: float) -> None:
    """Turn Σwtⁿy into Σw(t − step)ⁿy by Pascal's triangle."""
    for first in range(1, count):
        for n in range(count - 1, first - 1, -1):
            sums[n] -= step_s * sums[n - 1]


@kernel
def polynomial_fires(state: Combinations, d_m: float, now_s: float, tuning: Tuning, work: Work) -> bool:
    """Slip if d is further from its polynomial than K times the recent errors. Call it before the update."""
    if state.sf_error.count == 0:
        return False
    degree, step_s = tuning.sf_degree, now_s - state.sf_s
    _move_origin(state.sf_moments, 2 * degree + 1, step_s)
    _move_origin(state.sf_sums, degree + 1, step_s)
    state.sf_s = now_s
    degree = min(degree, (state.sf_error.count - 1) // 4)  # a few points carry no curve
    state.sf_expected_m = state.sf_origin_m + polynomial_at_zero(
        state.sf_moments, state.sf_sums, degree, work.normal
    )
    too_long = step_s > tuning.lc_gap_s
    return too_long or _exceeds(state.sf_error, d_m - state.sf_expected_m, tuning)


@kernel
def polynomial_update(state: Combinations, d_m: float, now_s: float, tuning: Tuning) -> None:
    """Add d at t = 0, where it touches only the zeroth sums."""
    fading = 1 - 1 / tuning.sf_window
    if state.sf_error.count == 0:
        first_sample(state.sf_error, 0.0, FIRST_SIGMA_M)
        state.sf_origin_m, state.sf_s, fading = d_m, now_s, 0.0
    else:
        add_sample(state.sf_error, d_m - state.sf_expected_m, tuning.sf_window, tuning.sf_window)
    for n in range(len(state.sf_moments)):
        state.sf_moments[n] *= fading
    for n in range(len(state.sf_sums)):
        state.sf_sums[n] *= fading
    state.sf_moments[0] += 1
    state.sf_sums[0] += d_m - state.sf_origin_m
