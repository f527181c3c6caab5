"""How often a station, and each of its signals, slips without saying so. These rates are the priors."""

from typing import NamedTuple

from phasemend.engine.problem import Evidence, Problem, has
from phasemend.engine.state import Receiver, Signal, Track
from phasemend.gnss.jit import kernel

WHOLE, FRACTION = 0, 1
LEAST_WHOLE_RATE, LEAST_FRACTION_RATE = 3e-4, 1e-4  # per satellite and epoch
VECTOR_SHARE = 0.35  # of the whole slips, for any one vector
SHARP_SIGMA_CYCLES = (
    0.25  # where a step shows less sharply, the rate is spread over all the slips that would fit
)
FIRST_MEMORY, STATION_MEMORY = 100.0, 3000.0  # satellite-epochs
SIGNAL_MEMORY = 20.0  # epochs
UNSTEADY_RATE = 0.02  # of a signal
REPAIRED_RATE, FLAGGED_RATE = 0.022, 0.03  # at least, after a step: no repair follows for 1 or 7 epochs
REPEAT_FACTOR = 2.0  # on the square of a signal's own rate: once says little, and often says much


class Priors(NamedTuple):
    """For phases whose lock was held, relative to no slip."""

    whole: float  # of each vector of whole cycles
    fraction: float  # per cycle, of a step of any size on one phase


@kernel
def priors(receiver: Receiver, slip_sigma_cycles: float) -> Priors:
    """For a satellite in which a step shows with this σ."""
    spread = max(slip_sigma_cycles / SHARP_SIGMA_CYCLES, 1.0) ** 2
    whole = VECTOR_SHARE * max(receiver.slip_rates[WHOLE], LEAST_WHOLE_RATE)
    return Priors(whole / spread, max(receiver.slip_rates[FRACTION], LEAST_FRACTION_RATE) / spread)


@kernel
def own_prior(signal: Signal) -> float:
    """What a signal's own past adds to the prior for a step of any size."""
    return REPEAT_FACTOR * signal.slip_rate**2


@kernel
def is_unsteady(signal: Signal) -> bool:
    """Whether it has just slipped, or keeps doing so."""
    return signal.slip_rate > UNSTEADY_RATE


@kernel
def _gain(receiver: Receiver) -> float:
    return 1 / min(receiver.tested + FIRST_MEMORY, STATION_MEMORY)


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
            else:
                signal.slip_rate = max(signal.slip_rate, REPAIRED_RATE)
    if news:
        receiver.slip_rates[FRACTION if fraction > 0.5 else WHOLE] += slipped * _gain(receiver)
