"""Where the RTCM output of one `clean` meets that of the next. `joins.py` has the rule."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, count, islice

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import EPHEMERIS, Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.recording.carried import CarriedState, Span
from phasemend.recording.joins import PROBED_EPOCHS, Joins, holding_back
from phasemend.rtcm import Stream
from phasemend.station import Station

TAIL_BYTES = 1 << 20  # over five minutes of a full stream at 1 Hz
_PROBED_BYTES = 1 << 20  # in which a stream must show its first epochs


class RtcmJoins(Joins):
    """The state holds the station, its ephemerides, and the bytes of an unfinished epoch."""

    def __init__(
        self,
        station: Station,
        station_id: int | None,
        state: CarriedState | None,
        max_gap_s: float,
        warn: Callable[[str], None],
    ) -> None:
        super().__init__(state, max_gap_s, warn)
        self._station, self._station_id = station, station_id

    def first_input(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Take up the state if it fits, and return the bytes to feed."""
        state, station_id = self._state, self._station_id
        head: list[bytes] = []
        if state and state.span:
            saved_id = int(state.span.station) if state.span.station.isdigit() else None
            beginning = _beginning(head, chunks, saved_id if station_id is None else station_id)
            beginning = beginning or _beginning(head, chunks, station_id)
            if not beginning or state.fits(beginning, self._max_gap_s):
                try:
                    head.insert(0, self._restore(state))
                except (PhasemendError, KeyError, ValueError, TypeError, IndexError):
                    state.distrust("it is damaged")
        if state and state.distrusted:
            self._station.restart()
        return chain(head, chunks)

    def last_input(self, chunks: Iterator[bytes], more_is_ready: Callable[[], bool]) -> Iterator[bytes]:
        """The same bytes. If the corrections end with them, the station is shown the tail beforehand.

        It decodes the tail twice, which takes about 30 ms. Frames are patched as they pass, so it must know
        a signal's last phase before it comes.
        """

        def can_leave(held: deque[bytes]) -> bool:
            return sum(map(len, held)) - len(held[0]) >= TAIL_BYTES

        def at_end(held: deque[bytes]) -> None:
            self._station.expect_end(b"".join(held))

        return chunks if self._carries_on else holding_back(chunks, can_leave, more_is_ready, at_end)

    @property
    def keeps_unfinished_epoch(self) -> bool:
        """Whether the input stops within an epoch, which waits in the state for its rest."""
        has_epochs = self._last or (self._state and self._state.span)
        return bool(self._carries_on and has_epochs and self._station.unfinished)

    def end(self) -> None:
        """After the last epoch."""
        if not self._carries_on:
            self._warn_if_corrections_run()
            return
        station, ephemerides = self._station, self._station.ephemerides
        arrays = station.export_state() | {
            "ephemerides": ephemerides.table[ephemerides.table["present"]],
            "channels": np.array(list(ephemerides.channels.items()), np.int64).reshape(-1, 2),
            "unfinished": np.frombuffer(station.unfinished, np.uint8),
        }
        self._carry_on("rtcm", str(station.station_id), station.position_m, arrays)

    def _restore(self, state: CarriedState) -> bytes:
        """Returns the bytes of the unfinished epoch."""
        arrays, ephemerides = state.arrays, self._station.ephemerides
        ephemerides.channels |= dict(arrays["channels"].tolist()) | ephemerides.channels
        for record in np.sort(arrays["ephemerides"].astype(EPHEMERIS), order=("satellite", "toe_s")):
            ephemerides.add(record)
        self._station.restore_state(arrays)
        return arrays["unfinished"].tobytes()


def _beginning(head: list[bytes], chunks: Iterator[bytes], station_id: int | None) -> Span | None:
    """Whose the input is, and when it begins. What is read for that is kept in `head`."""
    probe, size = Stream(Ephemerides(), station_id=station_id), 0
    epochs: list[Epoch] = []
    for number in count():
        if number == len(head):
            if size > _PROBED_BYTES or not (chunk := next(chunks, b"")):
                break
            head.append(chunk)
        size += len(head[number])
        checked = (epoch for epoch in probe.feed(head[number]) if len(epoch.observations))
        epochs += islice(checked, PROBED_EPOCHS - len(epochs))
        if len(epochs) == PROBED_EPOCHS:
            break
    return (
        Span.of("rtcm", str(probe.station_id), probe.position_m, epochs[-1], epochs[-1]) if epochs else None
    )
