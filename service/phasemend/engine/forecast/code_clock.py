"""The codes' clock against the phases'. Equal slips on most satellites would pass for the receiver's clock,
but they leave the codes behind.

Some receivers keep their codes on another clock, which drifts. An α-β filter follows the offset and its rate.
"""

from phasemend.engine.forecast import variances
from phasemend.engine.forecast.consensus import Consensus
from phasemend.engine.forecast.constants import (
    CODE_CLOCK_GAIN,
    JUMP_W2,
    LEAST_CODE_CLOCK_M,
    MIN_SAMPLES,
    MIN_VOTES,
    RECENT_GAIN,
    SUSPECT_W2,
)
from phasemend.engine.problem import Work
from phasemend.engine.state import Receiver
from phasemend.jit import kernel


@kernel
def drift_w2(receiver: Receiver) -> float:
    """How far the drift of one epoch stands out from the noise; 0 until that has been measured."""
    error = receiver.code_clock_error
    return (
        (receiver.code_drift_m_s * receiver.interval_s) ** 2 / error.variance
        if error.weight > MIN_SAMPLES
        else 0.0
    )


@kernel
def predict(receiver: Receiver) -> None:
    """Carry the offset on to this epoch. A rate that is only noise is not carried over an outage."""
    seconds = receiver.step_s if drift_w2(receiver) > 1 else min(receiver.step_s, receiver.interval_s)
    receiver.code_clock_m += receiver.code_drift_m_s * seconds


@kernel
def _w_squared(receiver: Receiver, apart: Consensus) -> float:
    variance = receiver.code_clock_error.variance * receiver.step_s / receiver.interval_s
    variance += (receiver.code_drift_m_s * (receiver.step_s - receiver.interval_s) * RECENT_GAIN) ** 2
    return apart.value_m**2 / max(variance, apart.variance)


@kernel
def has_stepped(receiver: Receiver, apart: Consensus) -> bool:
    """Whether the two clocks are further apart than their past explains."""
    known = apart.voters >= MIN_VOTES and receiver.code_clock_error.variance > 0
    return known and _w_squared(receiver, apart) > JUMP_W2


@kernel
def follow(receiver: Receiver, apart: Consensus, work: Work) -> None:
    """Move the codes' clock: all the way after a step, which must therefore not be a slip that is mended."""
    if apart.voters < MIN_VOTES:
        return
    error = receiver.code_clock_error
    first = error.variance == 0
    if first:
        error.variance, error.weight, error.power = apart.variance + LEAST_CODE_CLOCK_M**2, 1.0, 1.0
    w2 = _w_squared(receiver, apart)
    offset_gain, rate_gain = CODE_CLOCK_GAIN, RECENT_GAIN * CODE_CLOCK_GAIN
    if w2 > JUMP_W2:  # one step is an offset, and steps in a row are a new rate
        offset_gain, rate_gain = 1.0, 1.0 if first or error.power > SUSPECT_W2 else 0.0
    receiver.code_drift_m_s += rate_gain * apart.value_m / receiver.step_s
    variances.learn(error, w2, 1.0)
    error.variance = max(error.variance, LEAST_CODE_CLOCK_M**2)
    receiver.code_clock_m += offset_gain * apart.value_m
    for t in range(receiver.used):
        for k in range(work.problems[t].count):
            work.problems[t].code[k] -= offset_gain * apart.value_m
