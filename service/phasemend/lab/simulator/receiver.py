"""The simulated receiver: it tracks what is above its mask, and keeps ambiguities and lock times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.signals import PER_SYSTEM, SIGNAL_INDEX, SYSTEMS, C, carrier_hz
from phasemend.gnss.time import NS, NS_PER_MS, WEEK_NS
from phasemend.jit import Array
from phasemend.lab.simulator.error_sources import L1_HZ, add_errors
from phasemend.lab.simulator.noise import Noise
from phasemend.lab.simulator.scenario import SIGNALS, Block, Scenario
from phasemend.lab.simulator.sky import BLOCK_S, Sky, look

_MAX_RISE_RAD = math.radians(4)  # in half a block
_AMBIGUITY_CYCLES = 50  # a relock draws the new one from within this of zero
_LOCKED_BEFORE_MS = 600_000  # the receiver was running before the first epoch
_MAX_LOCK_MS = 2**26  # as far as MSM can count

_COLUMN = np.dtype([("record", int), ("satellite", int), ("band", int), ("signal", int), ("hz", float)])


@dataclass(frozen=True, slots=True)
class SimulatedEpoch:
    """A raw epoch and the truth about it. The arrays have one entry per row of the observations."""

    epoch: Epoch
    true_phase_m: Array
    """The phase with all its noise but no ambiguity: what a perfect cleaner gives, up to a constant."""
    slip_cycles: Array
    """How the ambiguity changed since the signal was last seen; zero the first time."""
    ephemerides: list[np.void]
    """Those first received at this epoch."""


def simulate(scenario: Scenario) -> Iterator[SimulatedEpoch]:
    """The scenario's epochs in order, except those at which nothing is tracked."""
    receiver = _Receiver(scenario)
    step_ns = round(scenario.interval_s * 1000) * NS_PER_MS
    waiting: list[np.void] = []
    for index in count(scenario.start_ns // NS // BLOCK_S):
        first, last = (-((scenario.start_ns - i * BLOCK_S * NS) // step_ns) for i in (index, index + 1))
        since_ns = np.arange(max(first, 0), last) * step_ns
        since_ns = since_ns[since_ns < scenario.duration_s * NS]
        if first * step_ns >= scenario.duration_s * NS:
            return
        receiver.sky.advance(index * BLOCK_S)
        if not len(since_ns):
            continue
        block = receiver.observe(since_ns)
        for fault in scenario.faults:
            fault.apply(block)
        waiting += block.ephemerides
        rows, true_phase_m, slip_cycles = receiver.track(block, since_ns // NS_PER_MS)
        ends = np.cumsum(block.tracked.sum(axis=1)).tolist()
        for time_ns, start, end in zip(since_ns.tolist(), [0, *ends], ends, strict=False):
            if end > start:
                epoch = Epoch(scenario.start_ns + time_ns, rows[start:end])
                epoch.interval_ns = round(scenario.interval_s * 1000) * NS_PER_MS
                yield SimulatedEpoch(epoch, true_phase_m[start:end], slip_cycles[start:end], waiting)
                waiting = []


def _latest(where: Array, values: Array, before: Array) -> Array:
    """Per cell, `values` at the last row so far that is marked in `where`, or else `before`."""
    rows = np.maximum.accumulate(np.where(where, np.arange(len(where))[:, None], -1), axis=0)
    return np.where(rows < 0, before, np.take_along_axis(np.broadcast_to(values, where.shape), rows, axis=0))


class _Receiver:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.noise = Noise(scenario.seed, scenario.interval_s)
        seed = scenario.seed if scenario.sky_seed is None else scenario.sky_seed
        self.sky = Sky(seed, scenario.start_ns // NS, scenario.systems, scenario.ephemeris_error_m)
        columns = []
        for i, (satellite, channel) in enumerate(self.sky.truth[["satellite", "channel"]].tolist()):
            system = satellite // PER_SYSTEM
            for band, name in enumerate(SIGNALS[SYSTEMS[system]][: scenario.bands]):
                hz = carrier_hz(system, int(name[0]), channel)
                columns.append((i, satellite, band, SIGNAL_INDEX[name], hz))
        self.columns = np.array(columns, _COLUMN)
        self.received_toe_s = np.zeros(len(self.sky.truth))
        # Per column, as of the last epoch.
        self.tracked = np.ones(len(columns), bool)
        self.locked_ms = np.full(len(columns), -_LOCKED_BEFORE_MS)
        self.ambiguity = self._ambiguities((len(columns),))
        self.ambiguity_seen = np.full(len(columns), math.nan)

    def _ambiguities(self, shape: tuple[int, ...]) -> Array:
        generator = self.noise.generator("ambiguity")
        return generator.integers(-_AMBIGUITY_CYCLES, _AMBIGUITY_CYCLES + 1, shape).astype(float)

    def observe(self, since_ns: Array) -> Block:
        """The undisturbed observations of all satellites that may be up in the sky's present block."""
        scenario, sky, mask_rad = self.scenario, self.sky, math.radians(self.scenario.mask_deg)
        up = look(sky.truth, sky.truth["toe_s"][:1] + BLOCK_S / 2, scenario.position_m)[1, 0]
        up = up > mask_rad - _MAX_RISE_RAD
        news = up & (sky.broadcast["reference_s"] != self.received_toe_s)
        self.received_toe_s[news] = sky.broadcast["reference_s"][news]

        column = np.flatnonzero(up[self.columns["record"]])
        columns = self.columns[column]
        times_s = (scenario.start_ns % WEEK_NS + since_ns) % WEEK_NS / NS
        times_s = np.unwrap(times_s, period=WEEK_NS / NS)
        padded_s = np.concatenate([times_s[:1] - 1, times_s, times_s[-1:] + 1])  # for the rate
        seen = look(sky.truth[up], padded_s, scenario.position_m)[..., np.cumsum(up)[columns["record"]] - 1]
        range_m, elevation_rad, azimuth_rad, troposphere_m = seen[:, 1:-1]
        block = Block(
            scenario=scenario,
            noise=self.noise,
            ephemerides=list(sky.broadcast[news]),
            time_s=since_ns[:, None] / NS,
            column=column,
            satellite=columns["satellite"],
            band=columns["band"],
            wavelength_m=C / columns["hz"],
            dispersion=(L1_HZ / columns["hz"]) ** 2,
            elevation_rad=elevation_rad,
            azimuth_rad=azimuth_rad,
            code_m=range_m.copy(),
            phase_m=range_m.copy(),
            rate_m_s=np.gradient(seen[0] + seen[3], padded_s, axis=0)[1:-1],
            cn0_dbhz=np.zeros(range_m.shape),
            tracked=elevation_rad >= mask_rad,
            relock=np.zeros(range_m.shape, bool),
            slip_cycles=np.zeros(range_m.shape),
            announced=np.zeros(range_m.shape, bool),
        )
        add_errors(block, troposphere_m)
        return block

    def track(self, block: Block, since_ms: Array) -> tuple[Array, Array, Array]:
        """The tracked cells as observation rows, with their true phases and slips."""
        column, tracked = block.column, block.tracked
        relock = block.relock | ~np.vstack([self.tracked[column], tracked[:-1]])
        restart = relock | block.announced
        locked_ms = _latest(restart, since_ms[:, None], self.locked_ms[column])
        slipped = np.cumsum(block.slip_cycles, axis=0)
        drawn = self._ambiguities(slipped.shape) - slipped
        ambiguity = slipped + _latest(relock, drawn, self.ambiguity[column])
        seen = _latest(tracked, ambiguity, self.ambiguity_seen[column])
        slip_cycles = np.nan_to_num(ambiguity - np.vstack([self.ambiguity_seen[column], seen[:-1]]))

        self.tracked[:] = False
        self.tracked[column], self.locked_ms[column] = tracked[-1], locked_ms[-1]
        self.ambiguity[column], self.ambiguity_seen[column] = ambiguity[-1], seen[-1]

        columns = self.columns[column[np.nonzero(tracked)[1]]]
        rows = blank_observations(len(columns))
        rows["satellite"], rows["signal"] = columns["satellite"], columns["signal"]
        rows["frequency_hz"] = columns["hz"]
        rows["phase_m"] = (block.phase_m + ambiguity * block.wavelength_m)[tracked]
        for name in ("code_m", "rate_m_s", "cn0_dbhz"):
            rows[name] = getattr(block, name)[tracked]
        rows["lock_ms"] = np.minimum(since_ms[:, None] - locked_ms, _MAX_LOCK_MS)[tracked]
        rows["lost_lock"] = restart[tracked]
        return rows, block.phase_m[tracked], slip_cycles[tracked]
