"""The direction of a satellite without an orbit, from how its range answers the antenna's motion.

The other satellites give the displacement d of each step. This range then errs by −δe·d, which is a
Kalman filter's observation of the error δe in the unit vector.
"""

from phasemend.engine import lom
from phasemend.gnss.jit import Record, kernel

FIRST_VARIANCE = 0.5  # of each part of the unit vector
TURN_RATE_S, TURN_MEMORY_S = 2e-4, 20.0  # how fast a satellite crosses the sky, in radians
CAUTION = 3.0  # on an observation's variance: the trend's error is the same from one step to the next
MIN_SAMPLES = 10  # before it serves a repair


@kernel
def predict(receiver: Record, track: Record) -> float:
    """Carry it on to this epoch. Returns the variance that it gives the range in the last displacement."""
    bearing, step_m, variance = track.bearing, receiver.motion.step_m, 0.0
    elapsed_s, bearing.at_s = receiver.now_s - bearing.at_s, receiver.now_s
    turned = TURN_RATE_S**2 * elapsed_s * max(elapsed_s, TURN_MEMORY_S)
    fresh = bearing.covariance[0, 0] == 0 or track.misses > 1 or turned > FIRST_VARIANCE
    bearing.samples *= not fresh
    for i in range(3):
        for j in range(3):
            bearing.covariance[i, j] = (
                FIRST_VARIANCE * (i == j) if fresh else bearing.covariance[i, j] + turned * (i == j)
            )
            variance += step_m[i] * bearing.covariance[i, j] * step_m[j]
    return variance


@kernel
def correct(receiver: Record, track: Record, fit: lom.Fit) -> None:
    """Take in the range's error of one step."""
    bearing, step_m, c = track.bearing, receiver.motion.step_m, track.bearing.covariance
    gains = (
        c[0, 0] * step_m[0] + c[0, 1] * step_m[1] + c[0, 2] * step_m[2],
        c[1, 0] * step_m[0] + c[1, 1] * step_m[1] + c[1, 2] * step_m[2],
        c[2, 0] * step_m[0] + c[2, 1] * step_m[1] + c[2, 2] * step_m[2],
    )
    own = gains[0] * step_m[0] + gains[1] * step_m[1] + gains[2] * step_m[2]
    if not fit.range_weight > 0:
        return
    total = own + CAUTION * max(1 / fit.range_weight - own, 1e-6)
    for i in range(3):
        bearing.direction[i] -= gains[i] * fit.range_score / fit.range_weight / total
        for j in range(3):
            c[i, j] -= gains[i] * gains[j] / total
    bearing.samples = min(bearing.samples + 1, MIN_SAMPLES)
