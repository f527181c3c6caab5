"""One satellite's test at one epoch, and the scratch space in which an epoch is worked.

Both profiles reduce a satellite to the same linear model, in which ρ and I are the errors of the
predicted range and ionosphere, with a known 2 × 2 covariance:

    phase[k] = ρ − μ[k]·I + wavelength[k]·z[k]        code[k] = ρ + μ[k]·I

Sets of signals are bit masks over the satellite's signal slots.
"""

from typing import Annotated, TypeAlias

from phasemend.engine.ils import Search
from phasemend.engine.state import MAX_SIGNALS, MAX_TRACKS, RANGE_STATES
from phasemend.gnss.events import DETECTORS, REASONS
from phasemend.jit import kernel
from phasemend.jit.records import Int32, Matrix, Struct, Vector, dtype_of
from phasemend.settings import MAX_DEGREE

BY_LOCK, BY_LOM, BY_MW, BY_GF, BY_SF_POLYNOMIAL, BY_SF_MEAN, BY_DELTA_MW, BY_DELTA_EMW, BY_DELTA_GF = (
    1 << i for i in range(len(DETECTORS))
)
BY_COMBINATION = (1 << len(DETECTORS)) - 1 - BY_LOCK - BY_LOM
VALIDATED, AMBIGUOUS, MISFIT, YOUNG, HALF_CYCLE, GAP, RANGE_STEP, BAD_CODES, COMMON_JUMP = range(9)
SELF_CHECK = REASONS.index("self_check")

UNKNOWN_RANGE_M2 = 1e4  # a variance that leaves the range to the codes

SLIP, OUTLIER = 0, 1  # the kinds of `SignalReport`
STARTED_MOVING, STOPPED_MOVING = 1, 2
UNKNOWNS = 4  # of the antenna's motion: east, north, up, and the clock

PerSignal: TypeAlias = Annotated[Vector[float], MAX_SIGNALS]
PerTrack: TypeAlias = Annotated[Vector[float], MAX_TRACKS]


class Problem(Struct):
    """One satellite at one epoch."""

    count: int  # of signal slots
    # What is known of the signals.
    phases: int  # present
    codes: int  # present, with a bias to compare against, and not an outlier
    outliers: int
    lost_lock: int  # the receiver says so
    repairable: int  # no half-cycle flag, now or before
    short_arc: int  # the arc has only just begun, or its lost lock had lasted no longer than the new one
    # The states of the phases, which only `phase_states.py` changes.
    held: int
    unchecked: int
    floating: int
    suspected: int
    fixed: int
    flagged: int

    rr: float  # covariance of ρ and I
    ri: float
    ii: float
    range_noise: float  # the parts of `rr` and `ii` that were measured
    ionosphere_noise: float
    slip_sigma_cycles: float  # with which a step shows in the sharpest held phase
    degrees: float  # of freedom, for the tails: about as many as the samples behind the variances
    range_change_m: float  # the trends' forecasts
    ionosphere_change_m: float
    test_variance: float  # what the receiver's clock and motion add to `rr`, for detection
    repair_variance: float  # and for repair
    motion_variance: float  # the part of it that stays in the range
    vote_m: float  # the error of the range, for the receiver's clock and motion
    clock_weight: float  # factor on that vote's weight
    vote_variance: float  # infinite without a vote
    mu: PerSignal
    wavelength_m: PerSignal
    phase: PerSignal  # observed less predicted, m
    code: PerSignal
    phase_weight: PerSignal  # 1/m²
    code_weight: PerSignal
    phase_m: PerSignal  # observed, with the arc's correction
    code_m: PerSignal  # observed, less the code's own millisecond jumps
    outlier_m: PerSignal
    fade: PerSignal  # factor on a phase's variance, from its C/N0
    cn0_dbhz: PerSignal
    cycles: Annotated[Vector[int], MAX_SIGNALS]
    row: Annotated[Vector[Int32], MAX_SIGNALS]  # −1 if absent
    detectors: int
    reason: int
    lom: float
    ratio: float
    success_rate: float
    # A new fit of the orbit, until it is adopted.
    range_m: Annotated[Vector[float], RANGE_STATES]
    elevation_deg: Annotated[Vector[float], 2]
    azimuth_deg: Annotated[Vector[float], 2]
    direction: Annotated[Matrix[float], 2, 3]
    misclosure_m: float  # code less broadcast range
    orbit_usable: bool


class SignalReport(Struct):
    """One signal's part in an event."""

    kind: int
    satellite: int
    signal: int
    fixed: int
    cycles: int
    reason: int
    detectors: int
    lom: float
    ratio: float
    success_rate: float
    gap_s: float
    elevation_deg: float
    size_m: float


class Evidence(Struct):
    """Probabilities, in proportion to `total`, of what may have happened to one satellite's phases."""

    cycles: PerSignal  # the best integers
    right: PerSignal  # that a phase slipped by just these
    likeliest: PerSignal  # the integers of the weightiest single hypothesis
    weightiest: float
    total: float
    all_right: float  # that every phase did which is taken to have slipped by whole cycles
    no_slip: float  # that every suspected phase held
    fraction: float  # that some phase stepped by no whole number
    range_step: float
    margin: float  # χ² by which the second-best integers lose
    disputed: int  # the phases on which they differ from the best


class Work(Struct):
    """Scratch space for one epoch."""

    reported: int
    code_jump_ms: int
    phase_jump_ms: int
    motion: int  # what there is to announce, or 0
    displacement_m: Annotated[Vector[float], 3]
    values: PerTrack  # for robust means
    variances: PerTrack
    weights: PerTrack
    sorted: PerTrack
    normal: Annotated[Matrix[float], MAX_DEGREE + 1, MAX_DEGREE + 2]
    moments: Annotated[Vector[float], 2 * MAX_DEGREE + 1]
    sums: Annotated[Vector[float], MAX_DEGREE + 1]
    search: Search
    evidence: Evidence
    solution: Annotated[Matrix[float], UNKNOWNS, UNKNOWNS + 1]  # their covariance, then themselves
    design: Annotated[Matrix[float], MAX_TRACKS, UNKNOWNS]
    polynomial: Annotated[Vector[float], RANGE_STATES]
    problems: Annotated[Vector[Problem], MAX_TRACKS]
    trial: Annotated[Vector[Problem], 2]
    reports: Annotated[Vector[SignalReport], 2 * MAX_TRACKS * MAX_SIGNALS]


WORK = dtype_of(Work)


@kernel
def has(signals: int, k: int) -> bool:
    """Whether a set holds slot k."""
    return signals >> k & 1 == 1


@kernel
def bands(p: Problem, signals: int) -> int:
    """How many frequencies a set holds: 0, 1, or 2 for more."""
    mu = 0.0
    for k in range(p.count):
        if has(signals, k):
            if mu and p.mu[k] != mu:
                return 2
            mu = p.mu[k]
    return int(mu > 0)


@kernel
def shift(p: Problem, range_m: float) -> None:
    """Raise the predicted range."""
    for k in range(p.count):
        p.phase[k] -= range_m
        p.code[k] -= range_m
