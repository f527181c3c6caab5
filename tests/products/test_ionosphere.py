"""ROTI against a made-up TEC, and against an independent calculation on real days."""

import csv
import math
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from phasemend.cli import main
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import CONTINUOUS, Epoch, blank_observations
from phasemend.gnss.geodesy import cartesian
from phasemend.gnss.signals import SATELLITE_INDEX, SIGNAL_INDEX
from phasemend.gnss.time import NS, WEEK_NS, from_calendar
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.products.ionosphere import named, station_roti
from phasemend.products.phase_steps import MAX_SATELLITES
from phasemend.products.step_products import ionosphere_windows
from phasemend.recording import open_recording
from phasemend.settings import Settings
from tests.browser import open_page
from tests.products.plain_roti import compared, plain_roti
from tests.shared import data

START_NS = 2400 * WEEK_NS
HZ = np.array([1575.42e6, 1227.6e6])


def tec(second):
    return 20 + 3 * math.sin(second / 41) + second / 100


def epoch(second, satellites=("G07",), **columns):
    rows = blank_observations(2 * len(satellites))
    rows["satellite"] = np.repeat([SATELLITE_INDEX[name] for name in satellites], 2)
    rows["signal"] = [SIGNAL_INDEX["1C"], SIGNAL_INDEX["2W"]] * len(satellites)
    rows["frequency_hz"], rows["outcome"] = np.tile(HZ, len(satellites)), CONTINUOUS
    rows["phase_m"] = 2e7 + 300 * second - 40.308e16 * tec(second) / rows["frequency_hz"] ** 2
    for name, values in columns.items():
        rows[name] = values
    return Epoch(START_NS + round(second * NS), rows)


def windows(epochs, position_m=None):
    source = SimpleNamespace(ephemerides=Ephemerides(), position_m=position_m)
    return {(w.start_ns - START_NS) // NS: named(w.rows) for w in ionosphere_windows(epochs, source)}


def true_roti(ends):
    return pytest.approx(np.std([2 * (tec(end) - tec(end - 30)) for end in ends]), abs=0.001)


@pytest.mark.parametrize("interval_s", [1, 5, 15, 30])
def test_a_window_holds_the_ten_steps_that_end_in_it(interval_s):
    (row,) = windows(map(epoch, range(0, 900, interval_s)))[300]
    assert (row["roti_tecu_min"], row["steps"]) == (true_roti(range(300, 600, 30)), 10)
    assert row["relative_tec_tecu"] == pytest.approx(tec(570) - tec(0), abs=0.001)
    assert math.isnan(row["elevation_deg"]) and math.isnan(row["pierce_latitude_deg"])


@pytest.mark.parametrize(("flag_s", "lost_end_s"), [(401, 420), (420, 420), (421, 450)])
def test_a_flag_costs_one_step_and_leaves_no_spike(flag_s, lost_end_s):
    epochs = [epoch(s, lost_lock=[False, s == flag_s]) for s in range(600)]
    for later in epochs[flag_s:]:
        later.observations["phase_m"][1] += 1000
    (row,) = windows(epochs)[300]
    assert row["roti_tecu_min"] == true_roti(set(range(300, 600, 30)) - {lost_end_s})
    assert (row["steps"], row["missing_steps"]) == (9, 1)
    missed_tecu = tec(lost_end_s) - tec(lost_end_s - 30)
    assert row["relative_tec_tecu"] == pytest.approx(tec(570) - tec(0) - missed_tecu, abs=0.001)


def test_without_orbits_the_codes_show_a_large_slip_and_a_clock_jump_costs_nothing():
    epochs = [epoch(s) for s in range(0, 600, 30)]
    for i, one in enumerate(epochs):
        rows = one.observations
        rows["code_m"] = 2 * (2e7 + 9000 * i) - rows["phase_m"] + 299_792.458 * (i >= 12)
        rows["phase_m"][1] += 5 * 0.2442 * (i >= 15)
    assert windows(epochs)[300][0]["roti_tecu_min"] == true_roti(set(range(300, 600, 30)) - {450})


def test_a_change_of_signal_and_an_outage_give_no_rate():
    epochs = [epoch(s) for s in range(0, 600, 30) if s != 480]
    for later in epochs[12:]:
        later.observations["signal"][1] = SIGNAL_INDEX["2L"]
        later.observations["phase_m"][1] += 1000
    assert windows(epochs)[300][0]["roti_tecu_min"] == true_roti([300, 330, 390, 420, 450, 540, 570])


def test_an_epoch_may_come_in_parts_and_with_an_early_tag():
    parts = (epoch(s - 0.001, [name]) for s in range(30, 630, 30) for name in ("G09", "G02"))
    rows = windows(parts)[300]
    assert [(row["satellite"], row["roti_tecu_min"]) for row in rows] == [
        (name, true_roti(range(300, 600, 30))) for name in ("G02", "G09")
    ]


def test_satellites_beyond_the_limit_are_left_out():
    names = [f"{letter}{n:02}" for letter in "GJ" for n in range(1, 65)]
    assert len(windows(epoch(s, names) for s in range(0, 300, 30))[0]) == MAX_SATELLITES


@pytest.mark.parametrize(
    ("site_deg", "azimuth_deg", "pierce_deg"),
    [((0, 179), 90, (0, -176.18)), ((50, 10), 180, (45.18, 10)), ((88, 10), 0, (87.18, -170))],
)
def test_pierce_points(site_deg, azimuth_deg, pierce_deg):
    """At 30° the shell is crossed 4.82° from the station."""
    epochs = (epoch(s, elevation_deg=30, azimuth_deg=azimuth_deg) for s in range(0, 300, 30))
    (row,) = windows(epochs, cartesian(*np.radians(site_deg), 0))[0]
    assert (row["pierce_latitude_deg"], row["pierce_longitude_deg"]) == pytest.approx(pierce_deg, abs=0.011)


def test_a_slip_that_nobody_flagged_is_left_out_by_the_orbits(tmp_path):
    (tmp_path / "in").write_bytes(record(Scenario(duration_s=900, interval_s=30, systems="GE")))
    recording = open_recording([tmp_path / "in"])
    epochs = list(recording.cleaned(Settings()))
    satellite = epochs[0].observations["satellite"][epochs[0].observations["elevation_deg"].argmax()]
    for later in epochs[15:]:
        rows = later.observations
        rows["phase_m"][(rows["satellite"] == satellite) & (rows["signal"] == SIGNAL_INDEX["1C"])] += 0.1903
    rows = list(ionosphere_windows(epochs, recording))[1].rows
    assert rows["steps"][rows["satellite"] == satellite] == 9
    assert np.nanmax(rows["roti_tecu_min"]) < 0.3


@pytest.mark.whole_pass
def test_belem_agrees_with_an_independent_calculation(tmp_path):
    (observations,), (nav,) = (data("hard/belem-30s").glob(name) for name in ("BELE*", "BRDC*"))
    assert main(["ionosphere", str(observations), "--nav", str(nav), "-o", str(tmp_path / "out.csv")]) == 0
    with (tmp_path / "out.csv").open() as file:
        ours = {
            (from_calendar(datetime.fromisoformat(row["gps_time"])) // NS, row["satellite"]): float(
                row["roti_tecu_min"]
            )
            for row in csv.DictReader(file)
        }
    rms, reported, common, disturbed = compared(ours, plain_roti(observations, [nav]))
    assert common > 4900 and disturbed > 250
    assert rms < 0.12 and reported >= 0.95


def test_a_quiet_day_stays_far_below_the_alert():
    folder = data("rinex/esbc-30s")
    recording = open_recording(list(folder.glob("*MO.crx.gz")), nav=list(folder.glob("*MN.rnx.gz")))
    found = list(ionosphere_windows(recording.cleaned(Settings()), recording))
    assert len(found) == 288
    assert max(station_roti(window.rows) for window in found) < 0.2
    assert max(np.nanmax(window.rows["roti_tecu_min"]) for window in found) < 1


async def test_the_command_writes_a_table_and_a_report(tmp_path, capsys):
    stormy = faults.Scintillation(300, 300, share=1, diffraction_cycles=0, slip_from_sigmas=9)
    path = tmp_path / "<b>$a^$.rtcm3"
    path.write_bytes(record(Scenario(duration_s=600, interval_s=2, systems="GE", faults=(stormy,))))
    assert main(["ionosphere", str(path), "--min-elevation", "20", "--report", str(tmp_path / "r.html")]) == 0
    out, err = capsys.readouterr()
    rows = list(csv.DictReader(out.splitlines()))
    assert {row["gps_time"] for row in rows} == {"2025-06-04T09:55:00", "2025-06-04T10:00:00"}
    assert all((float(row["roti_tecu_min"]) > 0.4) == ("T10" in row["gps_time"]) for row in rows)
    assert min(float(row["elevation_deg"]) for row in rows) >= 20
    assert "at 2025-06-04 10:00:00 GPS time" in err
    async with open_page((tmp_path / "r.html").as_uri()) as page:
        assert "<b>$a^$" in await page.inner_text("h1")
        assert (
            await page.eval_on_selector_all("img", "all => all.filter(i => i.naturalWidth > 500).length") == 3
        )


def test_a_recording_with_one_band_is_refused_and_leaves_no_file(tmp_path, capsys):
    (tmp_path / "in").write_bytes(record(Scenario(duration_s=300, interval_s=30, systems="G", bands=1)))
    assert main(["ionosphere", str(tmp_path / "in"), "-o", str(tmp_path / "out.csv")]) == 1
    assert "two bands" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
