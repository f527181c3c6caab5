"""What the engine remembers between epochs. Times are seconds on the station's own running count."""

import numpy as np

from phasemend.gnss.signals import SATELLITES
from phasemend.settings import MAX_DEGREE, MAX_GF_WINDOW

MAX_SIGNALS = 8  # per satellite; more pass unchecked
MAX_TRACKS = 128  # satellites in view or in a gap; more pass unchecked

# The filter's state: the range and four derivatives, then the ionospheric delay at 1575.42 MHz and its rate.
RANGE, RATE, ACCELERATION = 0, 1, 2
IONOSPHERE, IONOSPHERE_RATE = 5, 6
RANGE_STATES, STATES = 5, 7

# A running mean and variance.
RUNNING = np.dtype([("mean", "f8"), ("variance", "f8"), ("count", "i8")])

SIGNAL = np.dtype(
    [
        ("wavelength_m", "f8"),
        ("mu", "f8"),  # ionospheric delay relative to 1575.42 MHz
        ("cycles", "i8"),  # the correction
        ("seen_s", "f8"),  # the last phase
        # `default`: phase = range − μ·ionosphere + bias, code = range + μ·ionosphere + bias.
        # `paper` keeps the last phase and code here instead.
        ("phase_bias_m", "f8"),
        ("code_bias_m", "f8"),
        ("bias_variance", "f8"),
        ("phase_variance", "f8"),  # learned, m²
        ("phase_power", "f4"),  # its last few w²
        ("cn0_dbhz", "f4"),  # the usual
        ("code_variance", "f8"),
        ("code_seen_s", "f8"),
        ("phase_less_code", RUNNING),
        ("age", "i4"),  # checked epochs of this arc
        ("samples", "i4"),  # epochs that its noise was learned from
        ("code_age", "i4"),  # epochs in the code bias
        ("code_samples", "i4"),
        ("lock_ms", "i4"),
        ("signal", "i2"),
        ("code_outliers", "i2"),  # in a row
        ("shaky", "i2"),  # epochs for which an unexplained jump still counts against it
        ("half_cycle", "?"),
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
        ("subtracted", "?"),
        ("rejected", "?"),  # the codes contradict it
    ],
    align=True,
)

# Learned noise of the range or of the ionosphere: random walks of it (m²/s) and of its rate (m²/s³),
# and the recent means of its w and w².
WANDER = np.dtype([("level", "f8"), ("rate", "f8"), ("drift", "f8"), ("power", "f8")])

TRACK = np.dtype(
    [
        ("x", "f8", STATES),
        ("covariance", "f8", (STATES, STATES)),
        ("range_noise", WANDER),
        ("ionosphere_noise", WANDER),
        ("unrest", "f8"),  # the phases' last few LOM values, per degree of freedom
        ("seen_s", "f8"),  # the last row of any kind
        ("step_s", "f8"),  # between its last two rows
        ("interval_s", "f8"),  # its usual step: systems can be sent at different rates
        ("updated_s", "f8"),  # the last phase that was checked
        ("age", "i4"),  # updates since the filter started
        ("samples", "i4"),
        ("strikes", "i2"),  # recent epochs that it could not explain
        ("satellite", "i2"),
        ("count", "i2"),
        ("single_band", "?"),
        ("orbit", ORBIT),
        ("signals", SIGNAL, MAX_SIGNALS),
        ("combinations", COMBINATIONS),
    ],
    align=True,
)

RECEIVER = np.dtype(
    [
        ("now_s", "f8"),
        ("step_s", "f8"),  # since the epoch before
        ("interval_s", "f8"),  # the usual step
        ("clock_m", "f8"),  # in the phases, together with whatever all ranges have in common
        ("clock_rate_m_s", "f8"),
        ("code_clock_m", "f8"),  # the codes' clock less the phases'
        ("code_clock_variance", "f8"),  # of its change in one epoch, learned
        ("code_jumps_m", "f8"),  # the part of it that came as millisecond jumps
        ("motion_variance", "f8"),  # m² per epoch; zero while the antenna is at rest
        ("position_m", "f8", 3),  # NaN if unknown
        ("fitted_s", "f8"),  # the last look at the orbits
        ("position_changed", "?"),
        ("used", "i2"),
        ("weighted_by_cn0", "i8"),  # satellite-epochs
        ("unseen", "i8"),  # phases in which a slip of one cycle would not have shown
        ("track_of", "u1", SATELLITES),  # index + 1
        ("signals_seen", "i8", SATELLITES),  # of tracks that were dropped, bit = signal mod 63
        ("dropped_s", "f8", SATELLITES),
    ],
    align=True,
)
