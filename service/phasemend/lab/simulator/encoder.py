"""Simulated epochs as the RTCM 3 stream of a reference station."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from pyrtcm import RTCM_DATA_FIELDS, RTCM_PAYLOADS_GET

from phasemend.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GLONASS_STEP_HZ,
    GPS,
    METRES_PER_MS,
    PER_SYSTEM,
    SIGNAL_NAMES,
    carrier_hz,
)
from phasemend.gnss.time import (
    BEIDOU_BEHIND_GPS_S,
    DAY_S,
    LEAP_SECONDS,
    MOSCOW_AHEAD_OF_UTC_S,
    NS,
    NS_PER_MS,
    WEEK_S,
)
from phasemend.jit import Array
from phasemend.lab.simulator.receiver import SimulatedEpoch, simulate
from phasemend.lab.simulator.scenario import Scenario
from phasemend.rtcm import messages
from phasemend.rtcm.framing import PREAMBLE, seal

RECEIVER = "PHASEMEND SIMULATOR"
_REPEAT_NS = 30 * NS  # station messages and ephemerides, for whoever connects late
_MAX_CELLS = 64
_SIGNAL_IDS = {"1C": 2, "2I": 2, "6I": 8, "2P": 9, "2W": 10, "7I": 14, "7Q": 15, "5Q": 23}
_SIGNAL_ID = np.array([_SIGNAL_IDS.get(name, 0) for name in SIGNAL_NAMES])
_EPHEMERIS_NUMBERS = {GPS: 1019, GALILEO: 1046, BEIDOU: 1042}
_ISSUE_FIELDS = {GPS: (71, 85), GALILEO: (290,), BEIDOU: (492, 497)}
_AHEAD_OF_GPS_S = {GLONASS: MOSCOW_AHEAD_OF_UTC_S - LEAP_SECONDS, BEIDOU: -BEIDOU_BEHIND_GPS_S}

# The minimum lock time of each value of DF402, and of DF407.
_LOCK_MS = np.array([0, *(2 ** (i + 4) for i in range(1, 16))])
_EXTENDED_LOCK_MS = np.array([i if i < 64 else 2 ** (i // 32 - 1) * (32 + i % 32) for i in range(705)])

_Field = tuple[int, Array | float]  # bits each, and the value or values


def record(scenario: Scenario, level: int = 7, station_id: int = 1) -> bytes:
    """A whole scenario as one recording."""
    encoder = Encoder(scenario.position_m, level, station_id)
    return b"".join(encoder.encode(sample) for sample in simulate(scenario))


class Encoder:
    """Writes MSM of one level, 4 to 7. `position_m` is what 1005 says; None sends no position."""

    def __init__(self, position_m: tuple[float, float, float] | None, level: int = 7, station_id: int = 1):
        self._level, self._station_id = level, station_id
        self._station = _position(station_id, position_m) if position_m else b""
        texts: list[_Field] = [(8, np.array([len(RECEIVER), *RECEIVER.encode()])), (16, 0)]
        self._station += _frame(_pack([(12, 1033), (12, station_id), (24, 0), *texts]))
        self._ephemerides: dict[int, bytes] = {}
        self._repeated_ns = -_REPEAT_NS

    def encode(self, sample: SimulatedEpoch) -> bytes:
        """The epoch's MSM, after any other messages that are due."""
        time_ns, rows = sample.epoch.time_ns, sample.epoch.observations
        news = {int(ephemeris["satellite"]): ephemeris_frame(ephemeris) for ephemeris in sample.ephemerides}
        self._ephemerides |= news
        frames = list(news.values())
        if time_ns - self._repeated_ns >= _REPEAT_NS:
            self._repeated_ns = time_ns
            tracked = set(rows["satellite"].tolist())
            news |= {
                satellite: frame for satellite, frame in self._ephemerides.items() if satellite in tracked
            }
            frames = [self._station, *news.values()]
        groups = list(_groups(rows))
        frames += [self._msm(time_ns, group, more=group is not groups[-1]) for group in groups]
        return b"".join(frames)

    def _msm(self, time_ns: int, rows: Array, more: bool) -> bytes:
        system, extended, has_rate = (
            int(rows["satellite"][0]) // PER_SYSTEM,
            self._level >= 6,
            self._level % 2,
        )
        numbers, first, owner = np.unique(
            rows["satellite"] % PER_SYSTEM, return_index=True, return_inverse=True
        )
        ids, place = np.unique(_SIGNAL_ID[rows["signal"]], return_inverse=True)
        masks = np.zeros(96 + len(numbers) * len(ids), int)
        masks[numbers] = masks[63 + ids] = masks[96 + owner * len(ids) + place] = 1

        tag = (time_ns // NS_PER_MS + 1000 * _AHEAD_OF_GPS_S.get(system, 0)) % (1000 * WEEK_S)
        info = np.zeros(len(numbers))
        if system == GLONASS:
            tag = tag // (1000 * DAY_S) << 27 | tag % (1000 * DAY_S)
            bands = [int(SIGNAL_NAMES[signal][0]) for signal in rows["signal"][first]]
            centre_hz = np.array([carrier_hz(GLONASS, band, 0) for band in bands])
            info = 7 + (rows["frequency_hz"][first] - centre_hz) / [GLONASS_STEP_HZ[band] for band in bands]

        rough = np.rint(rows["code_m"][first] / METRES_PER_MS * 1024)
        rough_m_s = np.rint(rows["rate_m_s"][first])
        code_ms, phase_ms = (
            rows[name] / METRES_PER_MS - rough[owner] / 1024 for name in ("code_m", "phase_m")
        )
        lock = np.searchsorted(_EXTENDED_LOCK_MS if extended else _LOCK_MS, rows["lock_ms"], "right") - 1
        fields: list[_Field] = [(12, 1070 + 10 * system + self._level), (12, self._station_id), (30, tag)]
        fields += [(1, more), (18, 0), (1, masks), (8, rough // 1024)]
        fields += [(4, info), (10, rough), (14, rough_m_s)] if has_rate else [(10, rough)]
        if extended:
            fields += [_fine(20, code_ms * 2**29), _fine(24, phase_ms * 2**31), (10, lock)]
            fields += [(1, rows["half_cycle"]), (10, np.clip(rows["cn0_dbhz"], 1, 63) * 16)]
        else:
            fields += [_fine(15, code_ms * 2**24), _fine(22, phase_ms * 2**29), (4, lock)]
            fields += [(1, rows["half_cycle"]), (6, np.clip(rows["cn0_dbhz"], 1, 63))]
        if has_rate:
            fields.append(_fine(15, (rows["rate_m_s"] - rough_m_s[owner]) * 1e4))
        return _frame(_pack(fields))


def _groups(rows: Array) -> Iterator[Array]:
    """The rows of each message, in the order of its cells."""
    rows = rows[np.lexsort((_SIGNAL_ID[rows["signal"]], rows["satellite"]))]
    for system in np.split(rows, np.flatnonzero(np.diff(rows["satellite"] // PER_SYSTEM)) + 1):
        starts = np.unique(system["satellite"], return_index=True)[1]
        room = _MAX_CELLS // len(set(system["signal"].tolist()))
        yield from np.split(system, starts[room::room])


def _fine(bits: int, counts: Array) -> _Field:
    """What is missing or does not fit becomes the field's marker for no value."""
    limit = 1 << bits - 1
    return bits, np.where(np.abs(np.rint(counts)) < limit, counts, -limit)


def _pack(fields: Iterable[_Field]) -> bytes:
    """Round to whole counts and join them, in two's complement."""
    widths, values = zip(*((bits, np.atleast_1d(value)) for bits, value in fields), strict=True)
    width = np.repeat(widths, [len(value) for value in values])
    counts = np.rint(np.concatenate(values, dtype=float)).astype(np.int64)
    shifts = np.repeat(np.cumsum(width), width) - np.arange(width.sum()) - 1
    return np.packbits(np.repeat(counts, width) >> shifts & 1).tobytes()


def _frame(payload: bytes) -> bytes:
    frame = np.frombuffer(bytearray([PREAMBLE, *divmod(len(payload), 256), *payload, 0, 0, 0]), np.uint8)
    seal(frame, 0, len(frame))
    return frame.tobytes()


def _message(number: int, values: Mapping[int, float]) -> bytes:
    """A message of fixed layout from values per data field, in pyrtcm's units. Other fields are zero."""
    named = {f"DF{field:03}": value for field, value in values.items()} | {"DF002": number}
    fields: list[_Field] = []
    for name in RTCM_PAYLOADS_GET[str(number)]:
        kind, bits, scale, _ = RTCM_DATA_FIELDS[name]
        counts = round(named.get(name, 0) / (scale or 1))
        fields.append((bits, (1 << bits - 1) - counts if kind == "SNT" and counts < 0 else counts))
    return _frame(_pack(fields))


def _position(station_id: int, position_m: tuple[float, float, float]) -> bytes:
    return _message(
        1005, {3: station_id, 22: 1, 23: 1, 24: 1, **dict(zip((25, 26, 27), position_m, strict=True))}
    )


def ephemeris_frame(ephemeris: np.void) -> bytes:
    """1019, 1020, 1042 or 1046 for a dated record."""
    system, place = divmod(int(ephemeris["satellite"]), PER_SYSTEM)
    week, toe_s = divmod(int(ephemeris["reference_s"]) + _AHEAD_OF_GPS_S.get(system, 0), WEEK_S)
    values: dict[int, float]
    if system == GLONASS:
        hours, minutes = divmod((toe_s - messages.GLONASS_TB_S) % DAY_S // 60, 60)
        values = {38: place + 1, 40: int(ephemeris["channel"]) + 7, 107: hours << 7 | minutes << 1}
        values |= {108: not ephemeris["healthy"], 110: toe_s % DAY_S // messages.GLONASS_TB_S}
        values[124] = -ephemeris["clock"][0] / messages.GLONASS_TAU_S
        values[121] = ephemeris["clock"][1] / messages.GLONASS_GAMMA
        for name, axes in messages.GLONASS_VECTORS.items():
            values |= zip(axes, ephemeris[name] / 1000, strict=True)
        return _message(1020, values)

    layout = messages.KEPLER_LAYOUTS[_EPHEMERIS_NUMBERS[system]]
    values = {layout.number: place + 1, layout.week: week - layout.first_week}
    for name, field in zip(messages.ELEMENTS, layout.elements, strict=True):
        unit = math.pi if name in messages.IN_SEMICIRCLES else 1
        values[field] = toe_s if name in ("toe_s", "toc_s") else ephemeris[name] / unit
    values |= zip(layout.clock, ephemeris["clock"], strict=True)
    values |= {field: 0 if ephemeris["healthy"] else bad for field, bad in layout.health}
    values |= dict.fromkeys(_ISSUE_FIELDS[system], toe_s // 600 % 256)
    return _message(_EPHEMERIS_NUMBERS[system], values)
