"""An antenna that moves breaks the predictions of all satellites at once. Notice it, and widen them."""

from phasemend.engine.default.consensus import Consensus
from phasemend.engine.default.noise import add_wander
from phasemend.engine.state import RANGE
from phasemend.engine.statistics import median
from phasemend.gnss.jit import Array, Record, kernel

MOVING_SIGMAS = 2.5  # the votes' median deviation; at rest it is 0.67
MOTION_DEVIATIONS = 3.0  # the σ allowed for, in median deviations
FADING = 0.7  # of that variance, per epoch
AT_REST_VARIANCE = 0.003**2


@kernel
def variance_shown(votes: Consensus) -> float:
    """What must be allowed for if these votes scatter more than noise would; otherwise zero."""
    return (MOTION_DEVIATIONS * votes.deviation_m) ** 2 if votes.deviation_sigmas > MOVING_SIGMAS else 0.0


@kernel
def allow_for(receiver: Record, tracks: Array, votes: Consensus, work: Record) -> bool:
    """True if the antenna moves, or lately did. Satellites in a gap are widened too."""
    shown, h = variance_shown(votes) if votes.voters >= 3 else 0.0, receiver.step_s
    if shown == 0 and receiver.motion_variance > 0:  # the votes' σ are already wide, so ask the σ at rest
        for t in range(receiver.used):
            work.sorted[t] = tracks[t].range_noise.level * h + tracks[t].signals[0].phase_variance
        at_rest = MOVING_SIGMAS**2 * median(work.sorted, receiver.used)
        shown = MOTION_DEVIATIONS**2 * (votes.deviation_m**2 - at_rest)
    variance = max(shown, FADING * receiver.motion_variance)
    receiver.motion_variance = variance if variance > AT_REST_VARIANCE else 0.0
    if receiver.motion_variance == 0:
        return False
    for t in range(receiver.used):  # it may have been displaced by this much, or have gained the speed to be
        add_wander(tracks[t].covariance, RANGE, variance / h, 3 * variance / h**3, h)
        work.problems[t].rr += 2 * variance
    return True
