"""RTKLIB's kinematic solution of the NetR9 against the PolaRx5, from raw and from cleaned streams."""

import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from pyrtcm import crc2bytes

from tests.shared import tool
from tests.validation import real

# What the user's receiver works with: RTKLIB's system mask and its number of frequencies.
USERS = {"GPS L1": (1, 1), "GPS L1+L2": (1, 2), "GPS, Galileo, BeiDou, two bands": (41, 2)}
TROUBLES = {"none": (), "blackouts": ("blackout",), "blackouts and slips": ("paper", "blackout")}
FIXED = 1
_KINEMATIC, _STATIC = 2, 3
_WEEK_MS = 604_800_000
_WRONG_FIX_M = 0.1
_OPTIONS = """
pos1-elmask=15
pos1-ionoopt=off
pos1-tropopt=saas
pos2-armode=continuous
pos2-arthres=3
pos2-aroutcnt=30
out-solformat=xyz
out-timeform=tow
"""


@dataclass
class Solution:
    time_s: np.ndarray
    """Of every epoch at which both receivers observed."""
    fixed: np.ndarray
    error_m: np.ndarray
    """In three dimensions, against the static solution of the undisturbed pair; NaN if there is none."""

    @property
    def fix_rate(self):
        return np.mean(self.fixed & (self.error_m < _WRONG_FIX_M))

    @property
    def wrong_fixes(self):
        return int(np.sum(self.fixed & (self.error_m >= _WRONG_FIX_M)))

    @property
    def rms_m(self):
        return np.sqrt(np.nanmean(self.error_m**2))

    @property
    def refix_s(self):
        """After each blackout, the wait for a right fix; without one, until the next blackout."""
        good = self.fixed & (self.error_m < _WRONG_FIX_M)
        spans = np.split(np.arange(len(good)), np.flatnonzero(np.diff(self.time_s) > 5) + 1)[1:]
        return np.array([np.argmax(good[span]) if good[span].any() else len(span) for span in spans])


@cache
def disturbed(scenarios, bands=None, seed=1):
    """The NetR9 with the faults of these scenarios of the referee, and theirs as (epoch, satellite)."""
    raw, faults = real.stream(real.NETR9, bands), {}
    for scenario in scenarios:
        trial = real.disturb(raw, scenario, 1, seed)
        names = [signal.satellite for signal in real.tables(raw).signals]
        raw, faults[scenario] = trial.stream, [(row, names[columns[0]]) for row, columns in trial.faults]
    return raw, faults


def _readable(number, frame):
    """The PolaRx5 lets its BeiDou time go below zero as the week turns, which derails convbin."""
    tag = int.from_bytes(frame[6:10], "big")
    if number // 10 != 112 or tag >> 2 < _WEEK_MS:
        return frame
    body = frame[:6] + (tag + (_WEEK_MS - 2**30 << 2)).to_bytes(4, "big") + frame[10:-3]
    return body + crc2bytes(body)


@cache
def _rinex(raw):
    with TemporaryDirectory() as folder:
        Path(folder, "in.rtcm3").write_bytes(b"".join(_readable(*item) for item in real.frames(raw)))
        command = [tool("convbin"), "-r", "rtcm3", "-tr", "2018/07/14", "23:50:00", "-v", "3.04", "in.rtcm3"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return Path(folder, "in.obs").read_bytes(), Path(folder, "in.nav").read_bytes()


def rnx2rtkp(files, base_m, systems, frequencies, mode=_KINEMATIC):
    """Rows of week, time of week, x, y, z and RTKLIB's quality. The rover's file comes first."""
    with TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        Path(folder, "conf").write_text(f"{_OPTIONS}pos1-navsys={systems}\n")
        options = "-k", "conf", "-p", mode, "-f", frequencies, "-r", *base_m
        command = [tool("rnx2rtkp"), *map(str, options), *files]
        result = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return np.array([line.split()[:6] for line in result.stdout.splitlines() if line[0] != "%"], float)


@cache
def _positions(rover, base, systems, frequencies, mode):
    """Rows of seconds since the recordings' first midnight, x, y, z and RTKLIB's quality."""
    files = {"rover.obs": _rinex(rover)[0], "base.obs": _rinex(base)[0]}
    files |= {"a.nav": _rinex(real.stream(real.NETR9))[1], "b.nav": _rinex(real.stream(real.POLARX5))[1]}
    rows = rnx2rtkp(files, real.position_m(real.POLARX5), systems, frequencies, mode)
    rows[:, 1] += (rows[:, 0] - 2009) * 604_800 - real.SATURDAY_S
    return rows[:, 1:]


def solve(rover, user, base=None):
    undisturbed = real.stream(real.NETR9), real.stream(real.POLARX5)
    static = _positions(*undisturbed, 1, 2, _STATIC)
    truth_m = static[static[:, 4] == FIXED][-1, 1:4]
    rows = _positions(rover, base or undisturbed[1], *USERS[user], _KINEMATIC)
    time_s = np.intersect1d(real.tables(rover).time_ms, real.tables(undisturbed[1]).time_ms) / 1000
    rows = rows[np.isin(rows[:, 0], time_s)]
    fixed, error_m = np.zeros(len(time_s), bool), np.full(len(time_s), np.nan)
    at = np.searchsorted(time_s, rows[:, 0])
    fixed[at], error_m[at] = rows[:, 4] == FIXED, np.linalg.norm(rows[:, 1:4] - truth_m, axis=1)
    return Solution(time_s - time_s[0], fixed, error_m)
