"""One station's engine: owns the state, and makes one compiled call per epoch."""

import math
import threading
from collections.abc import Mapping

import numpy as np

from phasemend.engine import diagnosis, paper, saved
from phasemend.engine.code_fix import code_fix
from phasemend.engine.events import events_of
from phasemend.engine.forecast import step as forecast
from phasemend.engine.problem import WORK
from phasemend.engine.state import MAX_TRACKS, TRACK
from phasemend.engine.tuning import tuning_for
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.events import StationChange
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.jit import Array, compile_ahead
from phasemend.settings import Settings

_TRACKS_AT_A_TIME = 4
_FIX_WAITS_S = (5.0, 300.0)  # between looks at the position; longer each time that the codes give no better
_FIRST_FIX_S = 35.0  # most streams have told their position by then
_FIX_APART_M = 60.0  # a fix from the codes that is nearer to the position says nothing against it
_RESTART_S = -1.0  # as a step, this drops every track
_NO_ROWS = blank_observations(0)


class _Scratch(threading.local):
    """Shared by all the engines of a thread, so that it costs no memory per station and stays in cache."""

    def __init__(self) -> None:
        self.works = np.zeros(1, WORK)


_SCRATCH = _Scratch()


class Engine:
    """Finds and repairs the slips in one station's epochs, which must come in order of time."""

    def __init__(self, settings: Settings, ephemerides: Ephemerides) -> None:
        self._settings, self._ephemerides = settings, ephemerides
        self._step = paper.step if settings.profile == "paper" else forecast.step
        self._tuning = tuning_for(settings)
        self._receiver, self._tracks = saved.blank_receiver(), saved.blank_tracks(1)
        self._fix_in_s, self._fix_wait_s = _FIRST_FIX_S, _FIX_WAITS_S[0]
        self._position_m: tuple[float, float, float] | None = None
        self._last_ns: int | None = None
        self._week_known = self._sparse = False
        rest = (0.0, 0.0, ephemerides.table, self._tuning, _SCRATCH.works)  # as `process` passes them
        compile_ahead(self._step, self._receiver, self._tracks, _NO_ROWS, *rest)

    @property
    def position_m(self) -> tuple[float, float, float] | None:
        """The antenna's ECEF position. The engine takes one from the codes if this is missing or wrong."""
        return self._position_m

    @position_m.setter
    def position_m(self, position_m: tuple[float, float, float] | None) -> None:
        if position_m != self._position_m:
            self._position_m = position_m
            self._place(position_m)

    @property
    def moving(self) -> bool:
        """Whether the last `Motion` event said that the antenna started."""
        return bool(self._receiver["motion"]["announced"][0])

    @property
    def self_check(self) -> diagnosis.SelfCheck:
        """How the station's real relocks fit whole cycles."""
        return diagnosis.self_check(self._receiver[0])

    @property
    def notices(self) -> tuple[str, ...]:
        """What has lately defeated the engine, a sentence for each cause."""
        return diagnosis.notices(self._receiver[0])

    @property
    def weighted_by_cn0(self) -> int:
        """Satellite-epochs that `paper` weighted by C/N0 for want of an elevation."""
        return int(self._receiver["weighted_by_cn0"][0])

    @property
    def unseen(self) -> int:
        """Phases that had no forecast, or so weak a one that a slip of one cycle would have passed."""
        return int(self._receiver["unseen"][0])

    def restart(self) -> None:
        """Break every arc at the next epoch."""
        self._last_ns = None

    def process(self, epoch: Epoch) -> None:
        """Correct the phases, fill the outcome columns and add the events, all in place."""
        if epoch.events and any(isinstance(event, StationChange) for event in epoch.events):
            self.restart()
        rows = epoch.observations
        if len(rows) == 0:
            return
        step_s = self._step_s(epoch)
        sparse, self._sparse = self._sparse, step_s > self._settings.max_gap_s
        if sparse and self._sparse and self._settings.profile == "paper":
            self._receiver["now_s"] += step_s
            return
        self._ephemerides.advance(epoch.time_ns)
        time_s, table, works = epoch.time_ns % WEEK_NS / NS, self._ephemerides.table, _SCRATCH.works
        while (
            noted := self._step(
                self._receiver, self._tracks, rows, step_s, time_s, table, self._tuning, works
            )
        ) < 0:
            self._resize(max(len(self._tracks) - 1 + _TRACKS_AT_A_TIME, len(set(rows["satellite"].tolist()))))
        if noted:
            epoch.events += events_of(epoch, works)
        self._fix_in_s -= abs(step_s)
        if self._fix_in_s <= 0:
            self._check_position(epoch)

    def export_state(self) -> dict[str, Array]:
        """Everything that has been learned."""
        return {
            "profile": np.array(self._settings.profile),
            "receiver": self._receiver.copy(),
            "tracks": self._tracks[: self._receiver["used"][0]].copy(),
            "last": np.array(() if self._last_ns is None else (self._last_ns, self._week_known), np.int64),
            "position": np.array(self._position_m or (math.nan,) * 3),  # as it was set
            "waits": np.array((self._fix_in_s, self._fix_wait_s, self._sparse)),
            "gf_window": np.array(self._settings.gf_window),
        }

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """Take over exported state. Fields go by name, and one that it lacks starts blank."""
        receiver, tracks = saved.restored(state)
        if state.get("gf_window") != self._settings.gf_window:
            tracks["combinations"]["gf_count"] = 0  # its ring may have had another length
        waits = np.asarray_chkfinite(state.get("waits", (_FIRST_FIX_S, _FIX_WAITS_S[0], False)), float)
        self._fix_in_s, self._fix_wait_s, self._sparse = float(waits[0]), float(waits[1]), bool(waits[2])
        x, y, z = state.get("position", receiver["position_m"][0]).tolist()
        self._position_m = None if math.isnan(x) else (x, y, z)
        self._receiver, self._tracks, self._last_ns = receiver, tracks, None
        if len(state["last"]) and state["profile"] == self._settings.profile:
            self._last_ns, self._week_known = int(state["last"][0]), bool(state["last"][1])

    def _place(self, position_m: tuple[float, float, float] | None) -> None:
        receiver = self._receiver
        receiver["position_m"], receiver["position_changed"] = position_m or math.nan, True
        receiver["fitted_s"], receiver["position_doubted"] = -math.inf, False

    def _check_position(self, epoch: Epoch) -> None:
        self._fix_in_s = _FIX_WAITS_S[0]
        if not self._receiver["position_doubted"][0]:
            return
        fix_m = code_fix(epoch, self._ephemerides)
        if fix_m and not math.dist(fix_m, self._receiver["position_m"][0]) < _FIX_APART_M:
            self._place(fix_m)
            self._fix_wait_s = _FIX_WAITS_S[0]
        else:
            self._fix_in_s = self._fix_wait_s = min(1.5 * self._fix_wait_s, _FIX_WAITS_S[1])

    def _step_s(self, epoch: Epoch) -> float:
        last_ns, self._last_ns = self._last_ns, epoch.time_ns
        both_dated, self._week_known = self._week_known and epoch.week_known, epoch.week_known
        if last_ns is None:
            return _RESTART_S
        step_ns = epoch.time_ns - last_ns if both_dated else (epoch.time_ns - last_ns) % WEEK_NS
        return step_ns / NS if step_ns > 0 else _RESTART_S

    def _resize(self, count: int) -> None:
        tracks, used = saved.blank_tracks(min(count, MAX_TRACKS) + 1), int(self._receiver["used"][0])
        tracks.view(np.uint8)[: used * TRACK.itemsize] = self._tracks[:used].view(np.uint8)
        self._tracks = tracks
