"""Simulated streams with a known truth, and what a simple reader makes of the service's output."""

from functools import cache

from phasemend import Station
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.signals import C
from phasemend.gnss.time import WEEK_NS
from phasemend.lab.simulator import Encoder, Scenario, faults, simulate
from phasemend.rtcm import Stream

SLIPPING = (faults.SilentSlips(every_s=30, from_s=40),)
YOUNG_MS = 2048  # the engine cannot see every slip in an arc's first three epochs; see docs/method.md


class Simulated:
    def __init__(self, scenario, level):
        encoder, self._truth_m = Encoder(scenario.position_m, level), {}
        self.epochs = []  # the bytes of each
        for sample in simulate(scenario):
            self.epochs.append(encoder.encode(sample))
            rows, time_ns = sample.epoch.observations, sample.epoch.time_ns % WEEK_NS
            for row, phase_m in zip(rows[["satellite", "signal"]].tolist(), sample.true_phase_m, strict=True):
                self._truth_m[time_ns, *row] = phase_m

    def bytes(self, start=0, stop=None):
        return b"".join(self.epochs[start:stop])

    def read(self, rtcm):
        """As RTKLIB reads it: lock is lost only where the indicator falls, or is zero twice.

        Returns the epoch numbers (counted in `rtcm`) of silent jumps, and those of restarts.
        """
        jumps, restarts, before = [], [], {}
        for number, epoch in enumerate(decoded(rtcm)):
            columns = ["satellite", "signal", "phase_m", "frequency_hz", "lock_ms"]
            for *key, phase_m, frequency_hz, lock_ms in epoch.observations[columns].tolist():
                cycles = (phase_m - self._truth_m[epoch.time_ns % WEEK_NS, *key]) * frequency_hz / C
                last_cycles, last_lock_ms = before.get(tuple(key), (cycles, -1))
                if lock_ms < last_lock_ms or lock_ms == last_lock_ms == 0:
                    restarts.append(number)
                elif abs(cycles - last_cycles) > 0.3 and lock_ms > YOUNG_MS:
                    jumps.append(number)
                before[tuple(key)] = cycles, lock_ms
        return jumps, restarts


@cache
def simulated(duration_s=100, faults=SLIPPING, level=7, **scenario):
    return Simulated(Scenario(seed=1, duration_s=duration_s, faults=faults, **scenario), level)


def decoded(rtcm):
    stream = Stream(Ephemerides())
    return [epoch for epoch in (*stream.feed(rtcm), *stream.finish()) if len(epoch.observations)]


@cache
def cleaned(data):
    """What the library makes of the same bytes."""
    station = Station(fresh_locks=True)
    return station.feed(data) + station.finish()


def cleaned_rtcm(data):
    return b"".join(epoch.rtcm for epoch in cleaned(data))
