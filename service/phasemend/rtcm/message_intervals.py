"""Which messages a stream sends, and how often."""

from typing import Annotated

from phasemend.gnss.interval import Interval, note_step
from phasemend.jit import Array, kernel
from phasemend.jit.records import Int32, Struct, Vector
from phasemend.rtcm.time_tags import NEVER

MAX_NUMBERS = 48  # a further one takes the place of the one unseen for longest
FORGOTTEN_MS = 3_600_000


class _CensusEntry(Struct):
    """One message number."""

    seen_ms: int
    interval: Interval
    number: Int32


class MessageCensus(Struct):
    """The message numbers that a stream has sent."""

    used: int
    entries: Annotated[Vector[_CensusEntry], MAX_NUMBERS]


@kernel
def count_message(census: MessageCensus, number: int, time_ms: int) -> None:
    """Note a message of the epoch at `time_ms`."""
    i = oldest = 0
    while i < census.used and census.entries[i].number != number:
        if census.entries[i].seen_ms < census.entries[oldest].seen_ms:
            oldest = i
        i += 1
    entry = census.entries[oldest if i == MAX_NUMBERS else i]
    step_ms = time_ms - entry.seen_ms
    if i == census.used:
        census.used = min(i + 1, MAX_NUMBERS)
        entry.number = number
        entry.interval.usual_ms = entry.interval.votes = entry.interval.rival_votes = 0
    elif 0 < step_ms <= FORGOTTEN_MS:
        note_step(entry.interval, step_ms)
    entry.seen_ms = time_ms


def messages_of(census: Array, time_ms: int) -> tuple[tuple[int, float | None], ...]:
    """The last hour's message numbers, each with the seconds between two of them once that is known."""
    entries = census["entries"][0, : census["used"][0]].tolist()
    return tuple(
        (number, usual_ms / 1000 or None)
        for seen_ms, (usual_ms, *_), number in sorted(entries, key=lambda entry: entry[2])
        if number and (seen_ms == NEVER or abs(time_ms - seen_ms) <= FORGOTTEN_MS)
    )
