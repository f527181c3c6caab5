"""What the engine remembers between epochs. Times are seconds on the station's own running count."""

import numpy as np

from phasemend.gnss.signals import SATELLITES, SYSTEMS
from phasemend.settings import MAX_DEGREE, MAX_GF_WINDOW

MAX_SIGNALS = 8  # per satellite; more pass unchecked
MAX_TRACKS = 128  # satellites in view or in a gap; more pass unchecked

# A trend is a polynomial: its level and its derivatives. The ionosphere's is the delay at 1575.42 MHz.
LEVEL, RATE, ACCELERATION = 0, 1, 2
RANGE_STATES, IONOSPHERE_STATES = 5, 2

# The lags at which the errors of forecasts are measured. The first stands for the satellite's usual step.
LAGS_S = (0.0, 5.0, 20.0, 80.0, 300.0)
LAGS = len(LAGS_S)

# The station's check on itself: the classes of gap, by their shortest, and the factors on a relock's
# variances among which it chooses.
GAPS_S = (0.0, 12.0, 25.0, 50.0, 100.0, 200.0)
CAUTIONS = (1.0, 1.5, 2.2, 3.3, 5.0, 7.5, 11.0, 20.0, 64.0, 1024.0)

# A running mean and variance.
RUNNING = np.dtype([("mean", "f8"), ("variance", "f8"), ("count", "i8")])

# A measured variance in m², the number of samples that it is worth, and the mean of its last few w².
ERROR = np.dtype([("variance", "f4"), ("weight", "f4"), ("power", "f4")])

SIGNAL = np.dtype(
    [
        ("wavelength_m", "f8"),
        ("mu", "f8"),  # ionospheric delay relative to 1575.42 MHz
        ("cycles", "i8"),  # the correction
        ("seen_s", "f8"),  # the last phase
        # At the track's `updated_s`. In `default`, one that was away then is carried by the others,
        # and the code is a running mean.
        ("phase_m", "f8"),
        ("code_m", "f8"),
        ("code_seen_s", "f8"),
        ("phase_less_code", RUNNING),
        ("carried_variance", "f4"),  # m², of carrying `phase_m`; infinite if there is none
        ("multipath", ERROR, LAGS),  # the change of this phase alone, noise included
        ("code_error", ERROR),  # about its running mean
        ("cn0_dbhz", "f4"),  # the usual
        ("last_cn0_dbhz", "f4"),
        ("fade", "f4"),  # factor on the variance at the last phase; 0 before the first
        ("slip_rate", "f4"),  # recent silent steps, per epoch
        ("age", "i4"),  # checked epochs of this arc
        ("samples", "i4"),  # epochs that its noise was learned from
        ("code_age", "i4"),  # epochs in `code_m`
        ("lock_ms", "i4"),
        ("signal", "i2"),
        ("code_outliers", "i2"),  # in a row
        ("half_cycle", "?"),
        ("untuned", "?"),  # GLONASS on an unknown channel, taken to be channel 0
    ],
    align=True,
)

DIFFERENCE = np.dtype([("last_m", "f8"), ("last_s", "f8"), ("change", RUNNING)])

COMBINATIONS = np.dtype(
    [
        ("mw", RUNNING),
        ("mw_s", "f8"),
        ("gf_m", "f8", MAX_GF_WINDOW),  # a ring
        ("gf_s", "f8", MAX_GF_WINDOW),
        ("gf_count", "i8"),
        ("sf_moments", "f8", 2 * MAX_DEGREE + 1),
        ("sf_sums", "f8", MAX_DEGREE + 1),
        ("sf_origin_m", "f8"),
        ("sf_expected_m", "f8"),
        ("sf_s", "f8"),
        ("sf_error", RUNNING),
        ("differences", DIFFERENCE, 4),  # MW, EMW, and GF with the second and third band
        ("usable", "i2"),  # the signals among which `chosen` was chosen, one bit each
        ("chosen", "i1", 5),  # first, second and third band, then the two closest; −1 for none
    ],
    align=True,
)

ORBIT = np.dtype(
    [
        ("range_m", "f8", RANGE_STATES),  # polynomial in the time since `fitted_s`; zeros unless `subtracted`
        ("fitted_s", "f8"),
        ("elevation_deg", "f4", 2),  # at `fitted_s`, and per second; NaN if unknown
        ("azimuth_deg", "f4", 2),
        ("direction", "f4", (2, 3)),  # the same as a unit vector: east, north, up
        ("directed", "?"),  # the direction is known, which takes less than the range
        ("usable", "?"),  # healthy, and the codes agree with it
        ("subtracted", "?"),
        ("tried", "?"),
    ],
    align=True,
)

# A forecast that was made at `started_s` and is waiting to be compared with what came.
PROBE = np.dtype(
    [
        ("started_s", "f8"),
        ("errors_m", "f8", MAX_SIGNALS),  # the sums of the errors of the single steps since
        ("range", "f8", RANGE_STATES),  # the trends as they were then, less those of now
        ("ionosphere", "f8", IONOSPHERE_STATES),
        ("range_variance", "f4"),  # what the trends' own uncertainty gives at the probe's lag
        ("ionosphere_variance", "f4"),
        ("datum_variance", "f4"),  # what motion has added since
        ("phases", "i4"),  # unbroken since
    ],
    align=True,
)

BEARING = np.dtype([("direction", "f8", 3), ("covariance", "f8", (3, 3)), ("at_s", "f8"), ("samples", "i8")])

TRACK = np.dtype(
    [
        ("seen_s", "f8"),  # the last row of any kind
        ("step_s", "f8"),  # between its last two rows
        ("interval_s", "f8"),  # its usual step: systems can be sent at different rates
        ("missed_s", "f8"),  # for how long the station has sent epochs without it
        ("updated_s", "f8"),  # the last phase that was checked
        ("origin_m", "f8"),  # the orbit's range and the receiver's clock at that time
        ("lost_m", "f8"),  # σ of what motion, or a break in the clock, has added to the range since
        ("age", "i4"),  # epochs since the trends started
        ("samples", "i4"),
        ("adrift", "i2"),  # recent epochs in which every phase ran away from its code
        ("misses", "i2"),  # epochs in a row at which every phase left its forecast
        ("satellite", "i2"),
        ("count", "i2"),
        ("range", "f8", RANGE_STATES),  # the trends, at the start of the first probe
        ("range_covariance", "f8", (RANGE_STATES, RANGE_STATES)),
        ("ionosphere", "f8", IONOSPHERE_STATES),
        ("ionosphere_covariance", "f8", (IONOSPHERE_STATES, IONOSPHERE_STATES)),
        ("ionosphere_seen_s", "f8"),  # the last update from two bands
        ("lone_mu", "f8"),  # of the only band, whose ionosphere is part of the range's trend; else 0
        ("step_drift", "f8"),  # the mean w of the range's last few single steps
        ("drifts", "f8", 2),  # the mean w of the last few updates: range, and ionosphere
        ("range_error", ERROR, LAGS),
        ("ionosphere_error", ERROR, LAGS),
        ("orbit", ORBIT),
        ("bearing", BEARING),  # stands in for the orbit's direction
        ("probes", PROBE, LAGS - 1),
        ("signals", SIGNAL, MAX_SIGNALS),
        ("combinations", COMBINATIONS),
    ],
    align=True,
)

MOTION = np.dtype(
    [
        ("offset_m", "f8", 3),  # east, north and up from where the orbits were fitted
        ("step_m", "f8", 3),  # in the last epoch that it was estimated
        ("displacement_m", "f8", 3),  # since it began to move
        ("variance", "f8"),  # m² per epoch, for a range in which the motion is not modelled
        ("moved_s", "f8"),  # the last step that stood out from the noise
        ("unfollowed", "i8"),  # epochs in a row in which it could not be estimated
        ("relearn", "?"),  # what has been learned of the ranges is spoilt by it
        ("estimated", "?"),
        ("announced", "?"),
    ],
    align=True,
)

CHECK = np.dtype(
    [
        ("likelihood", "f8", (2, len(GAPS_S), len(CAUTIONS))),  # logarithms: strong or weak, and by gap
        ("caution", "f8", (2, len(GAPS_S))),  # the factor that follows; 0 stands for 1
        ("samples", "i8", (2, len(GAPS_S))),
        ("suspended", "i8", 2),  # in how many classes, from the longest down, nothing is repaired
        ("relocks", "i8"),
        ("failure_share", "f8"),  # of the recent ones, if the nearest integers had been taken
    ],
    align=True,
)

# Kinds of trouble, each with the first signal that had it.
SLIPPING_SIGNAL, ADRIFT, SLIPPING_STATION, CODE_DRIFT, SUSPENDED, UNFOLLOWED_MOTION, TROUBLES = range(7)
TROUBLE = np.dtype([("until_s", "f8"), ("satellite", "i2"), ("signal", "i2")], align=True)

RECEIVER = np.dtype(
    [
        ("now_s", "f8"),
        ("step_s", "f8"),  # since the epoch before
        ("interval_s", "f8"),  # the usual step
        ("clock_m", "f8"),  # in the phases, together with whatever all ranges have in common
        ("clock_rate_m_s", "f8"),
        ("code_clock_m", "f8"),  # the codes' clock less the phases'
        ("code_drift_m_s", "f8"),
        ("code_clock_error", ERROR),  # of its change in one epoch
        ("code_jumps_m", "f8"),  # the part of it that came as millisecond jumps
        ("free_say", "f8"),  # factor on the weight in the clock of a satellite without an orbit; 0 for 1
        ("position_m", "f8", 3),  # where the orbits are fitted; NaN if unknown
        ("fitted_s", "f8"),  # the last look at the orbits
        ("position_changed", "?"),
        ("position_doubted", "?"),  # there are orbits, and the codes do not put the antenna there
        ("used", "i2"),
        ("weighted_by_cn0", "i8"),  # satellite-epochs
        ("unseen", "i8"),  # phases in which a slip of one cycle would not have shown
        ("tested", "i8"),  # satellite-epochs
        ("slip_rates", "f8", 2),  # recent silent steps per satellite and epoch: whole cycles, and others
        ("rate_variances", "f8", 2),  # among the satellites: the range beside an orbit, and the ionosphere
        ("usual_errors", "f4", (len(SYSTEMS), 3, LAGS)),  # range, ionosphere and multipath; 0 if unknown
        ("common_errors", ERROR, (len(SYSTEMS), 3, LAGS)),  # factors on them, from all satellites together
        ("motion", MOTION),
        ("check", CHECK),
        ("troubles", TROUBLE, TROUBLES),
        ("company", "i2", len(SYSTEMS)),  # the systems of the last epoch that had this one, a bit each
        ("track_of", "u1", SATELLITES),  # index + 1
        ("signals_seen", "i8", SATELLITES),  # of tracks that were dropped, bit = signal mod 63
        ("signals_broken", "i8", SATELLITES),  # those of them that cannot run on, having lost a correction
        ("dropped_s", "f8", SATELLITES),
    ],
    align=True,
)
