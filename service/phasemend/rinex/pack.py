"""Compressing output as its file name asks."""

import bz2
import gzip
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import IO, cast

from phasemend.errors import PhasemendError
from phasemend.rinex.compact import PicosecondFilter, raised
from phasemend.rinex.unpack import complaint, hatanaka_program

_NAME = re.compile(
    r"(?:\.(?:(?P<hatanaka>crx|\d\dd)|(?P<rinex>rnx|obs|\d\do)|(?P<rtcm>rtcm3?|rtc)))?(?:\.(?P<outer>gz|bz2|z))?$"
)
_GZIP_LEVEL = 6  # gzip's own default; Python's 9 takes several times as long for 1 % less


def _parts(name: str) -> dict[str, str | None]:
    found = _NAME.search(name.lower())
    assert found  # every part is optional
    return found.groupdict()


def format_of(name: str) -> str | None:
    """The format that a file name suggests: "rinex", "rtcm" or None."""
    parts = _parts(name)
    return "rinex" if parts["hatanaka"] or parts["rinex"] else "rtcm" if parts["rtcm"] else None


@contextmanager
def packed(file: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    """A file whose content reaches `file` compressed: .gz, .bz2, .Z, and Hatanaka for .crx and .YYd."""
    parts = _parts(name)
    with ExitStack() as stack:
        if parts["outer"] == "gz":  # no name and no time, so that the same input gives the same bytes
            file = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)))
        elif parts["outer"] == "bz2":
            file = stack.enter_context(bz2.BZ2File(file, "wb"))
        elif parts["outer"] == "z":
            file = stack.enter_context(_compress(file))
        yield stack.enter_context(_compact(file)) if parts["hatanaka"] else file


@contextmanager
def _compress(file: IO[bytes]) -> Iterator[IO[bytes]]:
    import ncompress

    with tempfile.TemporaryFile() as plain:
        yield plain
        plain.seek(0)
        ncompress.compress(plain, file)


@contextmanager
def compacting(consume: Callable[[IO[bytes]], None]) -> Iterator[IO[bytes]]:
    """A pipe into rnx2crx. `consume` reads the result in a thread, as the program ignores a full disk."""
    with tempfile.TemporaryFile() as log, ThreadPoolExecutor(1) as thread:
        command = [hatanaka_program("rnx2crx"), "-"]
        program = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
        assert program.stdin is not None

        def work() -> None:
            assert program.stdout is not None
            with program.stdout:
                consume(program.stdout)

        consumed = thread.submit(work)
        try:
            with program.stdin:
                yield program.stdin
        except BrokenPipeError:
            if not program.wait():  # it was some other pipe
                raise
        finally:
            program.wait()
        consumed.result()
        if program.returncode:
            raise PhasemendError(f"the output cannot be Hatanaka-compressed: {complaint(log)}")


@contextmanager
def _compact(file: IO[bytes]) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile() as compact, tempfile.TemporaryFile() as digits:
        with (
            compacting(lambda result: shutil.copyfileobj(result, compact)) as pipe,
            PicosecondFilter(pipe, digits) as lifter,
        ):
            yield cast(IO[bytes], lifter)
        compact.seek(0)
        digits.seek(0)
        if lifter.found:
            file.writelines(raised(compact, digits))
        else:
            shutil.copyfileobj(compact, file)
