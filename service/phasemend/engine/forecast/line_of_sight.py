"""The direction of a satellite without an orbit, from how its range answers the antenna's motion.

The other satellites give the displacement d of each step. This range then errs by −δe·d, which is a
Kalman filter's observation of the error δe in the unit vector.
"""

from phasemend.engine import lom
from phasemend.engine.forecast.constants import CORRELATED_FACTOR, MEAN_MEMORY_S, MIN_SAMPLES, SKY_RATE_RAD_S
from phasemend.engine.state import Receiver, Track
from phasemend.jit import kernel


@kernel
def predict(receiver: Receiver, track: Track) -> float:
    """Carry it on to this epoch. Returns the variance that it gives the range in the last displacement."""
    sight, step_m, variance = track.line_of_sight, receiver.motion.step_m, 0.0
    elapsed_s, sight.at_s = receiver.now_s - sight.at_s, receiver.now_s
    turned = SKY_RATE_RAD_S**2 * elapsed_s * max(elapsed_s, MEAN_MEMORY_S)
    fresh = sight.covariance[0, 0] == 0 or track.misses > 1 or turned > 1
    sight.samples *= not fresh
    for i in range(3):
        for j in range(3):
            sight.covariance[i, j] = 1.0 * (i == j) if fresh else sight.covariance[i, j] + turned * (i == j)
            variance += step_m[i] * sight.covariance[i, j] * step_m[j]
    return variance


@kernel
def correct(receiver: Receiver, track: Track, fit: lom.Fit) -> None:
    """Take in the range's error of one step."""
    sight, step_m, c = track.line_of_sight, receiver.motion.step_m, track.line_of_sight.covariance
    gains = (
        c[0, 0] * step_m[0] + c[0, 1] * step_m[1] + c[0, 2] * step_m[2],
        c[1, 0] * step_m[0] + c[1, 1] * step_m[1] + c[1, 2] * step_m[2],
        c[2, 0] * step_m[0] + c[2, 1] * step_m[1] + c[2, 2] * step_m[2],
    )
    own = gains[0] * step_m[0] + gains[1] * step_m[1] + gains[2] * step_m[2]
    if not fit.range_weight > 0:
        return
    total = own + CORRELATED_FACTOR * max(1 / fit.range_weight - own, 1e-6)
    for i in range(3):
        sight.direction[i] -= gains[i] * fit.range_score / fit.range_weight / total
        for j in range(3):
            c[i, j] -= gains[i] * gains[j] / total
    sight.samples = min(sight.samples + 1, MIN_SAMPLES)
