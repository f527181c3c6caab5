"""ROTI from a raw RINEX file by the referee's reader and orbits, with no code of the product."""

import runpy
import sys
from unittest.mock import patch

import numpy as np

from tests.shared import shared

BANDS = {"G": (("1C",), ("2W",), 1227.6e6), "E": (("1C", "1X"), ("5Q", "5X"), 1176.45e6)}
L1_HZ, C = 1575.42e6, 299_792_458.0


def plain_roti(observations, nav, fewest=5):
    """By window start in GPS seconds and satellite, above 10°, less the receiver's flags and the steps."""
    with patch.object(sys, "path", [str(shared("referee")), *sys.path]):
        referee = runpy.run_path(str(shared("referee/steps")))
    source, records = referee["Observations"](observations.read_bytes()), referee["broadcast"].read(nav)
    steps = referee["unflagged"](source, source.phase, source.lost, records)[1]
    origin = np.datetime64("1980-01-06")
    found = {}
    for name in records:
        *bands, hz = BANDS[name[0]]
        a, b = (
            next((source.keys.index((name, s)) for s in band if (name, s) in source.keys), None)
            for band in bands
        )
        if a is None or b is None:
            continue
        tec = C * (source.phase[:, a] / L1_HZ - source.phase[:, b] / hz) / (40.308e16 * (hz**-2 - L1_HZ**-2))
        rate = 2 * np.diff(tec, prepend=np.nan)
        elevation = referee["broadcast"].changes(
            name[0], records[name], source.position, source.tag, source.code[:, a]
        )[1]
        slipped = [
            (np.datetime64(s["time"]) - origin) / np.timedelta64(1, "s")
            for s in steps
            if s["satellite"] == name
        ]
        usable = (elevation > 10) & (np.diff(source.time, prepend=0) == 30) & np.isfinite(rate)
        usable &= ~(source.lost[:, a] | source.lost[:, b] | np.isin(source.time, slipped))
        starts, rate = source.time[usable] // 300 * 300, rate[usable]
        for start in np.unique(starts):
            if (starts == start).sum() >= fewest:
                found[int(start), name] = rate[starts == start].std()
    return found


def compared(ours, plain):
    """The RMS difference over the windows that both have, and the share of those over 1 that are ours too."""
    differences = [ours[key] - value for key, value in plain.items() if key in ours]
    disturbed = [key in ours for key, value in plain.items() if value > 1]
    return (
        np.sqrt(np.mean(np.square(differences))),
        np.mean(disturbed or [1]),
        len(differences),
        len(disturbed),
    )
