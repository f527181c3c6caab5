"""RTKLIB's kinematic positions from raw and from cleaned files, for docs/results.md."""

import re
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from phasemend.reports.table import Table, number
from tests.benchmarks.documents import publish
from tests.scorers import Run
from tests.shared import tool

FOLDER = TemporaryDirectory()
COMMON = "pos1-frequency=l1+l2 out-solformat=xyz out-timeform=tow"
RTK = (
    "pos1-elmask=15 pos1-tropopt=saas pos2-armode=continuous pos2-aroutcnt=30 ant2-postype=rinexhead"
    " pos1-posopt5=on stats-eratio1=300 stats-eratio2=300"  # codes under trees are off by tens of metres
)
PPP = "pos1-elmask=10 pos1-ionoopt=dual-freq pos1-tropopt=est-ztd pos2-armode=off"
# Station: its base, the options, and RTKLIB's kinematic and static modes.
METHODS = {"canopy": ("open", RTK, "2", "3"), "ESBC": (None, PPP, "6", "7")}
GPS, GLONASS, GALILEO = 1, 4, 8  # for `pos1-navsys`; RTKLIB 2.4.3 does not keep to its `-sys` flag
USERS = (
    ("forest RTK, GPS, Galileo", "canopy", GPS | GALILEO),
    ("ESBC PPP, GPS", "ESBC", GPS),
    ("ESBC PPP, GPS, GLONASS, Galileo", "ESBC", GPS | GLONASS | GALILEO),
)
INPUTS = {"raw": None, "cleaned": "", "with GPS orbits alone": "G"}
FIXED, RIGHT_FIX_M = 1, 0.1


def saved(name, content):
    path = Path(FOLDER.name, name)
    path.write_bytes(content)
    return path


@cache
def observations(station, orbits):
    """Raw if `orbits` is None."""
    content = Run(station).observations()
    if orbits is not None:
        content = Run(station, orbits=orbits).clean(content)[0]
    header, end, body = content.partition(b"END OF HEADER")
    if b" X1 " in header:  # RTKLIB takes this first column, a channel number, for a code that is missing
        body = re.sub(rb"(?m)^([A-Z]\d\d).{16}", rb"\1" + b" " * 16, body)
    return saved(f"{station}-{orbits}.obs", header + end + body)


@cache
def solve(station, systems, orbits=None, static=False):
    """Rows of x, y, z and RTKLIB's quality. A base is cleaned as its rover is."""
    base, options, *modes = METHODS[station]
    files = [observations(name, orbits) for name in (station, base) if name]
    files.append(saved("orbits.nav", *Run(station).navigation()))
    configuration = saved("conf", f"{COMMON} {options} pos1-navsys={systems} ".replace(" ", "\n").encode())
    words = [tool("rnx2rtkp"), "-k", configuration, "-p", modes[static], *files]
    lines = subprocess.run(words, check=True, capture_output=True, text=True).stdout.splitlines()
    return np.array([line.split()[2:6] for line in lines if line[0] != "%"], float)


def positions():
    rows = []
    for label, station, systems in USERS:
        static = solve(station, GPS | GALILEO, static=True)
        fixes = static[static[:, 3] == FIXED]
        truth_m = np.median(fixes[:, :3], axis=0) if len(fixes) else static[-1, :3]
        rows.append([label])
        for orbits in INPUTS.values():
            found = solve(station, systems, orbits)
            error_m = np.linalg.norm(found[:, :3] - truth_m, axis=1)
            cell = f"{np.sqrt(np.mean(error_m**2)):.2f} m"
            if len(fixes):
                right = error_m[found[:, 3] == FIXED] < RIGHT_FIX_M
                cell += f"; {number(right.sum())} / {number((~right).sum())}"
            rows[-1].append(cell)
    return Table("", ("RMS error; right / wrong fixes", *INPUTS), rows)


if __name__ == "__main__":
    publish(__doc__, {("results.md", "positions"): positions})
