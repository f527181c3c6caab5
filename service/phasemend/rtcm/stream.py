"""One station's RTCM 3 stream: bytes in, raw epochs out, and cleaned ones back into their frames."""

import math
from collections.abc import Iterator, Mapping
from datetime import date as Date
from itertools import chain

import numpy as np

from phasemend.gnss.ephemeris import Ephemerides, blank_ephemeris
from phasemend.gnss.epoch import OBSERVATION, Epoch
from phasemend.gnss.interval import interval_after
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.gnss.time import LEAP_SECONDS, NS, NS_PER_MS, WEEK_NS, from_calendar
from phasemend.gnss.time import leap_seconds as leap_seconds_at
from phasemend.jit import Array
from phasemend.rtcm import assembly, decode, frames, lock_counters, saved
from phasemend.rtcm.arcs import arcs_in_use, new_ledger, restart_again
from phasemend.rtcm.assembly import NO_FINGERPRINT, gather, new_batch
from phasemend.rtcm.channels import GlonassChannels
from phasemend.rtcm.description import Description, describe, describe_site
from phasemend.rtcm.ending import end_corrections, last_phases
from phasemend.rtcm.framing import COUNTS
from phasemend.rtcm.identity import Identity
from phasemend.rtcm.lookahead import MAX_LOOKAHEAD_BYTES, Lookahead
from phasemend.rtcm.other_messages import OtherMessages
from phasemend.rtcm.overruled import report_overruled
from phasemend.rtcm.patch import patch
from phasemend.rtcm.repeats import repeated
from phasemend.rtcm.site import RESTLESS_NOTICE
from phasemend.rtcm.station_ids import Role, StationIds
from phasemend.rtcm.station_switch import StationSwitch
from phasemend.rtcm.time_tags import NEVER, WEEK_MS
from phasemend.rtcm.timeline import NEXT, SLOWEST_INTERVAL_MS, Timeline, Verdict
from phasemend.rtcm.unchecked import UncheckedCauses
from phasemend.rtcm.week import Week

END_DUE_INTERVALS = 2  # a caster may keep the last bytes of a burst until the next, which may itself be late
_BELIEVED = (NEXT, Verdict.AFTER_GAP, Verdict.NEW_SERIES)
_EMPTY = (0, 0, 0, NEVER, NO_FINGERPRINT)
_BYTE = np.dtype("u1")


class Stream:
    """An epoch's frames stay here until the next is read, so `patch` it before taking another.

    Only believed epochs have observations. Any other has the time of the latest that was.
    """

    def __init__(
        self,
        ephemerides: Ephemerides,
        date: Date | None = None,
        *,
        glonass_channels: Mapping[int, int] | None = None,
        leap_seconds: int | None = None,
        fresh_locks: bool = False,
        station_id: int | None = None,
        max_gap_s: float = 300.0,
        whole_satellites: bool = False,
    ) -> None:
        near_ns = ephemerides.archive_time_ns() if date is None else from_calendar(date)
        if leap_seconds is None:
            leap_seconds = LEAP_SECONDS if near_ns is None else leap_seconds_at(near_ns)
        self._leap_seconds = leap_seconds
        self._identity = Identity(
            Week(None if near_ns is None else near_ns // NS_PER_MS), StationIds(station_id)
        )
        self._timeline, self._unchecked = Timeline(), UncheckedCauses()
        self._policy = (round(1000 * max_gap_s), whole_satellites)
        self._batch, self._ledger = new_batch(leap_seconds), new_ledger(fresh_locks, *self._policy)
        self._octets = memoryview(self._batch["octets"][0])
        self._channels = GlonassChannels(self._ledger, ephemerides, glonass_channels or {})
        self._others = OtherMessages(self._batch, ephemerides, self._channels, leap_seconds)
        self._unread = Lookahead(self._batch, self._ledger)
        self._contents = _EMPTY  # of the open batch, as `gather` gives them
        self._complete = self._undecided = False  # the batch; it, or the next frame, waits for what follows
        self._time_ms = NEVER  # of the last epoch returned
        self._stray_ms = NEVER  # the last stray time tag
        self._length = self._bytes = self._interval_ns = 0
        self.frames = 0
        """As in `counts`."""
        self.repeating = False
        """Whether old epochs have come since the last new one."""
        self._out_of_order = 0
        self._last_phases: dict[int, list[tuple[int, int]]] = {}  # signals, by the time of week of their last

    @property
    def position_m(self) -> tuple[float, float, float] | None:
        """From 1005 or 1006."""
        return self._identity.position.position_m

    @property
    def receiver(self) -> str | None:
        """From 1033."""
        return self._identity.equipment.text("receiver")

    @property
    def interval_s(self) -> float | None:
        """The usual step between epochs."""
        return self._interval_ns / NS or None

    @property
    def description(self) -> Description:
        """All that the stream has told about itself."""
        return describe(self._identity, self._batch, self._ledger, self.interval_s)

    @property
    def site(self) -> Description:
        """Its position and equipment alone."""
        return describe_site(self._identity)

    @property
    def notices(self) -> tuple[str, ...]:
        """What has been found wrong with the stream, each cause once."""
        found, identity = self._ledger["notices"].item(), self._identity
        texts = [text for bit, text in lock_counters.NOTICES.items() if found & bit]
        texts += filter(None, (identity.ids.notice, identity.position.restless and RESTLESS_NOTICE))  # type: ignore[arg-type]
        return (*texts, *self._unchecked.notices)

    @property
    def station_id(self) -> int | None:
        """Of the MSMs that are checked."""
        ids = self._identity.ids
        return ids.checked[0] if ids.has_rows and ids.checked else None

    @property
    def checked_ids(self) -> frozenset[int]:
        """A merged stream can have one for each system."""
        return frozenset(self._identity.ids.checked)

    @property
    def counts(self) -> dict[str, int]:
        """Running totals."""
        counts = zip(COUNTS.names or (), self._batch["counts"].item(), strict=True)
        return dict(counts, bytes=self._bytes, out_of_order_epochs=self._out_of_order)

    @property
    def holding(self) -> bool:
        """Whether whole frames wait for the end of their epoch, or for the next to confirm it."""
        return self._contents[0] > 0 or self._undecided

    @property
    def end_due_s(self) -> float:
        """How long what is held may still have to wait for bytes that are sure to come."""
        open_ms = self._contents[3]
        promised = open_ms != NEVER and (len(self._unread) > 0 or self._batch["unmarked_ends"][0] == 0)
        if not promised and not self._undecided:
            return 0.0
        first_step_ms = open_ms - self._timeline.last_ms if open_ms > self._timeline.last_ms else math.inf
        return END_DUE_INTERVALS * (self.interval_s or min(first_step_ms, SLOWEST_INTERVAL_MS) / 1000)

    def feed(self, data: bytes, *, final: bool = False, patient: bool = True) -> Iterator[Epoch]:
        """The epochs that `data` completes. Exhaust the iterator before feeding more."""
        self._bytes += len(data)
        unread, self._undecided = self._unread, False
        unread.add(data, final)
        while self._complete or unread.at < unread.end:
            if not self._complete:
                unread.at, stop, self.frames, self._contents = gather(
                    self._batch, unread.data, unread.at, final
                )
                if stop == assembly.OUT_OF_DATA:
                    break
                self._complete = stop == assembly.COMPLETE
            may_wait = patient and unread.end - unread.at < MAX_LOOKAHEAD_BYTES
            if self._complete and (epoch := self._release(may_wait)):
                yield epoch
            elif self._complete or not self._meet_station_id(may_wait):
                self._undecided = True
                break
        unread.let_go()

    def flush(self) -> Iterator[Epoch]:
        """Stop waiting for the end of the open epoch, and for what would confirm it."""
        if self._undecided:
            yield from self.feed(b"", patient=False)
        if self.holding and (epoch := self._release(patient=False)):
            yield epoch

    def finish(self) -> Iterator[Epoch]:
        """The same, and stop waiting for the rest of an unfinished frame too."""
        yield from self.feed(b"", final=True, patient=False)
        yield from self.flush()

    def patch(self, epoch: Epoch) -> None:
        """Write the engine's outcomes for the latest epoch into its frames, and set `epoch.rtcm`."""
        last = self._last_phases.get(epoch.time_ns % WEEK_NS) if self._last_phases else None
        ending = last and end_corrections(self._ledger[0], epoch.observations, last)
        if patch(self._batch, self._ledger, epoch.observations) and not ending:  # an ending is no slip
            report_overruled(epoch, self._ledger[0])
        epoch.rtcm = self._octets[: self._length].tobytes()

    def expect_end(self, tail: bytes) -> None:
        """Look ahead for the last phase of each signal that is still in use when `tail` ends."""
        ahead = Stream(Ephemerides(), leap_seconds=self._leap_seconds, station_id=self._identity.ids.wanted)
        epochs = chain(ahead.feed(self._held_bytes() + tail), ahead.finish())
        self._last_phases = last_phases(epochs, self._policy[0] * NS_PER_MS)

    @property
    def unfinished(self) -> bytes:
        """What is held, unless that is only whole messages without observations."""
        return self._held_bytes() if self._contents[3] != NEVER or len(self._unread) else b""

    def _held_bytes(self) -> bytes:
        return self._octets[: self._contents[0]].tobytes() + self._unread.data[self._unread.at :].tobytes()

    def restart(self) -> None:
        """Drop every correction, and restart all lock times at the next epoch."""
        self._ledger["forget"] = True

    def accept_old_epochs(self) -> None:
        """Believe the next epoch, whatever its time."""
        self._timeline.open_minded = True

    def expect_recordings(self) -> None:
        """Judge old epochs as those of files."""
        self._timeline.recorded = True

    def warm_up(self) -> None:
        """Compile the kernels that an ordinary epoch does not need."""
        interval_after(self._batch["interval"].copy(), 0)
        self._unread.codes_m()
        list(self._unread.headers())
        frames.bursts(b"\0")
        list(frames.frame_spans(b""))
        Ephemerides().add(blank_ephemeris(0))

    def export_state(self) -> dict[str, Array]:
        """What a later `Stream` needs to carry on each arc."""
        identity = {"identity": np.frombuffer(self._identity.to_json(), _BYTE)}
        return saved.exported(self._batch, self._ledger) | self._timeline.export_state() | identity

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """Take over exported state. If that raises, nothing has changed."""
        batch, ledger = new_batch(self._leap_seconds), new_ledger(True, *self._policy)
        saved.restore(state, batch, ledger)
        ledger["channel"], ledger["told_channel"] = self._ledger["channel"], self._ledger["told_channel"]
        channels, identity = state["channel"].reshape(PER_SYSTEM), saved.identity_of(state)
        last_ms, interval_ms = int(batch["tags"]["last_ms"][0]), int(batch["interval"]["usual_ms"][0])
        self._timeline = self._timeline.restored(state, last_ms, interval_ms)
        identity.ids.wanted = self._identity.ids.wanted
        if identity.week.weeks is None or "identity" not in state:
            identity.week.given_ms = self._identity.week.given_ms
        batch["counts"] = self._batch["counts"]
        self._batch[:], self._ledger[:], self._identity = batch, ledger, identity
        self._contents, self._complete, self._time_ms = _EMPTY, False, last_ms
        self._interval_ns = interval_after(batch["interval"].copy(), 0)
        self.restore_channels(channels)
        if identity.ids.wanted is not None and set(identity.ids.checked) - {identity.ids.wanted}:
            self._switch.change_to(identity.ids.wanted)

    def restore_channels(self, channels: Array) -> None:
        """Take the `channel` of an exported state."""
        self._channels.restore(channels)

    @property
    def _switch(self) -> StationSwitch:
        return StationSwitch(self._identity, self._timeline, self._batch, self._ledger)

    def _meet_station_id(self, patient: bool) -> bool:
        """Deal with the frame at which `gather` stopped. False if its role is not clear yet."""
        ids, batch, (*_, open_ms, fingerprint) = self._identity.ids, self._batch[0], self._contents
        ids.has_rows |= fingerprint != NO_FINGERPRINT
        owners, in_burst = batch["station_id"].tolist(), open_ms != NEVER and batch["more"]
        role = ids.role_of(self._unread.headers(), owners, in_burst, self._timeline.last_ms, patient)
        if role is Role.SUCCESSOR and open_ms != NEVER:
            self._complete = True  # the old station's last epoch leaves first
        elif role:
            self._switch.route(next(self._unread.headers()), role)
        return role is not None

    def _release(self, patient: bool) -> Epoch | None:
        """The batch as an epoch, unless it must wait for the next."""
        length, cells, others, time_ms, fingerprint = self._contents
        timeline, identity, week = self._timeline, self._identity, self._identity.week
        verdict = None
        if fingerprint != NO_FINGERPRINT:
            verdict = timeline.judge(time_ms, fingerprint, self._unread, patient)
            if verdict is None:
                return None
        self._length, self._contents, self._complete = length, _EMPTY, False
        if verdict is not NEXT:
            if verdict is None and time_ms == self._stray_ms != NEVER:  # legacy copies that trail it
                assembly.retag(self._batch, timeline.last_ms + 1)
                time_ms = NEVER
            self._note_irregular(verdict, time_ms)
        if (believed := verdict in _BELIEVED) or (verdict is None and time_ms > timeline.last_ms):
            self._time_ms = time_ms
        tagged_ms, time_ms = time_ms, self._time_ms
        if others:
            self._others.read(others, identity, time_ms)
        if time_ms != NEVER and (correction := week.update(time_ms)):
            identity.changes["time"] = f"the stream corrected its date by {correction:+} weeks"
        rows = self._decode(cells, believed)
        if time_ms == NEVER:
            return Epoch(0, rows, week_known=False)
        time_ns = (time_ms + (week.weeks or 0) * WEEK_MS) * NS_PER_MS
        epoch = Epoch(time_ns, rows, (), b"", week.known, self._interval_ns)
        if believed:
            timeline.believe(time_ms, fingerprint)
            identity.ids.has_rows, self.repeating = True, False
            if identity.ids.others:
                identity.ids.forget_absent(time_ms)
            if identity.changes or identity.changed_equipment:
                epoch.events = identity.take_events(time_ns, epoch.week_known)
        return repeated(epoch, arcs_in_use(self._ledger), tagged_ms) if verdict is Verdict.OLD else epoch

    def _note_irregular(self, verdict: Verdict | None, time_ms: int) -> None:
        timeline = self._timeline
        if verdict in (Verdict.OLD, Verdict.STRAY) and time_ms != timeline.last_ms:
            self._out_of_order += 1
            self.repeating |= verdict is Verdict.OLD
        if verdict is Verdict.STRAY:
            timeline.disbelieve(time_ms)
            self._stray_ms = time_ms
            assembly.retag(self._batch, timeline.last_ms + max(timeline.interval_ms // 2, 1))
        elif verdict in _BELIEVED:
            self._identity.note_gap(time_ms, time_ms - timeline.last_ms)
            if verdict is Verdict.NEW_SERIES:
                self._identity.changes["time"] = "the time went back"

    def _decode(self, cells: int, believed: bool) -> Array:
        if believed:
            if self._identity.changes:
                self.restart()
            if (since_ms := self._timeline.hidden_since_ms(self._time_ms)) is not None:
                restart_again(self._ledger, since_ms)
        self._channels.borrow()
        rows = np.empty(cells, OBSERVATION)
        count, level_changed, causes, self._interval_ns = decode.decode(
            self._batch, self._ledger, rows, believed
        )
        self._channels.lend()
        self._timeline.interval_ms = self._interval_ns // NS_PER_MS
        if level_changed:
            self._identity.changes["msm_level"] = "the MSM level changed"
        if causes or self._unchecked.points:
            self._unchecked.note(causes)
        return rows if count == cells else rows[:count]
