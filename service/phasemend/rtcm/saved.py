"""A stream's compiled state as arrays, and back. Fields go by name, so that states of every release open."""

from collections.abc import Mapping

import numpy as np

from phasemend.jit import Array
from phasemend.rtcm import ranges
from phasemend.rtcm.arcs import arcs_in_use
from phasemend.rtcm.identity import Identity
from phasemend.rtcm.ledger import ARC
from phasemend.rtcm.station_ids import StationIds
from phasemend.rtcm.week import Week

_LEDGER = ("fresh_ms", "batches", "fresh", "level")
# Early states lack the next two.
_LATER_LEDGER = ("restarted_ms", "level_misses")
_LATER_ARC = ("began_ms", "flagged_ms", "before_ms", "stalled_ms", "owed", "withheld", "masked", "unnoticed")
# What the batch has learned of how the sender ends its epochs.
_HABITS = (
    "interval",
    "stepped_ms",
    "ends_seen",
    "ends_expected",
    "patience",
    "more_msm",
    "legacy_only",
    "unmarked_ends",
    "more",
    "time_ms",
    "marked_end",
)


def exported(batch: Array, ledger: Array) -> dict[str, Array]:
    """All that carries an arc on."""
    state = {name: np.array(ledger[0][name]) for name in (*_LEDGER, *_LATER_LEDGER, "paces", "channel")}
    state["fresh"] |= ledger["forget"][0]
    state["arcs"] = arcs_in_use(ledger)[: 0 if ledger["forget"][0] else None].copy()
    state["timeline"], state["station_id"] = batch["tags"].copy(), batch["station_id"][0].copy()
    state["recent_codes_m"] = ranges.by_satellite(batch["recent_codes"][0])
    return state | {name: batch[name].copy() for name in _HABITS}


def restore(state: Mapping[str, Array], batch: Array, ledger: Array) -> None:
    """Fill a new batch and a new ledger."""
    _restore_arcs(state["arcs"], ledger)
    for name in _LEDGER:
        ledger[name] = state[name]
    for name in _LATER_LEDGER:
        ledger[name] = state.get(name, ledger[name])
    tags, paces = state["timeline"], ledger["paces"]
    _copy_fields(tags, batch["tags"])
    batch["station_id"] = state["station_id"]
    if "recent_codes_m" in state:
        ranges.restore_codes(batch["recent_codes"], state["recent_codes_m"])
    if "interval" in state:
        _copy_fields(state["paces"], paces)
        for name in _HABITS:
            batch[name] = state.get(name, batch[name])
        return
    # Versions 1 and 2 kept an interval as the shorter of the last two steps.
    paces["last_ms"] = batch["stepped_ms"] = tags["last_ms"]
    if "paces" in state:
        _copy_fields(state["paces"], paces)
    for interval, usual_ms in (
        (batch["interval"], tags["usual_step_ms"]),
        (paces["steps"], state["paces"]["interval_ms"] if "paces" in state else tags["usual_step_ms"]),
    ):
        interval["usual_ms"], interval["votes"] = usual_ms, usual_ms > 0


def identity_of(state: Mapping[str, Array]) -> Identity:
    """Versions 1 and 2 kept only the week, the ids and the position."""
    if "identity" in state:
        return Identity.from_json(state["identity"].tobytes())
    weeks, checked = (
        state["weeks"].tolist(),
        [i for i in dict.fromkeys(state["station_id"].tolist()) if i >= 0],
    )
    identity = Identity(
        Week(weeks=weeks[0] if weeks else None), StationIds(checked=checked, has_rows=bool(checked))
    )
    if len(state["position_m"]):
        x, y, z = state["position_m"].tolist()
        identity.position.position_m = x, y, z
    return identity


def _restore_arcs(saved: Array, ledger: Array) -> None:
    ledger["used"] = len(saved)
    arcs = arcs_in_use(ledger)
    arcs["began_ms"], arcs["flagged_ms"] = saved["start_ms"], saved["changed_ms"]
    for name in ARC.names or ():
        if name not in _LATER_ARC or name in (saved.dtype.names or ()):
            arcs[name] = saved[name]
    ledger["index"][0][saved["satellite"].astype(np.uint16), saved["position"]] = np.arange(len(saved)) + 1


def _copy_fields(source: Array, target: Array) -> None:
    for name in target.dtype.names or ():
        if name != "steps" or name in (source.dtype.names or ()):
            target[name] = source[name]
