"""Setting the lock times of chosen signals to zero, in frames that have already been cleaned."""

from collections.abc import Collection
from typing import Annotated

import numpy as np

from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SATELLITES, SYSTEMS
from phasemend.jit import kernel
from phasemend.jit.records import Struct, UInt8, UInt32, Vector, dtype_of
from phasemend.rtcm import legacy, msm
from phasemend.rtcm.bits import SLACK, unsigned, write
from phasemend.rtcm.framing import HEADER_BYTES, OVERHEAD_BYTES, StreamCounts, next_frame, seal

_SYSTEMS = len(SYSTEMS)
_STATION_BITS = 12
_EVERY_BIT = 2**32 - 1


class _Choice(Struct):
    """The signals to restart, and the stations whose messages hold them."""

    cells: Annotated[Vector[UInt32], SATELLITES]  # one bit for each position in the MSM signal mask
    bands: Annotated[Vector[UInt32], SATELLITES]  # one bit for each band, as legacy messages name no more
    stations: Annotated[Vector[UInt8], 1 << _STATION_BITS]
    layout: msm.MsmLayout  # scratch
    counts: StreamCounts  # scratch


_CHOICE = dtype_of(_Choice)


def restart_locks(
    frames: bytes,
    signals: Collection[tuple[int, int]],
    station_ids: Collection[int],
    *,
    whole_satellites: bool = False,
) -> bytes:
    """The frames, with a lock time of zero on every copy of each (satellite, signal) of these stations."""
    choice = np.zeros(1, _CHOICE)
    cells, bands = choice["cells"][0], choice["bands"][0]
    choice["stations"][0, list(station_ids)] = True
    for satellite, signal in signals:
        position = int(msm.MASK_POSITION_OF[satellite // PER_SYSTEM, signal])
        cells[satellite] |= _EVERY_BIT if whole_satellites else 1 << position
        bands[satellite] |= _EVERY_BIT if whole_satellites else 1 << signal // PER_BAND
    data = np.frombuffer(bytearray(frames + bytes(SLACK)), np.uint8)
    _restart(data, len(frames), choice)
    return data[: len(frames)].tobytes()


@kernel
def _restart(data: Vector[int], size: int, choices: Vector[_Choice]) -> None:
    choice = choices[0]
    start, length = next_frame(data[:size], 0, True, choice.counts)
    while length:
        payload, bits = 8 * (start + HEADER_BYTES), 8 * (length - OVERHEAD_BYTES)
        if bits >= msm.TAG_AT and choice.stations[unsigned(data, payload + msm.STATION_AT, _STATION_BITS)]:
            number = unsigned(data, payload, 12)
            _restart_msm(data, payload, bits, number, choice)
            _restart_legacy(data, payload, bits, number, choice)
            seal(data, start, start + length)
        start, length = next_frame(data[:size], start + length, True, choice.counts)


@kernel
def _restart_msm(data: Vector[int], payload: int, bits: int, number: int, choice: _Choice) -> None:
    system, level = divmod(number - msm.FIRST_NUMBER, 10)
    has_lock_times = 0 <= system < _SYSTEMS and 2 <= level <= 7
    if not has_lock_times or msm.count_cells(data, payload, bits, level) <= 0:
        return
    layout = choice.layout
    msm.lay_out(data, payload, level, layout)
    for cell in range(layout.cells):
        satellite = system * PER_SYSTEM + layout.satellites[layout.cell_satellite[cell]]
        if choice.cells[satellite] >> layout.cell_signal[cell] & 1:
            write(data, msm.field_at(layout, msm.LOCK, cell), layout.width[msm.LOCK], 0)


@kernel
def _restart_legacy(data: Vector[int], payload: int, bits: int, number: int, choice: _Choice) -> None:
    system, level = legacy.classify(number)
    for i in range(legacy.count_satellites(data, payload, bits, system, level) if level else 0):
        start, l1_phase, l2 = legacy.block(system, level, i)
        satellite = legacy.satellite_at(data, payload + start, system)
        if satellite >= 0 and choice.bands[satellite] >> 1 & 1:
            write(data, payload + l1_phase + legacy.PHASE_BITS, legacy.LOCK_BITS, 0)
        if satellite >= 0 and l2 and choice.bands[satellite] >> 2 & 1:
            l2_phase = l2 + 2 + legacy.CODE_DIFFERENCE_BITS
            write(data, payload + l2_phase + legacy.PHASE_BITS, legacy.LOCK_BITS, 0)


def warm_up() -> None:
    """Compile the kernel, or load it from the cache."""
    restart_locks(b"", (), ())
