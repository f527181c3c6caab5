"""Acting on what `StationIds` decides: whose frames the batch takes, and when corrections end."""

from typing import NamedTuple

from phasemend.jit import Array
from phasemend.rtcm import assembly
from phasemend.rtcm.arcs import arcs_in_use, forget_at_once
from phasemend.rtcm.assembly import MessageHeader
from phasemend.rtcm.identity import Identity
from phasemend.rtcm.station_ids import Role
from phasemend.rtcm.time_tags import NEVER
from phasemend.rtcm.timeline import Timeline


class StationSwitch(NamedTuple):
    """The parts of a stream that a change of station touches."""

    identity: Identity
    timeline: Timeline
    batch: Array
    ledger: Array

    def route(self, header: MessageHeader, role: Role) -> None:
        """Tell `gather` what to do with the frame at which it stopped."""
        ids, batch, last_ms = self.identity.ids, self.batch[0], self.timeline.last_ms
        if header.station_id in ids.checked and batch["station_id"][header.system] >= 0:
            self._part_merged_ids()
        elif role is Role.PASSED_ON:
            batch["pass_on_with_limit_ms"] = ids.pass_on(header, last_ms)
        else:
            if role is Role.SUCCESSOR:
                if header.time_ms <= last_ms:  # both cover this time, so the old one may well come again
                    ids.others |= dict.fromkeys(ids.checked, last_ms)
                self.change_to(header.station_id)
            ids.check(header)
            batch["station_id"][header.system] = header.station_id

    def change_to(self, station_id: int) -> None:
        """Give up the checked station."""
        ids = self.identity.ids
        if ids.has_rows or self.timeline.last_ms != NEVER:
            self.identity.leave_site(ids.checked[0], station_id)
            self._drop_corrections(ids.checked)
        ids.checked, ids.has_rows = [], False
        self.batch["station_id"], self.timeline.open_minded = -1, True
        assembly.forget_habits(self.batch)

    def _part_merged_ids(self) -> None:
        """Two ids that seemed to share their bursts have both sent one system, so they are two stations."""
        ids, last_ms = self.identity.ids, self.timeline.last_ms
        ids.others |= dict.fromkeys(ids.checked[1:], last_ms)
        if last_ms != NEVER:
            self.identity.changes["station_id"] = "the stream turned out to hold two stations"
            self._drop_corrections(ids.checked[1:])
        del ids.checked[1:]
        assembly.pass_on_all_but(self.batch[0], ids.checked[0])

    def _drop_corrections(self, station_ids: list[int]) -> None:
        self.identity.ids.leave(station_ids, bool(arcs_in_use(self.ledger)["cycles"].any()))
        forget_at_once(self.ledger)
