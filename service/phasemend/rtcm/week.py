"""The GPS week of a stream, whose observations tell only the time of week."""

from collections import Counter
from dataclasses import dataclass, field

from phasemend.gnss.time import NS_PER_MS
from phasemend.rtcm.confirmed import Confirmed
from phasemend.rtcm.messages import Calendar, EphemerisMessage
from phasemend.rtcm.time_tags import WEEK_MS

CLUE_REACH_MS = 4 * 3_600_000  # a message dates the stream only if its time of week is this near
AGREEING_SATELLITES = 3  # receivers keep sending the last ephemeris of a satellite that is long gone
LEAP_MS = 3_600_000  # a longer step may hide whole weeks, so the stream must tell its date again ...
DOUBT_MS = 900_000  # ... within this time, or else the shortest step is assumed
CALENDAR_EVERY_MS = 60_000  # reading a 1013 costs as much as cleaning an epoch, and some come with each
_ROLLOVER_WEEKS = 1024
_CALENDAR = -1  # in place of a satellite


@dataclass(slots=True)
class Week:
    """The user's date decides, then message 1013, then the latest week on which three ephemerides agree."""

    given_ms: int | None = None
    """A time near the data, from the user. Once the stream agrees with it, the stream keeps the date."""
    weeks: int | None = None
    """Added to the stream's own count of time, this gives GPS time. In doubt, it is the best guess."""
    doubted_until_ms: int | None = None
    clues_ms: dict[int, int] = field(default_factory=dict)  # the GPS times of messages not yet weighed
    votes: dict[int, int] = field(default_factory=dict)  # for `weeks`, by satellite
    calendar: Confirmed[int] = field(default_factory=Confirmed)  # likewise
    calendar_ms: int | None = None  # when it last agreed

    @property
    def known(self) -> bool:
        """Whether `weeks` can be relied on."""
        return self.weeks is not None and self.doubted_until_ms is None

    def wants_calendar(self, time_ms: int) -> bool:
        """Whether a 1013 is worth reading."""
        return self.calendar_ms is None or abs(time_ms - self.calendar_ms) >= CALENDAR_EVERY_MS

    def hear(self, message: Calendar | EphemerisMessage) -> None:
        """Keep a dated message until there is an epoch to compare it with."""
        if isinstance(message, Calendar):
            self.clues_ms[_CALENDAR] = message.time_ns // NS_PER_MS
        elif message.week is not None:
            self.clues_ms[message.satellite] = message.week * WEEK_MS + round(1000 * message.toe_s)

    def note_gap(self, time_ms: int, step_ms: int) -> None:
        """The data has taken this step, forward or back, to that time."""
        self.calendar.after_pause, self.calendar_ms = True, None
        if abs(step_ms) > LEAP_MS:
            self.votes, self.calendar = {}, Confirmed()
            if self.weeks is not None and self.given_ms is None:
                self.doubted_until_ms = time_ms + DOUBT_MS

    def update(self, time_ms: int) -> int:
        """Date an epoch. Returns by how many weeks that corrects a date that was relied on."""
        if self.weeks is None and self.given_ms is not None:
            self.weeks = round((self.given_ms - time_ms) / WEEK_MS)
        if self.doubted_until_ms is not None and time_ms > self.doubted_until_ms:
            self.doubted_until_ms = None
        if not self.clues_ms or not self._weigh_clues(time_ms) or (told := self._told()) is None:
            return 0
        if self.given_ms is not None and told != self.weeks:
            return 0
        correction = told - self.weeks if self.weeks is not None and self.known else 0
        self.weeks, self.given_ms, self.doubted_until_ms = told, None, None
        return correction

    def _weigh_clues(self, time_ms: int) -> bool:
        """Turn them into votes. True if those could change anything."""
        news = False
        for source, clue_ms in self.clues_ms.items():
            weeks = round((clue_ms - time_ms) / WEEK_MS)
            now_ms = time_ms + weeks * WEEK_MS
            if abs(clue_ms - now_ms) > CLUE_REACH_MS:
                continue
            if source == _CALENDAR:
                self.calendar_ms = time_ms if weeks == self.calendar.value else None
                self.calendar.hear(weeks)
                news = True
            elif clue_ms // WEEK_MS == now_ms // WEEK_MS:  # across the week's turn, senders disagree
                news |= self.votes.get(source) != weeks
                self.votes[source] = weeks
        self.clues_ms.clear()
        return news

    def _told(self) -> int | None:
        agreed = (
            weeks for weeks, count in Counter(self.votes.values()).items() if count >= AGREEING_SATELLITES
        )
        by_orbits, by_calendar = max(agreed, default=None), self.calendar.value
        if by_calendar is None:
            return by_orbits
        rolled_over = by_orbits is not None and by_orbits - by_calendar == _ROLLOVER_WEEKS
        return by_orbits if rolled_over else by_calendar
