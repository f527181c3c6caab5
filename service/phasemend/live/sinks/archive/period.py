"""One period of one station on its way to being a file.

Hatanaka compression can start anew at any epoch, and gzip members can follow one another. So the body grows
by finished pieces, and publishing only puts a header before it. `state.json` says how much of the body and
the raw bytes counts, so whatever a crash interrupts is simply done again. A published file carries that state
as its gzip comment, by which a later run continues it.
"""

import gzip
import json
import shutil
import struct
import subprocess
import zlib
from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import IO, Any

from phasemend.errors import PhasemendError
from phasemend.live.sinks.archive.folders import appearing
from phasemend.live.sinks.archive.names import folder_of, rate_label, stem_of
from phasemend.rinex.compact import split_lines
from phasemend.rinex.contents import Contents, Stored, bare_header, widened
from phasemend.rinex.header import LAST_LABEL, cleaning_comments
from phasemend.rinex.pack import compacting
from phasemend.rinex.site import Skeleton
from phasemend.rinex.unpack import CHUNK_BYTES, Chunks, hatanaka_program, read_chunks, unpack

FORMAT = 1
STATE = "state.json"
_GZIP_LEVEL = 4  # compression is most of the archive's work, and higher levels gain little
_WITH_COMMENT = b"\x1f\x8b\x08\x10\0\0\0\0\0\xff"
_MAX_COMMENT_BYTES = 1 << 16


class Period:
    """`opening` is that of its first journal. Nothing done to it counts until `commit`."""

    def __init__(self, folder: Path, root: Path, opening: dict[str, Any] | None = None) -> None:
        self._folder, self._root = folder, root
        if opening is None or (folder / STATE).exists():
            self._state = json.loads((folder / STATE).read_bytes())
        else:
            folder.mkdir(exist_ok=True)
            self._state = {"format": FORMAT, "opening": opening, "contents": Contents().to_dict()}
            self._state |= {"journal": "", "body": "body0", "body_bytes": 0, "raw_bytes": 0, "continues": ""}
            self._continue_published()
        self.contents = Contents.from_dict(self._state["contents"])

    @property
    def station(self) -> str:
        return str(self._state["opening"]["station"])

    @property
    def journal(self) -> str:
        """The name of the last one that it took."""
        return str(self._state["journal"])

    @property
    def has_past(self) -> bool:
        """Whether the archive holds any epoch of the station."""
        beside = (path for path in self._folder.parent.iterdir() if path != self._folder)
        return bool(self.contents.last_ns) or any(p.suffix == ".period" or p.match("rate-*") for p in beside)

    def add(self, epochs: Sequence[Stored], raw: bytes) -> None:
        """The epochs have been noted in `contents`."""
        self.contents.settle_channels({})
        old, new = self._state["contents"]["types"], self.contents.types
        if old != new and self._state["body_bytes"]:
            self._widen(old, new)
        if text := b"".join(self.contents.text(epochs, self.station)):
            body = _compact(bare_header(new) + text).partition(f"{LAST_LABEL}\n".encode())[2]
            self._append(self._state["body"], "body_bytes", gzip.compress(body, _GZIP_LEVEL, mtime=0))
        if raw:
            self._append("raw", "raw_bytes", raw)

    def commit(self, journal: str) -> None:
        self._state |= {"journal": journal, "contents": self.contents.to_dict()}
        with appearing(self._folder / STATE, self._folder / "draft") as file:
            file.write(json.dumps(self._state).encode())

    def publish(self, skeleton: Skeleton) -> bool:
        """Give the files their names, and remove the period's folder. True if there is a RINEX file."""
        state, opening, draft = self._state, self._state["opening"], self._folder / "draft"
        self._final(".rtcm3").parent.mkdir(parents=True, exist_ok=True)
        if state["raw_bytes"]:
            with appearing(self._final(".rtcm3"), draft, durable=True) as file:
                self._copy("raw", state["raw_bytes"], file)
        if state["body_bytes"]:
            interval_s = opening["sampling_s"] or self.contents.interval_s
            comments = cleaning_comments(opening["profile"])
            header = _compact(self.contents.header(self.station, comments, skeleton, interval_s))
            comment = json.dumps({"phasemend": FORMAT, "contents": state["contents"]})
            rate = rate_label(interval_s)
            (self._folder.parent / f"rate-{rate}").touch()  # so that a later run knows which names to try
            if (final := self._final(f"_{rate}_MO.crx.gz")).exists() and not self._is_own(final):
                _set_aside(final)
            with appearing(final, draft, durable=True) as file:
                file.write(_with_comment(header, comment))
                self._copy(state["body"], state["body_bytes"], file)
            if state["continues"] not in ("", rate):
                self._final(f"_{state['continues']}_MO.crx.gz").unlink(missing_ok=True)
        (self._folder / STATE).unlink()
        shutil.rmtree(self._folder)
        return bool(state["body_bytes"])

    def _final(self, ending: str) -> Path:
        opening = self._state["opening"]
        stem = stem_of(self._folder.parent.name, opening["start_ns"], opening["period"])
        return self._root / folder_of(opening["folders"], self.station, opening["start_ns"]) / (stem + ending)

    def _is_own(self, final: Path) -> bool:
        """Whether all that the file holds is here too, as when it was continued."""
        with final.open("rb") as file:
            stored = _read_first_member(file)
        first_ns, last_ns = stored["contents"]["span_ns"] if stored else (0, 0)
        return first_ns == self.contents.first_ns and last_ns <= self.contents.last_ns

    def _continue_published(self) -> None:
        if (raw := self._final(".rtcm3")).exists():
            self._state["raw_bytes"] = shutil.copyfile(raw, self._folder / "raw").stat().st_size
        for mark in self._folder.parent.glob("rate-*"):
            rate = mark.name.removeprefix("rate-")
            if (final := self._final(f"_{rate}_MO.crx.gz")).exists():
                with final.open("rb") as file, (self._folder / self._state["body"]).open("wb") as body:
                    if stored := _read_first_member(file):
                        shutil.copyfileobj(file, body)
                        self._state |= {
                            "contents": stored["contents"],
                            "body_bytes": body.tell(),
                            "continues": rate,
                        }
                        return

    def _append(self, name: str, counted_by: str, data: bytes) -> None:
        with (self._folder / name).open("ab") as file:
            if file.tell() < self._state[counted_by]:
                raise ValueError(f"{name} is shorter than it was")
            file.truncate(self._state[counted_by])
            self._state[counted_by] += file.write(data)

    def _copy(self, name: str, size: int, target: IO[bytes]) -> None:
        with (self._folder / name).open("a+b") as file:
            if file.seek(0, 2) < size:
                raise ValueError(f"{name} is shorter than it was")
            file.truncate(size)
            file.seek(0)
            shutil.copyfileobj(file, target)

    def _widen(self, old: dict[str, list[str]], new: dict[str, list[str]]) -> None:
        """A new signal has come, so the body is written again with a column for it."""
        source, name = self._folder / self._state["body"], f"body{1 - int(self._state['body'][-1])}"
        self._append(source.name, "body_bytes", b"")

        def whole() -> Chunks:
            yield gzip.compress(_compact(bare_header(old)))
            yield from read_chunks(source.open("rb", buffering=0))

        with closing(unpack(whole())[1]) as chunks, (self._folder / name).open("wb") as target:
            with (
                gzip.GzipFile("", "wb", _GZIP_LEVEL, target, mtime=0) as body,
                compacting(lambda result: _write_lines(_after_header(result), body)) as text,
            ):
                text.write(bare_header(new))
                _write_lines(widened(_after_header(split_lines(chunks)), old, new), text)
            self._state |= {"body": name, "body_bytes": target.tell()}


def _after_header(lines: Iterable[bytes]) -> Iterable[bytes]:
    return islice(dropwhile(lambda line: LAST_LABEL.encode() not in line, lines), 1, None)


def _write_lines(lines: Iterable[bytes], file: IO[bytes] | gzip.GzipFile) -> None:
    lines = iter(lines)
    while batch := b"".join(islice(lines, 1000)):
        file.write(batch)


def _compact(text: bytes) -> bytes:
    done = subprocess.run([hatanaka_program("rnx2crx"), "-"], input=text, capture_output=True, check=False)
    if done.returncode < 0:
        raise OSError(f"Hatanaka compression was ended by signal {-done.returncode}")
    if done.returncode:
        why = " ".join(done.stderr[:200].decode("ascii", "replace").split())
        raise PhasemendError(f"Hatanaka compression failed: {why}")
    return done.stdout


def _with_comment(data: bytes, comment: str) -> bytes:
    """A gzip member (RFC 1952). The standard library writes no comments."""
    trailer = struct.pack("<II", zlib.crc32(data), len(data))
    return _WITH_COMMENT + comment.encode() + b"\0" + zlib.compress(data, wbits=-15) + trailer


def _read_first_member(file: IO[bytes]) -> dict[str, Any] | None:
    """The state in a published file, which is left at its body. None if the file is not one of ours."""
    start = file.read(_MAX_COMMENT_BYTES)
    if not start.startswith(_WITH_COMMENT):
        return None
    member = zlib.decompressobj(wbits=31)
    try:
        stored: dict[str, Any] = json.loads(start[len(_WITH_COMMENT) :].partition(b"\0")[0])
        for chunk in chain([start], iter(lambda: file.read(CHUNK_BYTES), b"")):
            member.decompress(chunk)
            if member.eof:
                file.seek(-len(member.unused_data), 1)
                return stored if stored["phasemend"] == FORMAT else None
    except (ValueError, KeyError, TypeError, zlib.error):
        pass
    return None


def _set_aside(path: Path) -> None:
    """A file that cannot be continued is never overwritten."""
    number = 1
    while (other := path.with_name(f"{path.name}.{number}")).exists():
        number += 1
    path.rename(other)
