"""The list of the files that the archive has published. Nothing else is ever replaced or deleted.

A file is ours if a list names its path, and it still has the size and the digest given there. A file is
listed before it appears, so a crash cannot leave one of ours unlisted.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from stat import S_ISREG
from typing import NamedTuple

from phasemend.files.atomic import write_atomically
from phasemend.gnss.time import to_calendar

_FOLDER = "published"


class Published(NamedTuple):
    """A line of a list."""

    path: str  # below the archive's folder
    what: str  # "observations", "navigation" or "raw"
    start_ns: int
    period: str
    final: bool
    records: int  # epochs, ephemerides, or raw bytes
    size_bytes: int = 0
    sha256: str = ""

    @property
    def key(self) -> tuple[str, int, str]:
        """What all versions of a file share."""
        return self.what, self.start_ns, self.period


class Manifest:
    """One station's list for one day. Use it only with the station's lock."""

    def __init__(self, path: Path) -> None:
        self._path, self._root = path, path.parents[3]
        self._files: list[Published] = []
        with suppress(FileNotFoundError):
            for line in path.read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # a damaged line proves nothing
                    self._files.append(Published(**json.loads(line)))

    @classmethod
    def of_day(cls, folder: Path, time_ns: int) -> "Manifest":
        return cls(folder / _FOLDER / f"{to_calendar(time_ns):%Y%j}.jsonl")

    @classmethod
    def all_of(cls, folder: Path) -> Iterator["Manifest"]:
        return map(cls, sorted((folder / _FOLDER).glob("*.jsonl")))

    def find(self, what: str, start_ns: int, period: str) -> list[Path]:
        """Our files of that kind and period that are still there, unchanged."""
        listed = (f for f in self._files if f.key == (what, start_ns, period))
        return list(dict.fromkeys(self._root / file.path for file in listed if self._is_intact(file)))

    def publish(self, draft: Path, wanted: Published, replaced: Iterable[Path] = ()) -> Published:
        """Move a whole file to `wanted.path`, in place of our earlier ones of its period and `replaced`.

        If another's file has that name, ours goes into a folder beside it. A file is not final if it holds
        less than a final one did: late data must not be uploaded over a whole file that was moved away.
        """
        own, place = {*self.find(*wanted.key), *replaced}, Path(wanted.path)
        fuller = [f for f in self._files if f.key == wanted.key and f.final and f.records > wanted.records]
        wanted = wanted._replace(final=wanted.final and not fuller)
        wanted = wanted._replace(size_bytes=draft.stat().st_size, sha256=_digest(draft))
        for number in count():
            relative = place.parent / f"phasemend-{number}" / place.name if number else place
            target = self._root / relative
            if target not in own and os.path.lexists(target):
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            file = wanted._replace(path=relative.as_posix())
            self._save([*self._files, file])
            if target in own:
                draft.replace(target)
                break
            if _move_unless_taken(draft, target):
                break
        for earlier in own - {target}:
            earlier.unlink(missing_ok=True)
        self._save([*(f for f in self._files if f.key != file.key), *fuller, file])
        return file

    def delete_older(self, before_unix_s: float) -> list[Path]:
        """Delete the files that were written before then, and forget those that are gone or changed."""
        kept, deleted = [], []
        for file in self._files:
            with suppress(FileNotFoundError):
                if (path := self._root / file.path).lstat().st_mtime >= before_unix_s:
                    kept.append(file)
                elif self._is_intact(file):
                    delete(path, self._root)
                    deleted.append(path)
                continue
            if self._path.stat().st_mtime >= before_unix_s:  # an uploader may have moved it for a while
                kept.append(file)
        if not kept:
            self._path.unlink()
        elif kept != self._files:
            self._save(kept)
        return deleted

    def _is_intact(self, file: Published) -> bool:
        try:
            status = (path := self._root / file.path).lstat()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return S_ISREG(status.st_mode) and status.st_size == file.size_bytes and _digest(path) == file.sha256

    def _save(self, files: list[Published]) -> None:
        self._path.parent.mkdir(exist_ok=True)
        with write_atomically(self._path, draft=self._path.with_name("draft")) as lines:
            lines.writelines(json.dumps(file._asdict()).encode() + b"\n" for file in files)
        self._files = files


def delete(path: Path, root: Path) -> None:
    """Delete a file, and the folders below `root` that it leaves empty."""
    path.unlink()
    with suppress(OSError):
        while (path := path.parent) != root:
            path.rmdir()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _move_unless_taken(source: Path, target: Path) -> bool:
    try:
        target.hardlink_to(source)
    except FileExistsError:
        return False
    except OSError:  # the file system has no hard links
        source.replace(target)
    else:
        source.unlink()
    return True
