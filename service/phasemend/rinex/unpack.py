"""Undoing gzip, bzip2, Unix compress, Hatanaka compression and Unicode encodings, all by content.

Each step is a generator of chunks of bounded size, so memory does not depend on the length of a file.
"""

import bz2
import codecs
import os
import re
import subprocess
import tempfile
import threading
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, TypeAlias

from phasemend.errors import PhasemendError

Chunks: TypeAlias = Generator[bytes, None, None]

CHUNK_BYTES = 1 << 16
_SNIFF_BYTES = 400  # a first header line in UTF-16, with a few blank lines before it
_LAYERS = 4
_RTCM_PREAMBLE = b"\xd3"
_FIRST_LABEL = re.compile(rb"\s*[^\r\n]{0,70}(RINEX VERSION / TYPE|CRINEX VERS   / TYPE)")
_UNREADABLE = {b"PK\x03\x04": "a zip archive", b"\xfd7zXZ": "an xz file", b"\x28\xb5\x2f\xfd": "a zstd file"}


class TruncatedError(PhasemendError):
    """The compressed data stops early. Everything before that point has been delivered."""


def read_chunks(file: IO[bytes]) -> Chunks:
    """The bytes of an unbuffered file as they arrive. Closes the file."""
    with file:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


def unpack(chunks: Chunks) -> tuple[str, Chunks]:
    """Strip every layer. The content is called "rinex", "empty" or "other"."""
    for _ in range(_LAYERS + 1):
        head, chunks = _peek(chunks)
        first = _FIRST_LABEL.match(head)
        if head.startswith(b"\x1f\x8b\x08"):
            chunks = _inflate(chunks, "gzip", b"\x1f", lambda: zlib.decompressobj(wbits=31))
        elif re.match(rb"BZh\d1AY&SY", head):
            chunks = _inflate(chunks, "bzip2", b"B", bz2.BZ2Decompressor)
        elif re.match(rb"\x1f\x9d[\x89-\x90]", head):
            chunks = _uncompress(chunks)
        elif encoding := _unicode_encoding(head):
            chunks = _recode(chunks, encoding)
        elif first and first[1].startswith(b"CRINEX"):
            chunks = _expand_hatanaka(chunks)
        else:
            for magic, what in _UNREADABLE.items():
                if head.startswith(magic):
                    raise PhasemendError(f"this is {what}; unpack it first")
            return "rinex" if first else "other" if head else "empty", chunks
    raise PhasemendError(f"more than {_LAYERS} layers of compression")


def hatanaka_program(name: str) -> str:
    """One of the `hatanaka` package's two programs. Its Python functions hold whole files in memory."""
    spec = find_spec("hatanaka")
    if spec is None or spec.origin is None:
        raise PhasemendError("Hatanaka compression needs the hatanaka package")
    return str(Path(spec.origin).with_name("bin") / name)


def complaint(log: IO[bytes]) -> str:
    """What a Hatanaka program wrote to its standard error, on one line."""
    log.seek(0)
    text = " ".join(log.read(400).decode("ascii", "replace").split())
    return "".join(filter(str.isprintable, re.sub(r"^(ERROR|WARNING) ?:? ?", "", text)))


def _peek(chunks: Chunks) -> tuple[bytes, Chunks]:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= _SNIFF_BYTES or head.startswith(_RTCM_PREAMBLE):  # never keep a live stream waiting
            break

    def again() -> Chunks:
        with closing(chunks):
            yield head
            yield from chunks

    return head, again()


def _inflate(chunks: Chunks, name: str, magic: bytes, start: Callable[[], Any]) -> Chunks:
    """zlib and bz2 alike, over any number of members."""
    member = start()
    with closing(chunks):
        for data in chunks:
            while True:
                if member.eof:
                    if not data.startswith(magic):  # padding
                        break
                    member = start()
                try:
                    piece = member.decompress(data, CHUNK_BYTES)
                except (zlib.error, OSError) as error:
                    raise PhasemendError(f"the {name} data is damaged ({error})") from None
                if piece:
                    yield piece
                data = member.unused_data if member.eof else getattr(member, "unconsumed_tail", b"")
                if not data and not piece:
                    break
    if not member.eof:
        raise TruncatedError(f"the {name} data is cut short")


def _unicode_encoding(head: bytes) -> str | None:
    marked = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encodings = ["utf-8-sig"] if head.startswith(codecs.BOM_UTF8) else ["utf-16-le", "utf-16-be"]
    for encoding in ["utf-16"] if marked else encodings:
        if _FIRST_LABEL.match(head.decode(encoding, "ignore").encode()):
            return encoding
    return None


def _recode(chunks: Chunks, encoding: str) -> Chunks:
    """To Latin-1, in which every character takes one column."""
    with closing(chunks):
        for text in codecs.iterdecode(chunks, encoding, "replace"):
            yield text.encode("latin-1", "replace")


def _through_pipe(work: Callable[[], None], output: IO[bytes]) -> Chunks:
    """What arrives on `output` while `work` runs in a thread; then whatever `work` raised."""
    errors: list[Exception] = []

    def guarded() -> None:
        try:
            work()
        except BrokenPipeError:
            pass  # the far end stopped reading, and knows why
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=guarded, daemon=True)
    thread.start()
    yield from read_chunks(output)
    thread.join()
    if errors:
        raise errors[0]


class _ChunkFile:
    """Chunks behind the `read` that ncompress asks for."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = b""

    def read(self, size: int) -> bytes:
        rest = self._rest or next(self._chunks, b"")
        self._rest = rest[size:]
        return rest[:size]


def _uncompress(chunks: Chunks) -> Chunks:
    import ncompress

    reading, writing = os.pipe()

    def work() -> None:
        with closing(chunks), os.fdopen(writing, "wb") as pipe:
            try:
                ncompress.decompress(_ChunkFile(chunks), pipe)
            except ValueError as error:
                raise PhasemendError(f"the .Z data is damaged ({error})") from None

    yield from _through_pipe(work, os.fdopen(reading, "rb", buffering=0))


def _expand_hatanaka(chunks: Chunks) -> Chunks:
    with tempfile.TemporaryFile() as log:
        reading, writing = os.pipe()
        program = subprocess.Popen(
            [hatanaka_program("crx2rnx"), "-"], stdin=reading, stdout=subprocess.PIPE, stderr=log, bufsize=0
        )
        os.close(reading)
        assert program.stdout is not None

        def work() -> None:
            with closing(chunks), os.fdopen(writing, "wb") as pipe:
                pipe.writelines(chunks)

        try:
            yield from _through_pipe(work, program.stdout)
            status = program.wait()
        finally:
            with suppress(ProcessLookupError):
                program.kill()
            program.wait()
        if status:
            if "truncated" in (text := complaint(log)):
                raise TruncatedError("the Hatanaka data is cut short")
            raise PhasemendError(f"the Hatanaka data is damaged: {text}")
