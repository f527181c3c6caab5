"""An epoch's table of values as text: plain RINEX 3, or Compact RINEX 3.0.

Compact RINEX is defined in Hatanaka (2008), "A Compression Format and Tools for GNSS Observation Data".
Writing it from the numbers takes a fraction of the time that the plain text and `rnx2crx` would.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_NAMES, SATELLITES
from phasemend.jit import Array, kernel
from phasemend.rinex.fields import FIELD, NUMBER, put_thousandths
from phasemend.rinex.header import record
from phasemend.rinex.rows import EpochTable
from phasemend.version import VERSION

_NAMES = np.array([list(name.encode()) for name in SATELLITE_NAMES], np.uint8)
_BLANK, _ZERO, _LF, _MINUS, _ANEW = b" 0\n-&"
_SHORT = 4  # digits of the numbers that are looked up
_DIGITS = np.frombuffer(b"".join(b"%-4d" % n for n in range(10**_SHORT)), np.uint8).reshape(-1, _SHORT)
_ORDER = 3  # of the differences
_LARGEST_DIFFERENCE = 10**10  # past this a value starts anew, as with rnx2crx
_LIST_COLUMN = 41  # of the satellites in a compact epoch line
_COMPACT_FIELD = 20  # at most, with its separator and flags


class PlainText:
    """`widths` gives each system's number of columns."""

    def __init__(self, widths: Sequence[int]) -> None:
        self._widths = np.array(widths, np.int64)
        self._text = np.zeros(SATELLITES * (7 + _COMPACT_FIELD * max(widths)) + 2 * _LIST_COLUMN, np.uint8)

    def header(self, text: bytes) -> bytes:
        return text

    def event(self, text: bytes) -> bytes:
        """An epoch line with a flag over 1, and its records."""
        return text

    def epoch(self, line: bytes, table: EpochTable) -> bytes:
        return line + b"\n" + self._text[: _plain_lines(table, self._widths, self._text)].tobytes()


class _History(NamedTuple):
    """The epoch before, from which a compact one gives only the differences."""

    line: Array  # with its list of satellites, padded with blanks
    listed: Array
    order: Array  # by satellite and column: of the last difference, or −1 without a value
    differences: Array  # the last value, and its differences up to `_ORDER`
    lli: Array


class CompactText(PlainText):
    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__(widths)
        shape = (SATELLITES, max(widths))
        self._history = _History(
            np.full(_LIST_COLUMN + 3 * SATELLITES, _BLANK, np.uint8),
            np.zeros(SATELLITES, np.bool_),
            np.zeros(shape, np.int8),
            np.zeros((*shape, _ORDER + 1), np.int64),
            np.zeros(shape, np.uint8),
        )

    def header(self, text: bytes) -> bytes:
        version = record(f"{'3.0':20}COMPACT RINEX FORMAT", "CRINEX VERS   / TYPE")
        program = record(
            f"{f'phasemend {VERSION}':40}{datetime.now(UTC):%d-%b-%y %H:%M}", "CRINEX PROG / DATE"
        )
        return b"\n".join([version, program, text])

    def event(self, text: bytes) -> bytes:
        """Everything starts anew after it."""
        if text:
            self._history.line[:], self._history.listed[:] = _BLANK, False
        return text

    def epoch(self, line: bytes, table: EpochTable) -> bytes:
        length = _compact_epoch(np.frombuffer(line, np.uint8), table, self._widths, self._history, self._text)
        return self._text[:length].tobytes()


@kernel
def _end_line(text: Array, start: int, at: int) -> int:
    """Trim it. Returns where the next begins."""
    while at > start and text[at - 1] == _BLANK:
        at -= 1
    text[at] = _LF
    return at + 1


@kernel
def _plain_lines(table: EpochTable, widths: Array, text: Array) -> int:
    at = 0
    for satellite in range(SATELLITES):
        if table.listed[satellite]:
            width = widths[satellite // PER_SYSTEM]
            end = at + 3 + FIELD * width
            text[at:end] = _BLANK
            for k in range(3):
                text[at + k] = _NAMES[satellite, k]
            for column in range(width):
                put_thousandths(text, at + 3 + FIELD * column, table.thousandths[satellite, column])
                if table.lli[satellite, column]:
                    text[at + 3 + FIELD * column + NUMBER] = _ZERO + table.lli[satellite, column]
            at = _end_line(text, at, end)
    return at


@kernel
def _changed(old: int, new: int) -> int:
    """A character of a text difference."""
    return _BLANK if old == new else _ANEW if new == _BLANK else new


@kernel
def _put_integer(text: Array, at: int, value: int) -> int:
    """It may spoil a few bytes after it. Most values are small and random, so those take no branch."""
    text[at] = _MINUS
    at += int(value < 0)
    rest = abs(value)
    if rest < len(_DIGITS):
        for k in range(_SHORT):
            text[at + k] = _DIGITS[rest, k]
        return at + 1 + int(rest >= 10) + int(rest >= 100) + int(rest >= 1000)
    end, limit = at + 1, 10
    while rest >= limit:
        end, limit = end + 1, limit * 10
    for k in range(end - 1, at - 1, -1):
        text[k] = _ZERO + rest % 10
        rest //= 10
    return end


@kernel
def _compact_epoch(line: Array, table: EpochTable, widths: Array, history: _History, text: Array) -> int:
    length = len(history.line)
    text[:length] = _BLANK
    for k in range(len(line)):
        text[k] = line[k]
    at = _LIST_COLUMN
    for satellite in range(SATELLITES):
        if table.listed[satellite]:
            for k in range(3):
                text[at + k] = _NAMES[satellite, k]
            at += 3
    for k in range(length):
        history.line[k], text[k] = text[k], _changed(int(history.line[k]), int(text[k]))
    at = _end_line(text, 0, length)
    at = _end_line(text, at, at)  # the receiver's clock offset, which is not given
    for satellite in range(SATELLITES):
        if table.listed[satellite]:
            at = _compact_line(satellite, widths[satellite // PER_SYSTEM], table, history, text, at)
        history.listed[satellite] = table.listed[satellite]
    return at


@kernel
def _compact_line(
    satellite: int, width: int, table: EpochTable, history: _History, text: Array, at: int
) -> int:
    start, risen = at, not history.listed[satellite]
    for column in range(width):
        value, differences = table.thousandths[satellite, column], history.differences[satellite, column]
        order = -1
        if value:
            order = 0 if risen else min(history.order[satellite, column] + 1, _ORDER)
            difference = value
            for k in range(order):
                differences[k], difference = difference, difference - differences[k]
            if order == 0 or abs(difference) > _LARGEST_DIFFERENCE:
                order, difference = 0, value
                text[at], text[at + 1] = _ZERO + _ORDER, _ANEW
                at += 2
            differences[order] = difference
            at = _put_integer(text, at, difference)
        history.order[satellite, column] = order
        text[at], at = _BLANK, at + 1
    for column in range(width):  # each has a loss-of-lock indicator, and a blank for the signal strength
        lli = table.lli[satellite, column]
        if risen or lli != history.lli[satellite, column]:
            text[at] = _ZERO + lli if lli else _ANEW
        else:
            text[at] = _BLANK
        text[at + 1] = _ANEW if risen else _BLANK
        history.lli[satellite, column], at = lli, at + 2
    return _end_line(text, start, at)
