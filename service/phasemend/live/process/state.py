"""The stations' state between two runs, so that a quick restart keeps corrections and lock times.

State may be used once only: a run that continued from it has published what it does not know. So every
run writes its random id to a marker before it publishes, and state counts only with the marker's id.
"""

import io
import json
import logging
import os
import secrets
import time
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from numpy.lib.format import read_array, write_array

from phasemend.errors import PhasemendError
from phasemend.gnss.jit import Array
from phasemend.live.process.sharding import Shard

log = logging.getLogger(__name__)

FORMAT = 1
_HEADER = "_header.json"  # no station name starts so


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """After a crash or a power cut, `path` is the old file or the new one."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class StateFile:
    """A zip of NumPy arrays, `STATION/NAME.npy`, one file per process. Opening it uses it up."""

    def __init__(self, folder: Path, shard: Shard, worker: Shard, max_age_s: float) -> None:
        layout = f"{shard.total}x{worker.total}"
        self._path = folder / f"phasemend-{layout}-{shard.number}-{worker.number}.state"
        self._run = secrets.token_hex(16)
        self._archive: zipfile.ZipFile | None = None
        self._members: dict[str, list[str]] = {}
        self._good_until = 0.0
        marker = self._path.with_suffix(".run")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if self._path.exists():
                self._open(marker.read_bytes() if marker.exists() else b"", max_age_s)
            with _replacing(marker) as file:
                file.write(self._run.encode())
            self._path.unlink(missing_ok=True)
            for other in folder.glob("phasemend-*x*-*-*.run"):  # we may now publish another layout's stations
                if not other.name.startswith(f"phasemend-{layout}-"):
                    other.unlink(missing_ok=True)
                    other.with_suffix(".state").unlink(missing_ok=True)
        except OSError as error:
            raise PhasemendError(f"state_dir {folder} cannot be written: {error.strerror}") from None

    def _open(self, last_run: bytes, max_age_s: float) -> None:
        problem = None
        try:
            self._archive = zipfile.ZipFile(self._path)
            header = json.loads(self._archive.read(_HEADER))
            if header["format"] != FORMAT:
                problem = "of another format"
            elif header["run"].encode() != last_run:
                problem = "already used"
            elif not 0 <= time.time() - header["saved_at"] <= max_age_s:
                problem = f"older than {max_age_s:g} s"
            else:
                self._good_until = header["saved_at"] + max_age_s
                for member in self._archive.namelist():
                    self._members.setdefault(member.partition("/")[0], []).append(member)
                del self._members[_HEADER]
        except Exception:  # a damaged zip fails in many ways
            problem = "damaged"
        if problem:
            log.warning("%s is %s; lock times restart", self._path, problem)
            self.close()

    def take(self, station: str) -> dict[str, Array] | None:
        """A station's arrays, once. Raises `PhasemendError` if they are damaged."""
        members = self._members.pop(station, None)
        if not members or not self._archive or time.time() > self._good_until:
            return None
        try:
            return {
                member.partition("/")[2].removesuffix(".npy"): _read(self._archive, member)
                for member in members
            }
        except Exception:
            raise PhasemendError(f"{self._path} is damaged") from None
        finally:
            if not self._members:
                self.close()

    def save(self, stations: Iterable[tuple[str, Mapping[str, Array]]]) -> int:
        """Returns how many were saved."""
        self.close()
        count = 0
        with _replacing(self._path) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(
                _HEADER, json.dumps({"format": FORMAT, "run": self._run, "saved_at": time.time()})
            )
            for station, arrays in stations:
                count += 1
                for name, array in arrays.items():
                    with archive.open(f"{station}/{name}.npy", "w") as member:
                        write_array(member, array, allow_pickle=False)
        return count

    def close(self) -> None:
        if self._archive:
            self._archive.close()
        self._archive, self._members = None, {}


def _read(archive: zipfile.ZipFile, member: str) -> Array:
    # Read whole, so that the CRC is checked before any of it is believed.
    return read_array(io.BytesIO(archive.read(member)), allow_pickle=False, max_header_size=1 << 20)
