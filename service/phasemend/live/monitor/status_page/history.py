"""What one station remembers for the status page, and its JSON."""

from collections import deque

import orjson

from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.events import ClockJump, CodeOutlier, EquipmentChange, Event, Motion, Slip, StationChange
from phasemend.gnss.time import NS, WEEK_S, time_fields
from phasemend.live.monitor.completeness import Outage
from phasemend.live.monitor.status_page.satellite_marks import SatelliteMarks

# Kept apart, so that a run of one kind does not push out another.
RECENT_SLIPS = 20
RECENT_OUTLIERS = 4
RECENT_OTHER_EVENTS = 6
FLAG_MINUTES = 5


class History(SatelliteMarks):
    """One station's recent past, in bounded memory: its satellites' marks and its last events."""

    __slots__ = ("_events", "_flags", "_others", "_outliers", "_slips")

    def __init__(self) -> None:
        super().__init__()
        # As JSON arrays, a third of the size of the events themselves.
        self._slips: deque[str] = deque(maxlen=RECENT_SLIPS)
        self._outliers: deque[str] = deque(maxlen=RECENT_OUTLIERS)
        self._others: deque[str] = deque(maxlen=RECENT_OTHER_EVENTS)
        self._events = 0
        self._flags: dict[int, int] = {}  # by the minute of the data

    def note(self, event: Event) -> None:
        self._events += 1
        kept, reason = self._outliers if isinstance(event, CodeOutlier) else self._others, None
        if isinstance(event, Slip):
            kept = self._slips
            if event.outcome == "flagged":
                reason, minute = event.reason, _minute(event.time_ns)
                if minute not in self._flags:
                    self._flags = self._flags_until(minute) | {minute: 0}
                self._flags[minute] += 1
        fields = (self._events, int(event.time_ns), bool(event.week_known), *_describe(event), reason)
        kept.append(orjson.dumps(fields).decode())

    def _flags_until(self, minute: int) -> dict[int, int]:
        return {m: n for m, n in self._flags.items() if (minute - m) % (WEEK_S // 60) < FLAG_MINUTES}

    @property
    def recent_flags(self) -> int:
        """Flagged slips in the last epoch's minute and those before it, `FLAG_MINUTES` in all."""
        return sum(self._flags_until(_minute(self.time_ns)).values()) if self._flags else 0

    def to_dict(self) -> dict[str, object]:
        """The JSON form, with the newest event first."""
        lines = sorted(map(orjson.loads, (*self._slips, *self._outliers, *self._others)), reverse=True)
        events = [
            time_fields(time_ns, week_known)
            | dict(zip(("kind", "satellite", "text", "reason"), rest, strict=True))
            for _, time_ns, week_known, *rest in lines
        ]
        return {**super().to_dict(), "events": events}


def _minute(time_ns: int) -> int:
    return time_ns // (60 * NS)


def _describe(event: Event) -> tuple[str, str | None, str]:
    """An event's kind, its satellite and a few words on it."""
    match event:
        case Slip():
            text = ", ".join(
                f"{signal} {'?' if cycles is None else format(cycles, '+d' if cycles else 'd')}"
                for signal, cycles in zip(event.signals, event.cycles, strict=True)
            )
            if event.outcome == "flagged":
                text += f" ({event.reason.replace('_', ' ')})"
            return event.outcome, event.satellite, text
        case CodeOutlier():
            return event.type, event.satellite, f"{event.signal} {event.size_m:+.1f} m"
        case ClockJump():
            return event.type, None, f"code {event.code_ms:+d} ms, phase {event.phase_ms:+d} ms"
        case StationChange():
            return event.type, None, f"{event.what.replace('_', ' ')}: {event.detail}"
        case EquipmentChange():
            return event.type, None, event.detail
        case Motion():
            moved = f"east {event.east_m:+.3f}, north {event.north_m:+.3f}, up {event.up_m:+.3f} m"
            return event.type, None, f"{event.state}: {moved}"
        case Outage(state="started"):
            return event.type, None, f"started: {event.problem}" if event.problem else "started"
        case Outage():
            missed = "" if event.missed_epochs is None else f", {event.missed_epochs:,} epochs missed"
            return event.type, None, f"ended after {event.duration_s:,.0f} s{missed}"
    return event.type, None, ""


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    history = History()
    for second in (1, 2):
        history.add(Epoch(second * NS, blank_observations(1)), NS)
    history.to_dict()
