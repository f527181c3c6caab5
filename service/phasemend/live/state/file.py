"""The stations' state between two runs, so that a quick restart keeps corrections and lock times.

State is valid only if nothing was sent after it. The evidence is on the broker: `sinks/mqtt/claims.py`.
A run that publishes without reaching the broker leaves none there, so every run also writes its id to a
marker in the folder before it publishes, and state counts only with that id.
"""

import errno
import io
import json
import logging
import math
import tempfile
import time
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

from numpy.lib.format import read_array, write_array

from phasemend.errors import PhasemendError
from phasemend.files.atomic import write_atomically
from phasemend.jit import Array
from phasemend.live.config.address import explain
from phasemend.live.process.sharding import Shard
from phasemend.station import Station

log = logging.getLogger(__name__)

FORMAT = 1
_HEADER = "_header.json"  # no station name starts so


def _replacing(path: Path) -> AbstractContextManager[IO[bytes]]:
    """After a crash or a power cut, `path` is the old file or the new one."""
    return write_atomically(path, draft=path.with_name(f"{path.name}.partial"), durable=True)


def check_folder(folder: Path) -> None:
    """Raise `PhasemendError` unless files can be made there. A disk that is full may have room later."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.is_symlink() or path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise PhasemendError(f"state_dir {folder} cannot be written: {explain(error)}") from None


class StateFile:
    """A zip of NumPy arrays, `STATION/NAME.npy`, one file per process."""

    def __init__(self, folder: Path, shard: Shard, worker: Shard, max_age_s: float) -> None:
        self.writable = True
        """As far as is known."""
        self._layout = f"phasemend-{shard.total}x{worker.total}"
        self._path = folder / f"{self._layout}-{shard.number}-{worker.number}.state"
        self._marker = self._path.with_suffix(".run")
        self._archive: zipfile.ZipFile | None = None
        self._members: dict[str, list[str]] = {}
        self._header: dict[str, Any] = {}
        self._good_until = -math.inf
        self._run: str | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if self._path.exists():
                self._open(self._marker.read_bytes() if self._marker.exists() else b"", max_age_s)
        except (FileExistsError, NotADirectoryError):
            raise PhasemendError(f"state_dir {folder} cannot be written: not a directory") from None
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        message = "state_dir %s cannot be written: %s; lock times will not be kept over a restart"
        log.warning(message, self._path.parent, explain(error), extra={"always": self.writable})
        self.writable, self._good_until = False, -math.inf

    def use_up(self, run: str) -> None:
        """Before this run publishes anything. A standby that never does leaves the files as they are."""
        if self._run:
            return
        self._run = run
        try:
            self._path.unlink(missing_ok=True)  # first, as it works on a full disk
            for other in self._path.parent.glob("phasemend-*x*-*-*.run"):
                if not other.name.startswith(f"{self._layout}-"):  # we may now publish its stations
                    other.unlink(missing_ok=True)
                    other.with_suffix(".state").unlink(missing_ok=True)
            self._mark(run)
        except OSError as error:
            self._give_up(error)

    def _mark(self, run: str) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with _replacing(self._marker) as file:
            file.write(run.encode())

    @property
    def fresh(self) -> bool:
        """It holds stations that may yet be continued."""
        return bool(self._members) and time.time() <= self._good_until

    def _objection(self, previous: str | None) -> str | None:
        """Why not to continue a station. `previous` is its `Claim.previous`."""
        if previous is None:
            return "the broker cannot tell what was sent after the saved state"
        if previous == self._header["run"] or not (previous or self._header.get("marked")):
            return None  # the first release wrote no markers, and every later run would have
        if previous:
            return "another run has published the station since its state was saved"
        return "the broker has no marker of the run that saved the state"

    def _open(self, last_run: bytes, max_age_s: float) -> None:
        problem = None
        try:
            self._archive = zipfile.ZipFile(self._path)
            self._header = header = json.loads(self._archive.read(_HEADER))
            if header["format"] != FORMAT:
                raise PhasemendError("of another format")
            for member in self._archive.namelist():
                self._members.setdefault(member.partition("/")[0], []).append(member)
            del self._members[_HEADER]
            if header["run"].encode() != last_run:
                problem = "already used"
            elif not 0 <= time.time() - header["saved_at"] <= max_age_s:
                problem = f"older than {max_age_s:g} s"
            else:
                self._good_until = header["saved_at"] + max_age_s
        except Exception as error:  # a damaged zip fails in many ways
            problem = str(error) if isinstance(error, PhasemendError) else "damaged"
            self.close()
        if problem:
            log.warning("%s is %s; lock times restart", self._path, problem)

    def take(self, station: str) -> dict[str, Array] | None:
        """A station's arrays, once, `fresh` or not. Raises `PhasemendError` if they are damaged."""
        members = self._members.pop(station, None)
        if not members or not self._archive:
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

    def save(self, stations: Iterable[tuple[str, Mapping[str, Array]]]) -> None:
        self.close()
        if not self._run:
            return
        count, header = 0, {"format": FORMAT, "run": self._run, "saved_at": time.time(), "marked": True}
        try:
            if not self.writable:  # there may be room by now
                self._mark(self._run)
            with _replacing(self._path) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for station, arrays in stations:
                    count += 1
                    for name, array in arrays.items():
                        with archive.open(f"{station}/{name}.npy", "w") as member:
                            write_array(member, array, allow_pickle=False)
        except OSError as error:
            log.warning("cannot save the state in %s: %s", self._path.parent, explain(error))
        else:
            log.info("saved the state of %d stations", count)

    def restore(self, name: str, station: Station, previous: str | None) -> dict[str, Array] | None:
        """Continue a new `Station` if that is safe, and return its saved arrays.

        Raises `PhasemendError` with a reason that has not been logged yet.
        """
        fresh = self.fresh
        if not (arrays := self.take(name)):
            return None
        objection = self._objection(previous) if fresh else None
        if fresh and not objection:
            station.restore_state(arrays)
            return arrays
        station.restore_channels(arrays)
        if objection:
            raise PhasemendError(objection)
        return None

    def close(self) -> None:
        if self._archive:
            self._archive.close()
        self._archive, self._members = None, {}


def _read(archive: zipfile.ZipFile, member: str) -> Array:
    # Read whole, so that the CRC is checked before any of it is believed.
    return read_array(io.BytesIO(archive.read(member)), allow_pickle=False, max_header_size=1 << 20)
