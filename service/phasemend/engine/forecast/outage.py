"""After a long outage of the whole station, a file has no lock time to say whether a phase ran on.

No forecast reaches that far. But a receiver that restarted has new ambiguities, which the codes show.
"""

import math

from phasemend.engine import phase_states, problem
from phasemend.engine.forecast.constants import CORRELATED_FACTOR, FIRST_RATE_M_S, JUMP_W2
from phasemend.engine.problem import Problem, has
from phasemend.engine.state import Receiver, Track
from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import METRES_PER_MS
from phasemend.jit import kernel
from phasemend.jit.records import Vector


@kernel
def _misfit(receiver: Receiver, track: Track, p: Problem, phases: int) -> float:
    """The χ² of the changes of code less phase, after fitting the ionosphere's 2·μ·ΔI to them."""
    weights, total, squares = 1 / (FIRST_RATE_M_S * receiver.step_s) ** 2, 0.0, 0.0
    for k in range(p.count):
        signal = track.signals[k]
        change_m = p.code_m[k] - receiver.code_clock_m - signal.code_m - (p.phase_m[k] - signal.phase_m)
        if has(phases, k) and signal.code_age and math.isfinite(change_m):
            change_m -= round(change_m / METRES_PER_MS) * METRES_PER_MS
            weight, slope = 1 / (CORRELATED_FACTOR * signal.code_error.variance), 2 * p.mu[k]
            weights += weight * slope**2
            total += weight * slope * change_m
            squares += weight * change_m**2
    return squares - total**2 / weights


@kernel
def check(receiver: Receiver, track: Track, p: Problem, rows: Vector[Observation]) -> None:
    """Flag the unchecked phases of a file's satellite if they have left their codes."""
    phases = 0
    for k in range(p.count):
        phases |= (has(p.unchecked, k) and rows[p.row[k]].lock_ms < 0) << k
    if phases and _misfit(receiver, track, p, phases) > JUMP_W2:
        phase_states.flag(p, phases, problem.GAP)
