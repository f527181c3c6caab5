"""The codes' clock against the phases'. Equal slips on most satellites would pass for the receiver's clock,
but they leave the codes behind.

Some receivers keep their codes on another clock, which drifts. Its rate is learned.
"""

from phasemend.engine.forecast import variances
from phasemend.engine.forecast.consensus import Consensus
from phasemend.engine.problem import Work
from phasemend.engine.state import Receiver
from phasemend.gnss.jit import kernel

MIN_VOTERS = 3
LEAST_M = 0.05  # σ of its change in one epoch
STEP_SIGMAS, GAIN = 6.0, 0.05
MIN_DRIFT_M = 1.0  # per epoch; the codes' running means follow less
MAX_AGEING = 25.0  # on its variance, over an outage


@kernel
def _ageing(receiver: Receiver) -> float:
    return float(min(receiver.step_s / receiver.interval_s, MAX_AGEING))


@kernel
def _is_beyond(receiver: Receiver, apart: Consensus) -> bool:
    variance = max(_ageing(receiver) * receiver.code_clock_error.variance, apart.variance)
    return apart.value_m**2 > STEP_SIGMAS**2 * variance


@kernel
def has_stepped(receiver: Receiver, apart: Consensus) -> bool:
    """Whether the two clocks are further apart than their past explains."""
    known = apart.voters >= MIN_VOTERS and receiver.code_clock_error.variance > 0
    return known and _is_beyond(receiver, apart)


@kernel
def follow(receiver: Receiver, apart: Consensus, work: Work) -> None:
    """Move the codes' clock: all the way after a step, which must therefore not be a slip that is mended."""
    if apart.voters < MIN_VOTERS:
        return
    error = receiver.code_clock_error
    first = error.variance == 0
    if first:
        error.variance, error.weight, error.power = apart.variance + LEAST_M**2, 1.0, 1.0
    stepped = _is_beyond(receiver, apart)
    drifting = abs(receiver.code_drift_m_s) * receiver.interval_s > MIN_DRIFT_M
    followed_m = apart.value_m if stepped or drifting else GAIN * apart.value_m
    if drifting or (stepped and (first or error.power > variances.LOUD_POWER)):
        receiver.code_drift_m_s += (0.5 if drifting else 1.0) * apart.value_m / receiver.step_s
    else:
        receiver.code_drift_m_s = 0.0
    w2 = apart.value_m**2 / (_ageing(receiver) * error.variance)
    variances.learn(error, w2, 1.0, variances.samples(receiver.interval_s))
    error.variance = max(error.variance, LEAST_M**2)
    receiver.code_clock_m += followed_m
    for t in range(receiver.used):
        for k in range(work.problems[t].count):
            work.problems[t].code[k] -= followed_m
