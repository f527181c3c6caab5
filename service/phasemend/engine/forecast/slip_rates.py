"""How often a station, and each of its signals, slips without saying so. These rates are the priors."""

import math
from typing import NamedTuple

from phasemend.engine.forecast.constants import (
    BLIND_CYCLES,
    BURST_POWER,
    BURST_PRIOR,
    FLAGGED_RATE,
    LONG_MEMORY,
    MISFIT_SHARE,
    MISFIT_W2,
    RARE_STEP_PRIOR,
    SIGNAL_MEMORY,
    SLIP_MEMORY,
    STEP_PRIOR,
    UNSTEADY_RATE,
    VECTOR_SHARE,
    WRAPPING_S,
)
from phasemend.engine.problem import Evidence, Problem, has
from phasemend.engine.state import FRACTION, IONOSPHERE, RANGE, WHOLE, Receiver, Signal, Track
from phasemend.jit import kernel


class Priors(NamedTuple):
    """Relative to a forecast that erred as measured, with no slip."""

    whole: float  # under a held lock, of each vector of whole cycles
    fraction: float  # per cycle, of a step of any size on one phase
    range_burst: float
    ionosphere_burst: float


@kernel
def count_probe(receiver: Receiver, kind: int, w2: float) -> None:
    """One more forecast of the range or of the ionosphere over a long lag."""
    fading = 1 - 1 / SLIP_MEMORY
    receiver.probes_ended[kind] = fading * receiver.probes_ended[kind] + 1
    receiver.probes_misfitting[kind] = fading * receiver.probes_misfitting[kind] + (w2 > MISFIT_W2)


@kernel
def _burst_prior(receiver: Receiver, kind: int) -> float:
    """The tails of the errors differ among stations and days. The probes that misfit show by how much."""
    expected = MISFIT_SHARE * receiver.probes_ended[kind]
    excess = (receiver.probes_misfitting[kind] + 2) / (expected + 1)  # twice as many, until it is known
    return min(max(BURST_PRIOR * math.pow(excess, BURST_POWER), STEP_PRIOR), 1.0)


@kernel
def priors(receiver: Receiver, slip_sigma_cycles: float) -> Priors:
    """For a satellite in which a step shows with this σ. If that is wide, many slips share the rate."""
    spread = max(slip_sigma_cycles / BLIND_CYCLES, 1.0) ** 2
    whole = VECTOR_SHARE * max(receiver.slip_rates[WHOLE], STEP_PRIOR)
    return Priors(
        whole / spread,
        max(receiver.slip_rates[FRACTION], RARE_STEP_PRIOR) / spread,
        _burst_prior(receiver, RANGE),
        _burst_prior(receiver, IONOSPHERE),
    )


@kernel
def own_prior(signal: Signal) -> float:
    """What a signal's own past adds to the prior for a step of any size: once says little."""
    return 1.0 * signal.slip_rate * signal.slip_rate


@kernel
def relock_prior(track: Track, k: int) -> float:
    """Of a step of any size. It grows with the time for which the signal was lost while others were not."""
    return STEP_PRIOR * (1 + (track.updated_s - track.signals[k].seen_s) / WRAPPING_S)


@kernel
def is_unsteady(signal: Signal) -> bool:
    """Whether it has just slipped, or keeps doing so."""
    return signal.slip_rate > UNSTEADY_RATE


@kernel
def _gain(receiver: Receiver) -> float:
    return 1 / min(receiver.tested + LONG_MEMORY, SLIP_MEMORY)


@kernel
def count_test(receiver: Receiver, track: Track) -> None:
    """One more epoch of a satellite, with no slip so far."""
    receiver.tested += 1
    receiver.slip_rates[WHOLE] *= 1 - _gain(receiver)
    receiver.slip_rates[FRACTION] *= 1 - _gain(receiver)
    for k in range(track.count):
        signal = track.signals[k]
        signal.slip_rate = signal.slip_rate * (1 - 1 / SIGNAL_MEMORY) if signal.slip_rate > 1e-6 else 0.0


@kernel
def count_step(receiver: Receiver, track: Track, p: Problem, e: Evidence) -> None:
    """Count a step that is likelier than not. A signal that keeps slipping says nothing about the others."""
    slipped, fraction, news = 1 - e.no_slip / e.total, e.fraction / e.total, False
    for k in range(p.count if slipped > 0.5 else 0):
        signal = track.signals[k]
        if has(p.suspected, k) and (has(p.flagged, k) or p.cycles[k]):
            news |= signal.slip_rate < 1 / SIGNAL_MEMORY
            if has(p.flagged, k):
                signal.slip_rate = max(signal.slip_rate + fraction / SIGNAL_MEMORY, FLAGGED_RATE)
    if news:
        receiver.slip_rates[FRACTION if fraction > 0.5 else WHOLE] += slipped * _gain(receiver)
