import numpy as np
import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import CONTINUOUS
from phasemend.gnss.events import ClockJump, Slip
from phasemend.gnss.signals import METRES_PER_MS, SATELLITE_INDEX, SIGNAL_INDEX, C
from phasemend.lab.evaluation.design import STANDARD, Configuration, Design, parse_vector
from phasemend.lab.evaluation.experiment import evaluate
from phasemend.lab.evaluation.injection import Injector, Schedule, Tracking
from phasemend.lab.evaluation.scoring import verdict
from phasemend.settings import Settings
from tests.products import archive
from tests.products.sky import START_NS, Sky, without
from tests.shared import whole_passes

DESIGN = Design(period_s=20, settle_epochs=5, together=True)
NAMES = ["G01", "G02", "G03", "G04"]


class Bench:
    """A recording, and an engine that knows its true phases and makes the mistakes that it is told to."""

    name, receiver, position_m, ephemerides = "BENCH", None, None, Ephemerides()

    def __init__(self, mistake=None, signals=("1C", "2W", "5Q"), noise_m=0.3):
        self.sky, self.mistake = Sky(NAMES, signals, noise_m=noise_m), mistake
        self.sky.rows["elevation_deg"] = np.repeat([7, 22, 41, 88], len(signals))

    def raw(self):
        for second in range(70):
            self.truth = self.sky.at(second)
            yield self.truth

    def mend(self, engine, epoch):
        rows, truth = epoch.observations, self.truth.observations
        truth = truth[np.isin(truth["signal"], rows["signal"])]
        slipped = np.abs(rows["phase_m"] - truth["phase_m"]) > 0.01
        received = rows["phase_m"].copy()
        rows["phase_m"], rows["outcome"] = truth["phase_m"], CONTINUOUS
        if self.mistake:
            self.mistake((epoch.time_ns - START_NS) // 10**9, rows, received, slipped)


def score(recording, text="triple", design=DESIGN):
    return evaluate(recording, [Configuration.parse(text, Settings())], design)["configurations"][0]


def counts(figures):
    return [figures[key] for key in ("injected", "detected", "repaired", "correct", "wrong", "missed")]


def test_a_perfect_cleaner_scores_full_marks():
    result = score(Bench())
    assert counts(result["total"]) == [36, 36, 36, 36, 0, 0]
    assert (result["stray"], result["cases"], result["undisturbed"]["alarms"]) == (0, [], 0)


def test_a_cleaner_that_does_nothing_misses_all():
    def nothing(second, rows, received, slipped):
        rows["phase_m"] = received

    assert counts(score(Bench(nothing))["total"]) == [36, 0, 0, 0, 0, 36]


def test_flags_wrong_repairs_and_strays_are_told_apart():
    def mistakes(second, rows, received, slipped):
        if slipped.any():
            rows["lost_lock"][0] = second == 20
            rows["phase_m"][3] -= (second >= 40) * C / rows["frequency_hz"][3]
            rows["phase_m"][6] -= (second >= 47) * C / rows["frequency_hz"][6]

    result = score(Bench(mistakes))
    assert counts(result["total"]) == [36, 36, 33, 30, 3, 0]
    assert result["stray"] == 3
    case = result["cases"][0]
    assert (case["verdict"], case["satellite"], case["removed"]) == ("wrong", "G02", [2, 1, 1])
    assert [step["correct"] for step in result["elevations"]] == [6, 6, 9, 9]


def test_a_real_slip_at_the_same_epoch_is_an_alarm_and_not_wrong():
    def real(second, rows, received, slipped):
        rows["phase_m"][0] -= (second >= 40) * 3 * C / rows["frequency_hz"][0]

    result = score(Bench(real))
    assert counts(result["total"]) == [36, 36, 36, 36, 0, 0]
    assert result["undisturbed"]["alarms"] == 1


@pytest.mark.parametrize(
    ("removed", "restarted", "doubted", "expected"),
    [
        ([9, 0], [0, 1], [0, 0], "flagged"),
        ([0, 0], [0, 1], [0, 0], "missed"),
        ([9, 0], [0, 0], [0, 0], "wrong"),
        ([8, 0], [0, 1], [0, 1], "wrong"),
        ([9, 12], [0, 0], [0, 1], "unjudged"),
        ([0, 0], [0, 0], [1, 1], "missed"),
    ],
)
def test_the_worst_signal_decides(removed, restarted, doubted, expected):
    flags = np.array([restarted, doubted], bool)
    assert verdict(np.array([9, 7]), np.array(removed), flags[0], np.zeros(2), flags[1]) == expected


def test_the_tally_can_leave_out_low_satellites():
    design = Design(period_s=20, settle_epochs=5, together=True, min_elevation_deg=15)
    assert score(Bench(), design=design)["total"]["injected"] == 27


def test_triple_frequency_needs_three_bands():
    with pytest.raises(PhasemendError, match="no satellite had the bands"):
        score(Bench(signals=("1C", "2W")))


def test_time_differences_have_the_spread_of_the_code_noise():
    found = evaluate(Bench(noise_m=0.2), [Configuration("dual", Settings())], DESIGN)["time_differences"]["G"]
    assert found["mw"]["count"] == 4 * 69
    assert found["mw"]["rms_cycles"] == pytest.approx(0.2 * np.sqrt(2 * 0.51) / 0.8619, rel=0.15)
    assert found["emw"]["rms_cycles"] == pytest.approx(0.2 * np.sqrt(2 * 0.50) / 5.8610, rel=0.15)


def injections(epochs, bands, design):
    tracking, schedule, injector = Tracking(), Schedule(design), Injector(bands, design)
    return [
        injector.disturb(tracking.view(epoch.observations, unbroken=True), schedule.due(second))
        for second, epoch in enumerate(epochs)
    ]


def test_bands_are_thinned_to_their_preferred_signals_and_slips_stay():
    sky = Sky(["G01"], ("5Q", "2L", "2W", "1C"))
    epochs = [sky.at(second) for second in range(45)]
    rows = injections(epochs, "dual", DESIGN)[-1].rows
    assert rows["signal"][0].tolist() == [SIGNAL_INDEX["2W"], SIGNAL_INDEX["1C"]]
    cycles = (rows["phase_m"] - rows["phase_m"][0]) * rows["frequency_hz"] / C
    np.testing.assert_allclose(cycles, [[0, 0], [2, 2], [2, 0], [14, 18]], atol=1e-6)
    assert injections(epochs, "all", DESIGN)[20].cycles[3].tolist() == [0, 7, 7, 9]


def test_only_settled_signals_slip():
    sky = Sky(NAMES)
    epochs = [sky.at(second) for second in range(21)]
    epochs[16].observations["lost_lock"][0] = True
    epochs[15].observations["lost_lock"][2] = True
    without(epochs[18], "G03", "2W")
    last = injections(epochs, "dual", DESIGN)[-1]
    assert last.cycles[1].tolist() == [0, 0, 1, 1, 0, 0, 1, 1]


def test_satellites_take_turns():
    schedule = Schedule(Design(period_s=300))
    due = np.array([schedule.due(second) for second in range(601)])
    assert (due.sum(axis=0) == 2).all()
    assert due[:, [SATELLITE_INDEX[f"G{n:02}"] for n in range(1, 13)]].sum(axis=1).max() <= 2


def test_configurations_are_named_as_they_are_typed():
    assert tuple(Configuration.parse(text, Settings()).name for text in STANDARD) == STANDARD
    assert Configuration.parse("Dual, paper", Settings()).name == "paper/dual/qc/ils"
    assert parse_vector("(9, 7, 0)") == parse_vector("[9 7 0]") == (9, 7, 0)


@pytest.mark.parametrize("name", ["TLSE", "AGGO", "3034", "UPC2", "SEPT", *whole_passes("ESBC", "GARL 303")])
def test_the_default_profile_repairs_no_injected_slip_wrongly(name):
    design = Design(period_s=300 if name in ("ESBC", "GARL 303") else 60)
    total = score(archive.recording(name), "default/all", design)["total"]
    assert total["injected"] > 200
    assert total["wrong"] == 0
    if name in ("AGGO", "3034", "UPC2"):
        assert total["correct"] >= 0.999 * total["injected"]


@pytest.mark.whole_pass
def test_a_day_at_30_seconds_is_repaired_above_15_degrees():
    total = score(archive.recording("ESBC"), "default/all", Design(min_elevation_deg=15))["total"]
    assert total["correct"] >= 0.98 * total["injected"] > 10_000


@pytest.mark.parametrize("name", ["UPC2", "GARL 303"])
def test_clock_jumps_are_reported_as_such_and_not_as_slips(name):
    jumps, found, slips, satellites, before = [], [], 0, 0, {}
    for epoch in archive.recording(name).cleaned(Settings()):
        rows = epoch.observations[epoch.observations["signal"] == SIGNAL_INDEX["1C"]]
        now = dict(zip(rows["satellite"].tolist(), rows["code_m"].tolist(), strict=True))
        steps_m, before = [now[key] - before[key] for key in now.keys() & before.keys()], now
        found += [event.time_ns for event in epoch.events if isinstance(event, ClockJump)]
        if steps_m and abs(np.median(steps_m)) > METRES_PER_MS / 2:
            jumps.append(epoch.time_ns)
            slips += sum(isinstance(event, Slip) for event in epoch.events)
            satellites += len(steps_m)
    assert found == jumps != []
    assert slips < 0.15 * satellites  # the storm has real slips, at any epoch
