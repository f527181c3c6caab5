"""Broadcast ephemerides, and the store that the stations of a process share."""

import math
from collections.abc import Iterable
from typing import Annotated, cast

import numpy as np

from phasemend.gnss.signals import GLONASS, PER_SYSTEM, SATELLITES
from phasemend.gnss.time import NS
from phasemend.jit import Array, kernel
from phasemend.jit.records import Int8, Int16, Matrix, Struct, Vector, dtype_of


class Ephemeris(Struct):
    """One broadcast record, in SI units and radians. Times are on the GPS scale for every system."""

    satellite: Int16
    present: bool
    healthy: bool
    channel: Int8  # GLONASS
    reference_s: float  # toe since 1980-01-06; NaN if the message does not tell the date
    toe_s: float  # of the week; for GLONASS only its time of day counts
    toc_s: float
    clock: Annotated[Vector[float], 3]  # bias, drift, drift rate; GLONASS: −τ, γ, 0
    sqrt_a: float
    e: float
    i0: float
    omega0: float
    omega: float
    m0: float
    delta_n: float
    omega_dot: float
    i_dot: float
    cuc: float
    cus: float
    crc: float
    crs: float
    cic: float
    cis: float
    position_m: Annotated[Vector[float], 3]  # GLONASS
    velocity_m_s: Annotated[Vector[float], 3]
    acceleration_m_s2: Annotated[Vector[float], 3]


EPHEMERIS = dtype_of(Ephemeris)

KEPT = 4  # per satellite: the present one, its neighbours, and room for a replay of another day
_RESELECT_S = 1800
_ARCHIVE_REACH_S = 6 * 3600  # the orbits know only the time of week, so other days must be kept out


def blank_ephemeris(satellite: int) -> np.void:
    """A healthy record of zeros with no date, for a reader to fill."""
    record: np.void = np.zeros(1, EPHEMERIS)[0]
    record["satellite"], record["present"], record["healthy"] = satellite, True, True
    record["reference_s"] = math.nan
    return record


@kernel
def _store(table: Matrix[Ephemeris], oldest: Vector[int], record: Ephemeris) -> int:
    """Returns the slot that it takes."""
    satellite, slot = record.satellite, 0
    while slot < KEPT and not (
        table[satellite, slot].present and table[satellite, slot].toe_s == record.toe_s
    ):
        slot += 1
    if slot == KEPT:
        slot = oldest[satellite]
        oldest[satellite] = (slot + 1) % KEPT
    table[satellite, slot] = record
    return slot


class Ephemerides:
    """The few ephemerides per satellite among which the engine chooses the nearest in time."""

    def __init__(self, archive: Iterable[np.void] = ()) -> None:
        """`archive` holds dated records from navigation files, of any span."""
        self.table: Array = np.zeros((SATELLITES, KEPT), EPHEMERIS)
        self.channels: dict[int, int] = {}  # GLONASS satellite: frequency channel
        self._oldest: Array = np.zeros(SATELLITES, np.int8)
        self._added: dict[tuple[int, int], np.void] = {}  # what `add` put into each satellite's slots
        self._added_ids: set[int] = set()
        records = np.array(list(archive), EPHEMERIS)
        self._archive = {int(s): records[records["satellite"] == s] for s in np.unique(records["satellite"])}
        self._selected_s = -math.inf
        for record in records[records["satellite"] // PER_SYSTEM == GLONASS]:
            self.channels[int(record["satellite"])] = int(record["channel"])

    def add(self, record: np.void) -> None:
        """Take a record from a stream. It replaces one with the same toe, or else the oldest."""
        if id(record) in self._added_ids:  # every station repeats the one that the parser cached
            return
        if not 0 <= (satellite := int(record["satellite"])) < SATELLITES:
            raise IndexError(f"there is no satellite number {satellite}")
        place = satellite, _store(self.table, self._oldest, cast(Ephemeris, record))
        self._added_ids.discard(id(self._added.get(place)))
        self._added_ids.add(id(record))
        self._added[place] = record
        if satellite // PER_SYSTEM == GLONASS:
            self.channels[satellite] = int(record["channel"])

    def archive_time_ns(self) -> int | None:
        """The middle of the archive's span, which dates a stream that does not date itself."""
        if not self._archive:
            return None
        return round(
            float(np.median(np.concatenate([r["reference_s"] for r in self._archive.values()]))) * NS
        )

    def advance(self, time_ns: int) -> None:
        """Bring the archive's records for this time into the table."""
        if not self._archive or abs(time_ns / NS - self._selected_s) < _RESELECT_S:
            return
        self._selected_s = time_ns / NS
        self._added_ids.clear()
        for satellite, records in self._archive.items():
            ages_s = np.abs(records["reference_s"] - self._selected_s)
            nearest = np.argsort(ages_s, kind="stable")[:KEPT]
            row = self.table[satellite]
            row["present"] &= ~(np.abs(row["reference_s"] - self._selected_s) > _ARCHIVE_REACH_S)
            for slot, i in enumerate(nearest[ages_s[nearest] <= _ARCHIVE_REACH_S]):
                row[slot] = records[i]
