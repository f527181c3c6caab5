"""Cleaned epochs with a known range, ionosphere, noise and delays, made without the engine."""

from datetime import date

import numpy as np

from phasemend.gnss.epoch import CONTINUOUS, Epoch, blank_observations
from phasemend.gnss.interval import INTERVAL, interval_after
from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_INDEX, SIGNAL_INDEX, C, carrier_hz
from phasemend.gnss.time import NS, from_calendar

START_NS = from_calendar(date(2024, 3, 5))


class Sky:
    """`range_m` and `delay_m` hold the truth of the last epoch, per row."""

    def __init__(self, satellites, signals=("1C", "2W"), *, noise_m=0.3, ionosphere_m_s=0.0, seed=1):
        self.names = [(satellite, signal) for satellite in satellites for signal in signals]
        self.rows = blank_observations(len(self.names))
        self.rows["satellite"] = [SATELLITE_INDEX[satellite] for satellite, _ in self.names]
        self.rows["signal"] = [SIGNAL_INDEX[signal] for _, signal in self.names]
        self.rows["frequency_hz"] = [
            carrier_hz(SATELLITE_INDEX[satellite] // PER_SYSTEM, int(signal[0]), 0)
            for satellite, signal in self.names
        ]
        self.rows["outcome"], self.rows["cn0_dbhz"], self.rows["elevation_deg"] = CONTINUOUS, 44, 40
        self.random = np.random.default_rng(seed)
        self.cycles = self.random.integers(-1000, 1000, len(self.rows)).astype(float)
        self.interval, self.second = np.zeros(1, INTERVAL), 1e9
        self.code_bias_m = np.zeros(len(self.rows))
        self.noise_m, self.ionosphere_m_s = noise_m, ionosphere_m_s

    def row(self, satellite, signal):
        return self.names.index((satellite, signal))

    def at(self, second):
        rows = self.rows.copy()
        self.range_m = 2.2e7 + 1e4 * rows["satellite"] + 500.0 * (second % 86400)
        self.delay_m = (3 + self.ionosphere_m_s * second) * (1575.42e6 / rows["frequency_hz"]) ** 2
        noise_m = self.noise_m * self.random.standard_normal(len(rows))
        rows["code_m"] = self.range_m + self.delay_m + self.code_bias_m + noise_m
        rows["phase_m"] = self.range_m - self.delay_m + self.cycles * C / rows["frequency_hz"]
        interval_ns, self.second = interval_after(self.interval, round(1000 * (second - self.second))), second
        return Epoch(START_NS + round(second * NS), rows, interval_ns=interval_ns)


def without(epoch, satellite, signal=None):
    """The epoch less a satellite, or one of its signals."""
    rows = epoch.observations
    gone = rows["satellite"] == SATELLITE_INDEX[satellite]
    if signal:
        gone &= rows["signal"] == SIGNAL_INDEX[signal]
    epoch.observations = rows[~gone]
    return epoch
