"""The engine's records as they start, and as they come back from a saved state."""

import math
import mmap
from collections.abc import Mapping

import numpy as np

from phasemend.engine.forecast.constants import SHORT_MEMORY
from phasemend.engine.state import (
    GAPS_S,
    LAGS_S,
    MAX_SIGNALS,
    MAX_TRACKS,
    RANGE_STATES,
    RATE,
    RECEIVER,
    TRACK,
)
from phasemend.gnss.signals import SATELLITES, SIGNALS
from phasemend.jit import Array

_MULTIPATH_TIME_S = 10.0  # in which version 1 let a phase's bias walk as far as its white noise

# The names that fields had in versions 1 and 2.
_FORMER_NAMES = {
    "diverging": "adrift",
    "single_band_mu": "lone_mu",
    "line_of_sight": "bearing",
    "orbitless_weight": "free_say",
    "variance_factor": "caution",
    "notices": "troubles",
    "clock_groups": "company",
}


def blank_receiver() -> Array:
    """One record, for a station of which nothing is known."""
    receiver = np.zeros(1, RECEIVER)
    receiver["position_m"], receiver["fitted_s"] = math.nan, -math.inf
    receiver["common_errors"] = (1.0, SHORT_MEMORY, 1.0)
    return receiver


def blank_tracks(count: int) -> Array:
    """Tracks that hold no satellite.

    They have pages of their own. A network's stations all outgrow their tracks as the same satellites
    rise, and on the heap each would leave a hole that is too small for the next.
    """
    tracks = np.frombuffer(mmap.mmap(-1, count * TRACK.itemsize, access=mmap.ACCESS_COPY), TRACK)
    tracks["orbit"]["elevation_deg"] = tracks["orbit"]["azimuth_deg"] = math.nan
    tracks["combinations"]["chosen"] = -1
    return tracks


def restored(state: Mapping[str, Array]) -> tuple[Array, Array]:
    """The receiver and the tracks, with a blank at their end. Fields go by name; a missing one is blank."""
    receiver, tracks = blank_receiver(), blank_tracks(len(state["tracks"]) + 1)
    _assign(receiver, state["receiver"])
    _assign(tracks[:-1], state["tracks"])
    if "covariance" in (state["tracks"].dtype.names or ()):
        _from_version_1(state["tracks"], str(state["profile"]), receiver, tracks[:-1])
    if "past_rate_m_s" not in (state["tracks"].dtype.names or ()):  # before version 3
        tracks["past_rate_m_s"] = tracks["ionosphere"][:, RATE]
    satellites, chosen = tracks["satellite"][:-1], tracks["combinations"]["chosen"]
    if (
        len(satellites) > MAX_TRACKS
        or len(set(satellites.tolist()) & set(range(SATELLITES))) != len(satellites)
        or not np.all((tracks["count"] >= 0) & (tracks["count"] <= MAX_SIGNALS))
        or not np.all((chosen >= -1) & (chosen < MAX_SIGNALS))
    ):
        raise ValueError("its satellites are damaged")
    if not _is_sound(receiver[0], tracks):
        raise ValueError("its numbers are damaged")
    receiver["used"], receiver["track_of"] = len(satellites), 0
    receiver["track_of"][0, satellites] = np.arange(len(satellites)) + 1
    return receiver, tracks


def _assign(target: Array, source: Array) -> None:
    """Copy the fields that both have, under their present or their former names."""
    if target.dtype.names is None:
        target[...] = source
    for name in target.dtype.names or ():
        for saved_name in {name, _FORMER_NAMES.get(name, name)} & set(source.dtype.names or ()):
            _assign(target[name], source[saved_name])


def _within(values: Array, limit: int) -> bool:
    return bool(np.all((values >= 0) & (values < limit)))


def _is_sound(receiver: np.void, tracks: Array) -> bool:
    """Whether every index is in range, and nothing is NaN that no restart would renew."""
    lasting = (
        "now_s",
        "interval_s",
        "clock_m",
        "clock_rate_m_s",
        "code_clock_m",
        "code_drift_m_s",
        "code_jumps_m",
    )
    notices = receiver["notices"]
    rates = (*receiver["slip_rates"], *receiver["probes_ended"], *receiver["probes_misfitting"])
    return (
        all(math.isfinite(receiver[name]) for name in lasting)
        and bool(np.isfinite([*rates, *receiver["motion"]["offset_m"]]).all())
        and bool((tracks["combinations"]["gf_count"] >= 0).all())
        and _within(tracks["signals"]["signal"], SIGNALS)
        and _within(notices["signal"], SIGNALS)
        and _within(notices["satellite"], SATELLITES)
        and _within(receiver["check"]["suspended"], len(GAPS_S) + 1)
    )


def _fill(table: Array, variances: Array) -> None:
    table["variance"], table["weight"], table["power"] = variances, 1.0, 1.0


def _from_version_1(old: Array, profile: str, receiver: Array, tracks: Array) -> None:
    """Version 1 kept one filter of seven states with a bias for each signal, and noise from single steps.

    Satellites that were in view carry on from its predictions. The others begin their trends again.
    """
    was, signals, x, now_s = old["signals"], tracks["signals"], old["x"], receiver["now_s"][0]
    receiver["signals_broken"], receiver["fitted_s"] = receiver["signals_seen"], -math.inf
    signals["phase_m"], signals["code_m"] = was["phase_bias_m"], was["code_bias_m"]
    tracks["ionosphere"][:, 1] = x[:, RANGE_STATES + 1]
    if profile == "paper":
        return
    orbits = tracks["orbit"]
    orbits["usable"] = orbits["subtracted"]
    powers = (now_s - orbits["fitted_s"])[:, None] ** np.arange(RANGE_STATES)
    tracks["origin_m"] = (orbits["range_m"] * powers).sum(axis=1) + receiver["clock_m"][0]
    range_m, delay_m = (tracks["origin_m"] + x[:, 0])[:, None], was["mu"] * x[:, RANGE_STATES, None]
    signals["phase_m"] += range_m - delay_m
    signals["code_m"] += range_m + delay_m
    signals["fade"], signals["carried_variance"] = 1.0, np.where(was["seen_s"] == now_s, 0.0, math.inf)

    tracks["age"] *= old["updated_s"] == now_s
    tracks["probes"]["started_s"] = now_s
    tracks["range"][:, 1:] = x[:, 1:RANGE_STATES]
    tracks["range_covariance"][:, 1:, 1:] = old["covariance"][:, 1:RANGE_STATES, 1:RANGE_STATES]
    tracks["ionosphere_covariance"][:, 1, 1] = old["covariance"][:, -1, -1]

    lags_s = np.maximum(LAGS_S, old["interval_s"][:, None])
    for name in ("range", "ionosphere"):
        noise = old[f"{name}_noise"][:, None]
        _fill(tracks[f"{name}_error"], noise["level"] * lags_s + noise["rate"] * lags_s**3 / 3)
    _fill(signals["multipath"], was["phase_variance"][..., None] * (2 + lags_s / _MULTIPATH_TIME_S)[:, None])
    _fill(signals["code_error"], was["code_variance"])
