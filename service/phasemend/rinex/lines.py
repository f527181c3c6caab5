"""Numbered lines from chunks of text, with their line ends kept."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from phasemend.rinex.damage import MAX_IDLE_LINES, WasteLimit, check_filler
from phasemend.rinex.unpack import TruncatedError

MAX_LINE_BYTES = 1 << 15  # RINEX 3 allows 999 values of 16 columns
HOLE = bytes(32)  # stands for zeros, or the rest of an endless line, that can hide whole lines
_ZEROS = re.compile(HOLE + b"\0*")
_PADDING = b"\x00\x1a"  # left at the end of a file by tape blocks and by DOS
_MAX_BLANKS_AHEAD = 100


class Lines:
    """The lines of one file. `number` is that of the last one taken."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.number = 0
        self.cut_short = False
        """The end is missing."""
        self.cause = ""
        """Why, if the compression says."""
        self._idle = WasteLimit(MAX_IDLE_LINES, "blank, unreadable or other lines without data")
        self._lines = chain.from_iterable(self._split(chunks))
        self._returned: list[bytes] = []  # last first

    def next(self) -> bytes:
        """The next line; empty at the end of the file."""
        line = self._returned.pop() if self._returned else next(self._lines, b"")
        self.number += bool(line)
        return line

    def next_filled(self) -> bytes:
        """The next line that is not blank."""
        while (line := self.next()).isspace():
            self.pass_over()
        return line

    def take(self, count: int) -> list[bytes]:
        """That many lines, or fewer at the end of the file."""
        lines = [self._returned.pop() for _ in range(min(count, len(self._returned)))]
        lines += islice(self._lines, count - len(lines))
        self.number += len(lines)
        return lines

    def peek(self) -> bytes:
        """What `next_filled` would give, or a blank line if that is far off."""
        ahead = [self.next()]
        while ahead[-1].isspace() and len(ahead) < _MAX_BLANKS_AHEAD:
            ahead.append(self.next())
        self.give_back(ahead if ahead[-1] else ahead[:-1])
        return ahead[-1]

    def give_back(self, lines: list[bytes]) -> None:
        """Undo the taking of these."""
        self._returned += reversed(lines)
        self.number -= len(lines)

    def pass_over(self, count: int = 1) -> None:
        """Count lines that held nothing against the limit for those."""
        self._idle.useful = self.number - self._idle.wasted - count
        self._idle.waste(count)

    def ending(self, what: str) -> str:
        """The warning for a file that is cut short."""
        cause = self.cause and f" ({self.cause})"
        return f"cut short at line {self.number}{cause}; the whole {what} before that were read"

    def _split(self, chunks: Iterable[bytes]) -> Iterator[list[bytes]]:
        rest, filler = b"", 0
        try:
            for chunk in chunks:
                text = rest + chunk
                if b"\0" in text:
                    text = _ZEROS.sub(HOLE, text)
                    filler += len(rest) + len(chunk) - len(text)
                if b"\r" in text:
                    text = text.replace(b"\r\r\n", b"\r\n")  # converted for Windows twice
                whole = max(text.rfind(b"\n"), text.rstrip(b"\r").rfind(b"\r")) + 1
                if len(text) - whole > MAX_LINE_BYTES and text.endswith(b"\r" * 3):
                    whole = len(text) - 2
                rest = text[whole:]
                yield text[:whole].splitlines(keepends=True)
                if len(rest) > MAX_LINE_BYTES:
                    kept = rest[: MAX_LINE_BYTES // 2] + HOLE + rest[-100:]
                    rest, filler = kept, filler + len(rest) - len(kept)
                check_filler(filler, "zeros or text without line ends")
        except TruncatedError as error:
            self.cut_short, self.cause = True, str(error)
        else:
            yield rest.rstrip(_PADDING).splitlines(keepends=True)


def ended(line: bytes) -> bool:
    """Whether the line has its line end."""
    return line.endswith((b"\n", b"\r"))


def line_end(line: bytes) -> bytes:
    """The line end that this line uses."""
    return line[len(line.rstrip(b"\r\n")) :] or b"\n"
