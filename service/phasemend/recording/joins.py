"""How the output of one `clean` joins that of the next: by ending its corrections, or by carrying them on."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, count, islice
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from phasemend.engine import Engine
from phasemend.engine.code_fix import Position
from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import WEEK_NS
from phasemend.jit import Array
from phasemend.recording import ending
from phasemend.recording.carried import CarriedState, Span, exported_ephemerides, restore_ephemerides
from phasemend.rinex.header import site_of
from phasemend.rtcm import Stream

if TYPE_CHECKING:
    from phasemend.station import Station

_PROBED_BYTES = 1 << 20  # in which a stream must show its first epochs
_PROBED_EPOCHS = 3

_Item = TypeVar("_Item")


class Joins:
    """For one pass over a recording."""

    def __init__(self, state: CarriedState | None, max_gap_s: float, warn: Callable[[str], None]) -> None:
        self.carries_on = state is not None and not state.foreign
        """The corrections go into the state, and do not end with the input."""
        self._state, self._max_gap_s, self._warn = state, max_gap_s, warn
        self._epochs = 0
        self._first: Epoch | None = None  # one that the probe of a second call on this input would not pass
        self._last: Epoch | None = None
        self._after_ns = -1  # RINEX epochs up to this time were in the call before
        self._restarted: set[tuple[int, int]] = set()

    def note(self, epoch: Epoch) -> None:
        if len(epoch.observations):
            self._epochs, self._last = self._epochs + 1, epoch
            if self._epochs <= 2 * _PROBED_EPOCHS:
                self._first = epoch

    def begin_rtcm(
        self, station: "Station", chunks: Iterator[bytes], station_id: int | None
    ) -> Iterator[bytes]:
        """Take up the state if it fits, and return the bytes to feed."""
        state = self._state
        head: list[bytes] = []
        if state and state.span:
            saved_id = int(state.span.station) if state.span.station.isdigit() else None
            beginning = _beginning(head, chunks, saved_id if station_id is None else station_id)
            beginning = beginning or _beginning(head, chunks, station_id)
            if not beginning or state.fits(beginning, self._max_gap_s):
                try:
                    restore_ephemerides(state.arrays, station.ephemerides)
                    station.restore_state(state.arrays)
                    head.insert(0, state.arrays["unfinished"].tobytes())
                except (PhasemendError, KeyError, ValueError, TypeError, IndexError):
                    state.distrust("it is damaged")
        if state and state.distrusted:
            station.restart()
        return chain(head, chunks)

    def last_rtcm(
        self, station: "Station", chunks: Iterator[bytes], more_is_ready: Callable[[], bool]
    ) -> Iterator[bytes]:
        """The bytes of the last input."""
        if self.carries_on:
            return chunks
        return ending.holding_back(
            chunks, ending.bytes_can_leave, more_is_ready, lambda tail: station.expect_end(b"".join(tail))
        )

    def finish_rtcm(self, station: "Station") -> list[Epoch]:
        """An unfinished last epoch waits in the state for its rest, as it would for the next input."""
        continued = self.carries_on and (self._last or (self._state and self._state.span))
        return [] if continued and station.unfinished else station.finish()

    def end_rtcm(self, station: "Station") -> None:
        if not self.carries_on:
            self._warn_if_corrections_run()
            return
        unfinished = {"unfinished": np.frombuffer(station.unfinished, np.uint8)}
        arrays = station.export_state() | exported_ephemerides(station.ephemerides) | unfinished
        self._end("rtcm", str(station.station_id), station.position_m, arrays)

    def admit_rinex(self, engine: Engine, epoch: Epoch, marker: str, position_m: Position | None) -> bool:
        """Before an epoch is cleaned. False if the call before has had it."""
        state = self._state
        if state and state.span and not self._first and self._after_ns < 0:
            self._begin_rinex(state, engine, _span("rinex", site_of(marker), position_m, epoch, epoch))
        if epoch.time_ns <= self._after_ns and not self._first:
            self._warn("left out the epochs that the call before had cleaned")
            return False
        if state and state.distrusted:
            self._flag_first_phases(epoch)
        return True

    def _begin_rinex(self, state: CarriedState, engine: Engine, beginning: Span) -> None:
        if state.fits(beginning, self._max_gap_s) and state.span:
            try:
                engine.restore_state(state.arrays)
                self._after_ns = state.span.last_ns
            except (KeyError, ValueError, TypeError, IndexError):
                state.distrust("it is damaged")

    def _flag_first_phases(self, epoch: Epoch) -> None:
        rows = epoch.observations
        has_phase = np.isfinite(rows["phase_m"])
        signals = rows[["satellite", "signal"]][has_phase].tolist()
        rows["lost_lock"][has_phase] |= np.array([signal not in self._restarted for signal in signals], bool)
        self._restarted.update(signals)

    def last_rinex(
        self, items: Iterator[tuple[object, _Item]], more_is_ready: Callable[[], bool]
    ) -> Iterator[tuple[object, _Item]]:
        """Cleaned epochs and the passages between them, each paired with something of the caller's."""

        def can_leave(held: deque[tuple[object, _Item]]) -> bool:
            return self._last is not None and len(held) > ending.tail_epochs(self._last, self._max_gap_s)

        def at_end(held: deque[tuple[object, _Item]]) -> None:
            ending.end_corrections([item for item, _ in held if isinstance(item, Epoch)])

        return items if self.carries_on else ending.holding_back(items, can_leave, more_is_ready, at_end)

    def end_rinex(self, engine: Engine, marker: str, position_m: Position | None) -> None:
        if self.carries_on:
            self._end("rinex", site_of(marker), position_m, engine.export_state())
        else:
            self._warn_if_corrections_run()

    def _end(self, form: str, station: str, position_m: Position | None, arrays: dict[str, Array]) -> None:
        first, last = self._first, self._last
        if self._state and first and last:
            self._state.span, self._state.arrays = _span(form, station, position_m, first, last), arrays
        elif self._state:
            self._state.arrays = arrays

    def _warn_if_corrections_run(self) -> None:
        rows = self._last.observations if self._last else None
        if rows is not None and rows["correction_cycles"][np.isfinite(rows["phase_m"])].any():
            self._warn("the input ended after a pause, with corrections running; use --state if more follows")


def _beginning(head: list[bytes], chunks: Iterator[bytes], station_id: int | None) -> Span | None:
    """Of an RTCM input, which may start within an epoch. What is read for that is kept in `head`."""
    probe, size = Stream(Ephemerides(), station_id=station_id), 0
    epochs: list[Epoch] = []
    for number in count():
        if number == len(head):
            if size > _PROBED_BYTES or not (chunk := next(chunks, b"")):
                break
            head.append(chunk)
        size += len(head[number])
        checked = (epoch for epoch in probe.feed(head[number]) if len(epoch.observations))
        epochs += islice(checked, _PROBED_EPOCHS - len(epochs))
        if len(epochs) == _PROBED_EPOCHS:
            break
    return _span("rtcm", str(probe.station_id), probe.position_m, epochs[-1], epochs[-1]) if epochs else None


def _span(form: str, station: str, position_m: Position | None, first: Epoch, last: Epoch) -> Span:
    first_ns = first.time_ns
    if last.week_known and not first.week_known:
        first_ns = last.time_ns - (last.time_ns - first.time_ns) % WEEK_NS
    return Span(form, station, position_m, last.week_known, first_ns, last.time_ns)
