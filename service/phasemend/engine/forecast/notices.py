"""Note what keeps defeating the engine, so that it can be said once instead of at every epoch."""

from phasemend.engine import state
from phasemend.engine.forecast import code_clock
from phasemend.engine.forecast.constants import (
    ANNOUNCED_M,
    FLAGGED_RATE,
    MEMORY,
    MIN_SATELLITES,
    MISFIT_W2,
    NOTICE_S,
    SHORT_MEMORY,
    SLIPPING_RATE,
)
from phasemend.engine.problem import Work
from phasemend.engine.state import FRACTION, WHOLE, Receiver, Track
from phasemend.jit import kernel
from phasemend.jit.records import Vector


@kernel
def _note(receiver: Receiver, kind: int, satellite: int, signal: int) -> None:
    notice = receiver.notices[kind]
    if notice.until_s <= receiver.now_s:
        notice.satellite, notice.signal = satellite, signal
    notice.until_s = receiver.now_s + NOTICE_S


@kernel
def look(receiver: Receiver, tracks: Vector[Track], work: Work) -> None:
    """Call this when an epoch is decided."""
    for t in range(receiver.used):
        track, p = tracks[t], work.problems[t]
        for k in range(track.count if p.flagged | p.unchecked else 0):
            signal = track.signals[k]
            if abs(track.diverging) == 2 * SHORT_MEMORY:
                _note(receiver, state.DIVERGENCE, track.satellite, signal.signal)
            elif signal.slip_rate > SLIPPING_RATE:
                _note(receiver, state.SLIPPING_SIGNAL, track.satellite, signal.signal)
    if receiver.slip_rates[WHOLE] + receiver.slip_rates[FRACTION] > FLAGGED_RATE:
        _note(receiver, state.SLIPPING_STATION, 0, 0)
    if code_clock.drift_w2(receiver) > MISFIT_W2:
        _note(receiver, state.CODE_DRIFT, 0, 0)
    if receiver.check.suspended[0] or receiver.check.suspended[1]:
        _note(receiver, state.SUSPENDED, 0, 0)
    lasting = receiver.motion.unfollowed > MEMORY
    if receiver.motion.variance > ANNOUNCED_M**2 and lasting and receiver.used > 2 * MIN_SATELLITES:
        _note(receiver, state.UNFOLLOWED_MOTION, 0, 0)
