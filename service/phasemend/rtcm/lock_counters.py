"""What a receiver's lock times say about each phase, given how its counters really run.

RTCM's rule takes lock times at face value. Some encoders count in the wrong unit or not at all, and by
that rule lose lock at every epoch. So each system's satellites vote on whether the counters keep time.
"""

from phasemend.gnss.interval import note_step
from phasemend.jit import kernel
from phasemend.rtcm import lock
from phasemend.rtcm.ledger import Arc, CounterPace, Ledger

HELD, UNPROVEN, LOST = range(3)

SLOW_FACTOR = 4  # a counter is slow if it rises by less than the time over this ...
MIN_WAIT_MS = 1000  # ... for at least so long, since some count whole seconds ...
MAX_SLOW_MS = 60_000  # ... and is below this. Higher up it has a ceiling, and is right as far as it goes
MIN_VOTERS = 3
SLOW_MEMORY = 100  # epochs without a slow counter before a system's are believed again
ZERO_EPOCHS = 30  # epochs with no lock time above zero before that is reported
MAX_INTERVAL_MS = 60_000  # a longer step is a gap, however often it comes

SLOW_NOTICE, ZERO_NOTICE = 1, 2
NOTICES = {
    SLOW_NOTICE: "The receiver's lock times rise far more slowly than time, as when an encoder counts in the"
    " wrong unit. Only a fall is taken for a loss of lock, and true lock times are sent in their place.",
    ZERO_NOTICE: "The receiver's lock times stay at zero, which means a loss of lock at every epoch,"
    " so nothing can be checked or repaired. Check the encoder that writes the stream.",
}


@kernel
def advance(pace: CounterPace, time_ms: int) -> None:
    """Note that the system is in this epoch."""
    if time_ms > pace.last_ms > 0:
        note_step(pace.steps, time_ms - pace.last_ms)
        pace.interval_ms = min(pace.steps.usual_ms, MAX_INTERVAL_MS)
    pace.last_ms = time_ms


@kernel
def vote(pace: CounterPace, arc: Arc, lock_ms: int, time_ms: int) -> None:
    """Count one satellite's voice, before `arc` takes in its new lock time."""
    elapsed_ms = time_ms - arc.seen_ms
    if elapsed_ms <= pace.interval_ms and 0 < arc.lock_ms < MAX_SLOW_MS:
        risen_ms, waited_ms = lock_ms + arc.lock_step_ms - arc.lock_ms, arc.stalled_ms + elapsed_ms
        waited = lock_ms > arc.lock_ms or (lock_ms == arc.lock_ms and waited_ms >= MIN_WAIT_MS)
        pace.slow_votes += waited and SLOW_FACTOR * risen_ms <= waited_ms
    pace.voters += elapsed_ms <= pace.interval_ms


@kernel
def _carried(votes: int, voters: int) -> bool:
    return votes >= MIN_VOTERS and 3 * votes >= 2 * voters


@kernel
def count_votes(ledger: Ledger) -> None:
    """Decide which systems are slow. One with few satellites follows the station."""
    votes = voters = 0
    for pace in ledger.paces:
        votes, voters = votes + pace.slow_votes, voters + pace.voters
    for pace in ledger.paces:
        if pace.slow_votes and (
            pace.slow or _carried(pace.slow_votes, pace.voters) or _carried(votes, voters)
        ):
            pace.slow = SLOW_MEMORY
            ledger.notices |= SLOW_NOTICE
        elif pace.voters:
            pace.slow = max(pace.slow - 1, 0)
        if pace.voters:
            pace.zeros = 0 if pace.running or pace.voters < MIN_VOTERS else min(pace.zeros + 1, ZERO_EPOCHS)
            ledger.notices |= ZERO_NOTICE * (pace.zeros == ZERO_EPOCHS)
        pace.voters, pace.slow_votes, pace.running = 0, 0, False


@kernel
def verdict(pace: CounterPace, arc: Arc, lock_ms: int, elapsed_ms: int) -> int:
    """Whether the receiver held this signal since its last phase. `arc.lock_step_ms` is the new step."""
    if lock_ms < arc.lock_ms or lock_ms == 0:
        return LOST
    if lock_ms >= elapsed_ms:  # the lock is older than the gap, however long that is
        return HELD
    if elapsed_ms > pace.interval_ms:
        return UNPROVEN if pace.slow else LOST
    if pace.slow or lock_ms == arc.lock_ms:  # the engine still tests the phase
        return HELD
    # The second epoch of any arc is in doubt by RTCM's rule, because lock times round down.
    by_rule = lock.continuity(arc.lock_ms, arc.lock_step_ms, lock_ms, arc.lock_step_ms, elapsed_ms)
    return HELD if arc.lost and by_rule == lock.POSSIBLY_LOST else LOST
