"""The products' targets, on real recordings through the real engine."""

import numpy as np

from phasemend.products.delays import solve
from tests.products import archive


def test_in_the_storm_only_single_frequency_smoothing_diverges():
    single, free, combined = archive.smoothing_errors_m("AMC2").values()
    assert np.abs(single[1]).max() > 10
    for raw, smoothed in (free, combined):
        assert archive.rms(smoothed) < archive.rms(raw)
        assert np.abs(smoothed).max() < 2


def test_gps_delays_agree_with_cnes():
    solution = solve({"ESBC": archive.products("ESBC").sessions()})
    count, rms = archive.disagreement(archive.cycles(solution, "G"), archive.cnes_cycles())
    assert solution["systems"]["G"]["signals"] == {"ESBC": ["C1W", "C2W"]}
    assert count == 30
    assert rms < 0.04


def test_galileo_delays_of_two_half_days_agree():
    sessions = archive.products("ESBC").sessions()
    halves = [solve({"ESBC": half}) for half in (sessions[:6], sessions[6:])]
    count, rms = archive.disagreement(*(archive.cycles(half, "E") for half in halves))
    assert halves[0]["systems"]["E"]["signals"] == {"ESBC": ["C1C", "C5Q"]}
    assert count >= 18
    assert rms < 0.04 * np.sqrt(2)


def test_multipath_survives_a_jump_in_the_code_alone():
    quality = archive.products("UPC2").quality("UPC2")
    assert quality["clock_jumps"] == 1
    assert all(0.05 < value < 1 for value in quality["systems"]["G"]["multipath_rms_m"].values())
