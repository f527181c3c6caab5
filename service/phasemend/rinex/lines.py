"""Numbered lines from chunks of text, with their line ends kept."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from phasemend.errors import PhasemendError
from phasemend.rinex.unpack import TruncatedError

MAX_LINE_BYTES = 1 << 15  # RINEX 3 allows 999 values of 16 columns
_PADDING = b"\x00\x1a"  # left at the end of a file by tape blocks and by DOS


class Lines:
    """The lines of one file. `number` is that of the last one taken."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.number = 0
        self.cut_short = False
        """The compression says that the end is missing."""
        self._lines = chain.from_iterable(self._split(chunks))

    def next(self) -> bytes:
        """The next line; empty at the end of the file."""
        line = next(self._lines, b"")
        self.number += bool(line)
        return line

    def take(self, count: int) -> list[bytes]:
        """That many lines, or fewer at the end of the file."""
        lines = list(islice(self._lines, count))
        self.number += len(lines)
        return lines

    def _split(self, chunks: Iterable[bytes]) -> Iterator[list[bytes]]:
        rest = b""
        try:
            for chunk in chunks:
                text = rest + chunk
                if b"\r" in text:
                    text = text.replace(b"\r\r\n", b"\r\n")  # converted for Windows twice
                whole = max(text.rfind(b"\n"), text.rstrip(b"\r").rfind(b"\r")) + 1
                rest = text[whole:]
                yield text[:whole].splitlines(keepends=True)
                if len(rest) > MAX_LINE_BYTES:
                    raise PhasemendError(
                        f"a line after line {self.number} is over {MAX_LINE_BYTES} bytes long"
                    )
        except TruncatedError:
            self.cut_short = True
        else:
            yield rest.rstrip(_PADDING).splitlines(keepends=True)


def ended(line: bytes) -> bool:
    """Whether the line has its line end."""
    return line.endswith((b"\n", b"\r"))


def line_end(line: bytes) -> bytes:
    """The line end that this line uses."""
    return line[len(line.rstrip(b"\r\n")) :] or b"\n"


def malformed(number: int, why: str, text: bytes | str) -> PhasemendError:
    """The error that names a line."""
    shown = text.decode("latin-1") if isinstance(text, bytes) else text
    return PhasemendError(f"line {number}: {why}: {shown.strip()[:60]!a}")
