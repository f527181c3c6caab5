"""Where a stream says that its station is, and what equipment it has."""

import math
from dataclasses import dataclass, field

from phasemend.gnss.geodesy import Xyz
from phasemend.rtcm.confirmed import Confirmed
from phasemend.rtcm.messages import Equipment, Position

MOVE_M = 0.5  # a smaller step of the coordinates is no change of station ...
WANDER_FACTOR = 10  # ... nor is one within this many times their recent steps
FIX_ERROR_M = 30.0  # a receiver that announces its own fix makes steps up to this, at any pace
SETTLE_MS = 30_000  # coordinates that have held for so long are confirmed
STEADY_MS = 3_600_000  # after so long, their wandering is forgotten
RESTLESS_CHANGES = 3
SAME_M = 0.001

RESTLESS_NOTICE = (
    "The stream's coordinates (1005, 1006) keep changing, or the two messages disagree. That restarts no arc,"
    " but it moves every user's position. Unless the base is meant to move, give it fixed coordinates."
)


@dataclass(slots=True)
class SitePosition:
    """Tells another station's coordinates from ones that jitter, alternate or creep."""

    position_m: Xyz | None = None
    told: dict[int, tuple[Xyz, int]] = field(default_factory=dict)  # by message: the last, and when
    changed_ms: int = 0
    wander_m: float = 0.0  # the largest recent step
    changes: int = 0  # recent ones
    disagreeing: bool = False  # 1005 and 1006

    @property
    def restless(self) -> bool:
        """Whether `RESTLESS_NOTICE` is due."""
        return self.changes >= RESTLESS_CHANGES or self.disagreeing

    def hear(self, message: Position, number: int, time_ms: int) -> bool:
        """True if it puts the station elsewhere. That is believed at once: no repair may join two sites."""
        position_m = message.position_m
        if self.position_m is None:
            self.position_m = position_m
        # Each message is compared with its own last, so that two that disagree do not look like motion.
        step_m = math.dist(position_m, self.told[number][0] if number in self.told else self.position_m)
        self.told[number] = position_m, time_ms
        if not step_m:
            self._hold(position_m, time_ms)
            return False
        moved = step_m > max(MOVE_M, WANDER_FACTOR * self.wander_m)
        self.changed_ms, self.wander_m = time_ms, max(self.wander_m, step_m)
        if moved:
            self.told, self.changes, self.disagreeing = {number: (position_m, time_ms)}, 0, False
        else:
            self.changes += 1
        if moved or math.dist(position_m, self.position_m) > MOVE_M:
            self.position_m = position_m
        return moved

    def _hold(self, position_m: Xyz, time_ms: int) -> None:
        held_ms = abs(time_ms - self.changed_ms)
        if held_ms < SETTLE_MS:
            return
        self.disagreeing = len(self.told) > 1 and any(
            math.dist(position_m, other_m) > SAME_M and self.changed_ms <= told_ms > time_ms - STEADY_MS
            for other_m, told_ms in self.told.values()
        )
        if not self.disagreeing:
            self.position_m = position_m
        if held_ms >= STEADY_MS:
            self.changes = 0
        if held_ms >= STEADY_MS or self.wander_m > FIX_ERROR_M:
            self.wander_m = 0.0


@dataclass(slots=True)
class SiteEquipment:
    """Fields have the names that `Description` gives them."""

    texts: dict[str, Confirmed[str]] = field(default_factory=dict)
    sources: dict[str, int] = field(default_factory=dict)  # the message that each text is taken from
    height_m: Confirmed[float] = field(default_factory=Confirmed)
    glonass_biases_m: tuple[float | None, ...] | None = None

    def text(self, name: str) -> str | None:
        """None if it is blank or has not been told."""
        return (self.texts[name].value or None) if name in self.texts else None

    def hear_texts(self, message: Equipment, number: int) -> list[str]:
        """The names of the fields that change. 1033 outranks 1008, and that 1007, which often disagree."""
        changed = []
        for name, text in message.texts.items():
            source = self.sources.get(name, 0)
            if not source or not self.texts[name].value or (text and number > source):
                self.texts[name], self.sources[name] = Confirmed(text), number
            elif number == source and self.texts[name].hear(text):
                changed.append(name)
        return changed

    def note_pause(self) -> None:
        """Equipment is changed while a station is away, so its next word on that is believed."""
        self.height_m.after_pause = True
        for text in self.texts.values():
            text.after_pause = True

    def of_next_site(self) -> "SiteEquipment":
        """All is forgotten but what was not yet confirmed, since a new site may name its equipment first."""
        texts = {name: Confirmed(text.rival) for name, text in self.texts.items() if text.rival}
        return SiteEquipment(texts, {name: self.sources[name] for name in texts})
