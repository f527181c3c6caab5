"""Both profiles on a simulated sky, one fault at a time."""

from functools import cache

import numpy as np
import pytest

from phasemend import ClockJump, CodeOutlier, Epoch, Settings, Slip
from phasemend.engine import Engine
from phasemend.gnss import epoch as outcomes
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.signals import METRES_PER_MS, C
from phasemend.lab.simulator import Scenario, simulate

AT = 130
PROFILES = pytest.mark.parametrize("profile", ["default", "paper"])
MW, GF, SINGLE = {"mw", "delta_mw"}, {"gf", "delta_gf"}, {"sf_polynomial", "sf_mean"}


@cache
def sky(bands):
    scenario = Scenario(seed=3, duration_s=AT + 20, bands=bands, mask_deg=30)
    samples = list(simulate(scenario))
    rows = samples[AT].epoch.observations
    gps = rows[rows["satellite"] < 64]
    return scenario, samples, gps["satellite"][np.argmax(gps["cn0_dbhz"])]


def run(spoil, bands=2, orbits=False, lost=(), **settings):
    """`spoil(rows, mine, k)` changes epoch AT + k in place. `mine` indexes the strongest GPS satellite."""
    scenario, samples, satellite = sky(bands)
    ephemerides = Ephemerides()
    engine, epochs = Engine(Settings(**settings), ephemerides), []
    engine.position_m = scenario.position_m
    for i, sample in enumerate(samples):
        for record in sample.ephemerides if orbits else ():
            ephemerides.add(record)
        rows = sample.epoch.observations.copy()
        if i >= AT:
            spoil(rows, np.flatnonzero(rows["satellite"] == satellite), i - AT)
        epochs.append(Epoch(sample.epoch.time_ns, rows))
        if i not in lost:
            engine.process(epochs[-1])
    errors = [
        e.observations["phase_m"] - s.epoch.observations["phase_m"]
        for e, s in zip(epochs, samples, strict=True)
    ]
    return [event for e in epochs[AT:] for event in e.events], np.nanmax(np.abs(errors[-1])), epochs


def slip(*cycles, **columns):
    def spoil(rows, mine, k):
        rows["phase_m"][mine] += np.array(cycles) * C / rows["frequency_hz"][mine]
        for name, value in columns.items() if k == 0 else ():
            rows[name][mine] = value

    return spoil


@PROFILES
@pytest.mark.parametrize(
    ("cycles", "seeing", "blind"),
    [((1, 0), GF, set()), ((1, 1), GF, MW), ((9, 7), MW, GF), ((77, 60), MW | SINGLE, GF)],
)
def test_the_lectures_examples(profile, cycles, seeing, blind):
    (event,), error_m, _ = run(slip(*cycles), profile=profile)
    assert (event.outcome, event.cycles) == ("repaired", cycles)
    assert seeing | {"lom"} <= set(event.detectors)
    assert not blind & set(event.detectors)
    assert error_m < 1e-6


@PROFILES
def test_the_extra_wide_lane_sees_what_the_wide_lane_cannot(profile):
    (event,), _, _ = run(slip(0, 0, 1), bands=3, profile=profile)
    assert event.cycles == (0, 0, 1)
    assert "delta_emw" in event.detectors
    assert not MW & set(event.detectors)


def test_thresholds_are_configurable():
    (event,), _, _ = run(slip(1, 1), gf_threshold_m=0.5, difference_sigmas=100)
    assert not GF & set(event.detectors)


@pytest.mark.parametrize("estimator", ["ils", "bootstrap", "round"])
@pytest.mark.parametrize("detection", ["qc", "lc"])
def test_the_papers_variants(detection, estimator):
    events, _, _ = run(slip(20, -3), profile="paper", detection=detection, estimator=estimator)
    assert np.abs(np.array(events[0].cycles) - (20, -3)).max() <= (2 if estimator == "round" else 0)


@PROFILES
def test_a_lock_restart_that_hid_no_slip_is_bridged(profile):
    (event,), _, epochs = run(slip(0, 0, lost_lock=True), profile=profile)
    assert (event.cycles, event.detectors[0]) == ((0, 0), "lock")
    assert not epochs[AT].observations["lost_lock"].any()


@PROFILES
def test_no_repair_while_the_half_cycle_bit_is_set(profile):
    events, _, epochs = run(slip(3, 5, half_cycle=True), profile=profile)
    assert [(e.outcome, e.reason) for e in events] == [("flagged", "half_cycle")]
    assert epochs[AT].observations["lost_lock"].sum() == epochs[AT].observations["half_cycle"].sum() == 2


@PROFILES
def test_the_half_cycle_bit_and_a_quarter_cycle_offset_are_no_slips(profile):
    def spoil(rows, mine, k):
        rows["half_cycle"][mine[0]] = True
        rows["signal"][mine[1]] -= 11  # 2W becomes 2L
        rows["phase_m"][mine[1]] += 0.061

    assert run(spoil, profile=profile)[0] == []


@PROFILES
def test_a_code_spike_is_an_outlier_and_no_slip(profile):
    def spoil(rows, mine, k):
        rows["code_m"][mine[1]] += 30 * (k == 0)

    (event,), error_m, _ = run(spoil, profile=profile)
    assert isinstance(event, CodeOutlier)
    assert (event.signal, event.size_m, error_m) == ("2W", pytest.approx(30, abs=1), 0)


@PROFILES
@pytest.mark.parametrize(("code_ms", "phase_ms"), [(1, 1), (-5, 0), (0, 1)])
@pytest.mark.parametrize("resampled", [False, True])
def test_millisecond_jumps_are_no_slips(profile, code_ms, phase_ms, resampled):
    def spoil(rows, mine, k):
        moved_m = -1e-3 * (code_ms or phase_ms) * rows["rate_m_s"] * resampled
        rows["code_m"] += code_ms * METRES_PER_MS + moved_m
        rows["phase_m"] += phase_ms * METRES_PER_MS + moved_m
        slip(*[(k >= 5)] * 2)(rows, mine, k)

    (jump, later), _, _ = run(spoil, profile=profile)
    assert isinstance(jump, ClockJump)
    assert (jump.code_ms, jump.phase_ms, later.cycles) == (code_ms, phase_ms, (1, 1))


def test_a_correction_stays_on_a_phase_whose_code_is_missing():
    def spoil(rows, mine, k):
        slip(1500, 0)(rows, mine, k)
        rows["code_m"][mine] += np.nan if k else 0

    (event,), error_m, _ = run(spoil)
    assert event.cycles == (1500, 0)
    assert error_m < 1e-6


@pytest.mark.parametrize(("profile", "outcome"), [("default", "repaired"), ("paper", "flagged")])
def test_only_default_bridges_a_gap(profile, outcome):
    def spoil(rows, mine, k):
        slip(-12, 40)(rows, mine, k)
        rows["phase_m"][mine] += np.nan if k < 10 else 0
        rows["lost_lock"][mine], rows["lock_ms"][mine] = k == 10, 1000 * max(k - 10, 0)

    (event,), _, _ = run(spoil, profile=profile)
    assert (event.outcome, event.gap_s) == (outcome, 11)


@pytest.mark.parametrize("lock_ms", [600_000, -1])
@pytest.mark.parametrize("whole_station", [True, False])
def test_past_the_longest_gap_a_lock_time_or_an_outage_keeps_an_arc_and_its_correction(
    lock_ms, whole_station
):
    def spoil(rows, mine, k):
        slip(5, 3)(rows, mine, k)
        rows["lock_ms"] = lock_ms
        rows["phase_m"][mine] += np.nan if 1 <= k < 11 else 0

    events, error_m, epochs = run(spoil, lost=range(AT + 1, AT + 11) if whole_station else (), max_gap_s=5)
    kept = lock_ms > 0 or whole_station
    assert events[0].cycles == (5, 3)
    assert epochs[AT + 11].observations["lost_lock"].sum() == (0 if kept else 2)
    assert (error_m < 1e-6) == kept


def test_a_common_step_of_the_phases_alone_is_not_taken_for_the_clock():
    def spoil(rows, mine, k):
        rows["phase_m"] += 9 * 0.190294

    events, _, epochs = run(spoil)
    assert {(type(e), e.reason) for e in events} == {(Slip, "common_jump")}
    assert epochs[AT].observations["lost_lock"].all()


@pytest.mark.parametrize("every", [1, 2, 3])
@pytest.mark.parametrize("cycles", [(9, 7), (4, 3), (-40, 13)])
def test_slips_on_many_satellites_at_once_do_not_move_the_codes_clock(cycles, every):
    def spoil(rows, mine, k):
        slipped = rows["satellite"] % every == 0
        rows["phase_m"] += slipped * np.resize(cycles, len(rows)) * C / rows["frequency_hz"]

    events, _, epochs = run(spoil)
    given, cleaned = sky(2)[1][AT].epoch.observations, epochs[AT].observations
    assert np.abs(cleaned["phase_m"] - given["phase_m"])[~cleaned["lost_lock"]].max(initial=0) < 1e-6
    assert events
    assert cycles != (-40, 13) or not cleaned["lost_lock"].any()


@pytest.mark.parametrize("biases", [(0, 0, 0), (0.3, 0.8, 0.45), (0.6, 0.1, 0.2), (0.1, 0.2, 0.7)])
def test_a_receiver_that_comes_back_with_new_biases_is_not_bridged(biases):
    def spoil(rows, mine, k):
        band = np.arange(len(rows)) - np.searchsorted(rows["satellite"], rows["satellite"])
        rows["phase_m"] += (rows["satellite"] % 7 + np.array(biases)[band]) * C / rows["frequency_hz"]
        rows["lost_lock"], rows["lock_ms"] = k == 5, 1000 * (k - 5)

    _, _, epochs = run(spoil, bands=3, lost=range(AT, AT + 5))
    flagged = epochs[AT + 5].observations["lost_lock"].mean()
    assert flagged == 1 if any(biases) else flagged < 0.1


def test_a_step_of_the_ionosphere_is_not_mended_on_the_bands_that_it_fits():
    for delay_m in np.linspace(0.1, 0.5, 21):

        def spoil(rows, mine, k, delay_m=delay_m):
            step_m = delay_m * (1575.42e6 / rows["frequency_hz"][mine]) ** 2
            rows["phase_m"][mine] -= step_m
            rows["code_m"][mine] += step_m

        _, _, epochs = run(spoil, bands=3)
        assert not epochs[AT].observations["slip_cycles"].any()


@PROFILES
def test_satellites_below_the_mask_pass_unchecked(profile):
    _, _, epochs = run(lambda *_: None, orbits=True, profile=profile, mask_deg=50)
    rows = epochs[-1].observations
    assert 0 < np.sum(rows["elevation_deg"] < 50) < len(rows)
    assert ((rows["outcome"] == outcomes.UNCHECKED) == (rows["elevation_deg"] < 50)).all()


def test_a_system_that_is_sent_less_often_is_repaired_too():
    _, samples, satellite = sky(2)
    engine, events = Engine(Settings(), Ephemerides()), []
    for i, sample in enumerate(samples):
        rows = sample.epoch.observations
        rows = rows[(rows["satellite"] >= 64) | (i % 5 == 0)]
        if i >= AT and i % 5 == 0:
            slip(1, 1)(rows, np.flatnonzero(rows["satellite"] == satellite), 1)
        epoch = Epoch(sample.epoch.time_ns, rows)
        engine.process(epoch)
        events += epoch.events
    assert [event.cycles for event in events] == [(1, 1)]
