import pytest

from tests.shared import whole_passes
from tests.validation import real, relocks, rtk

USERS = ["GPS L1+L2", *whole_passes("GPS L1", "GPS, Galileo, BeiDou, two bands")]


@pytest.mark.parametrize(("bands", "orbits"), [(None, True), (None, False), (2, True), (1, False)])
def test_bridged_relocks_leave_no_step(bands, orbits):
    found = relocks.measure(bands, orbits)
    assert found.bridged > found.restarts / 2
    assert len(found.steps) > found.bridged / 2
    assert found.steps.max() < relocks.STEP_CYCLES
    assert (found.raw_steps > relocks.STEP_CYCLES).mean() > 0.9  # so the check can see steps


@pytest.mark.parametrize("user", USERS[:2])
def test_rtk_users_gain(user):
    rover, _ = rtk.disturbed(rtk.TROUBLES["blackouts and slips"])
    raw, cleaned = rtk.solve(rover, user), rtk.solve(real.clean(rover), user)
    assert raw.fix_rate < 0.6
    assert cleaned.fix_rate > 0.98
    assert cleaned.wrong_fixes == 0
    assert cleaned.refix_s.mean() <= raw.refix_s.mean()


@pytest.mark.parametrize("user", USERS)
def test_cleaning_the_undisturbed_pair_does_no_harm(user):
    rover, base = real.stream(real.NETR9), real.stream(real.POLARX5)
    raw, cleaned = rtk.solve(rover, user), rtk.solve(real.clean(rover), user, real.clean(base))
    assert cleaned.fix_rate >= raw.fix_rate > 0.98
    assert cleaned.rms_m < raw.rms_m + 0.0005


def test_withheld_ephemerides_give_no_orbit():
    raw = real.stream(real.NETR9)
    with_them, without = (real.epochs(raw, orbits)[-2].observations for orbits in (True, False))
    assert (with_them["elevation_deg"] > 0).any()
    assert not (without["elevation_deg"] > 0).any()
