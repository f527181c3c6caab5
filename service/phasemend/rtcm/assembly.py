"""Gather frames into batches, each of which ends with the last message of an epoch."""

import numpy as np

from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import GALILEO, GLONASS, GPS, SYSTEMS
from phasemend.rtcm import legacy, msm
from phasemend.rtcm.bits import SLACK, unsigned
from phasemend.rtcm.census import CENSUS
from phasemend.rtcm.framing import COUNTS, HEADER_BYTES, OVERHEAD_BYTES, next_frame
from phasemend.rtcm.timeline import NEVER, TIMELINE, gps_time_ms, learn_offset

# A batch that would pass either limit leaves early; the rest of its epoch is then forwarded unchecked.
MAX_BYTES = 16_000
MAX_FRAMES = 250

LATE_SYSTEM_PATIENCE = 60  # instants
NEXT_INSTANT_MS = 10_000  # no wrong time scale puts a tag so little ahead, but for GLONASS's leap seconds

OTHER, MSM, LEGACY = range(3)
_SYSTEMS = len(SYSTEMS)

FRAME = np.dtype(
    [
        ("start", "i2"),
        ("end", "i2"),
        ("number", "i2"),
        ("cells", "i2"),  # satellites, in a legacy message
        ("kind", "u1"),
        ("system", "u1"),
        ("level", "u1"),
        ("timely", "?"),  # its tag is the epoch's
    ],
    align=True,
)

BATCH = np.dtype(
    [
        ("counts", COUNTS),
        ("line", TIMELINE),
        ("census", CENSUS),
        ("time_ms", "i8"),  # of the open epoch, or of the one before if none is open
        ("length", "i8"),
        ("count", "i8"),
        ("others", "i8"),  # frames that are not observations
        ("cells", "i8"),
        ("present", "i8", 3),  # by kind, the open epoch's systems, one bit each
        ("ends_seen", "i8"),  # MSMs of this instant that claimed to be its last
        ("ends_expected", "i8"),  # the same for the instant before: some senders end every system
        ("patience", "u1", _SYSTEMS),  # instants to wait for a system that has come after an epoch's end
        ("more", "?"),  # the last observation message said that more would follow
        ("more_msm", "?"),
        ("legacy_only", "?"),  # a whole instant went by without an MSM
        ("awaits_msm", "?"),  # an MSM of the next instant ended this batch
        ("delivered", "?"),  # the next `gather` begins a new batch
        ("spans", "i2", (MAX_FRAMES, 3)),  # start, end and number of the other frames, for Python to read
        ("frames", FRAME, MAX_FRAMES + 1),
        ("octets", "u1", MAX_BYTES + 1100 + SLACK),  # room to inspect one frame that no longer fits
    ],
    align=True,
)


def new_batch(leap_seconds: int) -> Array:
    """A one-element array, which is how a record is handed to a kernel."""
    state = np.zeros(1, BATCH)
    state["time_ms"] = state["line"]["last_ms"] = state["line"]["near_ms"] = NEVER
    state["line"]["leap_ms"] = 1000 * leap_seconds
    return state


@kernel
def payload_bit(frame: Record) -> int:
    """Where a frame's payload starts in the batch."""
    at: int = 8 * (frame.start + HEADER_BYTES)
    return at


@kernel
def _inspect(batch: Record, frame: Record) -> tuple[int, bool]:
    """Classify a frame, and return its time and whether more follow. A short one gets cells = −1."""
    data, at, bits = batch.octets, payload_bit(frame), 8 * (frame.end - frame.start - OVERHEAD_BYTES)
    frame.number = unsigned(data, at, 12) if bits >= 12 else 0
    frame.kind, frame.cells, frame.timely = OTHER, 0, True
    system, level = divmod(frame.number - msm.FIRST_NUMBER, 10)
    if 0 <= system < _SYSTEMS and 1 <= level <= 7:
        kind, tag_bits = MSM, 30
        frame.cells = msm.count_cells(data, at, bits, level)
    else:
        system, level = legacy.classify(frame.number)
        if level == 0:
            return NEVER, True
        kind, tag_bits = LEGACY, legacy.tag_bits(system)
        frame.cells = legacy.count_satellites(data, at, bits, system, level)
    if bits <= msm.TAG_AT + tag_bits:
        return NEVER, True
    frame.kind, frame.system, frame.level = kind, system, level
    tag, day = unsigned(data, at + msm.TAG_AT, tag_bits), 7
    if system == GLONASS and kind == MSM:
        tag, day = tag & (2**27 - 1), tag >> 27
    guessed, before_ms = not batch.line.day_known, batch.line.near_ms
    time_ms = gps_time_ms(batch.line, system, tag, day)
    if guessed and before_ms != NEVER:
        batch.time_ms += batch.line.near_ms - before_ms
    return time_ms, unsigned(data, at + msm.TAG_AT + tag_bits, 1) == 1


@kernel
def _is_open(batch: Record) -> bool:
    opened: bool = (batch.present[MSM] | batch.present[LEGACY]) != 0
    return opened


@kernel
def _join_despite_tag(batch: Record, frame: Record, time_ms: int) -> bool:
    """A system's first message in a burst that promised more belongs to it, if its tag may be wrong."""
    present = batch.present[MSM] | batch.present[LEGACY]
    if not batch.more or present >> frame.system & 1:
        return False
    error_ms = time_ms - batch.time_ms
    if present == 1 << GLONASS and frame.system in (GPS, GALILEO):  # then GLONASS is the one that is off
        frame.timely = learn_offset(batch.line, GLONASS, -error_ms)
        for i in range(batch.count):
            batch.frames[i].timely = frame.timely
        batch.time_ms = batch.line.near_ms = time_ms
        frame.timely = True
    elif 0 < error_ms <= NEXT_INSTANT_MS and frame.system != GLONASS and present != 1 << GLONASS:
        return False  # systems take turns, or the rest of the burst was lost
    else:
        frame.timely = learn_offset(batch.line, frame.system, error_ms)
    return True


@kernel
def _admit(batch: Record, frame: Record, time_ms: int) -> bool:
    """Take an observation message into the epoch, unless it begins the next."""
    if time_ms == batch.time_ms:
        if _is_open(batch) and not (batch.present[MSM] | batch.present[LEGACY]) >> frame.system & 1:
            batch.line.suspect_ms[frame.system] = 0
    elif not _is_open(batch):
        batch.time_ms = batch.line.near_ms = time_ms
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
def _completes(batch: Record, frame: Record, more: bool) -> bool:
    batch.more = more
    if frame.kind == MSM:
        batch.more_msm, batch.legacy_only = more, False
        late = batch.time_ms == batch.line.last_ms and not batch.line.systems >> frame.system & 1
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
    return not more and (batch.legacy_only or batch.present[MSM] != 0 or batch.time_ms == batch.line.last_ms)


@kernel
def gather(state: Array, data: Array, at: int, final: bool) -> tuple[int, bool, int, int, int, int]:
    """Move frames from `data[at:]` into the batch until it is complete or the data runs out.

    Returns the new position, whether the batch is complete, the stream's good frames so far, and the
    batch's bytes, MSM cells and other frames.
    """
    batch, complete = state[0], False
    if batch.delivered:
        batch.length = batch.count = batch.others = batch.cells = 0
        batch.present[MSM] = batch.present[LEGACY] = 0
        batch.delivered = batch.awaits_msm = False
    while not complete:
        at, length = next_frame(data, at, final, batch.counts)
        if length == 0:
            break
        frame = batch.frames[batch.count]
        frame.start, frame.end = batch.length, batch.length + length
        source, target = data[at : at + length], batch.octets[batch.length : batch.length + length]
        for i in range(length):
            target[i] = source[i]
        time_ms, more = _inspect(batch, frame)
        complete = frame.end > MAX_BYTES or batch.count == MAX_FRAMES
        if complete or (frame.kind != OTHER and not _admit(batch, frame, time_ms)):
            complete = True
            break
        at += length
        complete = frame.kind != OTHER and _completes(batch, frame, more)
        batch.counts.frames += 1
        if frame.cells < 0:  # it cannot be corrected, and a lax reader might use it uncorrected
            batch.counts.malformed_frames += 1
            continue
        batch.count += 1
        batch.length += length
        if frame.kind == OTHER:
            span = batch.spans[batch.others]
            span[0], span[1], span[2] = frame.start, frame.end, frame.number
            batch.others += 1
        batch.cells += frame.cells if frame.kind == MSM else 0
    return at, complete, batch.counts.frames, batch.length, batch.cells, batch.others
