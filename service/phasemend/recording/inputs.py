"""One input: a file, or a pipe that can be read only once."""

import os
import select
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TypeAlias

from phasemend.errors import PhasemendError
from phasemend.rinex.unpack import Chunks, read_chunks, unpack

PathLike: TypeAlias = str | os.PathLike[str]

STDIN = "-"
_PAUSE_S = 0.05  # a pipe that is silent for longer is live, and what it has sent must not wait


class Input:
    """`content` is what `unpack` found. `done` counts the bytes read, out of `size`."""

    def __init__(self, path: PathLike) -> None:
        self.path = os.fspath(path)
        self.name = "standard input" if self.path == STDIN else self.path
        status = None if self.path == STDIN else Path(path).stat()
        self.size = status.st_size if status and stat.S_ISREG(status.st_mode) else None
        self.done = 0
        self._file: IO[bytes] | None = None
        self._ready = (-1, True)  # as found when so many bytes were read
        with self.named_in_errors():
            self.content, chunks = self._open()
            if self.content == "empty":
                raise PhasemendError("it is empty")
        self._unread = chunks if self.size is None else None

    def _open(self) -> tuple[str, Chunks]:
        def counted() -> Chunks:
            source = os.dup(sys.stdin.fileno()) if self.path == STDIN else self.path
            self.done = 0
            self._file = open(source, "rb", buffering=0)  # noqa: PTH123, SIM115
            for chunk in read_chunks(self._file):
                self.done += len(chunk)
                yield chunk

        return unpack(counted())

    def chunks(self) -> Chunks:
        """The unpacked content."""
        if self.size is not None:
            return self._open()[1]
        chunks, self._unread = self._unread, None
        if chunks is None:
            raise PhasemendError("a pipe can be read only once; save it to a file")
        return chunks

    def more_is_ready(self) -> bool:
        """Whether reading on, or finding the end, takes no waiting."""
        if self.size is None and self._file and not self._file.closed and self._ready[0] != self.done:
            try:
                self._ready = (self.done, bool(select.select([self._file], [], [], _PAUSE_S)[0]))
            except OSError:  # Windows cannot ask a pipe
                self._ready = (self.done, False)
        return self._ready[1] or bool(self._file and self._file.closed)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Put the name in front of errors."""
        try:
            yield
        except PhasemendError as error:
            raise PhasemendError(f"{self.name}: {error}") from None
