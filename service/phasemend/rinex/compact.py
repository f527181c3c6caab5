"""Compact RINEX that the Hatanaka programs at hand do not take: as editors save it, and version 3.1.

3.1 adds to 3.0 only the picoseconds of RINEX 4.02's time tags. They follow the clock offset on the line
after each epoch line, as a text difference from the ones before. They are lifted out on the way into a
program, and put back on the way out.
"""

import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import IO, TYPE_CHECKING

from phasemend.rinex.damage import MAX_IDLE_LINES, WasteLimit, check_filler

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_HEAD = slice(0, 35)  # of an epoch line: the time, the flag and the count
_FLAG, _COUNT, _PICOSECONDS = slice(31, 32), slice(32, 35), slice(57, 62)
_EPOCH_LINE = re.compile(rb"^> \d{4}.{25}[ 01][ \d.-]*$", re.MULTILINE)
_MAX_LINE_BYTES, _TAIL_BYTES = 1 << 16, 1 << 11
_BLANK, _ERASE = b" &"


def split_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """With their ends. An endless line comes in pieces."""
    rest = b""
    for chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        yield from (line + b"\n" for line in lines)
        if len(rest) > _MAX_LINE_BYTES:
            yield rest
            rest = b""
    if rest:
        yield rest


class NormalisedText:
    """The text from `start` on, with plain line ends and no padding. The attributes are set at its end."""

    def __init__(self, chunks: Iterable[bytes], start: int) -> None:
        self.unended = self.blank_lines_follow = False
        self._chunks, self._start = chunks, start

    def __iter__(self) -> Iterator[bytes]:
        rest, last, filler, blanks = b"", b"", 0, WasteLimit(MAX_IDLE_LINES, "blank lines")
        bare_returns = False
        for k, chunk in enumerate(self._chunks):
            if not k:
                chunk, bare_returns = chunk[self._start :], b"\n" not in chunk
            text = rest + chunk.replace(b"\r", b"\n" if bare_returns else b"")
            body = text.rstrip(b"\n\0\x1a")
            if not body:
                check_filler(filler := filler + len(chunk), "zeros")
                blanks.waste(chunk.count(b"\n"))
            rest, last = text[len(body) :][:_MAX_LINE_BYTES], (last + body[-_TAIL_BYTES:])[-_TAIL_BYTES:]
            yield body
        ends = rest.count(b"\n")
        self.unended = not ends
        # A blank line after an epoch line is its clock.
        self.blank_lines_follow = ends > 1 and not last.rpartition(b"\n")[2].startswith(
            (b">", b"&", b" " * 9)
        )
        yield b"\n" * max(ends, 1)


class PicosecondFilter(io.RawIOBase):
    """RINEX on its way to rnx2crx. Each epoch's picoseconds go to `digits`, a line each, for `raised`."""

    def __init__(self, target: IO[bytes], digits: IO[bytes]) -> None:
        self.found = False
        self._target, self._digits = target, digits
        self._rest = b""
        self._rinex4: bool | None = None

    def write(self, data: "ReadableBuffer") -> int:
        """Take any part of the text."""
        text = self._rest + bytes(data)
        size, whole = len(text) - len(self._rest), max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        text, self._rest = text[:whole], text[whole:]
        if b"\r" in text:
            text = re.sub(rb"\r\n?", b"\n", text)
        if self._rinex4 is None and text:
            self._rinex4 = text.lstrip().startswith(b"4")
        self._target.write(_EPOCH_LINE.sub(self._lift, text) if self._rinex4 else text)
        return size

    def close(self) -> None:
        """Pass on a last line."""
        try:
            if self._rest:
                self.write(b"\n")
        finally:
            super().close()

    def _lift(self, line: re.Match[bytes]) -> bytes:
        digits = line[0][_PICOSECONDS].strip()
        self.found |= bool(digits)
        self._digits.write(digits + b"\n")
        return line[0][: _PICOSECONDS.start].rstrip()


class PicosecondRestorer:
    """`lowered` feeds crx2rnx, and `restored` takes its output. They may run in two threads."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[bytes, bytes]] = deque()

    def lowered(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Compact RINEX 3.1 as 3.0."""
        digits = b""
        for line, epoch in _clock_lines(chunks, b"3.0"):
            if epoch:
                clock, _, change = line.rstrip(b"\r\n").partition(b" ")
                digits, line = _applied(digits, change), clock + b"\n"
                self._waiting.append((epoch[_HEAD], digits))
            yield line

    def restored(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """RINEX, with the picoseconds."""
        batch: list[bytes] = []
        for line in split_lines(chunks):
            if _EPOCH_LINE.match(line):
                yield b"".join(batch)
                batch, head, digits = [], b"", b""
                while self._waiting and head != line[_HEAD]:  # the program skips damaged epochs
                    head, digits = self._waiting.popleft()
                if digits.strip() and head == line[_HEAD]:
                    line = line.rstrip().ljust(_PICOSECONDS.start) + digits + b"\n"
            batch.append(line)
        yield b"".join(batch)


def raised(compact: Iterable[bytes], picoseconds: Iterable[bytes]) -> Iterator[bytes]:
    """Compact RINEX 3.0 as 3.1. `picoseconds` has the five digits of each epoch, or blanks."""
    before, coming = b"", iter(picoseconds)
    for line, epoch in _clock_lines(compact, b"3.1"):
        if epoch:
            digits = next(coming).strip() or (before and b"00000")  # they cannot be taken away again
            change = bytes(_BLANK if a == b else a for a, b in zip_longest(digits, before))
            line, before = (line.rstrip() + b" " + change).rstrip() + b"\n", digits
        yield line


def _applied(text: bytes, change: bytes) -> bytes:
    pairs = zip_longest(text, change, fillvalue=_BLANK)
    return bytes(old if new == _BLANK else _BLANK if new == _ERASE else new for old, new in pairs)


def _clock_lines(chunks: Iterable[bytes], version: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Every line, under another version. With a clock line comes the start of its epoch line."""
    lines = split_lines(chunks)
    yield version + next(lines, b"")[len(version) :], b""
    for line in lines:
        yield line, b""
        if b"END OF HEADER" in line[60:]:
            break
    epoch, left, clock_next, event = b"", 0, False, False
    for line in lines:
        anew = line.startswith(b">") and not (event and left)
        yield line, epoch if clock_next and not anew else b""
        if left and not anew:
            left, clock_next = left - 1, False
        elif not line.startswith(b"&"):
            epoch = _applied(b"" if anew else epoch, line.rstrip(b"\r\n")[_HEAD])
            event = epoch[_FLAG] not in b" 01"
            clock_next = not event
            left = clock_next + (int(epoch[_COUNT]) if epoch[_COUNT].strip().isdigit() else 0)
