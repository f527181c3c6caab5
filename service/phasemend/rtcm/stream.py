"""One station's RTCM 3 stream: bytes in, raw epochs out, and cleaned ones back into their frames."""

from collections.abc import Iterator, Mapping
from datetime import date as Date

import numpy as np

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import OBSERVATION, Epoch
from phasemend.gnss.events import Event, StationChange
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SYSTEMS
from phasemend.gnss.time import LEAP_SECONDS, NS_PER_MS, from_calendar
from phasemend.gnss.time import leap_seconds as leap_seconds_at
from phasemend.rtcm import decode, legacy, messages, msm
from phasemend.rtcm.arcs import ARC, new_ledger
from phasemend.rtcm.assembly import gather, new_batch
from phasemend.rtcm.census import messages_of
from phasemend.rtcm.channels import Channels
from phasemend.rtcm.counters import NOTICES
from phasemend.rtcm.description import Description, Notes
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
_SAVED_LEDGER = ("fresh_ms", "batches", "fresh", "level", "station_id")
_SAVED_IF_PRESENT = ("paces", "restarted_ms")  # early states lack these, and the arcs' fields below
_LATER_ARC_FIELDS = ("began_ms", "before_ms", "stalled_ms", "owed", "withheld", "masked", "unnoticed")
_IN_VIEW_MS = 600_000
_BYTE = np.dtype("u1")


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
        max_gap_s: float = 300.0,
        whole_satellites: bool = False,
    ) -> None:
        near_ns = ephemerides.archive_time_ns() if date is None else from_calendar(date)
        if leap_seconds is None:
            leap_seconds = LEAP_SECONDS if near_ns is None else leap_seconds_at(near_ns)
        self._description = Notes(ephemerides, near_ns, leap_seconds)
        self._policy = (round(1000 * max_gap_s), whole_satellites)
        self._batch, self._ledger = new_batch(leap_seconds), new_ledger(fresh_locks, *self._policy)
        self._octets = memoryview(self._batch["octets"][0])
        self._spans = memoryview(self._batch["spans"][0].reshape(-1))
        self._channels = Channels(self._ledger, ephemerides, glonass_channels or {})
        self._rest = b""
        self._held = (0, 0, 0)  # bytes, cells and other frames of the open batch
        self._length = self._bytes = 0
        self.frames = 0
        """As in `counts`."""

    @property
    def position_m(self) -> tuple[float, float, float] | None:
        """From 1005 or 1006."""
        return self._description.position_m

    @property
    def receiver(self) -> str | None:
        """From 1033."""
        return self._description.receiver

    @property
    def description(self) -> Description:
        """All that the stream has told about itself."""
        time_ms, ledger = int(self._batch["time_ms"][0]), self._ledger[0]
        sent = messages_of(self._batch["census"], time_ms)
        arcs = ledger["arcs"][1 : ledger["used"] + 1]
        arcs = arcs[arcs["seen_ms"] > max(int(self._batch["line"]["last_ms"][0]) - _IN_VIEW_MS, NEVER)]
        bands = msm.SIGNAL_OF[arcs["satellite"] // PER_SYSTEM, arcs["position"]] // PER_BAND
        carriers = np.unique(10 * arcs["satellite"].astype(int) + bands)
        observed = [_observed(number) for number, _ in sent]
        return Description(
            position_m=self._description.position_m,
            antenna_height_m=self._description.height_m,
            messages=sent,
            systems="".join(letter for i, letter in enumerate(SYSTEMS) if i in {s for s, _ in observed}),
            bands=max([int(np.bincount(carriers // 10, minlength=1).max()), *(n for _, n in observed)]),
            receiver=self.receiver,
            **self._description.texts,
        )

    @property
    def notices(self) -> tuple[str, ...]:
        """What has been found wrong with the stream, each cause once."""
        found = self._ledger["notices"].item()
        return tuple(text for bit, text in NOTICES.items() if found & bit) if found else ()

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
        view, at, complete = np.frombuffer(data, _BYTE), 0, True
        while complete and at < len(data):
            at, complete, self.frames, length, cells, others = gather(self._batch, view, at, final)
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
        epoch.rtcm = self._octets[: self._length].tobytes()

    def restart(self) -> None:
        """Drop every correction, and restart all lock times at the next epoch."""
        self._ledger["forget"] = True

    def export_state(self) -> dict[str, Array]:
        """What a later `Stream` needs to carry on each arc."""
        ledger = self._ledger[0]
        state = {name: np.array(ledger[name]) for name in (*_SAVED_LEDGER, *_SAVED_IF_PRESENT, "channel")}
        state["fresh"] |= ledger["forget"]
        state["arcs"] = ledger["arcs"][1 : 1 if ledger["forget"] else ledger["used"] + 1].copy()
        state["timeline"] = self._batch["line"].copy()
        return state | self._description.export_state()

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """Take over exported state. If that raises, nothing has changed."""
        ledger, line, arcs = new_ledger(True, *self._policy), self._batch["line"].copy(), state["arcs"]
        for name in _SAVED_LEDGER:
            ledger[name] = state[name]
        for name in line.dtype.names or ():
            line[name] = state["timeline"][name]
        paces = ledger["paces"]
        paces["last_ms"], paces["step_ms"] = line["last_ms"], line["usual_step_ms"]
        for name in _SAVED_IF_PRESENT:
            ledger[name] = state.get(name, ledger[name])
        ledger["arcs"]["began_ms"][0, 1 : len(arcs) + 1] = arcs["start_ms"]
        for name in ARC.names or ():
            if name not in _LATER_ARC_FIELDS or name in (arcs.dtype.names or ()):
                ledger["arcs"][name][0, 1 : len(arcs) + 1] = arcs[name]
        ledger["channel"], ledger["told_channel"] = self._ledger["channel"], self._ledger["told_channel"]
        channels = state["channel"].reshape(PER_SYSTEM)
        ledger["used"] = len(arcs)
        ledger["index"][0][arcs["satellite"].astype(np.uint16), arcs["position"]] = np.arange(len(arcs)) + 1
        self._description.restore_state(state)
        self._ledger[:], self._batch["line"] = ledger, line
        self.restore_channels(channels)

    def restore_channels(self, channels: Array) -> None:
        """Take the `channel` of an exported state."""
        self._channels.restore(channels)

    def _release(self) -> Epoch:
        (self._length, cells, others), self._held = self._held, (0, 0, 0)
        description = self._description
        if others and self._read_others(others):
            self.restart()
        self._channels.borrow()
        rows = np.empty(cells, OBSERVATION)
        count, time_ms, change = decode.decode(self._batch, self._ledger, rows)
        self._channels.lend()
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

    def _read_others(self, count: int) -> bool:
        """Note what the batch's other messages say. True if the station moved."""
        moved, spans, notes = False, self._spans, self._description
        for at in range(0, 3 * count, 3):
            number = spans[at + 2]
            if number in messages.PARSED and (number != 1013 or notes.weeks is None):
                message = messages.parse(
                    self._octets[spans[at] : spans[at + 1]].tobytes(), notes.leap_seconds
                )
                moved |= notes.note(message)
                if number == 1020 and isinstance(message, messages.Orbit):
                    self._channels.tell(int(message.record["satellite"]), int(message.record["channel"]))
        return moved


def _observed(number: int) -> tuple[int, int]:
    """The system whose observations a message holds, or −1, and the bands that its number alone shows."""
    system, level = divmod(number - msm.FIRST_NUMBER, 10)
    if 0 <= system < len(SYSTEMS) and 1 <= level <= 7:
        return system, 0
    system, level = legacy.classify.py_func(number)  # type: ignore[attr-defined]
    return (system, 1 + (level > 2)) if level else (-1, 0)
