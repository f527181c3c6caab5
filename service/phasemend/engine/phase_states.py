"""The states of a phase within one epoch, and every transition between them.

A phase that is present is in one state at a time. Each state but the first is a bit mask of `Problem`.

    State       Meaning                                         Outcome if it ends the epoch there
    ---------   ---------------------------------------------   ----------------------------------------
    starting    nothing before it is worth joining              STARTED: the receiver's word is passed on
    held        lock was held, and no test objects              CONTINUOUS
    unchecked   lock was held, and there is nothing to test     CONTINUOUS, and counted as unchecked
    floating    its slip is an unknown, to be fixed             none: it must end as fixed or flagged
    fixed       its slip is a known integer, perhaps zero       REPAIRED, or CONTINUOUS if nothing changed
    flagged     its slip cannot be known                        FLAGGED: the lock time restarts

    From                        To          By                  When
    -------------------------   ---------   -----------------   ------------------------------------------
    starting                    held        `hold`              its arc runs on, and lock was held
    starting, held              floating    `release`           lock was lost, or nothing vouches for a gap
    starting, held              unchecked   `leave_unchecked`   no forecast reaches it, or it left its code
    held                        floating    `suspect`           a test fired; `suspected` remembers these
    floating, if suspected      held        `acquit`            the evidence says that nothing slipped
    floating                    fixed       `fix`               the integer is likely enough
    any but fixed               flagged     `flag`              it is not, or the receiver's clock is lost

No other file changes these masks, and `tests/engine/test_phase_states.py` holds the code to this table.
"""

from phasemend.engine.problem import Problem
from phasemend.jit import kernel


@kernel
def clear(p: Problem) -> None:
    """Begin an epoch: every phase is starting."""
    p.held = p.unchecked = p.floating = p.suspected = p.fixed = p.flagged = 0


@kernel
def hold(p: Problem, phases: int) -> None:
    """Take these phases to be continuous."""
    p.held |= phases


@kernel
def release(p: Problem, phases: int) -> None:
    """Make the slips of these phases unknowns."""
    p.held &= ~phases
    p.floating |= phases


@kernel
def leave_unchecked(p: Problem, phases: int) -> None:
    """Pass the receiver's word on."""
    p.held &= ~phases
    p.unchecked |= phases


@kernel
def suspect(p: Problem) -> None:
    """Release all held phases, and remember that they may have held after all."""
    p.suspected = p.held
    release(p, p.held)


@kernel
def acquit(p: Problem) -> None:
    """Undo `suspect`."""
    p.held |= p.suspected
    p.floating &= ~p.suspected
    p.suspected = 0


@kernel
def fix(p: Problem, k: int, cycles: float) -> None:
    """Take this whole number of cycles out of phase k."""
    p.cycles[k] = int(cycles)
    p.phase[k] -= cycles * p.wavelength_m[k]
    p.phase_m[k] -= cycles * p.wavelength_m[k]
    p.floating &= ~(1 << k)
    p.fixed |= 1 << k


@kernel
def flag(p: Problem, phases: int, reason: int) -> None:
    """Give up on these phases."""
    if phases:
        p.flagged, p.reason = p.flagged | phases, reason
        p.held &= ~phases
        p.floating &= ~phases
        p.unchecked &= ~phases
