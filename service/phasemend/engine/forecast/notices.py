"""Note what keeps defeating the engine, so that it can be said once instead of at every epoch."""

from phasemend.engine import state
from phasemend.engine.forecast.detection import DIVERGENCE_EPOCHS
from phasemend.engine.problem import Work
from phasemend.engine.state import Receiver, Track
from phasemend.gnss.jit import kernel
from phasemend.gnss.jit.records import Vector

NOTICE_S = 86_400.0  # a trouble is named for this long after it was last seen
SLIPPING_SIGNAL_RATE, SLIPPING_STATION_RATE = 0.3, 0.03  # silent steps per epoch, and per satellite-epoch
LASTING_MOTION_M, LASTING_EPOCHS, MIN_SATELLITES = (
    0.1,
    30,
    8,
)  # fewer satellites scatter for other reasons too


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
            if track.diverging > 2 * DIVERGENCE_EPOCHS:
                _note(receiver, state.DIVERGENCE, track.satellite, signal.signal)
            elif signal.slip_rate > SLIPPING_SIGNAL_RATE:
                _note(receiver, state.SLIPPING_SIGNAL, track.satellite, signal.signal)
    if receiver.slip_rates[0] + receiver.slip_rates[1] > SLIPPING_STATION_RATE:
        _note(receiver, state.SLIPPING_STATION, 0, 0)
    if receiver.code_drift_m_s:
        _note(receiver, state.CODE_DRIFT, 0, 0)
    if receiver.check.suspended[0] or receiver.check.suspended[1]:
        _note(receiver, state.SUSPENDED, 0, 0)
    lasting = receiver.motion.unfollowed > LASTING_EPOCHS
    if receiver.motion.variance > LASTING_MOTION_M**2 and lasting and receiver.used > MIN_SATELLITES:
        _note(receiver, state.UNFOLLOWED_MOTION, 0, 0)
