"""Real recordings as the referee reads them, so that no check leans on the product's own codec."""

import importlib
import sys
from functools import cache, lru_cache

from phasemend import Station
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.rtcm.messages import parse
from tests.shared import data, shared

NETR9, POLARX5 = "scored/netr9-msm4.rtcm3", "scored/polarx5-msm7.rtcm3"
POSITIONS = {1005, 1006}
SATURDAY_S = 6 * 86_400  # where in the week the referee's clock starts, for the recordings used here
EPHEMERIDES = {1019, 1020, 1041, 1042, 1044, 1045, 1046}


@cache
def referee(module):
    folder = str(shared("referee"))
    sys.path.insert(0, folder)
    try:
        return importlib.import_module(module)
    finally:
        sys.path.remove(folder)


@lru_cache(maxsize=8)
def tables(raw):
    return referee("recording").Recording(raw)


@cache
def stream(name, bands=None):
    """The recording, or with `bands` only that many bands per satellite and one signal in each."""
    raw = data(name).read_bytes()
    return referee("trials").thin(tables(raw), bands) if bands else raw


@lru_cache(maxsize=4)
def frames(raw):
    """(message number, frame) of every good frame."""
    found = [raw[start:end] for start, end in referee("recording").find_frames(raw)]
    return [(frame[3] << 4 | frame[4] >> 4, frame) for frame in found]


def ephemerides(*streams):
    """Per satellite, the records in these streams."""
    found = {}
    for raw in streams:
        distinct = dict.fromkeys(frame for number, frame in frames(raw) if number in EPHEMERIDES)
        for orbit in filter(None, map(parse, distinct)):
            found.setdefault(SATELLITE_NAMES[orbit.record["satellite"]], []).append(orbit.record)
    return found


def position_m(name):
    return next(parse(frame) for number, frame in frames(stream(name)) if number in POSITIONS).position_m


class _NoOrbits(Ephemerides):
    """Takes only the GLONASS channel from an ephemeris, since MSM4 has no other source of it."""

    def add(self, record):
        super().add(record)
        self.table["present"] = False


def epochs(raw, orbits=True):
    station = Station(ephemerides=None if orbits else _NoOrbits())
    return [*station.feed(raw), *station.finish()]


@lru_cache(maxsize=16)
def clean(raw, orbits=True):
    """The cleaned stream. Without `orbits` the ephemerides are withheld, so no range is modelled."""
    return b"".join(epoch.rtcm for epoch in epochs(raw, orbits))


@lru_cache(maxsize=8)
def reading(source, raw):
    """What a user sees in `raw`, laid out like the tables of `source` and measured against its phases."""
    return referee("trials").Reading(source, tables(raw), source.phase)


def disturb(raw, scenario, bands=1, seed=1):
    """The referee's trial of that name, on satellites with at least that many bands."""
    return referee("trials").disturb(tables(raw), scenario, bands, seed)


def verdicts(raw, trial):
    """The referee's counts for a trial made from `raw`, in a scenario that leaves the clock alone."""
    source = tables(raw)
    given, got, undisturbed = (reading(source, s) for s in (trial.stream, clean(trial.stream), clean(raw)))
    return referee("trials").judge(trial, given, got, undisturbed)
