"""Gather frames into batches, each of which ends with the last message of an epoch."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from phasemend.gnss.interval import Interval
from phasemend.gnss.signals import GALILEO, GLONASS, GPS, SYSTEMS
from phasemend.jit import Array, kernel
from phasemend.jit.records import Int16, Int32, Matrix, Struct, UInt8, Vector, dtype_of
from phasemend.rtcm import legacy, msm
from phasemend.rtcm.bits import SLACK, unsigned
from phasemend.rtcm.framing import HEADER_BYTES, OVERHEAD_BYTES, StreamCounts, next_frame
from phasemend.rtcm.lock import MAX_LOCK_MS
from phasemend.rtcm.message_intervals import MessageCensus
from phasemend.rtcm.ranges import RecentCodes
from phasemend.rtcm.time_tags import NEVER, TimeTags, gps_time_ms, learn_offset

# A batch that would pass either limit leaves early; the rest of its epoch is then forwarded unchecked.
MAX_BYTES = 16_000
MAX_FRAMES = 250

LATE_SYSTEM_PATIENCE = 60  # instants
NEXT_INSTANT_MS = 10_000  # no wrong time scale puts a tag so little ahead, but for GLONASS's leap seconds

# Kinds of frame. The last is an observation message of a station that is not the one checked.
OTHER, MSM, LEGACY, PASSED_ON = range(4)
# Why `gather` stopped. The last leaves a frame unread, until it is told what to do with that station id.
OUT_OF_DATA, COMPLETE, UNKNOWN_ID = range(3)

NO_FINGERPRINT = -1
CRC_BITS, FINGERPRINT_BITS = 15, 22  # a fingerprint is part of an MSM's CRC, below its message number
_SYSTEMS = len(SYSTEMS)


class Frame(Struct):
    """One frame of a batch."""

    fingerprint: Int32  # of an MSM4-7 with cells
    lock_limit_ms: Int32  # of one that is passed on: the longest lock time that it may claim
    start: Int16
    end: Int16
    number: Int16
    cells: Int16  # satellites, in a legacy message
    kind: UInt8
    system: UInt8
    level: UInt8
    timely: bool  # its tag is the epoch's


FRAME = dtype_of(Frame)


class FrameBatch(Struct):
    """The frames that are being gathered, and what is remembered between batches."""

    counts: StreamCounts
    tags: TimeTags
    interval: Interval
    stepped_ms: int  # the last time that `interval` was given
    census: MessageCensus
    station_id: Annotated[Vector[Int16], _SYSTEMS]  # whose messages are checked; −1 until the system has come
    pass_on_with_limit_ms: Int32  # unless −1, the next unknown id is passed on, with this lock limit
    time_ms: int  # of the open epoch, or of the one before if none is open
    length: int
    count: int
    others: int  # frames that are not observations
    cells: int
    present: Annotated[Vector[int], 3]  # by kind, the open epoch's systems, one bit each
    ends_seen: int  # MSMs of this instant that claimed to be its last
    ends_expected: int  # the same for the instant before: some senders end every system
    patience: Annotated[
        Vector[UInt8], _SYSTEMS
    ]  # instants to wait for a system that has come after an epoch's end
    unmarked_ends: UInt8  # 1 if the last two epochs ended only with the next time tag
    marked_end: bool  # of the last epoch
    more: bool  # the last observation message said that more would follow
    more_msm: bool
    legacy_only: bool  # a whole instant went by without an MSM
    awaits_msm: bool  # an MSM of the next instant ended this batch
    delivered: bool  # the next `gather` begins a new batch
    recent_codes: RecentCodes
    peeked: StreamCounts  # scratch
    spans: Annotated[
        Matrix[Int16], MAX_FRAMES, 3
    ]  # start, end and number of the other frames, for Python to read
    frames: Annotated[Vector[Frame], MAX_FRAMES + 1]
    octets: Annotated[
        Vector[UInt8], MAX_BYTES + 1100 + SLACK
    ]  # room to inspect one frame that no longer fits


BATCH = dtype_of(FrameBatch)


def new_batch(leap_seconds: int) -> Array:
    """A one-element array, which is how a record is handed to a kernel."""
    state = np.zeros(1, BATCH)
    state["time_ms"] = state["tags"]["last_ms"] = state["tags"]["near_ms"] = NEVER
    state["stepped_ms"] = NEVER
    state["station_id"] = state["pass_on_with_limit_ms"] = -1
    state["tags"]["leap_ms"] = 1000 * leap_seconds
    return state


def retag(state: Array, time_ms: int) -> None:
    """Treat the epoch as if it had this time. Its frames keep their tags."""
    state["time_ms"] = state["tags"]["near_ms"] = time_ms


def forget_habits(state: Array) -> None:
    """Another sender need not end its epochs, or offset its time tags, as the last did."""
    for name in ("ends_seen", "ends_expected", "patience", "more_msm"):
        state[name] = 0
    state["tags"]["offset_ms"] = state["tags"]["suspect_ms"] = 0


def pass_on_all_but(batch: np.void, station_id: int) -> None:
    """Give up the systems of any other id, with their frames in the open batch."""
    frames, others = batch["frames"][: batch["count"]], batch["station_id"] != station_id
    given_up = np.isin(frames["kind"], (MSM, LEGACY)) & others[frames["system"]]
    frames["kind"][given_up], frames["lock_limit_ms"][given_up] = PASSED_ON, MAX_LOCK_MS
    batch["station_id"][others] = -1


def fingerprints(batch: np.void) -> list[int]:
    """Of the frames that can be checked."""
    frames = batch["frames"][: batch["count"]][["kind", "timely", "fingerprint"]].tolist()
    return [mark for kind, timely, mark in frames if kind == MSM and timely and mark != NO_FINGERPRINT]


@kernel
def payload_bit(frame: Frame) -> int:
    """Where a frame's payload starts in the batch."""
    return 8 * (frame.start + HEADER_BYTES)


@kernel
def is_checkable(frame: Frame) -> bool:
    """Whether the engine can use this frame."""
    return frame.kind == MSM and frame.fingerprint != NO_FINGERPRINT and frame.timely


@kernel
def _tag_bits(frame: Frame) -> int:
    return 30 if frame.kind == MSM else legacy.tag_bits(frame.system)


@kernel
def _load(batch: FrameBatch, data: Vector[int], start: int, length: int) -> Frame:
    """Copy a frame to the end of the batch, which does not hold it yet, and classify it.

    An observation message that is too short for its contents gets cells = −1.
    """
    frame = batch.frames[batch.count]
    frame.start, frame.end = batch.length, batch.length + length
    source, target = data[start : start + length], batch.octets[batch.length : batch.length + length]
    for i in range(length):
        target[i] = source[i]
    octets, at, bits = batch.octets, payload_bit(frame), 8 * (length - OVERHEAD_BYTES)
    frame.number = unsigned(octets, at, 12) if bits >= 12 else 0
    frame.kind, frame.cells, frame.timely, frame.fingerprint = OTHER, 0, True, NO_FINGERPRINT
    system, level = divmod(frame.number - msm.FIRST_NUMBER, 10)
    if 0 <= system < _SYSTEMS and 1 <= level <= 7:
        frame.kind, frame.cells = MSM, msm.count_cells(octets, at, bits, level)
        if level >= 4 and frame.cells > 0:
            crc = unsigned(octets, 8 * int(frame.end) - CRC_BITS, CRC_BITS)
            frame.fingerprint = (frame.number - msm.FIRST_NUMBER) << CRC_BITS | crc
    else:
        system, level = legacy.classify(frame.number)
        if level:
            frame.kind, frame.cells = LEGACY, legacy.count_satellites(octets, at, bits, system, level)
    frame.system, frame.level = system, level
    if bits <= msm.TAG_AT + _tag_bits(frame):
        frame.kind = OTHER
    return frame


@kernel
def _station_id(batch: FrameBatch, frame: Frame) -> int:
    return unsigned(batch.octets, payload_bit(frame) + msm.STATION_AT, 12)


@kernel
def _is_own(batch: FrameBatch, frame: Frame) -> bool:
    """A malformed message cannot claim a system, but it can end an epoch."""
    owner = batch.station_id[frame.system]
    return _station_id(batch, frame) == owner or (owner < 0 and frame.cells < 0)


@kernel
def _more_follow(batch: FrameBatch, frame: Frame) -> bool:
    return unsigned(batch.octets, payload_bit(frame) + msm.TAG_AT + _tag_bits(frame), 1) == 1


@kernel
def _time_ms(batch: FrameBatch, frame: Frame) -> int:
    system = frame.system
    tag, day = unsigned(batch.octets, payload_bit(frame) + msm.TAG_AT, _tag_bits(frame)), 7
    if system == GLONASS and frame.kind == MSM:
        tag, day = tag & (2**27 - 1), tag >> 27
    guessed, before_ms = not batch.tags.day_known, batch.tags.near_ms
    time_ms = gps_time_ms(batch.tags, system, tag, day)
    if guessed and before_ms != NEVER:
        batch.time_ms += batch.tags.near_ms - before_ms
    return time_ms


@kernel
def _is_open(batch: FrameBatch) -> bool:
    return (batch.present[MSM] | batch.present[LEGACY]) != 0


@kernel
def _join_despite_tag(batch: FrameBatch, frame: Frame, time_ms: int) -> bool:
    """A system's first message in a burst that promised more belongs to it, if its tag may be wrong."""
    present = batch.present[MSM] | batch.present[LEGACY]
    if not batch.more or present >> frame.system & 1:
        return False
    error_ms = time_ms - batch.time_ms
    if present == 1 << GLONASS and frame.system in (GPS, GALILEO):  # then GLONASS is the one that is off
        frame.timely = learn_offset(batch.tags, GLONASS, -error_ms)
        for i in range(batch.count):
            batch.frames[i].timely = frame.timely
        batch.time_ms = batch.tags.near_ms = time_ms
        frame.timely = True
    elif 0 < error_ms <= NEXT_INSTANT_MS and frame.system != GLONASS and present != 1 << GLONASS:
        return False  # systems take turns, or the rest of the burst was lost
    else:
        frame.timely = learn_offset(batch.tags, frame.system, error_ms)
    return True


@kernel
def _admit(batch: FrameBatch, frame: Frame, time_ms: int) -> bool:
    """Take an observation message into the epoch, unless it begins the next."""
    if time_ms == batch.time_ms:
        if _is_open(batch) and not (batch.present[MSM] | batch.present[LEGACY]) >> frame.system & 1:
            batch.tags.suspect_ms[frame.system] = 0
    elif not _is_open(batch):
        batch.time_ms = batch.tags.near_ms = time_ms
        marked = batch.ends_seen > 0 or not batch.more
        batch.unmarked_ends, batch.marked_end = not marked and not batch.marked_end, marked
        batch.ends_expected, batch.ends_seen = batch.ends_seen + batch.more_msm, 0
        for system in range(_SYSTEMS):
            batch.patience[system] -= batch.patience[system] > 0
    elif not _join_despite_tag(batch, frame, time_ms):
        batch.awaits_msm = frame.kind == MSM
        batch.legacy_only = not batch.awaits_msm and batch.present[MSM] == 0
        return False
    batch.present[frame.kind] |= 1 << frame.system
    return True


@kernel
def _completes(batch: FrameBatch, frame: Frame, more: bool) -> bool:
    batch.more = more
    if frame.kind == MSM:
        batch.more_msm, batch.legacy_only = more, False
        late = batch.time_ms == batch.tags.last_ms and not batch.tags.systems >> frame.system & 1
        if (
            frame.cells > 0
            and frame.level >= 4
            and batch.ends_seen
            and (late or batch.patience[frame.system])
        ):
            batch.patience[frame.system] = LATE_SYSTEM_PATIENCE
        batch.ends_seen += not more
        for system in range(_SYSTEMS):
            if batch.patience[system] and not batch.present[MSM] >> system & 1 and not late:
                return False
        return not more and batch.ends_seen >= batch.ends_expected
    # Legacy copies that come first wait for the MSMs, which decide how they are corrected.
    if not more and batch.present[MSM] != 0:
        batch.more_msm = False
    return not more and (batch.legacy_only or batch.present[MSM] != 0 or batch.time_ms == batch.tags.last_ms)


@kernel
def _take(batch: FrameBatch, frame: Frame) -> None:
    batch.counts.frames += 1
    if frame.cells < 0:  # it cannot be corrected, and a lax reader might use it uncorrected
        batch.counts.malformed_frames += 1
        return
    batch.count += 1
    batch.length = frame.end
    if frame.kind == OTHER:
        span = batch.spans[batch.others]
        span[0], span[1], span[2] = frame.start, frame.end, frame.number
        batch.others += 1
    batch.cells += frame.cells if frame.kind == MSM else 0


@kernel
def _fingerprint(batch: FrameBatch) -> int:
    """That of the last frame that can be checked, which is there even if the epoch was joined half way."""
    for i in range(batch.count - 1, -1, -1):
        if is_checkable(batch.frames[i]):
            return int(batch.frames[i].fingerprint)
    return NO_FINGERPRINT


@kernel
def gather(
    state: Vector[FrameBatch], data: Vector[int], at: int, final: bool
) -> tuple[int, int, int, tuple[int, int, int, int, int]]:
    """Move frames from `data[at:]` into the batch until it is complete or the data runs out.

    Returns the new position, why it stopped, the stream's good frames so far, and what the batch holds:
    bytes, MSM cells, other frames, and its epoch's time (`NEVER` if it has none) and fingerprint.
    """
    batch, stop = state[0], OUT_OF_DATA
    if batch.delivered:
        batch.length = batch.count = batch.others = batch.cells = 0
        batch.present[MSM] = batch.present[LEGACY] = 0
        batch.delivered = batch.awaits_msm = False
    while stop == OUT_OF_DATA:
        at, length = next_frame(data, at, final, batch.counts)
        if length == 0:
            break
        frame = _load(batch, data, at, length)
        if frame.end > MAX_BYTES or batch.count == MAX_FRAMES:
            stop = COMPLETE
            break
        if frame.kind != OTHER and _is_own(batch, frame):
            if not _admit(batch, frame, _time_ms(batch, frame)):
                stop = COMPLETE
                break
            stop = COMPLETE if _completes(batch, frame, _more_follow(batch, frame)) else stop
        elif frame.kind != OTHER and frame.cells >= 0:
            if batch.pass_on_with_limit_ms < 0:
                stop = UNKNOWN_ID
                break
            stop = stop if _is_open(batch) or _more_follow(batch, frame) else COMPLETE
            frame.kind, frame.lock_limit_ms = PASSED_ON, batch.pass_on_with_limit_ms
            batch.pass_on_with_limit_ms = -1
        at += length
        _take(batch, frame)
    time_ms = batch.time_ms if _is_open(batch) else NEVER
    return (
        at,
        stop,
        batch.counts.frames,
        (batch.length, batch.cells, batch.others, time_ms, _fingerprint(batch)),
    )


class MessageHeader(NamedTuple):
    """Of an observation message."""

    number: int
    system: int
    station_id: int
    time_ms: int
    more_follow: bool
    checkable: bool


@kernel
def _peek(
    state: Vector[FrameBatch], data: Vector[int], at: int, final: bool
) -> tuple[int, tuple[int, int, int, int, bool, bool]]:
    """Where the next observation message ends (0 if there is none), and the fields of its `MessageHeader`."""
    batch = state[0]
    while True:
        at, length = next_frame(data, at, final, batch.peeked)
        if length == 0:
            return 0, (0, 0, 0, 0, False, False)
        frame = _load(batch, data, at, length)
        at += length
        if frame.kind != OTHER and frame.cells >= 0:
            break
    before = batch.time_ms, batch.tags.near_ms, batch.tags.day_known
    time_ms = _time_ms(batch, frame)
    batch.time_ms, batch.tags.near_ms, batch.tags.day_known = before
    number, system, more = np.int64(frame.number), np.int64(frame.system), _more_follow(batch, frame)
    return at, (number, system, _station_id(batch, frame), time_ms, more, is_checkable(frame))  # type: ignore[return-value]


def headers_ahead(state: Array, data: Array, at: int, final: bool) -> Iterator[MessageHeader]:
    """Of the observation messages that `gather` has yet to read. The batch does not change."""
    while True:
        at, fields = _peek(state, data, at, final)
        if not at:
            return
        yield MessageHeader(*fields)
