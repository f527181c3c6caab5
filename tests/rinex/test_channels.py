import random

import hatanaka
import numpy as np
import pytest

from phasemend.gnss.signals import GLONASS, METRES_PER_MS, SATELLITE_INDEX, C, carrier_hz
from phasemend.recording import open_recording
from tests.rinex.samples import epoch3, header, line, navigation_beside, read, read_all
from tests.shared import data, shared


def one_pass(channel, stated=None, *, offset_m=5e6, drift_m=0.0, trouble=0.0):
    """GPS and R07 at 10 s. The phases start `offset_m` from the codes, and drift by `drift_m` an epoch."""
    chance, slips, jumps = random.Random(channel), 0, 0
    slot = "" if stated is None else line(f"  1 R07 {stated:2}", "GLONASS SLOT / FRQ #")
    text = header({"G": "C1C L1C", "R": "C1C L1C"}, slot)
    for t in range(200):
        slips += chance.randint(-200, 200) * (chance.random() < trouble)
        jumps += chance.random() < trouble / 3
        range_m = 2e7 + 6000 * t
        code_m, phase_m = range_m + jumps * METRES_PER_MS, range_m + offset_m + drift_m * t
        own = [code_m + chance.gauss(0, 1), phase_m * carrier_hz(GLONASS, 1, channel) / C + slips]
        text += epoch3(10 * t, {"G01": [code_m, phase_m * 1575.42e6 / C], "R07": own})
    return text


def channels_of(epochs):
    return [(epoch.observations["frequency_hz"][1] - 1602e6) / 562_500 for epoch in epochs]


@pytest.mark.parametrize("channel", range(-7, 7))
def test_noise_slips_and_clock_jumps_never_give_a_wrong_channel(channel):
    found = channels_of(read(one_pass(channel, trouble=0.05)))
    assert found[-1] == channel
    assert {k for k in found if not np.isnan(k)} == {channel}


@pytest.mark.parametrize("stated", [None, 3])
def test_phases_that_start_at_their_codes_tell_the_channel_at_once(stated):
    assert set(channels_of(read(one_pass(5, stated, offset_m=40)))) == {5}


@pytest.mark.parametrize("options", [{"drift_m": 7.0}, {"offset_m": 7020.0}], ids=["drift", "one step off"])
def test_a_receiver_with_two_clocks_does_not_overrule_a_right_header(options):
    assert set(channels_of(read(one_pass(5, 5, **options)))) == {5}


@pytest.mark.parametrize("stated", [None, 3, 5])
def test_a_file_is_read_ahead_for_a_channel_that_shows_late(tmp_path, stated):
    (tmp_path / "in").write_text(one_pass(5, stated))
    recording = open_recording([tmp_path / "in"])
    assert set(channels_of(recording.raw())) == {5}
    assert ["channel 3; its data fit 5" in warning for warning in recording.warnings] == [True] * (
        stated == 3
    )


@pytest.mark.parametrize("with_nav", [False, True])
def test_a_wrong_channel_in_a_real_header(with_nav):
    nav = navigation_beside("rinex/esbc-30s/cnes-gps-wide-lane.csv") * with_nav
    recording = open_recording([shared("cases/wrong-glonass-channel.rnx.gz")], nav=nav)
    rows = np.concatenate([epoch.observations for epoch in recording.raw()])
    assert rows["frequency_hz"][rows["satellite"] == SATELLITE_INDEX["R03"]].max() == carrier_hz(
        GLONASS, 1, 5
    )
    assert carrier_hz(GLONASS, 1, 3) not in rows["frequency_hz"][rows["satellite"] == SATELLITE_INDEX["R03"]]
    assert ["R03" in warning for warning in recording.warnings] == [True]


def test_channels_found_in_a_real_file_are_those_of_its_header():
    text = hatanaka.decompress(data("rinex/tlse-1s/TLSE00FRA_R_20240011200_15M_01S_MO.crx.gz").read_bytes())
    listed, found = (
        np.concatenate([epoch.observations["frequency_hz"] for epoch in read(version)])
        for version in (text, text.replace(b"GLONASS SLOT / FRQ #", b"COMMENT"))
    )
    assert np.array_equal(found, listed)


@pytest.mark.parametrize(("name", "satellite", "channel"), [("shifted", "R21", 4), ("packed", "R19", 3)])
def test_slot_lines_out_of_their_columns(name, satellite, channel):
    text = shared(f"cases/slot-line-{name}.rnx").read_bytes()
    assert read_all(text)[1].header.channels[SATELLITE_INDEX[satellite]] == channel
