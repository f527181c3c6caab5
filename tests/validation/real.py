"""Real recordings as the referee reads them, so that no check leans on the product's own codec."""

import importlib
import sys
from functools import cache, lru_cache

from phasemend import Station
from tests.shared import data, shared

NETR9, POLARX5 = "scored/netr9-msm4.rtcm3", "scored/polarx5-msm7.rtcm3"
POSITIONS = {1005, 1006}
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


def frames(raw):
    """(message number, frame) of every good frame."""
    found = [raw[start:end] for start, end in referee("recording").find_frames(raw)]
    return [(frame[3] << 4 | frame[4] >> 4, frame) for frame in found]


@cache
def clean(raw, orbits=True):
    """The cleaned stream. Without `orbits` the station's position is withheld, so no range is modelled."""
    if not orbits:
        raw = b"".join(frame for number, frame in frames(raw) if number not in POSITIONS)
    station = Station()
    return b"".join(epoch.rtcm for epoch in [*station.feed(raw), *station.finish()])


def reading(source, raw):
    """What a user sees in `raw`, laid out like the tables of `source` and measured against its phases."""
    return referee("trials").Reading(source, tables(raw), source.phase)
