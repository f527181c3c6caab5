"""Which station is checked, in a stream whose messages carry more than one reference station id."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from phasemend.rtcm.assembly import MessageHeader
from phasemend.rtcm.lock import MAX_LOCK_MS

SILENCE_MS = 60_000  # a second station is checked instead when the first has been silent for so long
FORGOTTEN_MS = 600_000  # an id that has not come for so long is new again
MOST_IDS = 16


class Role(Enum):
    """What an id that the stream was not expecting turns out to be."""

    CHECKED = auto()  # the first, or part of the same bursts: a merged stream can have an id per system
    PASSED_ON = auto()  # a second station
    SUCCESSOR = auto()  # the station has changed


@dataclass(slots=True)
class StationIds:
    """Times are those of the checked station's epochs, unless they are said to be the other's."""

    wanted: int | None = None
    """The user's choice."""
    checked: list[int] = field(default_factory=list)
    """The first is the station's own id."""
    has_rows: bool = False  # the checked station has sent MSM4-7
    has_own_site: bool = False  # and has described itself under its own id
    predecessor: int | None = None  # whose last messages may still trail into this station's first epoch
    others: dict[int, int] = field(default_factory=dict)  # when each second station last came
    alone_since_ms: dict[int, tuple[int, int]] = field(default_factory=dict)  # our time then, and the other's
    corrected: dict[int, int | None] = field(default_factory=dict)  # once checked: its time since it is not

    def role_of(
        self, ahead: Iterable[MessageHeader], owners: list[int], in_burst: bool, last_ms: int, patient: bool
    ) -> Role | None:
        """Of the id of the first message `ahead`. None means wait for more, and is said only if `patient`.

        `owners` are the ids by system, and `in_burst` is whether the checked station has promised more.
        """
        headers = iter(ahead)
        first = next(headers)
        station_id = first.station_id
        if self.wanted is not None:
            return Role.CHECKED if station_id == self.wanted else Role.PASSED_ON
        if not self.checked or station_id == self.checked[0]:
            return Role.CHECKED
        if first.checkable and not self.has_rows:
            return Role.SUCCESSOR
        if station_id in self.checked:
            return Role.CHECKED if owners[first.system] < 0 else Role.PASSED_ON
        if station_id in self.others:
            return Role.SUCCESSOR if first.checkable and self._is_alone(first, last_ms) else Role.PASSED_ON
        same_burst = owners[first.system] < 0
        if same_burst and in_burst:
            return Role.CHECKED
        same_burst &= first.more_follow
        for header in headers:
            if header.station_id in self.checked:
                return Role.CHECKED if same_burst else Role.PASSED_ON
            if header.station_id == station_id:
                if header.system == first.system and header.time_ms != first.time_ms:
                    return Role.SUCCESSOR
                same_burst &= header.more_follow and owners[header.system] < 0
        return None if patient else Role.SUCCESSOR

    def pass_on(self, header: MessageHeader, last_ms: int) -> int:
        """Note a second station's message, and return the longest lock time that it may claim."""
        station_id = header.station_id
        if station_id in self.others or len(self.others) < MOST_IDS:
            self.others[station_id] = last_ms
        if station_id not in self.corrected:
            return MAX_LOCK_MS
        # Its users had our corrections, so its lock times restart, once, where those end.
        since_ms = self.corrected[station_id]
        if since_ms is None or header.time_ms < since_ms:
            since_ms = self.corrected[station_id] = header.time_ms
        return min(header.time_ms - since_ms, MAX_LOCK_MS)

    def leave(self, station_ids: Iterable[int], had_corrections: bool) -> None:
        """Stop checking these."""
        for station_id in list(station_ids):
            self.checked.remove(station_id)
            if had_corrections:
                self.corrected[station_id] = None
        for station_id in list(self.corrected)[:-MOST_IDS]:
            del self.corrected[station_id]

    def check(self, header: MessageHeader) -> None:
        """Start to check this message's id."""
        if header.station_id not in self.checked:
            self.checked.append(header.station_id)
        self.has_rows |= header.checkable
        for record in (self.others, self.corrected):
            record.pop(header.station_id, None)

    def forget_absent(self, last_ms: int) -> None:
        """Call now and then while there are `others`."""
        self.others = {
            station_id: seen_ms
            for station_id, seen_ms in self.others.items()
            if abs(last_ms - seen_ms) <= FORGOTTEN_MS
        }

    def describes_site(self, station_id: int) -> bool:
        """Whether a 1005, 1033 or the like is about the checked station. Some encoders give those any id."""
        if station_id in self.checked or station_id == self.wanted:
            self.has_own_site = True
            return True
        return not self.has_own_site and station_id not in self.others and station_id != self.predecessor

    @property
    def notice(self) -> str | None:
        """If there is a second station."""
        if not self.others:
            return None
        others = ", ".join(map(str, sorted(self.others)))
        if not self.checked:
            return (
                f"Nothing is checked, because `station_id` is {self.wanted} and the stream's id is {others}."
            )
        return (
            f"The stream holds more than one station. Id {self.checked[0]} is checked, and id {others} is"
            " passed on untouched." + " Set `station_id` to choose." * (self.wanted is None)
        )

    def _is_alone(self, header: MessageHeader, last_ms: int) -> bool:
        then_ms, since_ms = self.alone_since_ms.get(header.station_id, (last_ms - 1, 0))
        if then_ms != last_ms or header.time_ms < since_ms:
            self.alone_since_ms[header.station_id] = last_ms, header.time_ms
            return False
        return header.time_ms - since_ms > SILENCE_MS
