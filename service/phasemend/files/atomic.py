"""Files that appear whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_BUFFER_BYTES = 1 << 16


@contextmanager
def write_atomically(path: Path, *, draft: Path | None = None, durable: bool = False) -> Iterator[IO[bytes]]:
    """Write to a draft, which replaces `path` if the block ends without an error and is removed otherwise.

    The draft is a hidden file with a random name beside `path`. A process that is killed leaves it behind,
    so a caller that writes again and again should name its own `draft`, on the same file system.
    With `durable`, the file and its name also survive a power cut. A replaced file keeps its permissions.
    """
    draft = draft or path.with_name(f".{path.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("wb", _BUFFER_BYTES) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        with suppress(OSError):  # there is no old file, or the file system has no permissions
            draft.chmod(stat.S_IMODE(path.stat().st_mode))
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    if durable:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
