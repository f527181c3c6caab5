import numpy as np
import pytest

from tests.shared import data
from tests.validation import at_rest, moving, real, rover, sway
from tests.validation.displacement import STEP_CYCLES


@pytest.mark.parametrize("bands", [2, 1])
def test_slips_are_repaired_through_a_sway(bands):
    every, with_orbit = sway.score(real.POLARX5, bands, ["mimic"])
    assert with_orbit["faults"] > 400
    assert with_orbit["continuous"] > 0.97 * with_orbit["faults"]
    assert with_orbit["missed"] <= 0.002 * with_orbit["faults"]
    assert every["continuous"] > 0.9 * every["faults"]
    assert every["wrong"] + every["stray"] == 0
    assert every["alarms"] < 5e-4 * every["epochs"]


def test_the_displacement_survives_in_the_phases():
    assert sway.survival_m(real.NETR9, 2) < 0.001


def test_each_episode_is_announced_once_with_its_displacement():
    found = sway.announcements(real.NETR9, 2, 1.0)
    assert found.events == 2 * found.episodes == 2 * len(found.errors_m) > 0
    assert max(found.start_delays_s) <= 5
    assert (np.abs(found.errors_m).max(axis=0) < (0.05, 0.05, 0.12)).all()


@pytest.mark.parametrize(
    "name", [real.NETR9, "hard/forest/canopy.crx.gz", "rinex/storm-2003-30s/garl3030.03o.gz"]
)
def test_an_antenna_at_rest_is_not_said_to_move(name):
    epochs, with_orbits, events = at_rest.measure(data(name))
    assert with_orbits > 0.9 * epochs
    assert events == []


def test_a_moving_antenna_gets_no_wrong_repair():
    found = moving.repairs()
    assert len(found.steps) > found.count / 2
    assert found.steps.max() < STEP_CYCLES


def test_slips_injected_on_the_move_do_not_pass():
    announced, silent = moving.injected(["gap10"]), moving.injected(["paper"])
    assert min(announced["faults"], silent["faults"]) > 25
    assert announced["wrong"] + announced["missed"] + announced["stray"] == 0
    assert silent["wrong"] + silent["stray"] == 0
    assert silent["missed"] <= 2


def test_the_base_confirms_the_rovers_repairs():
    assert rover.repairs().steps.max() < STEP_CYCLES < rover.repairs(planted_cycles=1).steps.min()


@pytest.mark.parametrize("user", rover.USERS)
def test_the_rover_loses_no_fix(user):
    raw, cleaned = rover.fixes(user, cleaned=False), rover.fixes(user, cleaned=True)
    assert len(cleaned) >= len(raw) > 0
    assert max(np.linalg.norm(cleaned[time_s] - raw[time_s]) for time_s in raw.keys() & cleaned) < 0.05
