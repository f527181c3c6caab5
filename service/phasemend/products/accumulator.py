"""All of one station's products, fed with its cleaned epochs in one compiled call each."""

import math
from collections import deque
from typing import Any

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import CONTINUOUS, Epoch, Observation, blank_observations
from phasemend.gnss.events import SCHEMA_VERSION, ClockJump
from phasemend.gnss.time import DAY_S, NS, time_fields, whole_weeks_ns
from phasemend.jit import Array, kernel
from phasemend.jit.records import Vector
from phasemend.products.cadence import Cadence
from phasemend.products.delays import solve
from phasemend.products.quality import COLUMNS, TALLY, SignalTally, count, count_outage, enrol, summarise
from phasemend.products.smoothing import FORMS, HATCH, OFF, WINDOW_EPOCHS, HatchFilter, smooth
from phasemend.products.tracks import (
    NONE,
    PASS_GAP_S,
    SignalTrack,
    blank_heads,
    blank_tracks,
    expire,
    follow,
    locate,
)
from phasemend.products.widelane import (
    CELL,
    CELLS,
    PIECE,
    PIECE_S,
    SESSION_S,
    ArcPiece,
    Session,
    SessionCell,
    add_pieces,
    average,
)

_MORE_SLOTS = 16
_MORE_KINDS = 8
_NO_SLOT, _NO_KIND = -1, -2
_NOTHING = np.empty(0)


@kernel
def _add(
    rows: Vector[Observation],
    heads: Vector[int],
    tracks: Vector[SignalTrack],
    hatches: Vector[HatchFilter],
    smoothed_m: Vector[float],
    tallies: Vector[SignalTally],
    kinds: Vector[int],
    totals: Array,
    pieces: Vector[ArcPiece],
    cells: Vector[SessionCell],
    clock: tuple[float, float, int, int],
    options: tuple[int, int, float],
) -> int:
    """Returns the last serial number, or what ran out. A product that is off has empty arrays."""
    now_s, interval_s, number, serial = clock
    form, window, lowest_deg = options
    if not locate(rows, heads, tracks, now_s):
        return _NO_SLOT
    if len(tallies) and not enrol(tracks, tallies, kinds, number):
        return _NO_KIND
    serial = follow(rows, heads, tracks, now_s, serial)
    for i in range(len(smoothed_m)):
        smoothed_m[i] = math.nan
    for slot in range(len(tracks)):
        track = tracks[slot]
        if track.visible and len(tallies):
            count(rows, track, tallies[slot], totals, number, lowest_deg)
        if track.row == NONE:
            continue
        if len(hatches):
            smoothed_m[track.row] = smooth(rows, track, hatches[slot], form, window)
        if len(pieces) and not track.elevation_deg < lowest_deg:
            average(rows, tracks, track, pieces[slot], cells, interval_s)
    return serial


def _longer(array: Array, more: int) -> Array:
    return np.concatenate([array, np.zeros((more, *array.shape[1:]), array.dtype)])


class _Span:
    """The station's own counts over one part of the quality window."""

    __slots__ = ("clock_jumps", "first_number", "gaps", "missed", "start_ns", "start_s", "totals")

    def __init__(self, kinds: int, cadence: Cadence) -> None:
        self.totals: Array = np.zeros((kinds, COLUMNS))
        self.start_ns, self.start_s, self.first_number = cadence.time_ns, cadence.now_s, cadence.number
        self.missed = self.gaps = self.clock_jumps = 0


class Products:
    """Smoothed codes, quality figures and wide-lane delays of one station. Epochs are only read."""

    def __init__(
        self,
        *,
        smoothing: str | None = None,
        window_epochs: int = WINDOW_EPOCHS,
        quality: bool = True,
        biases: bool = True,
        quality_window_s: float | None = None,
        sessions_kept: int | None = DAY_S // SESSION_S,
        min_elevation_deg: float = -90.0,
    ) -> None:
        """`smoothing` is one of `FORMS`. None for `quality_window_s` or `sessions_kept` means no limit."""
        if smoothing is not None and smoothing not in FORMS:
            raise PhasemendError(f"smoothing must be one of {', '.join(FORMS)}, not {smoothing!r}")
        if not 1 <= window_epochs <= DAY_S:
            raise PhasemendError(f"the smoothing window must be 1 to {DAY_S} epochs, not {window_epochs}")
        form = OFF if smoothing is None else FORMS.index(smoothing)
        self._options = (form, int(window_epochs), float(min_elevation_deg))
        self._cadence = Cadence()
        self._serial = 0
        self._heads, self._tracks = blank_heads(), blank_tracks(_MORE_SLOTS)
        self._hatches = np.zeros(_MORE_SLOTS * (form != OFF), HATCH)
        self._tallies = np.zeros(_MORE_SLOTS * quality, TALLY)
        self._kinds = np.full(0, NONE, np.int16)
        self._spans = deque([_Span(0, self._cadence)], maxlen=2)
        self._span_s = math.inf if quality_window_s is None else quality_window_s / 2
        self._pieces = np.zeros(_MORE_SLOTS * biases, PIECE)
        self._cells = np.zeros(CELLS * biases, CELL)
        self._piece = -1  # pieces since the origin of time
        self._sessions: deque[Session] = deque(maxlen=None if sessions_kept is None else sessions_kept - 1)

    @property
    def week_known(self) -> bool:
        """Whether the times of the sessions are dates, or only times of a week."""
        return self._cadence.week_known

    def add(self, epoch: Epoch) -> Array | None:
        """Take the next cleaned epoch. With smoothing on, returns each row's smoothed code in m, or NaN."""
        rows, cadence = epoch.observations, self._cadence
        smoothed_m = np.empty(len(rows)) if len(self._hatches) else None
        if not len(rows):
            return smoothed_m
        if epoch.week_known != cadence.week_known and cadence.number:
            self._learn_week(epoch.time_ns)
        missed = cadence.advance(epoch)
        span = self._spans[-1]
        if missed or cadence.now_s - span.start_s >= self._span_s:
            span = self._interrupt(missed)
        if epoch.time_ns // (PIECE_S * NS) != self._piece:
            self._next_piece(epoch.time_ns // (PIECE_S * NS))
        for event in epoch.events:
            span.clock_jumps += isinstance(event, ClockJump)
        while True:
            serial = _add(
                rows,
                self._heads,
                self._tracks,
                self._hatches,
                _NOTHING if smoothed_m is None else smoothed_m,
                self._tallies,
                self._kinds,
                span.totals,
                self._pieces,
                self._cells,
                (cadence.now_s, cadence.interval_s, cadence.number, self._serial),
                self._options,
            )
            if serial >= 0:
                self._serial = serial
                return smoothed_m
            self._grow(serial)

    def quality(self, station: str) -> dict[str, Any]:
        """The JSON form of the quality figures."""
        cadence, spans = self._cadence, self._spans
        epochs = cadence.number - spans[0].first_number + 1 if cadence.number else 0
        expected = epochs + sum(span.missed for span in spans)
        known = cadence.week_known and epochs > 0
        return {
            "schema": SCHEMA_VERSION,
            "type": "quality",
            "station": station,
            "start": time_fields(spans[0].start_ns, known),
            "end": time_fields(cadence.time_ns, known),
            "interval_s": cadence.interval_s or None,
            "epochs": epochs,
            "expected_epochs": expected,
            "completeness": round(epochs / expected, 5) if expected else None,
            "gaps": sum(span.gaps for span in spans),
            "clock_jumps": sum(span.clock_jumps for span in spans),
            "systems": summarise(self._kinds, np.sum([span.totals for span in spans], axis=0)),
        }

    def multipath(self) -> tuple[Array, Array, Array]:
        """For the last epoch: the rows that gave a multipath value, their arcs' numbers, and the values.

        A value is in metres from its arc's first, since the arc's mean is not yet known.
        """
        found = self._tracks["visible"] & np.isfinite(self._tallies["value_m"])
        return self._tracks["row"][found], self._tallies["arc"][found], self._tallies["value_m"][found]

    def sessions(self) -> list[Session]:
        """The wide-lane sessions that have data, the open one included."""
        cells = self._cells.copy()
        add_pieces(self._pieces, cells)
        return [*self._sessions, *self._session(cells)]

    def biases(self, station: str) -> dict[str, Any]:
        """The JSON form of this station's wide-lane delays, with the sessions kept taken as one day."""
        solution = solve({station: self.sessions()}, week_known=self.week_known, by_day=False)
        return {"schema": SCHEMA_VERSION, "type": "biases", "station": station} | solution

    def _session(self, cells: Array) -> list[Session]:
        used = cells[cells["seconds"] > 0]
        return [Session(self._piece * PIECE_S // SESSION_S * SESSION_S * NS, used)] if len(used) else []

    def _next_piece(self, piece: int) -> None:
        add_pieces(self._pieces, self._cells)
        self._pieces["count"] = 0
        if piece * PIECE_S // SESSION_S != self._piece * PIECE_S // SESSION_S:
            self._sessions.extend(self._session(self._cells))
            self._cells[:] = 0
        self._piece = piece
        expire(self._heads, self._tracks, self._cadence.now_s - PASS_GAP_S)

    def _interrupt(self, missed: int) -> _Span:
        """Deal with an outage, a new series, or the turn of the quality window."""
        cadence, span = self._cadence, self._spans[-1]
        if missed < 0:
            expire(self._heads, self._tracks, math.inf)
        elif missed:
            span.missed += missed
            span.gaps += 1
            if len(self._tallies):
                count_outage(self._tracks, self._tallies, span.totals, cadence.number, missed)
        if cadence.number == 1 or cadence.now_s - span.start_s >= 2 * self._span_s:
            self._spans.clear()
        if not self._spans or cadence.now_s - span.start_s >= self._span_s:
            self._spans.append(_Span(len(self._kinds), cadence))
        return self._spans[-1]

    def _learn_week(self, time_ns: int) -> None:
        """Move the times that are kept by the whole weeks that the stream has just revealed."""
        shift_ns = whole_weeks_ns(time_ns - self._cadence.time_ns)
        self._piece += shift_ns // (PIECE_S * NS)
        for span in self._spans:
            span.start_ns += shift_ns
        for i, session in enumerate(list(self._sessions)):
            self._sessions[i] = Session(session.start_ns + shift_ns, session.cells)

    def _grow(self, what: int) -> None:
        if what == _NO_KIND:
            self._kinds = np.concatenate([self._kinds, np.full(_MORE_KINDS, NONE, np.int16)])
            for span in self._spans:
                span.totals = _longer(span.totals, _MORE_KINDS)
            return
        self._tracks = np.concatenate([self._tracks, blank_tracks(_MORE_SLOTS)])
        self._hatches, self._tallies, self._pieces = (
            _longer(array, _MORE_SLOTS) if len(array) else array
            for array in (self._hatches, self._tallies, self._pieces)
        )


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no epoch waits for that."""
    products, rows = Products(smoothing=FORMS[0]), blank_observations(1)
    rows["outcome"] = CONTINUOUS
    for second in (0, 1, 5):  # the last step is an outage
        products.add(Epoch(second * NS, rows, interval_ns=NS))
