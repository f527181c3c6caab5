"""A geodetic receiver on a car, judged with its base 5 km away."""

from functools import cache

import numpy as np

from phasemend import Settings
from phasemend.gnss.signals import SATELLITE_NAMES, C
from phasemend.gnss.time import WEEK_S
from phasemend.lab.evaluation.design import Configuration, Design
from phasemend.lab.evaluation.experiment import evaluate
from phasemend.recording import open_recording
from phasemend.rinex.navigation import read_navigation
from tests.scorers import clean
from tests.shared import data
from tests.validation import real, rtk
from tests.validation.displacement import Repairs, nearest, ranges_m, step_left

ROVER, BASE, NAV = (
    f"rinex/static-and-moving-1s/{name}" for name in ("SEPT265G.21O", "3034265G.21O", "SEPT2650.21P")
)
USERS = {"GPS L1+L2": (1, 2), "GPS, Galileo, QZSS, two bands": (25, 2)}
_MHZ = {"1": 1575.42, "2": 1227.6, "5": 1176.45, "7": 1207.14, "8": 1191.795}


@cache
def _raw(name):
    return real.referee("rinex").Observations(data(name).read_bytes())


@cache
def _cleaned(name):
    output, _ = clean(data(name).read_bytes(), [], [data(NAV).read_bytes()])
    return real.referee("rinex").Observations(output)


def _wavelengths_m(observations):
    return np.array([C / 1e6 / _MHZ[signal[0]] for _, signal in observations.keys])


def _base_errors_m(ephemerides, rows):
    """Per satellite, what the base's first band changed by beyond its range: clocks, orbit and atmosphere."""
    base = _raw(BASE)
    assert np.array_equal(base.time, _raw(ROVER).time)
    change_m = np.diff(base.phase[rows], axis=0)[0] * _wavelengths_m(base)
    held = np.isfinite(change_m) & ~base.lost[rows[0] + 1 : rows[1] + 1].any(axis=0)
    held &= [signal[0] == "1" and name in ephemerides for name, signal in base.keys]
    names, times_s = np.array([name for name, _ in base.keys])[held], base.time[rows] % WEEK_S
    then_m, now_m = (ranges_m(nearest(ephemerides, names, times_s[1]), t, base.position) for t in times_s)
    return dict(zip(names, change_m[held] - (now_m - then_m), strict=True))


def repairs(planted_cycles=0):
    """`planted_cycles` are added at each repair, to show that the check can fail."""
    raw, ephemerides = _raw(ROVER), {}
    for record in read_navigation(iter([data(NAV).read_bytes()]), print):
        ephemerides.setdefault(SATELLITE_NAMES[record["satellite"]], []).append(record)
    phase, lost = real.referee("rinex").on_grid(_cleaned(ROVER), raw)
    names, wavelengths_m = np.array([name for name, _ in raw.keys]), _wavelengths_m(raw)
    restarts, checks, columns = 0, [], []
    for column in range(len(names)):
        seen = np.flatnonzero(np.isfinite(phase[:, column]))
        mended = np.abs(np.diff((phase - raw.phase)[seen, column])) > 0.2
        broken = raw.lost[seen[1:], column] | (np.diff(seen) > 1)
        restarts += broken.sum()
        for at in np.flatnonzero((mended | broken) & ~lost[seen[1:], column]):
            before, row = rows = seen[at : at + 2]
            errors_m = _base_errors_m(ephemerides, rows)
            cycles = raw.phase[row] - raw.phase[before]
            cycles[column] = phase[row, column] - phase[before, column] + planted_cycles
            change_m = cycles * wavelengths_m - [errors_m.get(name, np.nan) for name in names]
            held = np.isfinite((raw.phase + raw.code)[before : row + 1] + change_m).all(axis=0)
            held &= ~raw.lost[before + 1 : row + 1].any(axis=0) & (np.arange(len(names)) != column)
            used = [*np.flatnonzero(held), column]
            found = names[used], raw.time[rows] % WEEK_S, raw.code[before, used], change_m[used]
            checks.append(step_left(ephemerides, *found) if names[column] in errors_m else None)
            columns.append(column)
    return Repairs.of(restarts, checks, wavelengths_m[columns])


def injected():
    """The counts of `phasemend evaluate --only default/all --period 60`."""
    recording = open_recording([data(ROVER)], nav=[data(NAV)])
    result = evaluate(recording, [Configuration.parse("default/all", Settings())], Design(period_s=60))
    return result["configurations"][0]["total"] | {"stray": result["configurations"][0]["stray"]}


def fixes(user, cleaned):
    """RTKLIB's fixed positions, by time."""
    rover, base = ("\n".join([*(_cleaned if cleaned else _raw)(n).lines, ""]).encode() for n in (ROVER, BASE))
    files = {"rover.obs": rover, "base.obs": base, "a.nav": data(NAV).read_bytes()}
    rows = rtk.rnx2rtkp(files, _raw(BASE).position, *USERS[user])
    return {row[1]: row[2:5] for row in rows if row[5] == rtk.FIXED}
