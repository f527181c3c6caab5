"""One station's engine: owns the state, and makes one compiled call per epoch."""

import math
import threading
from collections.abc import Mapping

import numpy as np
from numpy.lib.recfunctions import assign_fields_by_name

from phasemend.engine import paper
from phasemend.engine.default import step as default
from phasemend.engine.problem import WORK
from phasemend.engine.reports import events_of
from phasemend.engine.state import MAX_SIGNALS, MAX_TRACKS, RECEIVER, TRACK
from phasemend.engine.tuning import tuning_for
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import StationChange
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import SATELLITES
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.settings import Settings

_TRACKS_AT_A_TIME = 4
_RESTART_S = -1.0  # as a step, this drops every track


class _Scratch(threading.local):
    """Shared by all the engines of a thread, so that it costs no memory per station and stays in cache."""

    def __init__(self) -> None:
        self.works = np.zeros(1, WORK)


_SCRATCH = _Scratch()


def _blank_tracks(count: int) -> Array:
    tracks = np.zeros(count, TRACK)
    tracks["orbit"]["elevation_deg"] = tracks["orbit"]["azimuth_deg"] = math.nan
    tracks["combinations"]["chosen"] = -1
    return tracks


class Engine:
    """Finds and repairs the slips in one station's epochs, which must come in order of time."""

    def __init__(self, settings: Settings, ephemerides: Ephemerides) -> None:
        self._settings, self._ephemerides = settings, ephemerides
        self._step = paper.step if settings.profile == "paper" else default.step
        self._tuning = tuning_for(settings)
        self._receiver, self._tracks = np.zeros(1, RECEIVER), _blank_tracks(1)
        self._receiver["position_m"], self._receiver["fitted_s"] = math.nan, -math.inf
        self._position_m: tuple[float, float, float] | None = None
        self._last_ns: int | None = None
        self._week_known = self._sparse = False

    @property
    def position_m(self) -> tuple[float, float, float] | None:
        """The antenna's ECEF position. With it and ephemerides, the engine uses the orbits."""
        return self._position_m

    @position_m.setter
    def position_m(self, position_m: tuple[float, float, float] | None) -> None:
        if position_m != self._position_m:
            if self._position_m is None:
                self._receiver["fitted_s"] = -math.inf
            self._position_m = position_m
            self._receiver["position_m"], self._receiver["position_changed"] = position_m or math.nan, True

    @property
    def weighted_by_cn0(self) -> int:
        """Satellite-epochs that `paper` weighted by C/N0 for want of an elevation."""
        return int(self._receiver["weighted_by_cn0"][0])

    @property
    def unseen(self) -> int:
        """Phases that were tested, but so weakly that a slip of one cycle would have passed."""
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
        if sparse and self._sparse:
            return
        self._ephemerides.advance(epoch.time_ns)
        time_s, table, works = epoch.time_ns % WEEK_NS / NS, self._ephemerides.table, _SCRATCH.works
        while (
            noted := self._step(
                self._receiver, self._tracks, rows, step_s, time_s, table, self._tuning, works
            )
        ) < 0:
            self._resize(len(self._tracks) - 1 + _TRACKS_AT_A_TIME)
        if noted:
            epoch.events += events_of(epoch, works)

    def export_state(self) -> dict[str, Array]:
        """Everything that has been learned."""
        return {
            "profile": np.array(self._settings.profile),
            "receiver": self._receiver.copy(),
            "tracks": self._tracks[: self._receiver["used"][0]].copy(),
            "last": np.array(() if self._last_ns is None else (self._last_ns, self._week_known), np.int64),
        }

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """Take over exported state. Fields go by name, and one that it lacks starts blank."""
        receiver, tracks = np.zeros(1, RECEIVER), _blank_tracks(len(state["tracks"]) + 1)
        assign_fields_by_name(receiver, state["receiver"], zero_unassigned=False)
        assign_fields_by_name(tracks[:-1], state["tracks"], zero_unassigned=False)
        satellites, chosen = tracks["satellite"][:-1], tracks["combinations"]["chosen"]
        if (
            len(satellites) > MAX_TRACKS
            or len(set(satellites.tolist()) & set(range(SATELLITES))) != len(satellites)
            or not np.all((tracks["count"] >= 0) & (tracks["count"] <= MAX_SIGNALS))
            or not np.all((chosen >= -1) & (chosen < MAX_SIGNALS))
        ):
            raise ValueError("its satellites are damaged")
        receiver["used"], receiver["track_of"] = len(satellites), 0
        receiver["track_of"][0, satellites] = np.arange(len(satellites)) + 1
        x, y, z = receiver["position_m"][0].tolist()
        self._position_m = None if math.isnan(x) else (x, y, z)
        tracks["combinations"]["gf_count"] = 0  # its ring may have had another length
        self._receiver, self._tracks, self._last_ns = receiver, tracks, None
        if len(state["last"]) and state["profile"] == self._settings.profile:
            self._last_ns, self._week_known = int(state["last"][0]), bool(state["last"][1])

    def _step_s(self, epoch: Epoch) -> float:
        last_ns, self._last_ns = self._last_ns, epoch.time_ns
        both_dated, self._week_known = self._week_known and epoch.week_known, epoch.week_known
        if last_ns is None:
            return _RESTART_S
        step_ns = epoch.time_ns - last_ns if both_dated else (epoch.time_ns - last_ns) % WEEK_NS
        return step_ns / NS if step_ns > 0 else _RESTART_S

    def _resize(self, count: int) -> None:
        tracks, used = _blank_tracks(min(count, MAX_TRACKS) + 1), int(self._receiver["used"][0])
        tracks.view(np.uint8)[: used * TRACK.itemsize] = self._tracks[:used].view(np.uint8)
        self._tracks = tracks
