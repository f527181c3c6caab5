"""One station's RTCM 3 stream: bytes in, raw epochs out, and cleaned ones back into their frames."""

from collections.abc import Iterator, Mapping
from datetime import date as Date

import numpy as np

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import OBSERVATION, Epoch
from phasemend.gnss.events import Event, StationChange
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.gnss.time import LEAP_SECONDS, NS_PER_MS, from_calendar
from phasemend.gnss.time import leap_seconds as leap_seconds_at
from phasemend.rtcm import decode, messages
from phasemend.rtcm.arcs import NO_CHANNEL, new_ledger
from phasemend.rtcm.assembly import gather, new_batch
from phasemend.rtcm.description import Description
from phasemend.rtcm.framing import COUNTS
from phasemend.rtcm.overruled import report_overruled
from phasemend.rtcm.patch import patch
from phasemend.rtcm.timeline import NEVER, WEEK_MS

_CHANGES = {
    decode.STATION_ID: ("station_id", "the station id changed"),
    decode.TIME: ("time", "the time went back"),
    decode.MSM_LEVEL: ("msm_level", "the MSM level changed"),
    decode.REQUESTED: ("position", "the station's coordinates changed"),
}
_SAVED_LEDGER = ("fresh_ms", "batches", "fresh", "level", "station_id", "channel")
_CHANNEL_SHARING_EPOCHS = 10


class Stream:
    """An epoch's frames stay here until the next is read, so `patch` it before taking another."""

    def __init__(
        self,
        ephemerides: Ephemerides,
        date: Date | None = None,
        *,
        glonass_channels: Mapping[int, int] | None = None,
        leap_seconds: int | None = None,
        fresh_locks: bool = False,
    ) -> None:
        near_ns = ephemerides.archive_time_ns() if date is None else from_calendar(date)
        if leap_seconds is None:
            leap_seconds = LEAP_SECONDS if near_ns is None else leap_seconds_at(near_ns)
        self._ephemerides = ephemerides
        self._description = Description(ephemerides, near_ns, leap_seconds)
        self._batch, self._ledger = new_batch(leap_seconds), new_ledger(fresh_locks)
        self._octets, self._frames = memoryview(self._batch["octets"][0]), self._batch["frames"][0]
        self._channels = self._ledger["channel"][0]
        for satellite, channel in (glonass_channels or {}).items():
            self._channels[satellite % PER_SYSTEM] = channel
        self._rest = b""
        self._held = (0, 0, 0)  # bytes, cells and other frames of the open batch
        self._length = self._bytes = self._batches = 0

    @property
    def position_m(self) -> tuple[float, float, float] | None:
        """From 1005 or 1006."""
        return self._description.position_m

    @property
    def receiver(self) -> str | None:
        """From 1033."""
        return self._description.receiver

    @property
    def station_id(self) -> int | None:
        """From the MSMs."""
        return next((i for i in self._ledger["station_id"][0].tolist() if i >= 0), None)

    @property
    def counts(self) -> dict[str, int]:
        """Running totals."""
        return dict(zip(COUNTS.names or (), self._batch["counts"].item(), strict=True), bytes=self._bytes)

    @property
    def holding(self) -> bool:
        """Whether whole frames wait for the end of their epoch."""
        return self._held[0] > 0

    def feed(self, data: bytes, *, final: bool = False) -> Iterator[Epoch]:
        """The epochs that `data` completes. Exhaust the iterator before feeding more."""
        self._bytes += len(data)
        data = self._rest + data if self._rest else bytes(data)
        view, at, complete = np.frombuffer(data, np.uint8), 0, True
        while complete and at < len(data):
            at, complete, length, cells, others = gather(self._batch, view, at, final)
            self._held = (length, cells, others)
            if complete:
                yield self._release()
        self._rest = data[at:]

    def flush(self) -> Iterator[Epoch]:
        """Stop waiting for the end of the open epoch."""
        if self.holding:
            yield self._release()

    def finish(self) -> Iterator[Epoch]:
        """The same, and stop waiting for the rest of an unfinished frame too."""
        yield from self.feed(b"", final=True)
        yield from self.flush()

    def patch(self, epoch: Epoch) -> None:
        """Write the engine's outcomes for the latest epoch into its frames, and set `epoch.rtcm`."""
        if patch(self._batch, self._ledger, epoch.observations):
            report_overruled(epoch, self._ledger[0])
        epoch.rtcm = bytes(self._octets[: self._length])

    def restart(self) -> None:
        """Drop every correction, and restart all lock times at the next epoch."""
        self._ledger["forget"] = True

    def export_state(self) -> dict[str, Array]:
        """What a later `Stream` needs to carry on each arc."""
        ledger = self._ledger[0]
        state = {name: np.array(ledger[name]) for name in _SAVED_LEDGER}
        state["fresh"] |= ledger["forget"]
        state["arcs"] = ledger["arcs"][1 : 1 if ledger["forget"] else ledger["used"] + 1].copy()
        state["timeline"] = self._batch["line"].copy()
        return state | self._description.export_state()

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """Take over exported state. If that raises, nothing has changed."""
        ledger, line, arcs = new_ledger(True), self._batch["line"].copy(), state["arcs"]
        for name in _SAVED_LEDGER:
            ledger[name] = state[name]
        for name in line.dtype.names or ():
            line[name] = state["timeline"][name]
        for name in ledger["arcs"].dtype.names or ():
            ledger["arcs"][name][0, 1 : len(arcs) + 1] = arcs[name]
        ledger["used"] = len(arcs)
        ledger["index"][0][arcs["satellite"].astype(np.uint16), arcs["position"]] = np.arange(len(arcs)) + 1
        self._description.restore_state(state)
        self._ledger[:], self._batch["line"] = ledger, line

    def _release(self) -> Epoch:
        (self._length, cells, others), self._held = self._held, (0, 0, 0)
        description = self._description
        if others and self._read_others():
            self.restart()
        if self._batches % _CHANNEL_SHARING_EPOCHS == 0:
            self._borrow_channels()
        self._batches += cells > 0
        rows = np.empty(cells, OBSERVATION)
        count, time_ms, change = decode.decode(self._batch, self._ledger, rows)
        events: tuple[Event, ...] = ()
        if time_ms == NEVER:
            return Epoch(0, rows, week_known=False)
        if change == decode.TIME:
            description.forget_week()
        if description.weeks is None:
            description.find_week(time_ms)
        week_known = description.weeks is not None
        time_ns = (time_ms + (description.weeks or 0) * WEEK_MS) * NS_PER_MS
        if change != decode.UNCHANGED and (description.take_move() or change != decode.REQUESTED):
            events = (StationChange(time_ns, week_known, *_CHANGES[change]),)  # type: ignore[arg-type]
        return Epoch(time_ns, rows if count == cells else rows[:count], events, b"", week_known)

    def _read_others(self) -> bool:
        """Note what the batch's other messages say. True if the station moved."""
        moved = False
        for start, end, number, *_ in self._frames[: self._batch["count"][0]].tolist():
            if number in messages.PARSED and (number != 1013 or self._description.weeks is None):
                message = messages.parse(bytes(self._octets[start:end]), self._description.leap_seconds)
                moved |= self._description.note(message)
                if number == 1020 and isinstance(message, messages.Orbit):
                    self._channels[message.record["satellite"] % PER_SYSTEM] = message.record["channel"]
        return moved

    def _borrow_channels(self) -> None:
        for satellite, channel in self._ephemerides.channels.items():
            if self._channels[satellite % PER_SYSTEM] == NO_CHANNEL:
                self._channels[satellite % PER_SYSTEM] = channel
