"""What the engine remembers between epochs. Times are seconds on the station's own running count."""

from typing import Annotated

from phasemend.gnss.signals import SATELLITES, SYSTEMS
from phasemend.jit.records import Float32, Int8, Int16, Int32, Matrix, Struct, UInt8, Vector, dtype_of
from phasemend.settings import MAX_DEGREE, MAX_GF_WINDOW

MAX_SIGNALS = 8  # per satellite; more pass unchecked
MAX_TRACKS = 128  # satellites in view or in a gap; more pass unchecked

# A trend is a polynomial: its level and its derivatives. The ionosphere's is the delay at 1575.42 MHz.
LEVEL, RATE, ACCELERATION = 0, 1, 2
RANGE_STATES, IONOSPHERE_STATES = 5, 2

# The three errors of a forecast whose variances are measured.
RANGE, IONOSPHERE, MULTIPATH = range(3)

# The lags at which the errors of forecasts are measured. The first stands for the satellite's usual step.
LAGS_S = (0.0, 5.0, 20.0, 80.0, 300.0)
LAGS = len(LAGS_S)

# The station's check on itself: the classes of gap, by their shortest, and the factors on a relock's
# variances among which it chooses.
GAPS_S = (0.0, 12.0, 25.0, 50.0, 100.0, 200.0)
VARIANCE_FACTORS = (1.0, 1.5, 2.2, 3.3, 5.0, 7.5, 11.0, 20.0, 64.0, 1024.0)

WHOLE, FRACTION = 0, 1  # the kinds of silent step: by whole cycles, or not

# The kinds of notice: what can keep defeating the engine.
SLIPPING_SIGNAL, DIVERGENCE, SLIPPING_STATION, CODE_DRIFT, SUSPENDED, UNFOLLOWED_MOTION, NOTICES = range(7)


class RunningMean(Struct):
    """A running mean and variance."""

    mean: float
    variance: float
    count: int


class Variance(Struct):
    """The measured variance of an error."""

    variance: Float32  # m²
    weight: Float32  # the number of samples that it is worth
    power: Float32  # the mean of its last few w²


class Signal(Struct):
    """One signal of one satellite."""

    wavelength_m: float
    mu: float  # ionospheric delay relative to 1575.42 MHz
    cycles: int  # the correction
    seen_s: float  # the last phase
    # At the track's `updated_s`. In `default`, a phase that was away then is carried by the others,
    # and the code is a running mean.
    phase_m: float
    code_m: float
    code_seen_s: float
    phase_less_code: RunningMean
    carried_variance: Float32  # m², of carrying `phase_m`; infinite if there is none
    multipath: Annotated[Vector[Variance], LAGS]  # the change of this phase alone, noise included
    code_error: Variance  # about its running mean
    cn0_dbhz: Float32  # the usual
    last_cn0_dbhz: Float32
    fade: Float32  # factor on the variance at the last phase; 0 before the first
    slip_rate: Float32  # recent silent steps, per epoch
    age: Int32  # checked epochs of this arc
    samples: Int32  # epochs that its noise was learned from
    code_age: Int32  # epochs in `code_m`
    lock_ms: Int32
    signal: Int16
    code_outliers: Int16  # in a row
    half_cycle: bool
    untuned: bool  # GLONASS on an unknown channel, taken to be channel 0


class Difference(Struct):
    """The change of a combination from one epoch to the next."""

    last_m: float
    last_s: float
    change: RunningMean


class Combinations(Struct):
    """What the linear-combination detectors remember of one satellite."""

    mw: RunningMean
    mw_s: float
    gf_m: Annotated[Vector[float], MAX_GF_WINDOW]  # a ring
    gf_s: Annotated[Vector[float], MAX_GF_WINDOW]
    gf_count: int
    sf_moments: Annotated[Vector[float], 2 * MAX_DEGREE + 1]
    sf_sums: Annotated[Vector[float], MAX_DEGREE + 1]
    sf_origin_m: float
    sf_expected_m: float
    sf_s: float
    sf_error: RunningMean
    differences: Annotated[Vector[Difference], 4]  # MW, EMW, and GF with the second and third band
    usable: Int16  # the signals among which `chosen` was chosen, one bit each
    chosen: Annotated[Vector[Int8], 5]  # first, second and third band, then the two closest; −1 for none


class OrbitFit(Struct):
    """The broadcast range and direction, as polynomials in the time since `fitted_s`."""

    range_m: Annotated[Vector[float], RANGE_STATES]  # zeros unless `subtracted`
    fitted_s: float
    elevation_deg: Annotated[Vector[Float32], 2]  # at `fitted_s`, and per second; NaN if unknown
    azimuth_deg: Annotated[Vector[Float32], 2]
    direction: Annotated[Matrix[Float32], 2, 3]  # the same as a unit vector: east, north, up
    directed: bool  # the direction is known, which takes less than the range
    usable: bool  # healthy, and the codes agree with it
    subtracted: bool
    tried: bool


class Probe(Struct):
    """A forecast that was made at `started_s` and is waiting to be compared with what came."""

    started_s: float
    errors_m: Annotated[Vector[float], MAX_SIGNALS]  # the sums of the errors of the single steps since
    range: Annotated[Vector[float], RANGE_STATES]  # the trends as they were then, less those of now
    ionosphere: Annotated[Vector[float], IONOSPHERE_STATES]
    range_variance: Float32  # what the trends' own uncertainty gives at the probe's lag
    ionosphere_variance: Float32
    datum_variance: Float32  # what motion has added since
    phases: Int32  # unbroken since


class LineOfSight(Struct):
    """The estimated unit vector to a satellite that has no orbit."""

    direction: Annotated[Vector[float], 3]
    covariance: Annotated[Matrix[float], 3, 3]
    at_s: float
    samples: int


class Track(Struct):
    """One satellite."""

    seen_s: float  # the last row of any kind
    step_s: float  # between its last two rows
    interval_s: float  # its usual step: systems can be sent at different rates
    missed_s: float  # for how long the station has sent epochs without it
    updated_s: float  # the last phase that was checked
    origin_m: float  # the orbit's range and the receiver's clock at that time
    lost_m: float  # σ of what motion, or a break in the clock, has added to the range since
    age: Int32  # epochs since the trends started
    samples: Int32
    diverging: Int16  # recent epochs in which every phase ran away from its code
    misses: Int16  # epochs in a row at which every phase left its forecast
    satellite: Int16
    count: Int16
    repeats: Int16  # steps in a row that equalled the one before
    skipped: bool  # its system has been sent without it since `seen_s`
    range: Annotated[Vector[float], RANGE_STATES]  # the trends, at the start of the first probe
    range_covariance: Annotated[Matrix[float], RANGE_STATES, RANGE_STATES]
    ionosphere: Annotated[Vector[float], IONOSPHERE_STATES]
    ionosphere_covariance: Annotated[Matrix[float], IONOSPHERE_STATES, IONOSPHERE_STATES]
    past_rate_m_s: float  # the mean of the ionosphere's rate over the last minutes
    ionosphere_seen_s: float  # the last update from two bands
    single_band_mu: float  # of the only band, whose ionosphere is part of the range's trend; else 0
    step_drift: float  # the mean w of the range's last few single steps
    drifts: Annotated[Vector[float], 2]  # the mean w of the last few updates: range, and ionosphere
    range_error: Annotated[Vector[Variance], LAGS]
    ionosphere_error: Annotated[Vector[Variance], LAGS]
    orbit: OrbitFit
    line_of_sight: LineOfSight
    probes: Annotated[Vector[Probe], LAGS - 1]
    signals: Annotated[Vector[Signal], MAX_SIGNALS]
    combinations: Combinations


class AntennaMotion(Struct):
    """The antenna's displacement, as east, north and up."""

    offset_m: Annotated[Vector[float], 3]  # from where the orbits were fitted
    step_m: Annotated[Vector[float], 3]  # in the last epoch that it was estimated
    displacement_m: Annotated[Vector[float], 3]  # since it began to move
    variance: float  # m² per epoch, for a range in which the motion is not modelled
    moved_s: float  # the last step that stood out from the noise
    unfollowed: int  # epochs in a row in which it could not be estimated
    relearn: bool  # what has been learned of the ranges is spoilt by it
    estimated: bool
    announced: bool


class RelockCheck(Struct):
    """How the station's relocks fit whole cycles, for strong and for weak signals and by class of gap."""

    likelihood: Annotated[Matrix[Vector[float]], 2, len(GAPS_S), len(VARIANCE_FACTORS)]  # logarithms
    variance_factor: Annotated[Matrix[float], 2, len(GAPS_S)]  # the one that follows; 0 stands for 1
    samples: Annotated[Matrix[int], 2, len(GAPS_S)]
    suspended: Annotated[Vector[int], 2]  # in how many classes, from the longest down, nothing is repaired
    relocks: int
    failure_share: float  # of the recent ones, if the nearest integers had been taken


class Notice(Struct):
    """One kind of notice, with the first signal that gave cause for it."""

    until_s: float
    satellite: Int16
    signal: Int16


class Receiver(Struct):
    """What a station's satellites have in common."""

    now_s: float
    step_s: float  # since the epoch before
    interval_s: float  # the usual step
    clock_m: float  # in the phases, together with whatever all ranges have in common
    clock_rate_m_s: float
    code_clock_m: float  # the codes' clock less the phases'
    code_drift_m_s: float
    code_clock_error: Variance  # of its change in one epoch
    code_jumps_m: float  # the part of it that came as millisecond jumps
    orbitless_weight: float  # factor on the weight in the clock of a satellite without an orbit; 0 for 1
    position_m: Annotated[Vector[float], 3]  # where the orbits are fitted; NaN if unknown
    fitted_s: float  # the last look at the orbits
    position_changed: bool
    position_doubted: bool  # there are orbits, and the codes do not put the antenna there
    used: Int16
    weighted_by_cn0: int  # satellite-epochs
    unseen: int  # phases in which a slip of one cycle would not have shown
    tested: int  # satellite-epochs
    slip_rates: Annotated[Vector[float], 2]  # silent steps per satellite and epoch: `WHOLE` and `FRACTION`
    rate_variances: Annotated[Vector[float], 2]  # among the satellites: range beside an orbit, and ionosphere
    # By system, by kind (range, ionosphere, multipath) and by lag.
    usual_errors: Annotated[Matrix[Vector[Float32]], len(SYSTEMS), 3, LAGS]  # variances; 0 if unknown
    common_errors: Annotated[Matrix[Vector[Variance]], len(SYSTEMS), 3, LAGS]  # factors that satellites share
    # Of the recent forecasts over the longer lags, for the range and for the ionosphere.
    probes_ended: Annotated[Vector[float], 2]
    probes_misfitting: Annotated[Vector[float], 2]
    motion: AntennaMotion
    check: RelockCheck
    notices: Annotated[Vector[Notice], NOTICES]
    clock_groups: Annotated[Vector[Int16], len(SYSTEMS)]  # the systems last sent with each one, a bit each
    track_of: Annotated[Vector[UInt8], SATELLITES]  # index + 1
    signals_seen: Annotated[Vector[int], SATELLITES]  # of tracks that were dropped, bit = signal mod 63
    signals_broken: Annotated[Vector[int], SATELLITES]  # those that cannot run on, having lost a correction
    dropped_s: Annotated[Vector[float], SATELLITES]


TRACK, RECEIVER = dtype_of(Track), dtype_of(Receiver)
