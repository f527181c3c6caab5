"""Known motion, written into the real static recordings along their lines of sight."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from phasemend import Motion
from phasemend.gnss.orbits import age_s, max_age_s
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.gnss.time import NS, WEEK_S
from phasemend.lab.simulator.sky import look
from phasemend.rtcm.messages import parse
from tests.validation import real

RECORDINGS = (real.POLARX5, real.NETR9)
SCENARIOS = ("paper", "mimic", "announced")
PERIODS_S = np.array([7.0, 11.0, 17.0])  # east, north and up
_OFFSET = np.array([0.6, -0.4, 0.2])  # what an episode leaves, as a share of its amplitude
_EPISODE_S, _REPEAT_S, _FIRST_S = 60, 180, 150


def endless(time_s):
    """East, north and up in metres, each with an amplitude of one."""
    return np.sin(2 * np.pi * time_s[:, None] / PERIODS_S)


@dataclass(frozen=True)
class Episodes:
    """A sway that swells, dies down and leaves an offset, again and again."""

    amplitude_m: float

    def starts_s(self, time_s):
        return np.arange(_FIRST_S, time_s[-1] - 1.5 * _EPISODE_S, _REPEAT_S)

    def __call__(self, time_s):
        gone = ((time_s[:, None] - self.starts_s(time_s)) / _EPISODE_S).clip(0, 1)
        swell, offset = np.sin(np.pi * gone).sum(axis=1), (np.sin(np.pi / 2 * gone) ** 2).sum(axis=1)
        return self.amplitude_m * (swell[:, None] * endless(time_s) + offset[:, None] * _OFFSET)


def _elapsed_s(source):
    return (source.time_ms - source.time_ms[0]) / 1000


@cache
def _sights(name):
    """Per satellite, its unit vector in east, north and up at each epoch."""
    time_s = real.SATURDAY_S + real.tables(real.stream(name)).time_ms / 1000
    known = real.ephemerides(*map(real.stream, RECORDINGS))
    records = np.array([min(own, key=lambda r: abs(age_s(r, time_s.mean()))) for own in known.values()])
    _, elevation, azimuth, _ = look(records, time_s, real.position_m(name))
    level = np.cos(elevation)
    vectors = np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], axis=-1)
    return dict(zip(known, vectors.swapaxes(0, 1), strict=True))


def _directions(name, source):
    """Epoch x signal x axis. NaN where neither recording has the satellite's orbit."""
    unknown = np.full((len(source.time_ms), 3), np.nan)
    return np.stack([_sights(name).get(signal.satellite, unknown) for signal in source.signals], axis=1)


@cache
def swayed(name, bands=None, path=endless):
    """The stream of an antenna on that path."""
    source = real.tables(real.stream(name, bands))
    nearer_m = np.einsum("tsx,tx->ts", _directions(name, source), path(_elapsed_s(source)))
    return source.encode(source.code - nearer_m, source.phase - nearer_m, source.lock_ms)


def _orbit_known(raw):
    """Per satellite, the epochs for which the stream had already brought a valid, healthy ephemeris."""
    source, now_ms = real.tables(raw), 0
    known = defaultdict(lambda: np.zeros(len(source.time_ms), bool))
    for (start, _), (number, frame) in zip(source.frames, real.frames(raw), strict=True):
        now_ms = source.frame_time.get(start, now_ms)
        if number in real.EPHEMERIDES and (record := parse(frame).record)["healthy"]:
            ages_s = age_s(record, real.SATURDAY_S + source.time_ms[0] / 1000) + _elapsed_s(source)
            valid = np.abs(ages_s) < max_age_s(record["satellite"])
            known[SATELLITE_NAMES[record["satellite"]]] |= valid & (source.time_ms > now_ms)
    return known


def score(name, bands, scenarios=SCENARIOS):
    """The referee's counts for the endless sway: of all faults, and of those with an orbit."""
    raw = swayed(name, bands)
    source, known = real.tables(raw), _orbit_known(raw)
    given, got = real.reading(source, raw), real.reading(source, real.clean(raw))
    every, with_orbit = real.referee("trials").alarms(source, given, got), Counter()
    for scenario in scenarios:
        trial = real.disturb(raw, scenario, bands or 2)
        faults = [(row, own) for row, own in trial.faults if known[source.signals[own[0]].satellite][row]]
        every.update(real.verdicts(raw, trial))
        with_orbit.update(real.verdicts(raw, replace(trial, faults=faults)))
    del with_orbit["stray"]  # which would count the faults left out
    return every, with_orbit


def survival_m(name, bands):
    """The largest error of the path that is fitted to the output, after slips were injected and mended.

    The fit takes the changes of all unbroken phases, less those of the recording at rest.
    """
    path = Episodes(1.0)
    raw = swayed(name, bands, path)
    source = real.tables(raw)
    moved = real.reading(source, real.clean(real.disturb(raw, "announced").stream))
    still = real.reading(source, real.clean(real.stream(name, bands)))
    directions, path_m = _directions(name, source), path(_elapsed_s(source))
    changes_m = np.diff(still.phase - moved.phase, axis=0)
    changes_m[(still.restart | moved.restart)[1:]] = np.nan
    fitted_m = np.zeros_like(path_m)
    for row, change_m in enumerate(changes_m):
        used = np.isfinite(change_m)
        nearer_m = directions[row, used] @ fitted_m[row] + change_m[used]
        fitted_m[row + 1] = np.linalg.lstsq(directions[row + 1, used], nearer_m)[0]
    return np.linalg.norm(fitted_m - path_m, axis=1).max()


@dataclass
class Announcements:
    episodes: int
    events: int
    """Each episode should bring two."""
    start_delays_s: list
    stop_delays_s: list
    errors_m: list
    """Of the displacement in each `stopped` event that closes an episode: east, north and up."""


def announcements(name, bands, amplitude_m):
    """The `Motion` events for episodes of sway, with silent slips going on."""
    path = Episodes(amplitude_m)
    raw = swayed(name, bands, path)
    source = real.tables(raw)
    first_s, starts_s = real.SATURDAY_S + source.time_ms[0] / 1000, path.starts_s(_elapsed_s(source))
    epochs = real.epochs(real.disturb(raw, "paper").stream)
    events = [
        ((event.time_ns / NS - first_s) % WEEK_S, event)
        for epoch in epochs
        for event in epoch.events
        if isinstance(event, Motion)
    ]
    found = Announcements(len(starts_s), len(events), [], [], [])
    for start_s in starts_s:
        own = [(at_s - start_s, event) for at_s, event in events if 0 <= at_s - start_s < _REPEAT_S]
        if [event.state for _, event in own] == ["started", "stopped"]:
            (started_s, _), (stopped_s, last) = own
            found.start_delays_s.append(started_s)
            found.stop_delays_s.append(stopped_s - _EPISODE_S)
            found.errors_m.append((last.east_m, last.north_m, last.up_m) - amplitude_m * _OFFSET)
    return found
