"""What happened at a station, as frozen values and as JSON objects."""

from dataclasses import dataclass, fields
from typing import ClassVar, Literal

from phasemend.gnss.time import NS_PER_MS, WEEK_NS, time_fields

SCHEMA_VERSION = 1

DETECTORS = ("lock", "lom", "mw", "gf", "sf_polynomial", "sf_mean", "delta_mw", "delta_emw", "delta_gf")
REASONS = (
    "validated",  # the only one for a repair
    "ambiguous",
    "misfit",
    "young",
    "half_cycle",
    "gap",
    "range_step",
    "bad_codes",
    "common_jump",
    "field_overflow",
    "sent_unchecked",
    "self_check",
    "whole_satellite",
    "time_went_back",
)


@dataclass(frozen=True, slots=True)
class Event:
    """The part that all events share."""

    type: ClassVar[str]
    time_ns: int
    week_known: bool

    def to_dict(self, station: str) -> dict[str, object]:
        """The JSON form. The id depends only on the data, so a duplicate has the same one."""
        payload: dict[str, object] = {"schema": SCHEMA_VERSION, "type": self.type, "station": station}
        payload |= time_fields(self.time_ns, self.week_known)
        payload |= {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        time_ms = (self.time_ns if self.week_known else self.time_ns % WEEK_NS) // NS_PER_MS
        subject = [str(payload[key]) for key in ("satellite", "signal", "what") if key in payload]
        payload["id"] = ":".join([station, str(time_ms), self.type, *subject])
        return payload


@dataclass(frozen=True, slots=True)
class Slip(Event):
    """A break in one satellite's phases. It is `repaired` only if every signal named was."""

    type: ClassVar[str] = "slip"
    satellite: str
    signals: tuple[str, ...]
    cycles: tuple[int | None, ...]
    """Per signal, the slip that was removed, or None if its lock time restarts."""
    outcome: Literal["repaired", "flagged"]
    reason: str
    """One of `REASONS`."""
    detectors: tuple[str, ...]
    """Which of `DETECTORS` fired; `lock` is the receiver's own report."""
    lom: float | None
    ratio: float | None
    success_rate: float | None
    gap_s: float
    """Time since these signals were last seen."""
    elevation_deg: float | None


@dataclass(frozen=True, slots=True)
class ClockJump(Event):
    """The receiver stepped its clock by whole milliseconds. The step stays in the output."""

    type: ClassVar[str] = "clock_jump"
    code_ms: int
    phase_ms: int


@dataclass(frozen=True, slots=True)
class CodeOutlier(Event):
    """A code that was left out of the tests. It stays in the output."""

    type: ClassVar[str] = "code_outlier"
    satellite: str
    signal: str
    size_m: float


@dataclass(frozen=True, slots=True)
class Motion(Event):
    """The antenna has started to move, or has come to rest. The motion stays in the output."""

    type: ClassVar[str] = "motion"
    state: Literal["started", "stopped"]
    east_m: float
    """With the next two, the displacement since it was last at rest."""
    north_m: float
    up_m: float


@dataclass(frozen=True, slots=True)
class StationChange(Event):
    """The stream is no longer the same series, so every arc restarts."""

    type: ClassVar[str] = "station_change"
    what: Literal["station_id", "position", "time", "msm_level", "equipment"]
    detail: str


@dataclass(frozen=True, slots=True)
class EquipmentChange(Event):
    """The stream names another antenna, receiver or antenna height. The fields hold the new values."""

    type: ClassVar[str] = "equipment_change"
    antenna: str | None
    antenna_serial: str | None
    antenna_height_m: float | None
    receiver: str | None
    receiver_version: str | None
    receiver_serial: str | None
    detail: str
