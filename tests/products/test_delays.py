import numpy as np
import pytest

from phasemend.gnss.epoch import UNCHECKED
from phasemend.gnss.signals import METRES_PER_MS, C
from phasemend.products.accumulator import Products
from phasemend.products.circular import wrap
from phasemend.products.delays import solve
from tests.products.sky import Sky

NAMES = [f"G{n:02}" for n in range(1, 13)]
DELAYS = np.array([0.49, -0.49, 0.5, 0.0, 0.1, -0.2, 0.3, -0.35, 0.42, -0.07, 0.22, -0.44])
P1_C1_NS = dict(zip(NAMES, np.linspace(-2.5, 1.5, 12), strict=True))


def observe(receiver, *, signals=("1C", "2W"), names=NAMES, days=1, seed=1, c1_bias=False, edit=None):
    """Each satellite is up for 8 hours a day, so that every session sees another third of them."""
    sky = Sky(names, signals, seed=seed, ionosphere_m_s=1e-4)
    count = len(signals)
    f1, f2 = sky.rows["frequency_hz"][[0, count - 1]]
    sky.code_bias_m -= np.repeat(DELAYS + receiver, count) * C / (f1 - f2)
    if c1_bias:
        sky.code_bias_m[::count] -= np.array(list(P1_C1_NS.values())) * 1e-9 * C
    products = Products(quality=False, sessions_kept=None)
    for second in range(0, days * 86400, 60):
        epoch = sky.at(second)
        if edit:
            edit(second, epoch.observations)
        up = (second / 3600 - 2 * np.arange(12)) % 24 < 8
        epoch.observations = epoch.observations[np.repeat(up, count)]
        products.add(epoch)
    return products


def errors(table, names=NAMES):
    """Of the satellites, after the common offset, and that offset."""
    differences = np.array([table[name]["cycles"] - DELAYS[names.index(name)] for name in table])
    offset = np.angle(np.exp(2j * np.pi * differences).sum()) / (2 * np.pi)
    return wrap(differences - offset), offset


@pytest.mark.parametrize("receiver", [0.0, 0.5, -0.27])
def test_delays_are_recovered_all_round_the_circle(receiver):
    found = solve({"A": observe(receiver).sessions()})
    error, offset = errors(found["satellites"])
    assert np.abs(error).max() < 0.04
    assert abs(wrap(found["receivers"]["A"]["G"]["cycles"] + offset - receiver)) < 0.02
    assert sum(value["cycles"] for value in found["satellites"].values()) == pytest.approx(0, abs=1e-3)
    assert len(found["sessions"]) == 12
    for session in found["sessions"]:  # each in the day's datum
        assert abs(wrap(errors(session["satellites"])[1] - offset)) < 0.05


def test_galileo_has_its_own_wavelength():
    names = [name.replace("G", "E") for name in NAMES]
    found = solve({"A": observe(0.2, signals=("1C", "7Q", "5Q"), names=names).sessions()})
    assert found["systems"]["E"]["signals"] == {"A": ["C1C", "C5Q"]}
    assert np.abs(errors(found["satellites"], names)[0]).max() < 0.04
    value = found["satellites"]["E07"]
    assert value["ns"] == pytest.approx(value["cycles"] / (1.57542 - 1.17645), abs=1e-3)


def test_stations_share_the_satellites_and_days_share_the_datum():
    found = solve(
        {name: observe(r, days=2, seed=ord(name)).sessions() for name, r in (("A", 0.45), ("B", -0.4))}
    )
    assert len(found["days"]) == 2
    for span in (found, *found["days"]):
        a, b = (span["receivers"][name]["G"]["cycles"] for name in "AB")
        assert wrap(b - a) == pytest.approx(0.15, abs=0.02)
    assert found["receivers"]["A"]["G"]["repeatability_ns"] < 0.05


def test_a_stub_of_a_second_day_gives_no_repeatability():
    found = solve({"A": observe(0.1, days=2).sessions()[:13]})
    assert (len(found["days"]), found["receivers"]["A"]["G"]["repeatability_ns"]) == (2, None)


def test_p1_c1_corrections_turn_c1_into_p1():
    sessions = {"A": observe(0.1, c1_bias=True).sessions()}
    assert np.abs(errors(solve(sessions)["satellites"])[0]).max() > 0.2
    found = solve(sessions, p1_c1_ns=P1_C1_NS)
    assert np.abs(errors(found["satellites"])[0]).max() < 0.04
    assert found["systems"]["G"]["signals"] == {"A": ["C1C+DCB(P1-C1)", "C2W"]}


def only_code(second, rows):
    rows["phase_m"][1::3], rows["outcome"][1::3] = np.nan, UNCHECKED


def test_p1_is_preferred_unless_another_station_lacks_it():
    full = observe(0, signals=("1C", "1W", "2W"), c1_bias=True, edit=only_code).sessions()
    plain = observe(0.3, c1_bias=True).sessions()
    assert solve({"A": full})["systems"]["G"]["signals"] == {"A": ["C1W", "C2W"]}
    assert solve({"A": full, "B": plain})["systems"]["G"]["signals"] == dict.fromkeys("AB", ["C1C", "C2W"])  # noqa: RUF024
    mixed = solve({"A": full, "B": plain}, p1_c1_ns=P1_C1_NS)["systems"]["G"]["signals"]
    assert mixed == {"A": ["C1W", "C2W"], "B": ["C1C+DCB(P1-C1)", "C2W"]}


def test_a_station_with_other_bands_is_left_out_and_named():
    stations = {"A": observe(0).sessions(), "B": observe(0, signals=("1C", "5Q")).sessions()}
    assert solve(stations)["systems"]["G"]["stations_left_out"] == ["B"]


def test_clock_jumps_change_nothing():
    def jump(second, rows):
        rows["code_m"] += second // 1000 * METRES_PER_MS

    plain, jumped = (observe(0.2, edit=edit).biases("A")["satellites"] for edit in (None, jump))
    assert [v["cycles"] for v in jumped.values()] == pytest.approx(
        [v["cycles"] for v in plain.values()], abs=2e-4
    )


def test_the_stated_errors_cover_the_true_ones():
    ratios = []
    for seed in range(4):
        table = solve({"A": observe(0.1, seed=seed).sessions()})["satellites"]
        ratios += list(errors(table)[0] * 2.875 / [value["sigma_ns"] for value in table.values()])
    assert 0.6 < np.std(ratios) < 1.4


def test_too_little_data_gives_empty_tables():
    products = Products()
    products.add(Sky(NAMES).at(0))
    found = products.biases("A")
    assert (found["satellites"], found["receivers"], found["sessions"]) == ({}, {}, [])
