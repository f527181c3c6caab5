"""What one station remembers for the status page, and its JSON."""

from collections import deque
from dataclasses import dataclass

import orjson

from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.events import ClockJump, CodeOutlier, Event, Slip, StationChange
from phasemend.gnss.time import NS, time_fields
from phasemend.live.monitor.status_page.timeline import Timeline

# Kept apart, so that a run of one kind does not push out the other.
RECENT_SLIPS = 20
RECENT_OTHER_EVENTS = 6

# A stream is stale after this long without an epoch, or this many of its intervals if that is longer.
STALE_S = 10.0
STALE_INTERVALS = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Link:
    """What the service knows about a station that its epochs do not tell."""

    connected: bool
    age_s: float | None = None
    """Since the last epoch; None before the first."""
    problem: str | None = None
    source: str | None = None
    """Without its password."""
    receiver: str | None = None
    profile: str | None = None


class History:
    """One station's recent past, in bounded memory."""

    def __init__(self) -> None:
        self._timeline = Timeline()
        self._time_ns: int | None = None
        self._week_known = False
        self._satellites = self._signals = self._checked = self._repaired = self._flagged = 0
        # As JSON arrays, a third of the size of the events themselves.
        self._slips: deque[str] = deque(maxlen=RECENT_SLIPS)
        self._others: deque[str] = deque(maxlen=RECENT_OTHER_EVENTS)
        self._events = 0

    def record(self, epoch: Epoch) -> None:
        """Take note of a cleaned epoch."""
        if signals := len(epoch.observations):
            self._satellites, self._checked = self._timeline.add(epoch.time_ns, epoch.observations)
            self._signals, self._time_ns, self._week_known = signals, epoch.time_ns, epoch.week_known
        for event in epoch.events:
            self._events += 1
            fields = (self._events, int(event.time_ns), bool(event.week_known), *_describe(event))
            line = orjson.dumps(fields).decode()
            if isinstance(event, Slip):
                self._slips.append(line)
                self._repaired += event.outcome == "repaired"
                self._flagged += event.outcome == "flagged"
            else:
                self._others.append(line)

    def summary(self, name: str, link: Link) -> dict[str, object]:
        """The station's row in the list."""
        health = self._health(link)
        return {
            "station": name,
            "health": health,
            "problem": None if health == "ok" else link.problem,
            "age_s": None if link.age_s is None else round(link.age_s, 1),
            "satellite_count": self._satellites,
            "repaired": self._repaired,
            "flagged": self._flagged,
        }

    def detail(self, name: str, link: Link) -> dict[str, object]:
        """Its row, its satellites and its events, newest first."""
        events = [
            {**time_fields(time_ns, week_known), "kind": kind, "satellite": satellite, "text": text}
            for _, time_ns, week_known, kind, satellite, text in sorted(
                map(orjson.loads, (*self._slips, *self._others)), reverse=True
            )
        ]
        return {
            **self.summary(name, link),
            "source": link.source,
            "receiver": link.receiver,
            "profile": link.profile,
            "last_epoch": None if self._time_ns is None else time_fields(self._time_ns, self._week_known),
            "interval_s": self._timeline.interval_ns / NS or None,
            "signal_count": self._signals,
            "checked_count": self._checked,
            **self._timeline.to_dict(),
            "events": events,
        }

    def _health(self, link: Link) -> str:
        if not link.connected:
            return "down"
        if link.age_s is None:
            return "waiting"
        if link.age_s > STALE_S and link.age_s > STALE_INTERVALS * self._timeline.interval_ns / NS:
            return "stale"
        return "ok" if self._checked else "unchecked"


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
    return event.type, None, ""


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    History().record(Epoch(0, blank_observations(1)))
