"""Which columns of a satellite's record make up which signal, as tables for the kernels."""

import math
from collections.abc import Mapping, Set
from functools import lru_cache
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from phasemend.gnss.signals import (
    BEIDOU,
    GLONASS,
    GPS,
    PER_SYSTEM,
    SATELLITES,
    SIGNAL_INDEX,
    SYSTEMS,
    C,
    carrier_hz,
)
from phasemend.jit import Array
from phasemend.rinex.header import Header

CODE, PHASE, DOPPLER, STRENGTH = range(4)
KINDS = "CLDS"
ABSENT = -1

# RINEX 2 has up to two codes in a band and one phase. The phase goes with the first code listed here
# that the file holds; the other code gets a row of its own.
_RINEX2_SIGNALS = {
    "G": {"C1": "1C", "P1": "1W", "P2": "2W", "C2": "2X", "C5": "5X"},
    "R": {"C1": "1C", "P1": "1P", "P2": "2P", "C2": "2C", "C3": "3X"},
    "E": {"C1": "1X", "C5": "5X", "C6": "6X", "C7": "7X", "C8": "8X"},
    "S": {"C1": "1C", "C5": "5X"},
    "J": {"C1": "1C", "C2": "2X", "C5": "5X", "C6": "6X"},
    "C": {"C1": "1X", "C2": "2I", "C5": "5X", "C6": "6I", "C7": "7I", "C8": "8X"},
    "I": {"C5": "5A", "C9": "9A"},
}


class Layout(NamedTuple):
    """A system's signals fill its first slots."""

    typed: Array  # [letter, from A]: the header lists types for that system, known to us or not
    widths: Array  # [system] values in a satellite's record; 0 if the header lists none
    signals: Array  # [system, slot], ABSENT after the last
    columns: Array  # [system, slot, kind], or ABSENT
    scales: Array  # [system, column]: the file holds the value times this
    frequency_hz: Array  # [satellite, band]
    wavelength_m: Array  # [satellite, band]; that of channel 0 where a GLONASS channel is not known
    squared: Array  # [satellite, band]: a wavelength factor of 2, so ambiguities are half cycles


def build_layout(header: Header, channels: Mapping[int, int], blank_codes: Set[tuple[int, int]]) -> Layout:
    """`blank_codes` holds the (system, signal) of RINEX 2 codes that are listed and never filled."""
    types = [header.types.get(letter, []) for letter in SYSTEMS]
    slots = [
        _rinex2_slots(system, names, blank_codes)
        if header.version < 3
        else _rinex3_slots(system, names, header.version)
        for system, names in enumerate(types)
    ]
    signals = np.full((len(SYSTEMS), max(map(len, slots)) + 1), ABSENT, np.int64)
    columns = np.full((*signals.shape, len(KINDS)), ABSENT, np.int64)
    scales = np.ones((len(SYSTEMS), max(map(len, types)) + 1))
    for system, letter in enumerate(SYSTEMS):
        for slot, (name, where) in enumerate(slots[system].items()):
            signals[system, slot], columns[system, slot] = SIGNAL_INDEX[name], where
        for column, name in enumerate(types[system]):
            scales[system, column] = header.scales.get((letter, name), header.scales.get((letter, ""), 1))
    widths = np.array([len(names) for names in types], np.int64)
    typed = np.array([bool(header.types.get(letter)) for letter in ascii_uppercase])
    frequency_hz = _frequencies(header, channels)
    nominal_hz = _frequencies(header, {**dict.fromkeys(range(SATELLITES), 0), **channels})
    return Layout(typed, widths, signals, columns, scales, frequency_hz, C / nominal_hz, _squared(header))


def _rinex2_slots(system: int, types: list[str], blank_codes: Set[tuple[int, int]]) -> dict[str, list[int]]:
    names = _RINEX2_SIGNALS[SYSTEMS[system]]
    slots = {
        name: [types.index(code), ABSENT, ABSENT, ABSENT] for code, name in names.items() if code in types
    }
    for band in sorted({name[0] for name in names.values()}):
        in_band = [name for name in names.values() if name[0] == band]
        filled = [
            name for name in in_band if name in slots and (system, SIGNAL_INDEX[name]) not in blank_codes
        ]
        owner = (filled or in_band)[0]
        for kind in (PHASE, DOPPLER, STRENGTH):
            if KINDS[kind] + band in types:
                slots.setdefault(owner, [ABSENT] * len(KINDS))[kind] = types.index(KINDS[kind] + band)
    return dict(sorted(slots.items()))


def _rinex3_slots(system: int, types: list[str], version: float) -> dict[str, list[int]]:
    # RINEX 3.02 put BeiDou's B1I in band 1, and 3.03 accepts that. B1C came with 3.04 and has no I or Q.
    b1i_letters = "IQX" if version < 3.04 and not any(name[1:2] == "2" for name in types) else "IQ"
    slots: dict[str, list[int]] = {}
    for column, name in enumerate(types):
        kind, signal = KINDS.find(name[:1] or "?"), name[1:]
        if kind < 0 or signal not in SIGNAL_INDEX:
            continue
        if system == BEIDOU and signal[0] == "1" and signal[1] in b1i_letters:
            signal = "2" + signal[1]
        slots.setdefault(signal, [ABSENT] * len(KINDS))[kind] = column
    return slots


def _frequencies(header: Header, channels: Mapping[int, int]) -> Array:
    by_system = [[carrier_hz(system, band) for band in range(10)] for system in range(len(SYSTEMS))]
    if header.version < 3:
        by_system[BEIDOU][1] = math.nan  # outside the standard; writers use it for both B1I and B1C
    table = np.repeat(np.array(by_system), PER_SYSTEM, axis=0)
    for satellite, channel in channels.items():
        if satellite // PER_SYSTEM == GLONASS:
            table[satellite] = _glonass_hz(channel)
    return table


@lru_cache
def _glonass_hz(channel: int) -> tuple[float, ...]:
    return tuple(carrier_hz(GLONASS, band, channel) for band in range(10))


def _squared(header: Header) -> Array:
    table = np.zeros((SATELLITES, 10), np.bool_)
    if header.version < 3:
        factors = header.wavelength_factors
        for satellite in range(GPS * PER_SYSTEM, (GPS + 1) * PER_SYSTEM):
            table[satellite, 1:3] = [
                factor == 2 for factor in factors.get(satellite, factors.get(None, (1, 1)))
            ]
    return table
