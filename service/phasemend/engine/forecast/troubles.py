"""Note what keeps defeating the engine, so that it can be said once instead of at every epoch."""

from phasemend.engine import state
from phasemend.engine.forecast.detection import ADRIFT_EPOCHS
from phasemend.gnss.jit import Array, Record, kernel

NOTICE_S = 86_400.0  # a trouble is named for this long after it was last seen
SLIPPING_SIGNAL_RATE, SLIPPING_STATION_RATE = 0.3, 0.03  # silent steps per epoch, and per satellite-epoch
LASTING_MOTION_M, LASTING_EPOCHS, MIN_SATELLITES = (
    0.1,
    30,
    8,
)  # fewer satellites scatter for other reasons too


@kernel
def _note(receiver: Record, kind: int, satellite: int, signal: int) -> None:
    trouble = receiver.troubles[kind]
    if trouble.until_s <= receiver.now_s:
        trouble.satellite, trouble.signal = satellite, signal
    trouble.until_s = receiver.now_s + NOTICE_S


@kernel
def look(receiver: Record, tracks: Array, work: Record) -> None:
    """Call this when an epoch is decided."""
    for t in range(receiver.used):
        track, p = tracks[t], work.problems[t]
        for k in range(track.count if p.flagged | p.passed else 0):
            signal = track.signals[k]
            if track.adrift > 2 * ADRIFT_EPOCHS:
                _note(receiver, state.ADRIFT, track.satellite, signal.signal)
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
