"""What a stream's rare messages say about its station and its date."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.jit import Array
from phasemend.gnss.time import NS, NS_PER_MS, WEEK_S
from phasemend.rtcm.messages import Calendar, Equipment, Message, Orbit, Position
from phasemend.rtcm.timeline import WEEK_MS

MOVED_M = 0.001  # 1005 gives 0.1 mm
CLUE_REACH_MS = 4 * 3_600_000  # a message dates the stream only if its time of week is this near


@dataclass(frozen=True, slots=True, kw_only=True)
class Description:
    """What a stream has told about itself. None stands for what it has not."""

    position_m: tuple[float, float, float] | None = None
    """The antenna reference point, ECEF."""
    antenna_height_m: float | None = None
    """Of that point above the marker."""
    antenna: str | None = None
    antenna_serial: str | None = None
    receiver: str | None = None
    receiver_version: str | None = None
    receiver_serial: str | None = None
    messages: tuple[tuple[int, float | None], ...] = ()
    """Each message number of the last hour, with the seconds between two of them."""
    systems: str = ""
    """The RINEX letters of the systems that those have observations of."""
    bands: int = 0
    """The most bands with a phase on one satellite."""


class Notes:
    """The rare messages so far. `weeks` is added to the timeline's count to give the GPS week."""

    def __init__(self, ephemerides: Ephemerides, near_ns: int | None, leap_seconds: int) -> None:
        self.position_m: tuple[float, float, float] | None = None
        self.height_m: float | None = None
        self.receiver: str | None = None
        self.texts: dict[str, str | None] = {}  # the other equipment
        self.weeks: int | None = None
        self.leap_seconds = leap_seconds
        self._ephemerides = ephemerides
        self._near_ns = near_ns
        self._clue_ns: int | None = None
        self._equipment: Equipment | None = None
        self._roving = self._moved = False

    def note(self, message: Message | None) -> bool:
        """Take in one message. True if it puts the station elsewhere, as a virtual mountpoint can."""
        if message is self._equipment:  # some receivers repeat it in every epoch
            return False
        if isinstance(message, Orbit):
            self._ephemerides.add(message.record)
            if message.week is not None and self.weeks is None:
                self._clue_ns = round((message.week * WEEK_S + message.record["toe_s"]) * NS)
        elif isinstance(message, Calendar):
            self._clue_ns = message.time_ns
        elif isinstance(message, Equipment):
            self._equipment = message
            self.texts |= {name: text or None for name, text in message.texts.items()}
            self.receiver = self.texts.pop("receiver", self.receiver)
        elif isinstance(message, Position) and any(message.position_m):
            changed = self.position_m is not None and math.dist(self.position_m, message.position_m) > MOVED_M
            moved, self._roving = changed and not self._roving, changed  # a moving base differs every time
            if changed or self.position_m is None:
                self.position_m = message.position_m
            if changed or message.height_m is not None:
                self.height_m = message.height_m
            self._moved |= moved
            return moved
        return False

    def take_move(self) -> bool:
        """Whether the station moved since this was last asked."""
        moved, self._moved = self._moved, False
        return moved

    def find_week(self, time_ms: int) -> None:
        """Set `weeks` from the user's date, or else from a dated message."""
        near_ns = self._clue_ns if self._near_ns is None else self._near_ns
        if near_ns is not None:
            weeks, rest_ms = divmod(near_ns // NS_PER_MS - time_ms + WEEK_MS // 2, WEEK_MS)
            if self._near_ns is not None or abs(rest_ms - WEEK_MS // 2) <= CLUE_REACH_MS:
                self.weeks = weeks

    def forget_week(self) -> None:
        """The time went back, so a week that was read from the stream may no longer hold."""
        if self._near_ns is None:
            self.weeks = None

    def export_state(self) -> dict[str, Array]:
        """Empty arrays stand for what is not known."""
        return {
            "position_m": np.array(self.position_m or (), float),
            "weeks": np.array(() if self.weeks is None else (self.weeks,), np.int64),
        }

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """The reverse of `export_state`."""
        position, weeks = state["position_m"].tolist(), state["weeks"].tolist()
        self.position_m = (position[0], position[1], position[2]) if position else None
        self.weeks = int(weeks[0]) if weeks else None
