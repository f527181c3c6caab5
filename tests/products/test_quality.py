import numpy as np
import pytest

from phasemend.gnss.combinations import divergence_free
from phasemend.gnss.epoch import FLAGGED, REPAIRED, UNCHECKED
from phasemend.gnss.events import ClockJump
from phasemend.gnss.signals import METRES_PER_MS
from phasemend.gnss.time import WEEK_NS
from phasemend.products.accumulator import Products
from tests.products.sky import Sky, without


def quality(epochs, **options):
    products = Products(**options)
    for epoch in epochs:
        products.add(epoch)
    return products.quality("TEST")


def pick(figures, *keys):
    return tuple(figures[key] for key in keys)


def test_multipath_is_the_rms_about_each_arcs_mean():
    sky = Sky(["G01"], ionosphere_m_s=0.01)
    epochs = [sky.at(t) for t in range(100)]
    epochs[60].observations["lost_lock"][1] = True
    for epoch in epochs[60:]:
        epoch.observations["phase_m"][1] += 50
    rows = np.array([epoch.observations for epoch in epochs])
    found = quality(epochs)["systems"]["G"]["multipath_rms_m"]
    for name, own, other in (("MP1", rows[:, 0], rows[:, 1]), ("MP2", rows[:, 1], rows[:, 0])):
        values = own["code_m"] - divergence_free(
            own["phase_m"], other["phase_m"], own["frequency_hz"], other["frequency_hz"]
        )
        squares = sum(((arc - arc.mean()) ** 2).sum() for arc in (values[:60], values[60:]))
        assert found[name] == pytest.approx(np.sqrt(squares / 98), abs=1e-4)


def test_a_clock_jump_in_the_code_is_counted_and_is_not_multipath():
    sky = Sky(["G01"])
    epochs = [sky.at(t) for t in range(100)]
    before = quality(epochs)
    epochs[50].events = (ClockJump(epochs[50].time_ns, True, 1, 0),)
    for epoch in epochs[50:]:
        epoch.observations["code_m"] += METRES_PER_MS
    assert quality(epochs) == before | {"clock_jumps": 1}


def test_slips_outliers_and_signal_strength():
    sky = Sky(["G01", "G02"])
    epochs = [sky.at(t) for t in range(50)]
    for t, outcome, cycles in ((10, REPAIRED, 3), (20, REPAIRED, 0), (30, FLAGGED, 0), (35, FLAGGED, 0)):
        epochs[t].observations["outcome"][0], epochs[t].observations["slip_cycles"][0] = outcome, cycles
    epochs[40].observations["code_outlier"][0] = True
    epochs[40].observations["code_m"][0] += 300
    signals = quality(epochs)["systems"]["G"]["signals"]
    keys = ("slips", "repaired", "flagged", "observations_per_slip", "code_outliers", "cn0_dbhz")
    assert pick(signals["1C"], *keys) == (3, 1, 2, 33.3, 1, 44)
    assert pick(signals["2W"], *keys) == (0, 0, 0, None, 0, 44)
    assert signals["1C"]["multipath_rms_m"] < 0.4


def test_completeness_and_gaps():
    sky, epochs = Sky(["G01", "G02"]), []
    for t in range(100):
        epoch = sky.at(30 * t)
        if t < 5:  # acquired late: missing, but no gap
            without(epoch, "G01", "2W")
        if 20 <= t < 23:
            without(epoch, "G02")
        if t >= 90:  # set
            without(epoch, "G02")
        if not 50 <= t < 60:
            epochs.append(epoch)
    found = quality(epochs)
    assert pick(found, "interval_s", "epochs", "expected_epochs", "gaps") == (30, 90, 100, 1)
    signals = found["systems"]["G"]["signals"]
    assert pick(signals["1C"], "observations", "expected", "gaps") == (167, 190, 3)
    assert pick(signals["2W"], "observations", "expected", "gaps") == (162, 190, 3)


def test_a_second_pass_is_not_a_gap():
    sky = Sky(["G01", "G02"])
    epochs = [without(sky.at(30 * t), "G02") if 10 <= t < 200 else sky.at(30 * t) for t in range(220)]
    assert pick(quality(epochs)["systems"]["G"], "completeness", "gaps") == (1, 0)


def test_a_signal_that_has_only_a_code_is_complete():
    sky = Sky(["G01"], ("1C", "1W", "2W"))
    epochs = [sky.at(t) for t in range(200)]
    for epoch in epochs:
        epoch.observations["phase_m"][1], epoch.observations["outcome"][1] = np.nan, UNCHECKED
    found = quality(epochs)["systems"]["G"]["signals"]["1W"]
    assert found["completeness"] == 1
    assert found["multipath_rms_m"] == pytest.approx(0.3, rel=0.15)


def test_low_satellites_can_be_left_out():
    sky = Sky(["G01", "G02"])
    sky.rows["elevation_deg"][2:] = 4
    found = quality([sky.at(t) for t in range(10)], min_elevation_deg=10)["systems"]["G"]["signals"]["1C"]
    assert pick(found, "observations", "expected") == (10, 10)


def test_the_window_forgets():
    sky = Sky(["G01"])
    epochs = [sky.at(t) for t in range(280)]
    epochs[10].observations["outcome"][0] = FLAGGED
    assert quality(epochs[:90], quality_window_s=100)["systems"]["G"]["slips"] == 1
    found = quality(epochs, quality_window_s=100)
    assert (found["epochs"], found["systems"]["G"]["slips"], found["systems"]["G"]["expected"]) == (
        80,
        0,
        160,
    )


def test_learning_the_week_is_not_an_outage():
    sky = Sky(["G01"])
    epochs = [sky.at(t) for t in range(20)]
    known = quality(epochs)
    for epoch in epochs[:10]:
        epoch.time_ns, epoch.week_known = epoch.time_ns % WEEK_NS, False
    assert quality(epochs) == known


def test_nothing_received():
    assert pick(quality([]), "epochs", "completeness", "systems") == (0, None, {})
