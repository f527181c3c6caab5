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
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, TypeAlias

from phasemend.errors import PhasemendError
from phasemend.files.text import declared_encoding
from phasemend.rinex.compact import NormalisedText, PicosecondRestorer
from phasemend.rinex.damage import MAX_JOINED_FILES, WasteLimit, check_filler

Chunks: TypeAlias = Generator[bytes, None, None]

CHUNK_BYTES = 1 << 16
_SNIFF_BYTES = 400  # a first header line in UTF-16, with a few blank lines before it
_LAYERS = 4
_MEMBER_COST_BYTES = 1024  # an empty member takes about as long as this much padding
_RTCM_PREAMBLE = b"\xd3"
_FIRST_LABEL = re.compile(  # after any lines of text
    rb"[^\x00-\x08]*?(?P<line>[^\r\n]{0,70}?)(?P<label>RINEX VERSION / TYPE|CRINEX VERS   / TYPE)"
)
_NEXT_COMPACT = re.compile(rb"\n(\d\.\d) [^\n]{56}CRINEX VERS   / TYPE")
_HEADER_LINE_BYTES = 81  # with the line end before it
_COMPACT_VERSIONS = (b"1.0", b"3.0", b"3.1")
_UNREADABLE = {b"PK\x03\x04": "a zip archive", b"\xfd7zXZ": "an xz file", b"\x28\xb5\x2f\xfd": "a zstd file"}


class TruncatedError(PhasemendError):
    """The compressed data stops early or cannot be followed. All before that point has been delivered."""


def read_chunks(file: IO[bytes]) -> Chunks:
    """The bytes of an unbuffered file as they arrive. Closes the file."""
    with file:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


def unpack(chunks: Chunks) -> tuple[str, Chunks]:
    """Strip every layer. The content is called "rinex", "empty" or "other"."""
    for _ in range(_LAYERS + 1):
        head, chunks = _peek(chunks)
        first = _first_label(head)
        if head.startswith(b"\x1f\x8b\x08"):
            chunks = _inflate(chunks, "gzip", b"\x1f", lambda: zlib.decompressobj(wbits=31))
        elif re.match(rb"BZh\d1AY&SY", head):
            chunks = _inflate(chunks, "bzip2", b"B", bz2.BZ2Decompressor)
        elif re.match(rb"\x1f\x9d[\x89-\x90]", head):
            chunks = _uncompress(chunks)
        elif encoding := _unicode_encoding(head):
            chunks = _recode(chunks, encoding)
        elif first and first["label"].startswith(b"CRINEX"):
            chunks = _expand_joined(chunks, first.start("line"), first["line"][:20].strip())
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


def _first_label(head: bytes) -> re.Match[bytes] | None:
    return _FIRST_LABEL.match(head) if b"RINEX VERS" in head else None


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
    member, padding, filled = start(), 0, False
    with closing(chunks):
        for data in chunks:
            while True:
                if member.eof:
                    if not data.startswith(magic):
                        padding += len(data)
                        check_filler(padding, f"zeros or other bytes after the {name} data")
                        break
                    member, padding = start(), padding + _MEMBER_COST_BYTES * (not filled)
                    filled = False
                    check_filler(padding, f"empty {name} members")
                try:
                    piece = member.decompress(data, CHUNK_BYTES)
                except (zlib.error, OSError) as error:
                    raise PhasemendError(f"the {name} data is damaged ({error})") from None
                if piece:
                    filled = True
                    yield piece
                data = member.unused_data if member.eof else getattr(member, "unconsumed_tail", b"")
                if not data and not piece:
                    break
    if not member.eof:
        raise TruncatedError(f"the {name} data is cut short")


def _unicode_encoding(head: bytes) -> str | None:
    encoding = declared_encoding(head)
    return encoding if encoding and _first_label(head.decode(encoding, "ignore").encode()) else None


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


def _expand_joined(chunks: Chunks, start: int, version: bytes) -> Chunks:
    """Compact files one after another, each on its own: crx2rnx would skip a later header as damage."""
    waiting, damage = [(b"", start, version)], None
    files, size = WasteLimit(MAX_JOINED_FILES, "joined compact files"), 0
    while waiting:
        head, start, version = waiting.pop()
        files.useful = size >> 20
        files.waste()
        try:
            with closing(_expand_hatanaka(_one_file(head, chunks, start, waiting), start, version)) as output:
                for chunk in output:
                    size += len(chunk)
                    yield chunk
        except TruncatedError as error:
            damage = damage or error
    if damage:
        raise damage


def _one_file(head: bytes, chunks: Chunks, start: int, waiting: list[tuple[bytes, int, bytes]]) -> Chunks:
    """Up to the next compact header, which goes to `waiting`. If there is none, closes `chunks`."""
    text, handed_on = head, False
    try:
        if len(text) < _SNIFF_BYTES:
            text += next(chunks, b"")
        while not (found := _NEXT_COMPACT.search(text, start)):
            end = text.rfind(b"\n", -_HEADER_LINE_BYTES)  # a header may begin there
            whole = end if end >= 0 else len(text)
            if whole:
                yield text[:whole]
            text, start = text[whole:], 0
            if (chunk := next(chunks, None)) is None:
                yield text
                return
            text += chunk
        waiting.append((text[found.start(1) :], 0, found[1]))
        handed_on = True
        yield text[: found.start(1)]
    finally:
        if not handed_on:
            chunks.close()


def _expand_hatanaka(chunks: Chunks, start: int, version: bytes) -> Chunks:
    """The compact text begins at `start`. If it lacks its last line end, so does the result."""
    if version not in _COMPACT_VERSIONS:
        name = version.decode("ascii", "replace")
        raise PhasemendError(f"Compact RINEX version {name!a} is not supported; 1.0, 3.0 and 3.1 are")
    saved, expansion = NormalisedText(chunks, start), PicosecondRestorer() if version == b"3.1" else None
    output = _run_crx2rnx(chunks, expansion.lowered(saved) if expansion else saved, saved)
    with closing(output):
        held = b""
        for chunk in expansion.restored(output) if expansion else output:
            text = held + chunk
            held = b"\n" if saved.unended and text.endswith(b"\n") else b""
            yield text[: len(text) - len(held)]


def _run_crx2rnx(source: Chunks, compact: Iterable[bytes], saved: NormalisedText) -> Chunks:
    with tempfile.TemporaryFile() as log:
        reading, writing = os.pipe()
        command = [hatanaka_program("crx2rnx"), "-", "-s"]  # after damage, go on where the arcs start anew
        program = subprocess.Popen(command, stdin=reading, stdout=subprocess.PIPE, stderr=log, bufsize=0)
        os.close(reading)
        assert program.stdout is not None

        def work() -> None:
            with closing(source), os.fdopen(writing, "wb") as pipe:
                pipe.writelines(compact)

        try:
            yield from _through_pipe(work, program.stdout)
            status = program.wait()
        finally:
            with suppress(ProcessLookupError):
                program.kill()
            program.wait()
        if status:
            if "truncated" not in (text := complaint(log)) or text.lower().count("skip"):
                raise TruncatedError(f"the Hatanaka data is damaged: {text}")
            if not saved.blank_lines_follow:  # which the program takes for the start of an epoch
                raise TruncatedError("the Hatanaka data is cut short")
