"""Each satellite's change of phase over 30 s, from which the ionosphere and the position are both found.

A step is the change of two bands' phases between two samples. Their difference is the change of slant TEC.
Their ionosphere-free combination, less the broadcast range and the receiver's clock, is the residual, which
shows an error of the position. A step is left out where a phase was flagged, or where its residual shows a
slip that nobody flagged.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from phasemend.engine.code_fix import code_fix
from phasemend.engine.statistics import median
from phasemend.gnss import combinations
from phasemend.gnss.ephemeris import Ephemerides, Ephemeris
from phasemend.gnss.epoch import UNCHECKED, Epoch, Observation
from phasemend.gnss.events import Motion, StationChange
from phasemend.gnss.geodesy import EARTH_ROTATION_RAD_S, Xyz, geodetic, local
from phasemend.gnss.orbits import age_s, max_age_s, satellite_state
from phasemend.gnss.signals import GALILEO, PER_SYSTEM, SATELLITES, SBAS, SIGNALS, C
from phasemend.gnss.time import DAY_S, NS, WEEK_NS
from phasemend.gnss.troposphere import slant_delay_m
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, Matrix, Struct, Vector, dtype_of
from phasemend.products.tides import solid_tide_m
from phasemend.products.tracks import NONE, RANK, UPPER_BAND_HZ, without_clock_jumps

SAMPLE_S = 30
LONGEST_STEP_S = 300.0  # over a longer outage the broadcast clocks drift too far
MAX_SATELLITES = 80  # seen within `LONGEST_STEP_S`; more are left out
SLIP_M = 0.25  # a larger residual is a slip: one L1 cycle makes 0.48 m, and one L2 cycle 0.38 m
SLIP_MEDIANS = 8.0  # unless all residuals are large, as when the antenna moves
WIDE_LANE_SLIP_M = 2.0  # the same for a step without an orbit, above the noise of a low satellite's codes
FEWEST_RESIDUALS = 4  # whose median is the receiver's clock

_EARLY_NS = NS // 4  # a time tag may carry the receiver's clock error
_FITTING_M = 0.03  # the median residual where the origin is about 20 m off
_FIX_RETRY_NS = 300 * NS
_FORGOTTEN_NS = round(LONGEST_STEP_S) * NS
_MAX_ROWS = 2048  # of an epoch that comes in parts
_TECU_M_HZ2 = 40.308e16  # a signal's delay in m is this, times the TEC in TECU, over its frequency squared
_GALILEO_EARLY_FACTOR = 4.0  # its ephemerides fit far better after their reference time than before


class SatelliteStep(Struct):
    """One satellite's last sample, and the step that led to it."""

    # At its last sample.
    time_ns: int
    geometry_free_m: float
    ionosphere_free_m: float
    wide_lane_m: float  # Melbourne-Wübbena
    sent_s: float  # time of week, on the satellite's clock
    range_m: float  # modelled from the origin, with the troposphere and the satellite's clock
    toe_s: Float32  # of the ephemeris behind `range_m`; NaN if there was none
    direction: Annotated[Vector[Float32], 3]  # ECEF unit vector to the satellite
    mapping: Float32  # slant over zenith delay
    elevation_deg: Float32
    azimuth_deg: Float32
    # The step that ended there. NaN if there is none.
    tec_step_tecu: Float32
    residual_m: Float32
    partials: Annotated[
        Vector[Float32], 4
    ]  # of the residual, by the position's X, Y and Z and by the zenith delay
    satellite: Int16
    signals: Annotated[Vector[Int16], 2]  # upper and lower band
    rows: Annotated[Vector[Int16], 2]  # of those signals, while a sample is being taken
    sampled: bool  # it is in the latest sample
    risen: bool  # and took this slot there


SATELLITE = dtype_of(SatelliteStep)

_Antenna = tuple[float, float, float, float, float]  # ECEF X, Y and Z; latitude in radians; height

_ionosphere_free = kernel(combinations.ionosphere_free)
_melbourne_wubbena = kernel(combinations.melbourne_wubbena)


class EpochSource(Protocol):
    """Whatever the epochs come from: a `Station` or a `Recording`."""

    @property
    def ephemerides(self) -> Ephemerides: ...
    @property
    def position_m(self) -> Xyz | None: ...


class Sample(NamedTuple):
    """The first epoch of a half minute, and what has happened since the sample before."""

    epoch: Epoch
    number: int  # half minutes since the origin of GPS time
    flagged: set[int]  # satellite * SIGNALS + signal
    changed: bool  # the stream has become another series
    moved: bool


class Sampler:
    """Picks the samples from a station's cleaned epochs, at almost no cost for the other epochs.

    A sample is kept back until the next begins, or until `take`, as an epoch can come in several parts.
    """

    __slots__ = ("_changed", "_flagged", "_moved", "_moving", "_number", "_waiting")

    def __init__(self) -> None:
        self._number = -1
        self._waiting: Sample | None = None
        self._flagged: set[int] = set()
        self._changed = self._moved = self._moving = False

    def add(self, epoch: Epoch) -> Sample | None:
        """Returns the sample that was waiting, if this epoch begins another."""
        for event in epoch.events:
            if isinstance(event, StationChange):
                self._changed, self._moving = True, False
            elif isinstance(event, Motion):
                self._moved, self._moving = True, event.state == "started"
        rows, waiting = epoch.observations, self._waiting
        if not len(rows):
            return None
        if waiting and epoch.time_ns == waiting.epoch.time_ns and not self._changed:
            waiting.flagged.update(_flagged(rows))
            parts = [waiting.epoch.observations, rows][: 1 + (len(waiting.epoch.observations) < _MAX_ROWS)]
            waiting.epoch.observations = np.concatenate(parts, dtype=rows.dtype)
            return None
        if 1 in rows["lost_lock"].tobytes():
            self._flagged.update(_flagged(rows))
        number = (epoch.time_ns + _EARLY_NS) // (SAMPLE_S * NS)
        if number == self._number:
            return None
        own = Epoch(epoch.time_ns, rows, week_known=epoch.week_known)
        self._waiting = Sample(own, number, self._flagged, self._changed, self._moved)
        self._number, self._flagged, self._changed, self._moved = number, set(), False, self._moving
        return waiting

    def take(self) -> Sample | None:
        """The sample that is waiting."""
        waiting, self._waiting = self._waiting, None
        return waiting

    def samples(self, epochs: Iterable[Epoch]) -> Iterator[Sample]:
        """Those of a whole recording."""
        yield from filter(None, map(self.add, epochs))
        if last := self.take():
            yield last


def _flagged(rows: Array) -> list[int]:
    lost = rows["lost_lock"]
    return list((rows["satellite"][lost].astype(int) * SIGNALS + rows["signal"][lost]).tolist())


@kernel
def _slot(satellites: Vector[SatelliteStep], satellite: int, time_ns: int) -> int:
    """The satellite's slot, or else a free one, or else NONE."""
    free = NONE
    for slot in range(len(satellites)):
        state = satellites[slot]
        if state.satellite != NONE and abs(time_ns - state.time_ns) > _FORGOTTEN_NS:
            state.satellite = NONE
        if state.satellite == satellite:
            return slot
        if free == NONE and state.satellite == NONE:
            free = slot
    if free != NONE:
        state = satellites[free]
        state.satellite, state.time_ns, state.risen = satellite, time_ns, True
        state.signals[0] = NONE
    return free


@kernel
def _choose_signals(rows: Vector[Observation], satellites: Vector[SatelliteStep], time_ns: int) -> None:
    """Find each satellite's best checked phase on each side of `UPPER_BAND_HZ`."""
    for slot in range(len(satellites)):
        state = satellites[slot]
        state.rows[0] = state.rows[1] = NONE
        state.sampled = state.risen = False
        state.tec_step_tecu = state.residual_m = math.nan
    slot = NONE
    for i in range(len(rows)):
        row = rows[i]
        satellite, signal = row.satellite, row.signal
        if row.outcome == UNCHECKED or not (0 <= satellite < SATELLITES and 0 <= signal < SIGNALS):
            continue
        ranks = RANK[satellite // PER_SYSTEM]
        if satellite // PER_SYSTEM == SBAS:  # its two carriers are steered apart, which would read as TEC
            continue
        if ranks[signal] == NONE or not math.isfinite(row.phase_m + row.frequency_hz):
            continue
        if slot == NONE or satellites[slot].satellite != satellite:
            slot = _slot(satellites, satellite, time_ns)
        if slot != NONE:
            chosen, side = satellites[slot].rows, int(row.frequency_hz < UPPER_BAND_HZ)
            if chosen[side] == NONE or ranks[signal] < ranks[rows[chosen[side]].signal]:
                chosen[side] = i


@kernel
def _best_ephemeris(kept: Vector[Ephemeris], time_s: float) -> int:
    best, best_age_s = NONE, math.inf
    for i in range(len(kept)):
        if kept[i].present:
            age = age_s(kept[i], time_s)
            if age < 0 and kept[i].satellite // PER_SYSTEM == GALILEO:
                age *= _GALILEO_EARLY_FACTOR
            if abs(age) < min(best_age_s, max_age_s(kept[i].satellite)):
                best, best_age_s = i, abs(age)
    return best if best != NONE and kept[best].healthy else NONE


@kernel
def _antenna(origin_m: Xyz, time_ns: int, dated: bool) -> _Antenna:
    """The origin, as the tide has moved it."""
    dx, dy, dz = solid_tide_m(time_ns / NS / DAY_S, origin_m) if dated else (0.0, 0.0, 0.0)
    latitude, _, height_m = geodetic(*origin_m)
    return origin_m[0] + dx, origin_m[1] + dy, origin_m[2] + dz, latitude, height_m


@kernel
def _model(state: SatelliteStep, ephemeris: Ephemeris, antenna: _Antenna) -> None:
    """Fill in the range and the direction of the signal that left at `sent_s`."""
    x, y, z, latitude, height_m = antenna
    sx, sy, sz, clock_s = satellite_state(ephemeris, state.sent_s - ephemeris.clock[0])
    dx, dy, dz = sx - x, sy - y, sz - z
    distance_m = math.sqrt(dx * dx + dy * dy + dz * dz)
    sine = local(x, y, z, dx, dy, dz)[2] / distance_m
    earth_rotation_m = EARTH_ROTATION_RAD_S * (sx * y - sy * x) / C
    delay_m = slant_delay_m(latitude, height_m, math.asin(sine))
    state.range_m, state.toe_s = (
        distance_m + earth_rotation_m + delay_m - C * clock_s,
        ephemeris.toe_s,
    )
    state.mapping = 1.001 / math.sqrt(0.002001 + sine * sine)  # Black and Eisner (1984)
    direction = state.direction
    direction[0], direction[1], direction[2] = dx / distance_m, dy / distance_m, dz / distance_m


@kernel
def _step_range(
    state: SatelliteStep, kept: Vector[Ephemeris], sent_s: float, before: _Antenna, now: _Antenna
) -> float:
    """Return the change of the modelled range, with one ephemeris at both ends, and fill in its partials."""
    best = _best_ephemeris(kept, sent_s)
    if best == NONE or math.isnan(now[0]):
        state.sent_s, state.toe_s = sent_s, math.nan
        return math.nan
    if state.toe_s != kept[best].toe_s:
        _model(state, kept[best], before)
    partials, direction = state.partials, state.direction
    x, y, z, mapping, before_m = direction[0], direction[1], direction[2], state.mapping, state.range_m
    state.sent_s = sent_s
    _model(state, kept[best], now)
    partials[0], partials[1], partials[2] = x - direction[0], y - direction[1], z - direction[2]
    partials[3] = state.mapping - mapping
    return float(state.range_m - before_m)


@kernel
def _leave_out_slips(satellites: Vector[SatelliteStep], work: Array) -> float:
    """Take the receiver's clock from the residuals, and drop those that stay large. Returns their median."""
    count = 0
    for slot in range(len(satellites)):
        state = satellites[slot]
        if math.isnan(state.elevation_deg):  # the engine has found that the codes contradict the orbit
            state.residual_m = math.nan
        if math.isfinite(state.residual_m):
            work[count] = state.residual_m
            count += 1
    clock_m = median(work, count) if count >= FEWEST_RESIDUALS else math.nan
    for i in range(count):
        work[i] = abs(work[i] - clock_m)
    usual_m = median(work, count)
    limit_m = max(SLIP_M, SLIP_MEDIANS * usual_m)
    for slot in range(len(satellites)):
        state = satellites[slot]
        state.residual_m -= clock_m
        if abs(state.residual_m) > limit_m:
            state.residual_m = state.tec_step_tecu = math.nan
    return usual_m


@kernel
def _step(
    rows: Vector[Observation],
    flagged: Array,
    satellites: Vector[SatelliteStep],
    table: Matrix[Ephemeris],
    times_ns: tuple[int, int],
    dated: bool,
    origin_m: Xyz,
    work: Array,
) -> float:
    """`times_ns` are those of the sample before and of this one. Returns the residuals' median size."""
    before_ns, time_ns = times_ns
    before, now = _antenna(origin_m, before_ns, dated), _antenna(origin_m, time_ns, dated)
    _choose_signals(rows, satellites, time_ns)
    for slot in range(len(satellites)):
        state = satellites[slot]
        if state.rows[0] == NONE or state.rows[1] == NONE:
            continue
        upper, lower = rows[state.rows[0]], rows[state.rows[1]]
        unbroken = state.time_ns == before_ns
        for side in range(2):
            signal = rows[state.rows[side]].signal
            unbroken &= state.signals[side] == signal
            state.signals[side] = signal
            for key in flagged:
                unbroken &= key != state.satellite * SIGNALS + signal
        f1, f2 = upper.frequency_hz, lower.frequency_hz
        geometry_free_m = upper.phase_m - lower.phase_m
        ionosphere_free_m = _ionosphere_free(upper.phase_m, lower.phase_m, f1, f2)
        # A code is the receiver's clock less the satellite's, so this time is free of the receiver's error.
        code_m = upper.code_m if math.isfinite(upper.code_m) else lower.code_m
        sent_s = time_ns % WEEK_NS / NS - code_m / C
        range_step_m = _step_range(state, table[state.satellite], sent_s, before, now)
        wide_lane_m = _melbourne_wubbena(upper.phase_m, lower.phase_m, upper.code_m, lower.code_m, f1, f2)
        if (
            math.isnan(range_step_m)
            and abs(without_clock_jumps(wide_lane_m - state.wide_lane_m)) > WIDE_LANE_SLIP_M
        ):
            unbroken = False
        if unbroken:
            metres_per_tecu = _TECU_M_HZ2 * (1 / (f2 * f2) - 1 / (f1 * f1))
            state.tec_step_tecu = (geometry_free_m - state.geometry_free_m) / metres_per_tecu
            state.residual_m = ionosphere_free_m - state.ionosphere_free_m - range_step_m
        state.time_ns, state.sampled, state.wide_lane_m = time_ns, True, wide_lane_m
        state.geometry_free_m, state.ionosphere_free_m = geometry_free_m, ionosphere_free_m
        state.elevation_deg, state.azimuth_deg = upper.elevation_deg, upper.azimuth_deg
    return _leave_out_slips(satellites, work)


class PhaseSteps:
    """One station's latest steps. Products keep their own state in arrays parallel to `satellites`."""

    def __init__(self) -> None:
        self.satellites: Array = np.zeros(MAX_SATELLITES, SATELLITE)
        self.satellites["satellite"] = NONE
        self.origin_m: Xyz | None = None
        """From where the ranges are modelled."""
        self.afresh = True
        """The latest steps say nothing of the origin, because the antenna or the origin has moved."""
        self.time_ns, self.week_known, self.number = 0, False, 0
        self.span_s = math.inf
        """Since the sample before."""
        self._origin_fits, self._fixed_ns = False, -_FIX_RETRY_NS

    def add(self, sample: Sample, source: EpochSource) -> None:
        """Find the steps that end at this sample."""
        epoch = sample.epoch
        if sample.changed:
            self.satellites["satellite"], self._fixed_ns = NONE, -_FIX_RETRY_NS
        if sample.changed or not self.origin_m:
            self.move_origin(source.position_m)
        self.afresh = sample.changed or sample.moved
        self.span_s = (epoch.time_ns - self.time_ns) / NS
        before_ns = self.time_ns if 0 < self.span_s <= LONGEST_STEP_S else -1
        self.time_ns, self.week_known, self.number = epoch.time_ns, epoch.week_known, sample.number
        usual_m = _step(
            epoch.observations,
            np.fromiter(sample.flagged, np.int64),
            self.satellites,
            source.ephemerides.table,
            (before_ns, epoch.time_ns),
            epoch.week_known,
            self.origin_m or (math.nan, math.nan, math.nan),
            np.empty(MAX_SATELLITES),
        )
        self._origin_fits = not self.afresh and (self._origin_fits or usual_m <= _FITTING_M)
        if not self._origin_fits and (usual_m > _FITTING_M or not self.origin_m):
            self._fix(epoch, source.ephemerides)

    def move_origin(self, origin_m: Xyz | None) -> None:
        """Model the ranges from there, from the next step on."""
        self.origin_m, self.satellites["toe_s"] = origin_m, math.nan

    def _fix(self, epoch: Epoch, ephemerides: Ephemerides) -> None:
        """Take the origin from the codes, where none is announced or the announced one is far off."""
        has_orbits = np.isfinite(epoch.observations["elevation_deg"]).any()
        if has_orbits and abs(epoch.time_ns - self._fixed_ns) >= _FIX_RETRY_NS:
            self._fixed_ns = epoch.time_ns
            if fix_m := code_fix(epoch, ephemerides):
                self.move_origin(fix_m)
                self._origin_fits = self.afresh = True
