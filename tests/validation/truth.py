"""Run the engine on a simulated station, and judge its output as a user would: by phase and lock alone."""

from dataclasses import dataclass

import numpy as np

from phasemend import Settings
from phasemend.engine import Engine
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES, SIGNALS, C
from phasemend.gnss.time import NS
from phasemend.lab.simulator import simulate

TOLERANCE_CYCLES = 0.2
BRIDGEABLE_S = Settings().max_gap_s


@dataclass
class Verdicts:
    """One entry per output phase that has a predecessor on its signal."""

    time_s: np.ndarray
    satellite: np.ndarray
    signal: np.ndarray
    gap_s: np.ndarray
    slip_cycles: np.ndarray
    step_cycles: np.ndarray
    """The change of the output less the true phase."""
    relocked: np.ndarray
    flagged: np.ndarray
    age: np.ndarray
    """The epochs that the output arc had before this one."""

    def where(self, chosen):
        return Verdicts(**{name: values[chosen] for name, values in vars(self).items()})

    def between(self, start_s, end_s=np.inf):
        return self.where((self.time_s >= start_s) & (self.time_s < end_s))

    @property
    def jumped(self):
        return (np.abs(self.step_cycles) > TOLERANCE_CYCLES) & ~self.flagged

    @property
    def missed(self):
        """The slip is still there, and the receiver had not announced it."""
        return self.jumped & (np.abs(self.step_cycles - self.slip_cycles) < TOLERANCE_CYCLES) & ~self.relocked

    @property
    def wrong(self):
        return self.jumped & ~self.missed

    @property
    def faulty(self):
        return (self.slip_cycles != 0) | self.relocked

    def count(self, chosen):
        """Satellite-epochs with at least one such signal."""
        return len(np.unique(self.time_s[chosen] * 1e6 + self.satellite[chosen]))

    @property
    def faults(self):
        return self.count(self.faulty & (self.gap_s <= BRIDGEABLE_S))

    @property
    def continuous(self):
        """The share of faults after which every signal of the satellite ran on."""
        broken = self.faulty & (self.gap_s <= BRIDGEABLE_S) & (self.flagged | self.jumped)
        return 1 - self.count(broken) / self.faults

    @property
    def alarms(self):
        """Flags on sound signals, per 10,000 satellite-epochs."""
        return 1e4 * self.count(self.flagged & ~self.faulty) / self.count(slice(None))

    def describe(self, chosen, limit=5):
        return [
            f"{self.time_s[i]:g} s {SATELLITE_NAMES[self.satellite[i]]} {SIGNAL_NAMES[self.signal[i]]}: "
            f"slip {self.slip_cycles[i]:g}, gap {self.gap_s[i]:g} s, left {self.step_cycles[i]:.1f}, "
            f"arc of {self.age[i]} epochs"
            for i in sorted(np.flatnonzero(chosen), key=self.time_s.__getitem__)[:limit]
        ]


def judge(scenario, orbits=True, position_error_m=0.0, process=None):
    """`process` stands in for the engine, to test this judge."""
    ephemerides = Ephemerides()
    engine = Engine(Settings(), ephemerides)
    engine.position_m = tuple(np.add(scenario.position_m, np.multiply(position_error_m, (0.6, -0.64, 0.48))))
    parts = []
    for sample in simulate(scenario):
        for record in sample.ephemerides if orbits else ():
            ephemerides.add(record)
        relocked = sample.epoch.observations["lost_lock"].copy()
        (process or engine.process)(sample.epoch)
        rows = sample.epoch.observations
        parts.append(
            (
                np.full(len(rows), (sample.epoch.time_ns - scenario.start_ns) / NS),
                rows["satellite"].astype(int) * SIGNALS + rows["signal"],
                sample.slip_cycles,
                (rows["phase_m"] - sample.true_phase_m) * rows["frequency_hz"] / C,
                relocked,
                rows["lost_lock"].copy(),
            )
        )
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[1], kind="stable")
    time_s, key, slip, offset, relocked, flagged = (column[order] for column in columns)
    assert np.isfinite(offset).all(), "the engine withheld a phase, which this judge does not expect"
    place = np.arange(len(key))
    began = np.maximum.accumulate(np.where(flagged | (np.diff(key, prepend=-1) != 0), place, 0))
    verdicts = Verdicts(
        time_s[1:],
        *np.divmod(key[1:], SIGNALS),
        np.diff(time_s),
        slip[1:],
        np.diff(offset),
        relocked[1:],
        flagged[1:],
        place[1:] - began[:-1],
    )
    return verdicts.where(np.diff(key) == 0)
