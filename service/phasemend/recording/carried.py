"""The state that `clean --state` carries from one call to the next, and whether it fits the next input.

The file is a NumPy `.npz`. Its first member, which holds the format's number, marks it as ours.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import orjson

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.gnss.signals import SATELLITES, SIGNALS
from phasemend.gnss.time import NS, WEEK_NS, whole_weeks_ns
from phasemend.jit import Array
from phasemend.rinex.header import SAME_SITE_M

FORMAT = 1
_MARK = "phasemend_clean_state"
_FIRST_NAME_AT = 30  # in a zip file


class Span(NamedTuple):
    """Whose data a call had, and from when to when."""

    format: str
    station: str
    position_m: Xyz | None
    dated: bool
    first_ns: int
    last_ns: int

    @classmethod
    def of(cls, form: str, station: str, position_m: Xyz | None, first: Epoch, last: Epoch) -> "Span":
        """A week that was learned on the way dates the first epoch too."""
        first_ns = first.time_ns
        if last.week_known and not first.week_known:
            first_ns = last.time_ns - (last.time_ns - first.time_ns) % WEEK_NS
        return cls(form, station, position_m, last.week_known, first_ns, last.time_ns)

    def objection_to(self, later: "Span", max_gap_s: float) -> str | None:
        """Why `later` does not carry on from this. After a longer gap, a file may have been left out."""
        if later.format != self.format:
            return f"it is of {self.format.upper()} input"
        apart_m = math.dist(self.position_m, later.position_m) if self.position_m and later.position_m else 0
        if later.station != self.station or apart_m > SAME_SITE_M:
            return "it is of another station"
        gap_ns = later.first_ns - self.last_ns
        if not (self.dated and later.dated):
            gap_ns -= whole_weeks_ns(gap_ns)
        if gap_ns > max_gap_s * NS:
            return f"it ends {gap_ns / NS:,.0f} s before the input begins"
        if gap_ns <= max(self.first_ns - self.last_ns, -max_gap_s * NS):
            return f"it ends {-gap_ns / NS:,.0f} s after the input begins, so clean any later files again too"
        return None


class CarriedState:
    """What the call before left, and then what this one leaves."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.span: Span | None = None
        self.arrays: dict[str, Array] = {}
        self.written: Array = np.zeros((SATELLITES, SIGNALS), np.int64)
        """The correction of each signal's last phase in RINEX output."""
        self.distrusted = False
        """The output before may have ended with corrections that are not known, so every arc must restart."""
        self.foreign = False
        """Another program's file, which is left alone."""
        self._path, self._warn = path, warn
        if path.exists() and path.stat().st_size:
            self._read()

    def _read(self) -> None:
        with self._path.open("rb") as file:
            self.foreign = not file.read(_FIRST_NAME_AT + len(_MARK)).endswith(_MARK.encode())
        if self.foreign:
            self.distrust("it was not written by `phasemend clean --state`, and is left as it is")
            return
        try:
            with np.load(self._path, max_header_size=1 << 20) as file:
                arrays = dict(file)
            if arrays.pop(_MARK) != FORMAT:
                self.distrust("it is of a later release")
                return
            if "span" not in arrays:
                self.distrust("the call before could not use it either")
                return
            self.written[:] = arrays.pop("written")
            self.span, self.arrays = Span(**orjson.loads(arrays.pop("span").tobytes())), arrays
        except Exception:  # a damaged zip fails in many ways
            self.distrust("it is damaged")

    def fits(self, beginning: Span, max_gap_s: float) -> bool:
        if self.span and (objection := self.span.objection_to(beginning, max_gap_s)):
            self.distrust(objection)
        return self.span is not None

    def distrust(self, reason: str) -> None:
        if lost := len(self.arrays.get("unfinished", ())):
            reason += f"; its {lost:,} bytes of an unfinished epoch are left out"
        self._warn(f"the state in {self._path} is ignored, and every arc restarts: {reason}")
        self.span, self.arrays, self.distrusted = None, {}, True
        self.written[:] = 0

    def write(self, file: IO[bytes]) -> None:
        """After an input with no epoch, the file is left empty or says only to distrust."""
        if self.distrusted and not self.span:
            np.savez_compressed(file, **{_MARK: np.array(FORMAT)})  # type: ignore[arg-type]
        if self.span:
            span = np.frombuffer(orjson.dumps(self.span._asdict()), np.uint8)
            arrays = {_MARK: np.array(FORMAT), "span": span, "written": self.written, **self.arrays}
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
