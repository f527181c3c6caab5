"""All that a stream's rare messages have established: its week, its station, and the changes of those."""

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Literal, TypeAlias

from phasemend.gnss.events import EquipmentChange, Event, StationChange
from phasemend.rtcm.messages import Equipment, GlonassBiases, Position
from phasemend.rtcm.site import SiteEquipment, SitePosition
from phasemend.rtcm.station_ids import StationIds
from phasemend.rtcm.week import Week

if TYPE_CHECKING:
    from pydantic import TypeAdapter

Change: TypeAlias = Literal["station_id", "position", "time", "msm_level", "equipment"]

PAUSE_MS = 10_000  # nobody changes an antenna in less
SWAP_TOLD_WITHIN_MS = 120_000  # of the end of the pause
TEXTS = ("antenna", "antenna_serial", "receiver", "receiver_version", "receiver_serial")
_HARDWARE = {"antenna", "antenna_serial", "receiver", "receiver_serial"}
_HEIGHT = "antenna_height_m"


@dataclass(slots=True)
class Identity:
    """Changes wait here until there is an epoch to carry their events."""

    week: Week
    ids: StationIds
    position: SitePosition = field(default_factory=SitePosition)
    equipment: SiteEquipment = field(default_factory=SiteEquipment)
    changes: dict[Change, str] = field(default_factory=dict)
    """Why every arc is to restart."""
    changed_equipment: list[str] = field(default_factory=list)
    pause_ended_ms: int | None = None

    def note_gap(self, time_ms: int, step_ms: int) -> None:
        """The data has taken this step, forward or back, to that time."""
        self.week.note_gap(time_ms, step_ms)
        if abs(step_ms) >= PAUSE_MS:
            self.pause_ended_ms = time_ms
            self.equipment.note_pause()

    def leave_site(self, old_id: int, new_id: int) -> None:
        """Another station takes over the stream."""
        if "position" not in self.changes:  # otherwise it has already announced itself
            self.position, self.equipment = SitePosition(), self.equipment.of_next_site()
        self.changes.pop("position", None)
        self.changes["station_id"] = f"the station id changed from {old_id} to {new_id}"
        self.changed_equipment, self.ids.has_own_site, self.ids.predecessor = [], False, old_id

    def hear(self, message: Position | Equipment | GlonassBiases, number: int, time_ms: int) -> None:
        """Take a message about the site."""
        if not self.ids.describes_site(message.station_id):
            return
        if isinstance(message, GlonassBiases):
            self.equipment.glonass_biases_m = message.biases_m
        elif isinstance(message, Equipment):
            self._note_equipment(self.equipment.hear_texts(message, number), time_ms)
        elif any(message.position_m):
            if self.position.hear(message, number, time_ms):
                self.changes.pop("equipment", None)
                self.changes["position"] = "the station's coordinates changed"
                self.equipment, self.changed_equipment = self.equipment.of_next_site(), []
            if message.height_m is not None and self.equipment.height_m.hear(message.height_m):
                self._note_equipment([_HEIGHT], time_ms)

    def take_events(self, time_ns: int, week_known: bool) -> tuple[Event, ...]:
        """Those of the changes since this was last called."""
        events: list[Event] = [StationChange(time_ns, week_known, *change) for change in self.changes.items()]
        if self.changed_equipment:
            texts, height_m = (
                {name: self.equipment.text(name) for name in TEXTS},
                self.equipment.height_m.value,
            )
            values = texts | {_HEIGHT: f"{height_m or 0:.4f}"}
            detail = ", ".join(f"{name} is {values[name]}" for name in dict.fromkeys(self.changed_equipment))
            events.append(
                EquipmentChange(time_ns, week_known, **texts, antenna_height_m=height_m, detail=detail)
            )
        self.changes, self.changed_equipment = {}, []
        return tuple(events)

    def to_json(self) -> bytes:
        """For saved state."""
        return _adapter().dump_json(self)

    @staticmethod
    def from_json(text: bytes) -> "Identity":
        """Raises `ValueError` for anything but the result of `to_json`."""
        return _adapter().validate_json(text)

    def _note_equipment(self, names: list[str], time_ms: int) -> None:
        """Without a pause, nothing was swapped and only the words have changed, so the arcs run on."""
        self.changed_equipment += names
        paused = self.pause_ended_ms is not None and abs(time_ms - self.pause_ended_ms) <= SWAP_TOLD_WITHIN_MS
        if paused and not _HARDWARE.isdisjoint(names):
            self.changes["equipment"], self.pause_ended_ms = "the antenna or receiver was swapped", None


@cache
def _adapter() -> "TypeAdapter[Identity]":
    from pydantic import TypeAdapter

    return TypeAdapter(Identity)
