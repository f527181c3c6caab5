"""Keep each prediction unbroken when its orbit is refitted, changes, arrives or is lost."""

from phasemend.engine import orbit
from phasemend.engine.default import noise
from phasemend.engine.default.prediction import FIRST_SIGMAS, decouple
from phasemend.engine.state import ACCELERATION, RANGE, RANGE_STATES, RATE
from phasemend.gnss.jit import Array, Record, kernel

NEW_ORBIT_RATE_M_S = 0.002  # σ added to the rate when the higher derivatives are handed to an orbit
LOST_ORBIT_SHARE = 0.01  # of `FIRST_SIGMAS`, for derivatives that are taken back from one


@kernel
def _hand_over(receiver: Record, track: Record, p: Record) -> None:
    """Move the difference between the old polynomial and the new into the filter."""
    old, elapsed_s = track.orbit, receiver.now_s - track.orbit.fitted_s
    track.x[RANGE] += orbit.range_m(old, receiver.now_s)
    kept = old.subtracted and p.orbit_usable
    for n in range(RATE, RATE + 1 if kept else RANGE_STATES):
        new = orbit.derivative(p.range_m, n, 0.0) if p.orbit_usable else 0.0
        track.x[n] += orbit.derivative(old.range_m, n, elapsed_s) - new
        if old.subtracted and not kept and n > ACCELERATION:
            track.covariance[n, n] += (LOST_ORBIT_SHARE * FIRST_SIGMAS[n]) ** 2
    if kept and receiver.position_changed:
        track.covariance[ACCELERATION, ACCELERATION] += noise.orbit_acceleration_variance(track)


@kernel
def _pin(receiver: Record, tracks: Array, work: Record) -> None:
    """A polynomial common to all ranges cannot be told from the clock, so give it to the clock.

    The datum is the mean over the satellites with the best claim to zero: those that had an orbit
    already (2 in `work.values`), or else those that just got one (1), or else all.
    """
    top = 0.0
    for t in range(receiver.used):
        top = max(top, work.values[t])
    for n in range(RATE, ACCELERATION + 1 if top == 2 else RANGE_STATES):
        total = weights = 0.0
        for t in range(receiver.used):
            if work.values[t] == top and tracks[t].age > 0:
                weight = 1 / tracks[t].covariance[n, n]
                total, weights = total + weight * tracks[t].x[n], weights + weight
        common = total / weights if 0 < weights < 1e300 else 0.0
        for t in range(receiver.used):
            tracks[t].x[n] -= common
        if n == RATE:
            receiver.clock_rate_m_s += common


@kernel
def adopt_orbits(receiver: Record, tracks: Array, work: Record) -> None:
    """Take over what `orbit.fit_all` left in the problems."""
    for t in range(receiver.used):
        track, p = tracks[t], work.problems[t]
        had_orbit = track.orbit.subtracted
        if p.has_code:
            _hand_over(receiver, track, p)
            orbit.adopt(track.orbit, p, receiver.now_s)
        work.values[t] = track.orbit.subtracted * (1 + had_orbit)
    receiver.position_changed = False
    _pin(receiver, tracks, work)
    for t in range(receiver.used):
        if work.values[t] == 1:
            for n in range(ACCELERATION, RANGE_STATES):
                tracks[t].x[n] = 0.0
                decouple(tracks[t].covariance, n, 0.0)
            tracks[t].covariance[ACCELERATION, ACCELERATION] = noise.orbit_acceleration_variance(tracks[t])
            tracks[t].covariance[RATE, RATE] += NEW_ORBIT_RATE_M_S**2
