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
VALIDATED, AMBIGUOUS, MISFIT, YOUNG, HALF_CYCLE, GAP, RANGE_STEP, BAD_CODES, COMMON_JUMP = range(
    len(REASONS) - 2
)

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
    "shaky",  # jumped a moment ago in a way that nothing explained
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
        ("mu", "f8", MAX_SIGNALS),
        ("wavelength_m", "f8", MAX_SIGNALS),
        ("phase", "f8", MAX_SIGNALS),  # observed less predicted, m
        ("code", "f8", MAX_SIGNALS),
        ("phase_weight", "f8", MAX_SIGNALS),  # 1/m²
        ("code_weight", "f8", MAX_SIGNALS),
        ("phase_m", "f8", MAX_SIGNALS),  # observed, with the arc's correction
        ("code_m", "f8", MAX_SIGNALS),  # observed, less the code's own millisecond jumps
        ("outlier_m", "f8", MAX_SIGNALS),
        ("lasting", "f8", MAX_SIGNALS),  # the share of a phase's variance that will stay in its bias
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
        ("misclosure_m", "f8"),  # code less broadcast range
        ("has_code", "?"),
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

WORK = np.dtype(
    [
        ("reported", "i8"),
        ("code_jump_ms", "i8"),
        ("phase_jump_ms", "i8"),
        ("values", "f8", MAX_TRACKS),  # one per satellite, for robust means
        ("variances", "f8", MAX_TRACKS),
        ("sorted", "f8", MAX_TRACKS),
        ("normal", "f8", (MAX_DEGREE + 1, MAX_DEGREE + 2)),
        ("moments", "f8", 2 * MAX_DEGREE + 1),
        ("sums", "f8", MAX_DEGREE + 1),
        ("search", SEARCH),
        ("problems", PROBLEM, MAX_TRACKS),
        ("trial", PROBLEM, 1),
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
