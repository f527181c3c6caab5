"""The archive on disk: each station's hidden working folder, files that appear whole, and old ones going."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from phasemend.errors import PhasemendError
from phasemend.live.sinks.archive.names import ARCHIVED, site_ids

WORK = ".phasemend"
_OWNER = "station"


class BusyError(PhasemendError):
    """Another process has the station's folder."""


class StationFolder:
    """Locked while this object is open. Its name is the station's nine characters, which it reserves."""

    def __init__(self, root: Path, station: str, country: str) -> None:
        (root / WORK).mkdir(parents=True, exist_ok=True)
        self.path = next(
            path for name in site_ids(station, country) if _claim(path := root / WORK / name, station)
        )
        self._lock = (self.path / _OWNER).open("r+b", buffering=0)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._lock.close()
            if isinstance(error, BlockingIOError):
                raise BusyError(f"another process is archiving this station in {root}") from None
            raise

    @property
    def intact(self) -> bool:
        """False if someone has removed it since."""
        try:
            return os.path.samestat(os.fstat(self._lock.fileno()), (self.path / _OWNER).stat())
        except FileNotFoundError:
            return False

    def close(self) -> None:
        self._lock.close()


def _claim(path: Path, station: str) -> bool:
    if not (path / _OWNER).exists():
        draft = path.with_name(f".{os.urandom(6).hex()}")
        draft.mkdir()
        try:
            (draft / _OWNER).write_text(station)
            with suppress(OSError):  # another worker was quicker
                draft.rename(path)
        finally:
            (draft / _OWNER).unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                draft.rmdir()
    return (path / _OWNER).read_text() == station


def unfinished_stations(root: Path) -> list[str]:
    """Those with journals or periods in their folders."""
    return [
        owner.read_text()
        for owner in (root / WORK).glob(f"[!.]*/{_OWNER}")
        if any(path.name[0].isdigit() for path in owner.parent.iterdir())
    ]


@contextmanager
def appearing(final: Path, draft: Path, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes its name only when it is whole."""
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)


def delete_old(root: Path, age_s: float) -> None:
    """Only files named as this archive names its own, and the folders that they leave empty."""
    own, before = {path.name for path in (root / WORK).glob("*")}, time.time() - age_s
    for folder, _, names in os.walk(root, topdown=False):
        for name in names:
            if (found := ARCHIVED.fullmatch(name)) and found[1] in own:
                with suppress(FileNotFoundError):  # another worker was quicker
                    if (path := Path(folder, name)).stat().st_mtime < before:
                        path.unlink()
                        _prune(path.parent, root)


def _prune(folder: Path, root: Path) -> None:
    with suppress(OSError):
        while folder != root:
            folder.rmdir()
            folder = folder.parent
