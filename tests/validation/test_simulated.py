import pytest

from phasemend.lab.simulator import Scenario, faults, simulate
from tests.validation.cases import BANDS, CASES, SPOILERS, days, partial_repair
from tests.validation.truth import judge

SEED = 0
BLIND_EPOCHS = 3  # a new arc has no prediction yet
MOST_MISSED = {3: 0.005, 2: 0.005, 1: 0.06}  # per number of bands, as a share of the faults
SETUPS = [(name, *setup) for name, case in CASES.items() for setup in case.setups()]


def test_the_judge_sees_missed_slips_and_wrong_repairs():
    scenario = Scenario(duration_s=10, faults=(faults.InjectedSlip(5, (1,), ("G",)),))
    idle = judge(scenario, process=lambda epoch: None)
    assert idle.count(idle.missed) == idle.faults > 5
    assert (idle.continuous, idle.wrong.sum()) == (0, 0)

    def meddle(epoch):
        epoch.observations["phase_m"][-1] += 0.24 * (epoch.time_ns > scenario.start_ns)

    assert judge(scenario, process=meddle).wrong.sum() == 1


def test_the_earthquake_is_part_of_the_truth():
    """So an output that keeps to the true phase has kept the displacement."""
    still, shaken = (
        list(simulate(Scenario(duration_s=60, faults=trouble)))[-1].true_phase_m
        for trouble in [(), (faults.Earthquake(5, (0, 0, 2), 2),)]
    )
    assert 1.5 < (still - shaken).max() < 2
    assert (still - shaken).min() > 0.1


@pytest.mark.parametrize(("name", "bands", "orbits"), SETUPS)
def test_trouble_makes_it_careful_and_it_recovers(name, bands, orbits):
    case = CASES[name]
    verdicts = case.run(SEED, bands, orbits)
    assert verdicts.faults > 300
    if case.fools_one_band and bands == 1:
        assert set(verdicts.step_cycles[verdicts.wrong].round()) <= {-7}
    else:
        assert verdicts.describe(verdicts.wrong) == []
    blind = (verdicts.time_s >= case.blind_s[0]) & (verdicts.time_s < case.blind_s[1])
    assert verdicts.describe(verdicts.missed & ~blind & (verdicts.age > BLIND_EPOCHS)) == []
    assert verdicts.count(verdicts.missed) <= MOST_MISSED[bands] * verdicts.faults
    calm = verdicts.between(case.calm_s)
    assert calm.continuous >= case.recovery[BANDS.index(bands)]
    assert calm.alarms < 50


@pytest.mark.parametrize(("bands", "seed"), [(3, 1), (2, 1), (2, 3)])
def test_a_sudden_storm_is_learned_as_ionosphere_and_leaves_the_phases_sharp(bands, seed):
    verdicts = CASES["scintillation"].run(seed, bands)
    assert verdicts.describe(verdicts.wrong) == []
    assert verdicts.count(verdicts.missed) <= 3


def test_the_first_epoch_of_jamming_is_not_taken_for_slips():
    """One band goes wild on every satellite at once, so no clock is known and any step fits somewhere."""
    for seed in range(11, 17):
        for verdicts in partial_repair("jamming", seed, 2, True):
            onset = verdicts.between(100, 103)
            assert onset.describe(onset.wrong) == []


@pytest.mark.parametrize("orbits", [True, False])
@pytest.mark.parametrize("bands", [3, 2])
@pytest.mark.parametrize("spoiler", SPOILERS)
def test_sound_signals_stay_continuous_beside_a_spoilt_one(spoiler, bands, orbits):
    sound, spoilt = partial_repair(spoiler, SEED, bands, orbits)
    assert sound.describe(sound.jumped) == spoilt.describe(spoilt.wrong) == []
    assert spoilt.count(spoilt.missed) <= 0.03 * spoilt.faults  # a cycle is only 4σ of a jammed phase
    assert spoilt.continuous < 0.1
    if (spoiler, bands) != ("half a cycle", 2):  # after a misfit, one band alone is not trusted
        assert sound.continuous > 0.85


def test_the_second_day_is_as_good_as_the_first():
    """`make results` runs a week, with and without orbits."""
    whole, *_ = days(2, SEED, 3, True)
    assert whole.faults > 4000
