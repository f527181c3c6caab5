"""GLONASS frequency channels: as stated, unless the observations show another.

RINEX gives phases in cycles and codes in metres, so their ratio tells the wavelength. Neighbouring channels
differ by 351 ppm. That is 7 km of a whole range, which serves at once where a receiver starts its phases at
its codes. With any receiver it is 7 m in a stretch of 20 km, which takes a few minutes of a pass.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from phasemend.gnss.signals import (
    GLONASS,
    GLONASS_STEP_HZ,
    PER_BAND,
    PER_SYSTEM,
    SATELLITE_NAMES,
    SATELLITES,
    SIGNALS,
    C,
    carrier_hz,
)
from phasemend.jit import Array

STRETCH_M = 20_000.0
MAX_FRACTION = 0.3  # of a channel, over a stretch
AGREEING_STRETCHES = 4  # in a row; a slip, a clock jump or a bad code spoils only one or two
ALIGNED_M = 350.0  # a phase this near its code was started there; a twentieth of the step between channels
CHANNELS = range(-7, 14)  # up to 13 were in use before 2005

FoundChannels = dict[tuple[int, int | None], int]
"""The channel that fits, by satellite and stated channel."""


@dataclass(slots=True)
class _Stretch:
    code_m: float
    cycles: float
    rows: Array  # of the epoch at its start
    channel: int | None = None
    agreeing: int = 0


class ChannelCheck:
    """`in_use` is the best knowledge. Each satellite is watched until its observations have confirmed it."""

    def __init__(self, outside: Mapping[int, int], warn: Callable[[str], None], found: FoundChannels) -> None:
        """`found` holds what an earlier pass learned, and takes what this one does."""
        self.in_use: dict[int, int] = {}
        self.waiting = False
        """The last epoch had a satellite that is not confirmed."""
        self.late = False
        """Some epoch went out without the right channel."""
        self._warn, self._found = warn, found
        self._stated: dict[int, int] = {}
        self._watched = np.arange(SATELLITES) // PER_SYSTEM == GLONASS
        self._stretches: dict[tuple[int, int], _Stretch] = {}
        fdma = np.isin(np.arange(SIGNALS) // PER_BAND, list(GLONASS_STEP_HZ))
        self._starts_m = np.tile(np.where(fdma, math.inf, math.nan), (SATELLITES, 1))  # the stretches' codes
        self.state(outside)

    def state(self, channels: Mapping[int, int]) -> None:
        """Take the word of a header or a navigation file."""
        for satellite, channel in channels.items():
            if self._stated.get(satellite) != channel:
                self._stated[satellite] = self.in_use[satellite] = channel
                self._watched[satellite] = satellite // PER_SYSTEM == GLONASS
        for (satellite, stated), channel in self._found.items():
            if self._stated.get(satellite) == stated:
                self._use(satellite, channel)
                self._watched[satellite] = False

    def check(self, rows: Array) -> bool:
        """Take an epoch as it was read with `in_use`. True if that has changed, and it must be read again."""
        watched = self._watched[rows["satellite"]]
        self.waiting = bool(watched.any())
        if not self.waiting:
            return False
        gone_m = np.abs(rows["code_m"] - self._starts_m[rows["satellite"], rows["signal"]])
        watched &= ~np.isnan(gone_m + rows["phase_m"])
        self.waiting = bool(watched.any())
        if not (watched & (gone_m >= STRETCH_M)).any():
            return False
        before, kept = dict(self.in_use), None
        signals: dict[int, list[tuple[int, float, float]]] = {}
        columns = (rows[name][watched].tolist() for name in ("satellite", "signal", "code_m", "phase_m"))
        for satellite, signal, code_m, phase_m in zip(*columns, strict=True):
            frequency_hz = carrier_hz(GLONASS, signal // PER_BAND, before.get(satellite, 0))
            signals.setdefault(satellite, []).append((signal, code_m, phase_m * frequency_hz / C))
        for satellite, own in signals.items():
            if not any((satellite, signal) in self._stretches for signal, _, _ in own):
                self._first_sight(satellite, own, rows)
            for signal, code_m, cycles in own:
                stretch = self._stretches.get((satellite, signal))
                if self._watched[satellite] and (not stretch or abs(code_m - stretch.code_m) >= STRETCH_M):
                    kept = rows.copy() if kept is None else kept
                    self._follow(satellite, signal, _Stretch(code_m, cycles, kept))
            self.late |= satellite not in self.in_use
        self.waiting = bool(self._watched[list(signals)].any())
        return self.in_use != before

    def _first_sight(self, satellite: int, own: list[tuple[int, float, float]], rows: Array) -> None:
        channel, *others = {_aligned_channel(*signal) for signal in own}
        if others or channel is None:
            return
        if channel == self._stated.get(satellite):
            self._settle(satellite, channel)
            return
        offsets_m = _offsets_m(rows, satellite)[1]
        if not len(offsets_m) or np.median(np.abs(offsets_m)) < ALIGNED_M:
            self._use(satellite, channel)  # still watched: its phase may be whole steps off by chance

    def _follow(self, satellite: int, signal: int, new: _Stretch) -> None:
        old, self._stretches[satellite, signal] = self._stretches.get((satellite, signal)), new
        self._starts_m[satellite, signal] = new.code_m
        if old is None:
            return
        # Some receivers keep codes and phases on different clocks. The other satellites show by how much.
        (keys, before_m), (new_keys, after_m) = (_offsets_m(s.rows, satellite) for s in (old, new))
        _, here, there = np.intersect1d(keys, new_keys, return_indices=True)
        drift_m = float(np.median(after_m[there] - before_m[here])) if len(here) else 0.0
        estimate = _channel(signal, new.code_m - old.code_m - drift_m, new.cycles - old.cycles)
        if round(estimate) in CHANNELS and abs(estimate - round(estimate)) <= MAX_FRACTION:
            new.channel = round(estimate)
            new.agreeing = old.agreeing + 1 if new.channel == old.channel else 1
            if new.agreeing >= AGREEING_STRETCHES:
                self.late |= new.channel != self.in_use.get(satellite)
                self._settle(satellite, new.channel)

    def _settle(self, satellite: int, channel: int) -> None:
        self._use(satellite, channel)
        self._watched[satellite] = False
        self._found[satellite, self._stated.get(satellite)] = channel

    def _use(self, satellite: int, channel: int) -> None:
        stated, name = self._stated.get(satellite), SATELLITE_NAMES[satellite]
        if stated is not None and channel != self.in_use[satellite]:
            self._warn(
                f"{name} is said to be on GLONASS channel {stated}; its data fit {channel}, which is used"
            )
        self.in_use[satellite] = channel


def _channel(signal: int, metres: float, cycles: float) -> float:
    band = signal // PER_BAND
    return (C * cycles / (metres or 1.0) - carrier_hz(GLONASS, band, 0)) / GLONASS_STEP_HZ[band]


def _aligned_channel(signal: int, code_m: float, cycles: float) -> int | None:
    channel = round(_channel(signal, code_m, cycles))
    if channel not in CHANNELS:
        return None
    phase_m = cycles * C / carrier_hz(GLONASS, signal // PER_BAND, channel)
    return channel if abs(phase_m - code_m) < ALIGNED_M else None


def _offsets_m(rows: Array, satellite: int) -> tuple[Array, Array]:
    """Keys, and code less phase, of the other systems' signals; failing those, of the other satellites'."""
    offsets_m = rows["code_m"] - rows["phase_m"]
    usable = np.isfinite(offsets_m + rows["frequency_hz"]) & (rows["satellite"] != satellite)
    foreign = usable & (rows["satellite"] // PER_SYSTEM != GLONASS)
    chosen = foreign if foreign.any() else usable
    return (rows["satellite"].astype(np.int64) * SIGNALS + rows["signal"])[chosen], offsets_m[chosen]
