"""The line that begins an epoch or an event, in its columns or out of them."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from phasemend.gnss.time import NS, from_calendar

POWER_FAILURE, START_MOVING, NEW_SITE, HEADER_RECORDS, EXTERNAL_EVENT, SLIP_RECORDS = range(1, 7)

_TIME = rb"( [ \d]\d)( [ \d]\d)( [ \d]\d)( [ \d]\d)([ \d]{3})\.([ \d]{7})"
_FLAG_AND_COUNT = rb"  ([ 0-6])([ \d]{2}\d|\s*$)"
_STANDARD = {  # by whether it is RINEX 2. After the count come satellites or picoseconds, and the clock
    True: re.compile(
        rb"(?:( [ \d]\d)" + _TIME + rb"| {26})" + _FLAG_AND_COUNT
        + rb"((?:[ A-Z][ \d]\d){0,12}\s*|[ A-Z\d]{36}[ \d-]{2}\.\d{9}\s*)$"
    ),
    False: re.compile(
        rb">(?:( \d{4})" + _TIME + rb"| {28})" + _FLAG_AND_COUNT
        + rb"((?: {6}(?:[ \d-]{2}\.\d{12}| {15})(?: \d{5})?)?\s*)$"
    ),
}  # fmt: skip
_LOOSE = re.compile(
    rb"\s*[^\w\s]?\s*(\d{4}|\d\d?)[ \t/-]+(\d\d?)[ \t/-]+(\d\d?)\s+(\d\d?)[ \t:]+(\d\d?)[ \t:]+"
    rb"(\d\d?|(?=\.))(?:[.,](\d*))?(?![\d.])(?:\s+(\d)(?=\s+\d{1,3}(?![\d.])|\d{3}|\s*$))?\s*(\d{1,3}(?![\d.]))?(.*)",
    re.DOTALL,
)
_LOOSE_EVENT = {
    True: re.compile(rb" {26,29}([2-5]) +(\d{1,3})\s*$"),
    False: re.compile(rb">\s*([2-5])\s+(\d{1,3})\s*$"),
}
_LABEL = re.compile(rb"[A-Z]{3}")
_CLOCK = re.compile(rb"(?<![\dA-Z])(-?\d?\.\d+)(?: (\d{5}))?\s*$")


class EpochLine(NamedTuple):
    """`head` and `tail` are in their standard form, whatever the line's was."""

    tag_ns: int | None  # on the file's time scale; events need none
    flag: int
    announced: int  # satellites, or the lines of an event
    standard: bool
    head: bytes  # up to the count
    satellites: bytes  # RINEX 2: the start of their list
    tail: bytes  # the clock offset and picoseconds

    @property
    def is_event(self) -> bool:
        """Whether header records follow, and not satellites."""
        return START_MOVING <= self.flag <= EXTERNAL_EVENT


@lru_cache(maxsize=4)  # each line is looked at ahead of its turn too
def parse_epoch_line(line: bytes, rinex2: bool) -> EpochLine | None:
    """None for any other line, and for one whose date does not exist."""
    try:
        if found := _STANDARD[rinex2].match(line):
            flag, rest = int(found[8].strip() or 0), found[10].rstrip()
            tag_ns = _tag_ns(found) if found[1] else None
            listed, tail = (rest[:36], rest[36:]) if rinex2 else (b"", rest)
            start = EpochLine(
                tag_ns, flag, int(found[9].strip() or 0), True, line[: found.end(8)], listed, tail
            )
            return start if found[1] or start.is_event else None
        if found := _LOOSE_EVENT[rinex2].match(line):
            head = (b" " * 28 if rinex2 else b">" + b" " * 30) + found[1]
            return EpochLine(None, int(found[1]), int(found[2]), False, head, b"", b"")
        if (found := _LOOSE.match(line)) and not _LABEL.search(line, 55):
            return _loose(found, rinex2)
    except ValueError:
        pass
    return None


def _loose(found: re.Match[bytes], rinex2: bool) -> EpochLine | None:
    year, *rest = (int(found[k] or 0) for k in range(1, 7))
    flag, listed, tail = int(found[8] or 0), found[10].rstrip(), b""
    if clock := _CLOCK.search(listed):
        listed = listed[: clock.start()]
        tail = b"%12.9f" % float(clock[1]) if rinex2 else b"%21.12f" % float(clock[1])
        tail += b" " + clock[2] if clock[2] and not rinex2 else b""
    head = b" %02d" % (year % 100) if rinex2 else b"> %4d" % full_year(year)
    head += (b"%3d" * 5 if rinex2 else b" %02d" * 4 + b"%3d") % tuple(rest)
    head += b".%s  %d" % ((found[7] or b"")[:7].ljust(7, b"0"), flag)
    if flag > SLIP_RECORDS:
        return None
    return EpochLine(_tag_ns(found), flag, int(found[9] or 0), False, head, listed, tail)


def full_year(year: int) -> int:
    """RINEX 2 years run from 80 to 79."""
    return year if year >= 100 else year + (1900 if year >= 80 else 2000)


@lru_cache(maxsize=4)
def _day_ns(year: bytes, month: bytes, day: bytes) -> int:
    if not 1980 <= full_year(int(year)) < 2200:
        raise ValueError
    return from_calendar(date(full_year(int(year)), int(month), int(day)))


def _tag_ns(found: re.Match[bytes]) -> int:
    hour, minute, second = int(found[4]), int(found[5]), int(found[6].strip() or 0)
    if hour > 24 or minute > 60 or second > 60:  # writers that round do reach these
        raise ValueError
    fraction_ns = int((found[7] or b"")[:7].ljust(7).replace(b" ", b"0")) * 100
    return _day_ns(found[1], found[2], found[3]) + (hour * 3600 + minute * 60 + second) * NS + fraction_ns
