"""Which epochs of a stream are believed.

An epoch that comes one interval after the last is believed. Any other needs evidence:

- The ranges of the satellites show how much time has passed, which confirms an ordinary outage at once.
- A fingerprint of each recent epoch shows whether an old one is a repeat.
- Where neither tells, the epoch waits for the next time tag. A stray tag is one that it does not follow.
"""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Protocol

import numpy as np

from phasemend.gnss.signals import GLONASS, PER_SYSTEM
from phasemend.jit import Array
from phasemend.rtcm.assembly import CRC_BITS, FINGERPRINT_BITS, MessageHeader
from phasemend.rtcm.msm import FIRST_NUMBER
from phasemend.rtcm.ranges import NEAR_MS, Ranges, ask_ranges
from phasemend.rtcm.time_tags import NEVER

REMEMBERED_EPOCHS = 1000  # a repeat that goes back further is taken for a new series
REMEMBERED_OF_RECORDINGS = 1_000_000
SLOWEST_INTERVAL_MS = 60_000  # assumed until a stream has shown its own
_MOST_HIDDEN_SPANS = 8
_FINGERPRINT_MASK = (1 << FINGERPRINT_BITS) - 1


class Verdict(Enum):
    """On an epoch. Only the first three are believed."""

    NEXT = auto()
    AFTER_GAP = auto()
    NEW_SERIES = auto()  # time has really gone back
    OLD = auto()  # it belongs to a time that has had its epoch
    STRAY = auto()  # its time tag is wrong


class EpochClues(Protocol):
    """About the epoch in question. Each is asked for only when there is doubt."""

    def codes_m(self) -> Array:
        """One code for each satellite, or NaN."""

    def recent_codes_m(self) -> Array:
        """The same for the last two epochs that were believed."""

    def fingerprints(self) -> list[int]:
        """Of its MSM4-7."""

    def ahead(self) -> Iterator[MessageHeader]:
        """The station's messages that have come after it."""


NEXT = Verdict.NEXT  # nearly every epoch's, and quicker to look up


class Timeline:
    """Ask it to `judge` each epoch that has MSM4-7, then tell it to `believe` or `disbelieve`."""

    def __init__(self, recorded: bool = False) -> None:
        self.last_ms = NEVER
        """The latest epoch that was believed."""
        self.interval_ms = 0
        self.open_minded = True
        """Whether the next epoch is believed whatever its time, as the first of a station is."""
        self.recorded = recorded
        """Whether the stream comes from files."""
        self._memory = array("q")  # each believed epoch's time, above its fingerprint
        self._previous_ms = self._latest_ms = NEVER  # of `recent_codes_m`
        self._in_repeat = False
        # Some readers drop every epoch that is older than their latest. These say from when, and until
        # which time, they have done so: after a stray tag, and after each step back of a series.
        self._hidden_by_stray: tuple[int, int] | None = None
        self._hidden_by_series: list[tuple[int, int]] = []

    def judge(self, time_ms: int, fingerprint: int, evidence: EpochClues, patient: bool) -> Verdict | None:
        """None means that the epoch must wait for the next, which is never said unless `patient`."""
        step_ms = time_ms - self.last_ms
        if 0 < 2 * step_ms <= 3 * (self.interval_ms or SLOWEST_INTERVAL_MS) or self.last_ms == NEVER:
            return NEXT
        if step_ms == 0:
            return Verdict.OLD
        believed = Verdict.AFTER_GAP if step_ms > 0 else Verdict.NEW_SERIES
        if self.open_minded:
            return believed
        repeat = step_ms < 0 and self._is_repeat(time_ms, fingerprint, evidence)
        if repeat:
            return Verdict.OLD
        ranges = self._ask_ranges(step_ms, evidence)
        if step_ms > 0 and ranges is Ranges.CONFIRM:
            return believed
        if repeat is None and ranges is not Ranges.STAND_STILL and self._may_be_buffered(time_ms):
            return Verdict.OLD
        followed = self._is_followed(time_ms, evidence, ranges)
        if followed is None:
            if patient:
                return None
            followed = ranges is not Ranges.STAND_STILL
        if followed:
            return believed
        return Verdict.STRAY if step_ms > 0 or ranges is Ranges.STAND_STILL else Verdict.OLD

    def hidden_since_ms(self, time_ms: int) -> int | None:
        """Call before `believe`. If some readers take up the stream again here, since when they have not."""
        if not self._hidden_by_stray and not self._hidden_by_series:
            return None
        spans = self._hidden_by_series + ([self._hidden_by_stray] if self._hidden_by_stray else [])
        # A span is kept until time has passed it: only some readers take the epoch at its very end.
        self._hidden_by_series = [span for span in self._hidden_by_series if span[1] >= time_ms]
        if self._hidden_by_stray and self._hidden_by_stray[1] < time_ms:
            self._hidden_by_stray = None
        return min((since_ms for since_ms, until_ms in spans if until_ms <= time_ms), default=None)

    def believe(self, time_ms: int, fingerprint: int) -> None:
        """Take an epoch as the latest."""
        memory = self._memory
        if time_ms < self.last_ms:
            earlier = (until_ms for _, until_ms in self._hidden_by_series)
            ends_ms = sorted({self.last_ms, *earlier})[-_MOST_HIDDEN_SPANS:]
            self._hidden_by_series = [(time_ms, until_ms) for until_ms in ends_ms]
            self._hidden_by_stray = self._hidden_by_stray and (time_ms, self._hidden_by_stray[1])
        if time_ms < self.last_ms or self.open_minded:
            del memory[:]
            self._latest_ms = NEVER
        elif 8 * len(memory) > 9 * (most := REMEMBERED_OF_RECORDINGS if self.recorded else REMEMBERED_EPOCHS):
            del memory[:-most]
        memory.append(time_ms << FINGERPRINT_BITS | fingerprint)
        self._previous_ms, self._latest_ms = self._latest_ms, time_ms
        self.last_ms, self.open_minded, self._in_repeat = time_ms, False, False

    def disbelieve(self, time_ms: int) -> None:
        """Note that an epoch with a stray tag is sent on."""
        if time_ms > self.last_ms:
            since_ms, until_ms = self._hidden_by_stray or (self.last_ms + 1, time_ms)
            self._hidden_by_stray = since_ms, max(until_ms, time_ms)

    def export_state(self) -> dict[str, Array]:
        """All but `last_ms` and `interval_ms`, which the stream keeps too."""
        return {
            "fingerprints": np.array(self._memory, np.int64),
            "recent_ms": np.array((self._previous_ms, self._latest_ms), np.int64),
            "hidden_by_stray": np.array(self._hidden_by_stray or (), np.int64),
            "hidden_by_series": np.array(self._hidden_by_series, np.int64),
            "in_repeat": np.array(self._in_repeat),
            "open_minded": np.array(self.open_minded),
        }

    def restored(self, state: Mapping[str, Array], last_ms: int, interval_ms: int) -> "Timeline":
        """Another like this one, with exported state. States before version 3 have only the two times."""
        timeline = Timeline(self.recorded)
        timeline.last_ms, timeline.interval_ms, timeline.open_minded = last_ms, interval_ms, last_ms == NEVER
        if "fingerprints" not in state:
            timeline._memory.extend([last_ms << FINGERPRINT_BITS] * (last_ms != NEVER))
            timeline._previous_ms = last_ms - interval_ms
            return timeline
        timeline._memory.extend(state["fingerprints"].tolist())
        timeline._previous_ms, timeline._latest_ms = state["recent_ms"].tolist()
        timeline._hidden_by_series = [(since, until) for since, until in state["hidden_by_series"].tolist()]
        if len(state["hidden_by_stray"]):
            since_ms, until_ms = state["hidden_by_stray"].tolist()
            timeline._hidden_by_stray = since_ms, until_ms
        timeline.open_minded, timeline._in_repeat = bool(state["open_minded"]), bool(state.get("in_repeat"))
        return timeline

    def _remembered_from(self, time_ms: int) -> tuple[int, int]:
        """The time and fingerprint of the first remembered epoch at or after an old time."""
        entry = self._memory[bisect_left(self._memory, time_ms << FINGERPRINT_BITS)]
        return entry >> FINGERPRINT_BITS, entry & _FINGERPRINT_MASK

    def _is_repeat(self, time_ms: int, fingerprint: int, evidence: EpochClues) -> bool | None:
        """None if we have had no such message for that time."""
        had_ms, had = self._remembered_from(time_ms)
        if had_ms != time_ms:
            return None
        fingerprints = [fingerprint] if fingerprint == had else evidence.fingerprints()
        if had in fingerprints:
            self._in_repeat = True
            return True
        if all(other >> CRC_BITS != had >> CRC_BITS for other in fingerprints):
            return None
        damaged, self._in_repeat = self._in_repeat, False  # one epoch of a repeat may have lost a message
        return damaged

    def _may_be_buffered(self, time_ms: int) -> bool:
        """A source's buffer can hold epochs that we never had, from an outage or from before our start."""
        if time_ms > self._previous_ms and not self._in_repeat:
            return False  # it contradicts only the latest epoch, which may be the wrong one
        if self.recorded and time_ms < self._memory[0] >> FINGERPRINT_BITS:
            return False  # an earlier file
        return self._remembered_from(time_ms)[0] - time_ms <= NEAR_MS

    def _ask_ranges(self, step_ms: int, evidence: EpochClues) -> Ranges:
        if self._previous_ms == NEVER:
            return Ranges.DO_NOT_TELL
        recent_m, recent_step_ms = evidence.recent_codes_m(), self._latest_ms - self._previous_ms
        return ask_ranges(recent_m, recent_step_ms, evidence.codes_m(), step_ms, self.interval_ms)

    def _is_followed(self, time_ms: int, evidence: EpochClues, ranges: Ranges) -> bool | None:
        """Whether the next time tag carries on from this one. None if it has not come."""
        numbers = {fingerprint >> CRC_BITS for fingerprint in evidence.fingerprints()}
        own = {number // 10 for number in numbers}
        usual = set((np.flatnonzero(np.isfinite(evidence.recent_codes_m()[1])) // PER_SYSTEM).tolist())
        # A system that sends bursts of its own under wrong tags is no witness. GLONASS tells no day.
        witnesses = own if len(own) > len(usual) else own | usual
        witnesses = witnesses - {GLONASS} or witnesses
        for header in evidence.ahead():
            if header.system not in witnesses:
                continue
            if header.time_ms != time_ms:
                return time_ms < header.time_ms and not time_ms < self.last_ms < header.time_ms
            if ranges is Ranges.STAND_STILL and header.number - FIRST_NUMBER in numbers:
                return False  # the tag was that of the next epoch
        return None
