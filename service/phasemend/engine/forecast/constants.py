"""Every constant of the `default` profile, with its unit, its source and its meaning.

A constant comes from `physics`, states a `probability`, is `numerical`, or was `fitted` to recordings.
The table in docs/method.md is made from these lines by `make results`, so each keeps this form.
"""

# Tests
SUSPECT_W2 = 4.0  # σ², probability: a w-test beyond 2σ is worth a closer look
MISFIT_W2 = 9.0  # σ², probability: beyond 3σ, a hypothesis does not explain the data
OUTLIER_W2 = 16.0  # σ², probability: beyond 4σ, a value is an outlier, and teaches no more than that
JUMP_W2 = 36.0  # σ², probability: beyond 6σ, something has jumped
CORRELATED_FACTOR = 4.0  # -, fitted: on a formal variance that ignores correlated or changed errors
RUN_EPOCHS = 3  # epochs, fitted: so many outliers in a row are a change

# Memories
RECENT_GAIN = 0.2  # -, fitted: the weight of the newest sample in a mean of the last few
SHORT_MEMORY = 6  # samples, fitted: of a variance after a sudden change, and the least of any mean
MEMORY = 30  # samples, fitted: of a satellite's variance, and the degrees of freedom of its errors
LONG_MEMORY = 100.0  # samples, fitted: of a class of relocks, and the weight of the first rate of slips
STATION_MEMORY = 300.0  # samples, fitted: of a factor that all satellites learn together
SLIP_MEMORY = 3000.0  # satellite-epochs, fitted: of a station's rates of slips and of bursts
MIN_SAMPLES = 10  # samples, fitted: before a class of relocks or an estimated line of sight is believed
MEAN_MEMORY_S = 30.0  # s, fitted: of a code's mean, a signal's usual C/N0 and a line of sight's turn

# Variances
FIRST_RANGE_M = 0.008  # m, fitted: σ of the range's forecast over 1 s, before anything is measured
FIRST_IONOSPHERE_M = 0.0004  # m, fitted: the same for the ionosphere
FIRST_MULTIPATH_M = 0.004  # m, fitted: the same for one phase's multipath and noise
RANGE_POWER = 0.5  # -, physics: σ grows by this power of the lag, as under a clock's white frequency noise
IONOSPHERE_POWER = 0.8  # -, physics: the same for a turbulent ionosphere
MULTIPATH_POWER = 0.1  # -, fitted: the same for multipath
LEAST_SHARE = 0.16  # -, fitted: of a first variance, the floor at the longer lags, which have few samples
LEAST_STEP_SHARE = 0.1  # -, fitted: the same floor for one step
NEWCOMER_FACTOR = 2.5  # -, fitted: on the station's usual variances, for a satellite that has just risen
SBAS_FACTOR = 100.0  # -, fitted: on the variances of a carrier that is steered through a transponder
USUAL_GAIN = 0.03  # -, fitted: the step by which the station's usual variances follow their median
QUIET_POWER = 0.15  # σ², fitted: a recent mean w² below this is a sudden change
COMMON_FADING = 0.0007  # 1/sample, fitted: the pull of a shared factor towards 1
MAX_COMMON_FACTOR = 10.0  # -, fitted: the limit of a shared factor, either way
GAP_STEADY_SHARE = 0.05  # -, fitted: a in the factor a + b·power on the variances over a gap
GAP_POWER_SHARE = 0.7  # -, fitted: b in that factor
BLIND_CYCLES = 0.25  # cycles, physics: the most by which multipath bends a phase; at this σ a slip is lost
FIRST_CODE_M = 0.7  # m, fitted: σ of a code, before it is measured
LEAST_CODE_M = 0.1  # m, fitted: its floor, since smoothed codes look better than they are
CODE_CORRELATION = 1.5  # -, fitted: on a code's variance, since a satellite's codes err together

# Trends
FIRST_SIGMAS = (0.0, 1000.0, 0.2, 1e-4, 1e-7)  # m/sⁿ, physics: σ of a range's derivatives without an orbit
FIFTH_DERIVATIVE_WALK = 1e-21  # m²/s⁹, physics: what a quartic leaves of a medium orbit
FIRST_RATE_M_S = 0.003  # m/s, physics: σ of the ionosphere's rate, and of the rate that an orbit leaves
UNKNOWN_RATE_M_S = 0.03  # m/s, physics: the same beside an orbit, before any satellite confirms the position
ORBIT_ACCELERATION_M_S2 = 7e-7  # m/s², physics: σ of what an orbit leaves if the position is 30 m off
ZENITH_ERROR_M = 0.06  # m, physics: σ of the standard troposphere at the zenith
SKY_RATE_RAD_S = 1.2e-4  # rad/s, physics: how fast a satellite crosses the sky
BENDING_S = 400.0  # s, fitted: for how long the error of the troposphere keeps bending one way
IONOSPHERE_TIME_S = 3200.0  # s, fitted: in which the ionosphere's rate walks by its own size
UNMEASURED_S = 200.0  # s, fitted: of tracking, after which half of the prior on that walk has faded
TURNING_S = 50.0  # s, fitted: over which a change of the ionosphere's rate is measured
SINGLE_BAND_S = 60.0  # s, fitted: on one band, after which the range's trend takes in the ionosphere
NO_IONOSPHERE_M2 = 1e-10  # m², numerical: the variance that stands for none

# Hypotheses
BURST_FACTOR = 12.0  # -, fitted: on the variance of the range or of the ionosphere, in a burst
BURST_PRIOR = 0.0028  # -, probability: of a burst, where as many forecasts misfit as Student's t predicts
BURST_POWER = 2.0  # -, fitted: that prior grows by this power of the share that misfit
MISFIT_SHARE = 0.01  # -, probability: the share of forecasts beyond 3σ that Student's t predicts
STEP_PRIOR = 2.5e-4  # -, probability: of a range step, a relock by no whole number, and at least of a slip
RARE_STEP_PRIOR = 1e-4  # -, probability: of an ionospheric step, and at least of a silent fraction
RARER_SHARE = 0.05  # -, probability: of each further phase stepping too, and of a range step among slips
VECTOR_SHARE = 0.2  # -, probability: of any one vector among the slips by whole cycles
RANGE_STEP_M = 10.0  # m, fitted: σ of a step of the range, and of the receiver's clock when it is lost
IONOSPHERE_STEP_M = 0.3  # m, fitted: σ of a step of the ionosphere
NEGLIGIBLE = 1e-6  # -, numerical: the share of the total below which a vector is not counted
SEARCH_LIMIT = 5000.0  # σ², numerical: no decision depends on a higher cost
MAX_CANDIDATES = 100.0  # vectors, numerical: where more would fit, their sum is taken as an integral

# Decisions
FLAG_PROBABILITY = 0.05  # -, probability: of a slip, from which the receiver's word is overruled
HELD_PROBABILITY = 0.9  # -, probability: that a phase held although its satellite slipped, for it to pass
FAILURE_SHARE = 0.3  # -, probability: of the `failure_rate` setting, the most that one repair may risk
NOISE_CYCLES = 0.15  # cycles, fitted: a smaller step is noise, and a phase with a larger σ is not repaired
MAX_SILENT_FADE = 7.5  # -, fitted: in a deeper fade of the signal's power, a silent step is not repaired
SIGNAL_MEMORY = 20.0  # epochs, fitted: of a signal's own rate of slips
UNSTEADY_RATE = 0.02  # 1/epoch, fitted: from this rate on, a signal is not repaired and gives no clock
FLAGGED_RATE = 0.03  # 1/epoch, fitted: the least rate after a flag, which bars repairs for 7 epochs
DIVERGENCE_M = 8.0  # m, fitted: a carrier that keeps leaving its code by this much follows no range

# Relocks
WEAK_DBHZ = 32.0  # dB-Hz, fitted: below this a signal's relocks form a class of their own
SQUARING_LOSS_DB = 10.0  # dB, physics: by which GPS signals that are tracked without their code read lower
RELOCK_SIGMA_CYCLES = 0.04  # cycles, fitted: the error of a loop that has only just locked
STRAY_SHARE = 0.1  # -, probability: of a relock's fraction being anywhere, whatever the variances
FACTOR_DECAY = 0.7  # -, probability: by which the logarithm of the prior falls from each factor to the next
WRAPPING_S = 40.0  # s, fitted: the gap in which multipath can wrap a phase around
FAILING_FACTOR = 4.0  # -, fitted: from this factor on, a class bridges no gap that can wrap

# The receiver's clock
MIN_SATELLITES = 4  # satellites, physics: fewer could all be explained by a clock and a displacement
MIN_VOTES = 3  # votes, physics: the fewest among which one outlier can be named
MIN_AGREEING = 0.7  # -, fitted: the share of the votes that must agree on a clock or a displacement
MAX_MISFITTING = 0.15  # -, fitted: if this share fit no integers after a blackout, none is repaired
GATE_M = 0.03  # m, fitted: a vote this near to the median agrees with it, however sharp it is
BLUNT_VOTE_M = 0.08  # m, fitted: a vote with a larger σ is blunt, and cannot show that motion has begun
BLUNT_FACTOR = 100.0  # -, fitted: a blunt vote with this many times the best variance is left out
MAX_CLOCK_RATE_M_S = 5000.0  # m/s, physics: no oscillator is further off, so a faster change is a jump
LEAST_CODE_CLOCK_M = 0.05  # m, fitted: the floor of the σ of the codes' clock
CODE_CLOCK_GAIN = 0.5  # -, fitted: α of the filter for the codes' clock, whose β is `RECENT_GAIN`·α
TAG_STEP_S = (0.0005, 0.02)  # s, physics: a time tag that leaves its grid by this much has taken a clock jump
MIN_ORBIT_WEIGHT = 0.3  # -, fitted: the share of the clock that orbits need before they are subtracted
MAX_ORBITLESS_WEIGHT = 0.5  # -, fitted: in the clock, of the satellites without an orbit over those with one

# Motion
STARTING_CHI2 = 60.0  # σ², probability: by which a displacement must fit better than rest, to begin
MAX_RESIDUAL_M = 0.02  # m, fitted: a displacement that fits this well overrules variances learned in motion
AT_REST_M = 0.003  # m, fitted: motion of less than this in an epoch is not allowed for
AT_REST_S = 10.0  # s, fitted: without motion, after which the antenna has stopped
ANNOUNCED_M = 0.1  # m, fitted: the displacement from which motion is announced

# Notices
NOTICE_S = 86_400.0  # s, fitted: for how long a notice stands after its cause was last seen
SLIPPING_RATE = 0.3  # 1/epoch, fitted: from this rate of slips on, a signal is named
