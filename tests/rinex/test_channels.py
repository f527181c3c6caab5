import random

import hatanaka
import numpy as np
import pytest

from phasemend.gnss.signals import GLONASS, METRES_PER_MS, SIGNAL_INDEX, C, carrier_hz
from phasemend.rinex.channels import ChannelFinder
from tests.rinex.samples import read
from tests.shared import data


@pytest.mark.parametrize("channel", range(-7, 7))
def test_noise_slips_and_clock_jumps_never_give_a_wrong_channel(channel):
    chance, finder, found = random.Random(channel), ChannelFinder(), []
    slips = jumps = 0
    for t in range(3000):
        slips += chance.randint(-200, 200) * (chance.random() < 0.01)
        jumps += chance.random() < 0.003
        range_m = 2e7 + 600 * t
        code_m = range_m + chance.gauss(0, 1.5) + jumps * METRES_PER_MS
        found.append(
            finder.add(64, SIGNAL_INDEX["1C"], code_m, range_m * carrier_hz(GLONASS, 1, channel) / C + slips)
        )
    assert set(found) == {None, channel}


@pytest.mark.parametrize(
    "name",
    [
        "rinex/polar-30s/NYA100NOR_S_20241270000_01D_30S_MO.crx.gz",
        "rinex/tlse-1s/TLSE00FRA_R_20240011200_15M_01S_MO.crx.gz",
    ],
)
def test_channels_found_in_real_files_are_those_of_the_header(name):
    text = hatanaka.decompress(data(name).read_bytes())
    listed, found = (
        np.concatenate([epoch.observations["frequency_hz"] for epoch in read(version)])
        for version in (text, text.replace(b"GLONASS SLOT / FRQ #", b"COMMENT"))
    )
    known = ~np.isnan(found)
    assert np.array_equal(found[known], listed[known])
    assert 0.9 < known.mean() < 1
