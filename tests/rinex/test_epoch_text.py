"""Compact RINEX that is written from the numbers, against Hatanaka's own programs."""

import math

import hatanaka
import numpy as np
import pytest

from phasemend import Station
from phasemend.gnss.signals import SATELLITE_INDEX, SIGNAL_INDEX, C
from phasemend.gnss.time import NS
from phasemend.rinex.new_file import NewFile, NotedEpoch
from phasemend.rinex.rows import NO_PHASE, ROW, RowEncoder, arc_table
from phasemend.rinex.site import Heading, Site
from tests.shared import data


def bodies(epochs):
    """Ours in compact form, rnx2crx's of our plain form, crx2rnx's of our compact form, and the plain."""
    file, noted = NewFile(), []
    for t, rows in enumerate(epochs):
        file.describe(Site(antenna=f"ANTENNA {t // 70}"))
        noted.append(NotedEpoch((10**9 + t) * NS, file.note(rows), rows))
    given = {"span_ns": (noted[0].time_ns, noted[-1].time_ns), "interval_s": 1, "channels": {}}
    plain, compact = (
        b"".join(file.text(noted, Heading("TEST"), arc_table(NO_PHASE), compact=compact, **given))
        for compact in (False, True)
    )
    texts = (compact, hatanaka.rnx2crx(plain), hatanaka.crx2rnx(compact), plain)
    return [text.partition(b"END OF HEADER")[2].splitlines() for text in texts]


@pytest.mark.parametrize("name", ["scored/polarx5-msm7.rtcm3", "odd/moving-cold-start.rtcm3"])
def test_real_epochs_come_out_as_from_rnx2crx(name):
    encode = RowEncoder()
    epochs = [encode(epoch.observations) for epoch in Station().feed(data(name).read_bytes()[:250_000])]
    ours, theirs, _, plain = bodies([rows for rows in epochs if rows])
    assert (ours, len(plain) > 2000) == (theirs, True)


@pytest.mark.parametrize("seed", range(3))
def test_any_values_and_any_comings_and_goings_are_read_back(seed):
    random = np.random.default_rng(seed)
    cells = [(s, k) for s in ("G01", "G32", "E05", "C63", "S20") for k in ("1C", "5Q", "5X")]
    epochs = []
    for _ in range(150):
        rows = np.zeros(len(cells), ROW)
        rows["satellite"] = [SATELLITE_INDEX[satellite] for satellite, _ in cells]
        rows["signal"], rows["frequency_hz"] = [SIGNAL_INDEX[signal] for _, signal in cells], C
        for name in ("code_m", "phase_m", "rate_m_s", "cn0_dbhz"):
            rows[name] = random.normal(size=len(rows)) * 10.0 ** random.integers(-4, 11, len(rows))
            rows[name][random.random(len(rows)) < 0.1] = math.nan
        rows["lost_lock"], rows["half_cycle"] = random.random((2, len(rows))) < 0.2
        epochs.append(rows[random.random(len(rows)) < random.choice([0.3, 1])].tobytes())
    _, _, expanded, plain = bodies(epochs)
    assert [line.replace(b" .", b"0.").replace(b" -.", b"-0.") for line in expanded] == plain
