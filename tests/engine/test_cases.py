"""Real data that once defeated the engine, from ../shared/cases, and the same kinds of fault elsewhere."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

from phasemend import ClockJump, Motion, Settings, Slip
from phasemend.engine import Engine
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.signals import GLONASS, PER_SYSTEM, C
from phasemend.lab.simulator import Scenario, faults, simulate
from phasemend.recording import open_recording
from tests.shared import shared


@cache
def cleaned(name, *nav):
    recording = open_recording([shared(f"cases/{name}")], nav=[shared(f"cases/{n}") for n in nav])
    return list(recording.cleaned(Settings())), " ".join(recording.notices)


def added(epochs):
    """(satellite, signal) of every flag that the receiver did not ask for."""
    events = [
        e for epoch in epochs for e in epoch.events if isinstance(e, Slip) and "lock" not in e.detectors
    ]
    return [(e.satellite, s) for e in events for s, n in zip(e.signals, e.cycles, strict=True) if n is None]


def simulated(spoil, orbits=True, position=True, settings=None, **options):
    """`spoil(rows, k)` returns the rows of epoch k."""
    scenario, ephemerides, epochs = Scenario(seed=2, **options), Ephemerides(), []
    engine = Engine(settings or Settings(), ephemerides)
    engine.position_m = scenario.position_m if position else None
    for k, sample in enumerate(simulate(scenario)):
        for record in sample.ephemerides:
            if orbits is True or (orbits and record["satellite"] // PER_SYSTEM in orbits):
                ephemerides.add(record)
        sample.epoch.observations = spoil(sample.epoch.observations, k)
        engine.process(sample.epoch)
        epochs.append(sample.epoch)
    return epochs, engine


def untouched(rows, k):
    return rows


def events(epochs, kind):
    return [event for epoch in epochs for event in epoch.events if isinstance(event, kind)]


def test_a_signal_that_keeps_slipping_is_flagged_alone_and_named_once():
    epochs, notices = cleaned("one-bad-signal.rnx.gz")
    flags = Counter(signal for satellite, signal in added(epochs) if satellite == "R04")
    assert set(flags) == {"3Q"} and flags["3Q"] > 40
    assert notices.count("R04 3Q") == 1


def test_holes_in_a_log_with_lock_held_flag_next_to_nothing():
    epochs, _ = cleaned("one-band-outages.rnx.gz", "one-band-outages.nav.gz")
    steps_s = np.diff([epoch.time_ns for epoch in epochs]) / 1e9
    after_holes = [epoch for epoch, step_s in zip(epochs[1:], steps_s, strict=True) if step_s > 15.5]
    assert len(after_holes) >= 7
    assert len(added(after_holes)) <= 4


def test_systems_that_take_turns_are_not_flagged():
    assert added(cleaned("systems-on-alternate-seconds.rtcm3")[0]) == []


@pytest.mark.parametrize("orbits", [False, True, (0, 2)])
def test_three_sets_of_systems_can_take_turns(orbits):
    def spoil(rows, k):
        return rows[np.isin(rows["satellite"] // PER_SYSTEM, [(0,), (1, 2), (5,)][k % 3])]

    assert added(simulated(spoil, orbits, duration_s=500)[0]) == []


def test_one_wild_epoch_starts_no_run_of_clock_jumps():
    epochs, _ = cleaned("one-wild-epoch.rnx.gz")
    assert events(epochs[59:], ClockJump) == []


def test_codes_that_drift_from_the_phases_are_followed_and_named():
    epochs, notices = cleaned("code-drifts-from-phase.rnx.gz")
    assert len(added(epochs)) < 20
    assert "drift apart" in notices


@pytest.mark.parametrize("drift_m", [0.05, 0.2, 0.5, 0.77, 1.27, 3.0, -300.0])
def test_any_steady_drift_of_the_codes_leaves_slips_repairable(drift_m):
    def spoil(rows, k):
        rows["code_m"] += drift_m * k
        return rows

    epochs, _ = simulated(spoil, duration_s=200, bands=2, faults=(faults.InjectedSlip(150, (9, 7), ("G",)),))
    assert added(epochs[10:]) == []
    assert {event.cycles for event in events(epochs[10:], Slip)} == {(9, 7)}


def test_a_carrier_that_follows_no_range_passes_unchecked_and_is_named():
    rng = np.random.default_rng(0)

    def spoil(rows, k):
        rows["phase_m"][rows["satellite"] == rows["satellite"][0]] += 45 * k + rng.uniform(-15, 15)
        return rows

    epochs, engine = simulated(spoil, duration_s=150, bands=1, mask_deg=30)
    assert len(added(epochs)) < 10
    assert ["does not follow its code" in notice for notice in engine.notices] == [True]


@pytest.mark.parametrize("bands", [1, 2])
def test_glonass_on_an_unknown_channel_is_flagged_but_not_mended(bands):
    def spoil(rows, k):
        glonass = rows["satellite"] // PER_SYSTEM == GLONASS
        rows["phase_m"][np.flatnonzero(glonass)[0]] += 3 * C / rows["frequency_hz"][glonass][0] * (k >= 30)
        rows["frequency_hz"][glonass & (k < 50)] = np.nan
        return rows

    epochs, _ = simulated(spoil, False, duration_s=70, bands=bands, mask_deg=20)
    (event,) = events(epochs, Slip)
    assert (event.satellite[0], event.cycles[0], event.time_ns) == ("R", None, epochs[30].time_ns)


@pytest.mark.parametrize("position", [True, False])
def test_an_earthquake_is_announced_with_its_displacement(position):
    quake = faults.Earthquake(100, (0.5, -0.3, 0.2), 5)
    epochs, engine = simulated(untouched, position=position, duration_s=220, faults=(quake,))
    started, stopped = events(epochs, Motion)
    assert (started.state, stopped.state, engine.moving) == ("started", "stopped", False)
    assert (stopped.east_m, stopped.north_m, stopped.up_m) == pytest.approx((0.5, -0.3, 0.2), abs=0.05)
    assert events(epochs, Slip) == []


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_repairs_stop_where_relocks_do_not_crowd_around_whole_cycles(spread):
    rng, offsets = np.random.default_rng(0), {}

    def spoil(rows, k):
        for row in rows:
            key = int(row["satellite"]), int(row["signal"])
            if k > 40 and (k + key[0]) % 20 == 0:
                offsets[key] = offsets.get(key, 0.0) + rng.integers(-9, 9) + rng.uniform(-spread, spread)
                row["lost_lock"], row["lock_ms"] = True, 0
            row["phase_m"] += offsets.get(key, 0.0) * C / row["frequency_hz"]
        return rows

    epochs, engine = simulated(spoil, duration_s=200, bands=2, mask_deg=20)
    check, reasons = engine.self_check, Counter(event.reason for event in events(epochs[150:], Slip))
    assert check.relocks > 50
    assert check.suspended_from_gap_s == (0 if spread else None)
    assert (check.failure_share > 0.05) == bool(spread)
    assert set(reasons) == {"self_check" if spread else "validated"}
    assert any("suspended" in notice for notice in engine.notices) == bool(spread)


def test_a_band_that_is_away_while_the_others_jump_is_not_mended_against_them():
    def spoil(rows, k):
        mine = np.flatnonzero(rows["satellite"] == rows["satellite"][0])
        rows["phase_m"][mine] += (k >= 60) * np.array([0.47, 2 * C / rows["frequency_hz"][mine[1]]])
        rows["phase_m"][mine[1]] += np.nan if 58 <= k < 63 else 0
        rows["lost_lock"][mine[1]], rows["lock_ms"][mine[1]] = k == 63, 1000 * (k - 63 if k >= 63 else k + 99)
        return rows

    epochs, _ = simulated(spoil, duration_s=70, bands=2, mask_deg=30)
    assert [event.cycles for event in events(epochs, Slip)] == [(None,), (None,)]


def test_a_file_with_a_hole_of_hours_flags_every_satellite_after_it():
    def spoil(rows, k):
        rows["lock_ms"], rows["lost_lock"] = -1, False
        return rows[: len(rows) * (not 20 <= k < 700)]

    epochs, _ = simulated(spoil, duration_s=30 * 702, interval_s=30, bands=2)
    before, after = epochs[19].observations, epochs[700].observations
    known = np.isin(after["satellite"], before["satellite"])
    assert known.any() and after["lost_lock"][known].all()


def test_fields_that_were_saved_under_their_former_names_are_restored():
    _, engine = simulated(untouched, duration_s=70, bands=1)
    state = engine.export_state()
    former = {"tracks": {"single_band_mu": "lone_mu"}, "receiver": {"clock_groups": "company"}}
    old = dict(state)
    for part, names in former.items():
        layout = state[part].dtype.fields
        renamed = np.dtype({names.get(name, name): field for name, field in layout.items()}, align=True)
        old[part] = state[part].view(renamed)
    engine.restore_state(old)
    for part, (name,) in former.items():
        assert state[part][name].any()
        assert (engine.export_state()[part][name] == state[part][name]).all()


@pytest.mark.parametrize(("name", "value"), [("clock_m", np.nan), ("slip_rates", np.inf)])
def test_state_that_would_blind_the_engine_is_refused(name, value):
    _, engine = simulated(untouched, duration_s=3)
    state = engine.export_state()
    state["receiver"][name] = value
    with pytest.raises(ValueError, match="damaged"):
        engine.restore_state(state)
