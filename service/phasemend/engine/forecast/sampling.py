"""When its clock jumps, a receiver may also sample that much earlier or later than its tag says.

Each range then moves by its rate × 1 ms, up to a metre. Makes differ, so each way is tried.
"""

import math

from phasemend.engine import orbit
from phasemend.engine.forecast import consensus
from phasemend.engine.forecast.constants import MIN_SATELLITES, TAG_STEP_S
from phasemend.engine.problem import Work, shift
from phasemend.engine.state import RATE, Receiver, Track
from phasemend.jit import kernel
from phasemend.jit.records import Vector


@kernel
def _rate_m_s(receiver: Receiver, track: Track) -> float:
    """The range rate, less a part that all satellites share."""
    elapsed_s = receiver.now_s - track.orbit.fitted_s
    return track.range[RATE] + orbit.derivative(track.orbit.range_m, 1, elapsed_s)


@kernel
def _votes_after(receiver: Receiver, tracks: Vector[Track], late_s: float, work: Work) -> consensus.Consensus:
    for t in range(receiver.used):
        p = work.problems[t]
        consensus.vote(p, p.held, math.inf)
        p.vote_m -= late_s * _rate_m_s(receiver, tracks[t])
    return consensus.of_votes(receiver, work)


@kernel
def follow(receiver: Receiver, tracks: Vector[Track], work: Work) -> None:
    """Move all predictions to the instant that fits best; after a blackout, which cannot tell, widen them."""
    off_grid_s = receiver.step_s - round(receiver.step_s / receiver.interval_s) * receiver.interval_s
    off_grid_s *= TAG_STEP_S[0] < abs(off_grid_s) < TAG_STEP_S[1]
    jump_s = 1e-3 * (work.code_jump_ms or work.phase_jump_ms)
    if jump_s == 0 and off_grid_s == 0:
        return
    best_s, best = 0.0, _votes_after(receiver, tracks, 0.0, work)
    for late_s in (-jump_s, jump_s, -off_grid_s):
        votes = _votes_after(receiver, tracks, late_s, work)
        if votes.deviation_m < best.deviation_m:
            best_s, best = late_s, votes
    for t in range(receiver.used):
        rate_m_s = _rate_m_s(receiver, tracks[t])
        if best.voters >= MIN_SATELLITES:
            tracks[t].origin_m -= best_s * rate_m_s
            shift(work.problems[t], best_s * rate_m_s)
        else:
            sigma_m = (abs(jump_s) + abs(off_grid_s)) * abs(rate_m_s)
            tracks[t].lost_m += sigma_m
            work.problems[t].rr += sigma_m**2
