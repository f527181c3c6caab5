"""The Melbourne-Wübbena mean-and-sigma detector (gAGE; Blewitt 1990). It is blind to equal slips."""

import math

from phasemend.engine.state import Combinations
from phasemend.engine.statistics import add_sample, first_sample
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel

_WHOLE_ARC = 2**62


@kernel
def fires(state: Combinations, mw_cycles: float, now_s: float, tuning: Tuning) -> bool:
    """Slip if |B(k) − m(k−1)| > K·S(k−1), with the threshold held within its bounds."""
    if state.mw.count == 0:
        return False
    threshold = max(tuning.mw_sigmas * math.sqrt(state.mw.variance), tuning.mw_min_cycles)
    too_far = abs(mw_cycles - state.mw.mean) > min(threshold, tuning.mw_max_cycles)
    return too_far or now_s - state.mw_s > tuning.lc_gap_s


@kernel
def update(state: Combinations, mw_cycles: float, now_s: float, tuning: Tuning) -> None:
    """The mean runs over the whole arc, and S starts from half a wide-lane cycle."""
    if state.mw.count == 0:
        first_sample(state.mw, mw_cycles, 0.5)
    else:
        add_sample(state.mw, mw_cycles, _WHOLE_ARC, tuning.mw_window)
    state.mw_s = now_s
