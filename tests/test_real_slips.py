"""A few hours of real slips and of archive days, under the outside scorers. docs/evidence.md has all."""

from dataclasses import replace

import pytest

from tests.scorers import Run, archive, steps, witness

ESBC = Run("ESBC", hours=(0, 3))


@pytest.mark.parametrize(("orbits", "missed"), [("", 2), ("none", 3)], ids=["with navigation", "without"])
def test_repairs_under_trees_agree_with_a_second_receiver(orbits, missed):
    counts, checked = witness(Run("canopy", hours=(2, 4), orbits=orbits))
    assert counts["wrong"] == 0
    assert counts["right"] >= 220
    assert counts["missed"] <= missed
    assert sum(1 - rate for rate, _ in checked) < 0.25


@pytest.mark.parametrize(("scenario", "share"), [("silent", 0.95), ("gap120", 0.85), ("gap300", 0.5)])
def test_slips_and_gaps_in_an_archive_file_are_mended(scenario, share):
    n = archive(ESBC, scenario)["all"]
    assert n["continuous"] >= share * n["signals"] > 0
    assert n["wrong"] == n["missed"] == 0


def test_wandering_sbas_carriers_are_not_flooded_with_flags():
    assert archive(ESBC)["sbas_flags_added"] < 60


@pytest.mark.parametrize("orbits", ["G", "E", r".\d[13579]"], ids=["GPS", "Galileo", "odd numbers"])
def test_some_orbits_are_no_worse_than_none(orbits):
    some, none = (archive(replace(ESBC, orbits=kept))["flags_added"] for kept in (orbits, "none"))
    assert some <= 1.1 * none


def test_allowing_longer_gaps_adds_no_flags():
    long, short = (archive(replace(ESBC, max_gap_s=limit))["flags_added"] for limit in (300, 150))
    assert long <= short


def test_a_polar_ionosphere_is_not_taken_for_slips():
    n = archive(Run("NYA1", hours=(0, 3)))
    assert n["flags_added"] <= 110e-4 * n["phases"]


@pytest.mark.parametrize("orbits", ["", "none"], ids=["with navigation", "without"])
def test_a_slip_after_a_run_of_slips_is_seen(orbits):
    n = archive(replace(ESBC, orbits=orbits), "burst")["all"]
    assert n["signals"] > 10
    assert n["wrong"] == n["missed"] == 0


def test_the_real_steps_of_scintillation_are_flagged():
    raw, left = steps(Run("BELE", hours=(0, 3)))
    assert len(raw) > 50
    assert len(left) <= 1
