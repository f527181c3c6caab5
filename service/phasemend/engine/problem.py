"""One satellite's test at one epoch, and the scratch space in which an epoch is worked.

Both profiles reduce a satellite to the same linear model, in which ρ and I are the errors of the
predicted range and ionosphere, with a known 2 × 2 covariance:

    phase[k] = ρ − μ[k]·I + wavelength[k]·z[k]        code[k] = ρ + μ[k]·I

Sets of signals are bit masks over the satellite's signal slots.
"""

import numpy as np

from phasemend.engine.ils import SEARCH
from phasemend.engine.state import MAX_SIGNALS, MAX_TRACKS, RANGE_STATES
from phasemend.gnss.events import DETECTORS, REASONS
from phasemend.gnss.jit import Record, kernel
from phasemend.settings import MAX_DEGREE

BY_LOCK, BY_LOM, BY_MW, BY_GF, BY_SF_POLYNOMIAL, BY_SF_MEAN, BY_DELTA_MW, BY_DELTA_EMW, BY_DELTA_GF = (
    1 << i for i in range(len(DETECTORS))
)
BY_COMBINATION = (1 << len(DETECTORS)) - 1 - BY_LOCK - BY_LOM
VALIDATED, AMBIGUOUS, MISFIT, YOUNG, HALF_CYCLE, GAP, RANGE_STEP, BAD_CODES, COMMON_JUMP = range(9)
SELF_CHECK = REASONS.index("self_check")

UNKNOWN_RANGE_M2 = 1e4  # a variance that leaves the range to the codes

_SETS = (
    "phases",  # present
    "codes",  # present, with a bias to compare against, and not an outlier
    "outliers",
    "held",  # phases taken to be continuous
    "doubted",  # phases that must be proved, or else flagged
    "announced",  # the receiver lost lock
    "mendable",  # no half-cycle flag, now or before
    "brief",  # the arc has only just begun, or its lost lock had lasted no longer than the new one
    "passed",  # the receiver held lock, and there is nothing to test them against
    "suspected",  # were held until the test
    "proved",
    "flagged",
)

PROBLEM = np.dtype(
    [
        ("count", "i8"),
        *[(name, "i8") for name in _SETS],
        ("rr", "f8"),  # covariance of ρ and I
        ("ri", "f8"),
        ("ii", "f8"),
        ("range_noise", "f8"),  # the parts of `rr` and `ii` that were measured
        ("ionosphere_noise", "f8"),
        ("blur", "f8"),  # σ, in cycles, with which a step shows in the sharpest held phase
        ("degrees", "f8"),  # of freedom, for the tails: about as many as the samples behind the variances
        ("range_change_m", "f8"),  # the trends' forecasts
        ("ionosphere_change_m", "f8"),
        ("test_variance", "f8"),  # what the receiver's clock and motion add to `rr`, for detection
        ("repair_variance", "f8"),  # and for repair
        ("motion_variance", "f8"),  # the part of it that stays in the range
        ("vote_m", "f8"),  # the error of the range, for the receiver's clock and motion
        ("say", "f8"),  # factor on its weight
        ("vote_variance", "f8"),  # infinite without a vote
        ("mu", "f8", MAX_SIGNALS),
        ("wavelength_m", "f8", MAX_SIGNALS),
        ("phase", "f8", MAX_SIGNALS),  # observed less predicted, m
        ("code", "f8", MAX_SIGNALS),
        ("phase_weight", "f8", MAX_SIGNALS),  # 1/m²
        ("code_weight", "f8", MAX_SIGNALS),
        ("phase_m", "f8", MAX_SIGNALS),  # observed, with the arc's correction
        ("code_m", "f8", MAX_SIGNALS),  # observed, less the code's own millisecond jumps
        ("outlier_m", "f8", MAX_SIGNALS),
        ("fade", "f8", MAX_SIGNALS),  # factor on a phase's variance, from its C/N0
        ("cn0_dbhz", "f4", MAX_SIGNALS),
        ("cycles", "i8", MAX_SIGNALS),
        ("row", "i4", MAX_SIGNALS),  # −1 if absent
        ("detectors", "i8"),
        ("reason", "i8"),
        ("lom", "f8"),
        ("ratio", "f8"),
        ("success_rate", "f8"),
        # A new fit of the orbit, until it is adopted.
        ("range_m", "f8", RANGE_STATES),
        ("elevation_deg", "f8", 2),
        ("azimuth_deg", "f8", 2),
        ("direction", "f8", (2, 3)),
        ("misclosure_m", "f8"),  # code less broadcast range
        ("orbit_usable", "?"),
    ],
    align=True,
)

SLIP, OUTLIER = 0, 1
REPORT = np.dtype(  # one signal's part in an event
    [
        *[
            (name, "i8")
            for name in ("kind", "satellite", "signal", "proved", "cycles", "reason", "detectors")
        ],
        *[(name, "f8") for name in ("lom", "ratio", "success_rate", "gap_s", "elevation_deg", "size_m")],
    ]
)

# Probabilities, in proportion to `total`, of what may have happened to one satellite's phases.
EVIDENCE = np.dtype(
    [
        ("cycles", "f8", MAX_SIGNALS),  # the best integers
        ("right", "f8", MAX_SIGNALS),  # that a phase slipped by just these
        ("likeliest", "f8", MAX_SIGNALS),  # the integers of the weightiest single hypothesis
        ("weightiest", "f8"),
        ("total", "f8"),
        ("all_right", "f8"),  # that every phase did which is taken to have slipped by whole cycles
        ("no_slip", "f8"),  # that every suspected phase held
        ("fraction", "f8"),  # that some phase stepped by no whole number
        ("range_step", "f8"),
        ("margin", "f8"),  # χ² by which the second-best integers lose
        ("disputed", "i8"),  # the phases on which they differ from the best
    ]
)

STARTED_MOVING, STOPPED_MOVING = 1, 2

WORK = np.dtype(
    [
        ("reported", "i8"),
        ("code_jump_ms", "i8"),
        ("phase_jump_ms", "i8"),
        ("motion", "i8"),  # what there is to announce, or 0
        ("displacement_m", "f8", 3),
        ("values", "f8", MAX_TRACKS),  # one per satellite, for robust means
        ("variances", "f8", MAX_TRACKS),
        ("says", "f8", MAX_TRACKS),
        ("sorted", "f8", MAX_TRACKS),
        ("normal", "f8", (MAX_DEGREE + 1, MAX_DEGREE + 2)),
        ("moments", "f8", 2 * MAX_DEGREE + 1),
        ("sums", "f8", MAX_DEGREE + 1),
        ("search", SEARCH),
        ("evidence", EVIDENCE),
        ("solution", "f8", (4, 5)),  # the motion and the clock: their covariance, and then themselves
        ("design", "f8", (MAX_TRACKS, 4)),
        ("polynomial", "f8", RANGE_STATES),
        ("problems", PROBLEM, MAX_TRACKS),
        ("trial", PROBLEM, 2),
        ("reports", REPORT, 2 * MAX_TRACKS * MAX_SIGNALS),
    ],
    align=True,
)


@kernel
def has(signals: int, k: int) -> bool:
    """Whether a set holds slot k."""
    return signals >> k & 1 == 1


@kernel
def bands(p: Record, signals: int) -> int:
    """How many frequencies a set holds: 0, 1, or 2 for more."""
    mu = 0.0
    for k in range(p.count):
        if has(signals, k):
            if mu and p.mu[k] != mu:
                return 2
            mu = p.mu[k]
    return int(mu > 0)


@kernel
def shift(p: Record, range_m: float) -> None:
    """Raise the predicted range."""
    for k in range(p.count):
        p.phase[k] -= range_m
        p.code[k] -= range_m
