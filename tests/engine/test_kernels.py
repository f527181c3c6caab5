"""The compiled engine against `plain.py`, on one satellite whose phases are disturbed in many ways."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from phasemend import Epoch, Settings, Slip
from phasemend.engine import Engine, driver
from phasemend.engine.forecast import variances
from phasemend.engine.state import Variance
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.jit.records import dtype_of
from phasemend.lab.simulator import Scenario, simulate
from tests.engine import plain

SETTINGS = Settings(failure_rate=0.01)
AT = 170
# Bands, whether there are orbits, and the epochs that the satellite misses before `AT`.
SETUPS = [(2, True, 0), (2, False, 0), (3, True, 0), (2, True, 7), (2, True, 19), (2, False, 15)]
EACH_SETUP = pytest.mark.parametrize("setup", SETUPS, ids=str)


@dataclass
class Trial:
    """One epoch through the engine, and the plain forecast for it."""

    receiver: np.void
    before: np.void
    after: np.void
    problem: np.void
    forecast: plain.Forecast
    silent: bool
    cycles: list
    success_rate: float | None

    def plain_decision(self, without=None):
        evidence = plain.weigh(self.receiver, self.forecast, self.silent, without)
        return plain.decide(evidence, self.silent, SETTINGS.failure_rate, SETTINGS.min_margin)

    def agrees(self, without=None):
        cycles, success_rate = self.plain_decision(without)
        if cycles != self.cycles or self.success_rate is None:
            return cycles == self.cycles
        return 1 - success_rate == pytest.approx(1 - self.success_rate, rel=0.03, abs=1e-5)


@cache
def sky(bands):
    scenario = Scenario(seed=4, interval_s=5, duration_s=5 * AT + 1, bands=bands, mask_deg=15, systems="GE")
    return scenario, list(simulate(scenario))


def disturbances(f, rng, count):
    """Steps in the phases and in the codes: slips, with what each hypothesis stands for on top."""
    n, (range_m, delay_m) = len(f.mu), np.sqrt(f.prior)
    for i in range(count):
        slip = rng.integers(-9, 10, n) * f.wavelength_m * (i % 3 > 0)
        r, d, fractions = [
            (0, 0, 0),
            (rng.normal() * 3 * range_m, 0, 0),
            (0, rng.normal() * 4 * delay_m, 0),
            (rng.normal() * 0.7, 0, 0),
            (0, rng.normal() * 0.2, 0),
            (0, 0, rng.uniform(0.2, 0.8) * (np.arange(n) == rng.integers(n))),
            (0, 0, rng.uniform(0.2, 0.8, n)),
        ][i % 7]
        yield slip + r - f.mu * d + fractions * f.wavelength_m, r + f.mu * d


@cache
def trials(bands, orbits, missing):
    (scenario, samples), ephemerides = sky(bands), Ephemerides()
    engine = Engine(SETTINGS, ephemerides)
    engine.position_m = scenario.position_m
    satellite = samples[0].epoch.observations["satellite"][0]  # the first track, which is updated first

    def epoch(i):
        rows = samples[i].epoch.observations.copy()
        rows["lock_ms"] = -1  # as in a file, where a gap releases a phase
        return Epoch(
            samples[i].epoch.time_ns, rows[(rows["satellite"] != satellite) | (not AT - missing <= i < AT)]
        )

    for i in range(AT):
        for record in samples[i].ephemerides if orbits else ():
            ephemerides.add(record)
        engine.process(epoch(i))
    state = engine.export_state()

    def run(phase_m=0.0, code_m=0.0):
        engine.restore_state(state)
        last = epoch(AT)
        rows = last.observations[np.argmax(last.observations["satellite"] == satellite) :][:bands]
        rows["phase_m"] += phase_m
        rows["code_m"] += code_m
        given = rows.copy()
        engine.process(last)
        (receiver,), after = (engine.export_state()[name] for name in ("receiver", "tracks"))
        (problem,) = driver._SCRATCH.works[0]["problems"][:1].copy()
        assert after[0]["satellite"] == satellite and receiver["fitted_s"] < receiver["now_s"]
        clocks = receiver["now_s"], receiver["clock_m"], receiver["code_clock_m"], problem["test_variance"]
        before = state["receiver"][0], state["tracks"][0]
        rates = [event.success_rate for event in last.events if isinstance(event, Slip)]
        cycles = [None if row["lost_lock"] else int(row["slip_cycles"]) for row in rows]
        forecast = plain.forecast(*before, given, *clocks)
        return Trial(*before, after[0], problem, forecast, not missing, cycles, rates[0] if rates else None)

    quiet, rng = run(), np.random.default_rng(missing)
    return [quiet, *(run(*steps) for steps in disturbances(quiet.forecast, rng, 42 if bands == 2 else 7))]


@EACH_SETUP
def test_the_forecast(setup):
    trial = trials(*setup)[0]
    f, p, n = trial.forecast, trial.problem, setup[0]
    assert p["phase"][:n] == pytest.approx(f.phase, abs=1e-7)
    assert p["code"][:n] == pytest.approx(f.code, abs=1e-7)
    assert (p["rr"] + p["test_variance"], p["ii"]) == pytest.approx(f.prior, rel=1e-5)
    assert 1 / p["phase_weight"][:n] == pytest.approx(f.phase_variance, rel=1e-5)
    assert 1 / p["code_weight"][:n] == pytest.approx(f.code_variance, rel=1e-5)
    assert p["degrees"] == f.degrees


@EACH_SETUP
def test_the_probabilities_and_the_decision(setup):
    differing = [(t.cycles, t.success_rate, t.plain_decision()) for t in trials(*setup) if not t.agrees()]
    assert differing == []
    assert {None in t.cycles for t in trials(*setup)} == {True, False}


@pytest.mark.parametrize("hypothesis", plain.HYPOTHESES)
def test_an_engine_without_a_hypothesis_would_fail_that(hypothesis):
    assert any(not t.agrees(hypothesis) for setup in SETUPS if setup[0] == 2 for t in trials(*setup))


@EACH_SETUP
def test_the_update(setup):
    """Where every phase ran on, and the range did not step."""
    continuous = [t for t in trials(*setup) if None not in t.cycles and not t.problem["motion_variance"]]
    assert any(any(t.cycles) for t in continuous)
    for t in continuous:
        expected = plain.update(t.receiver, t.before, t.forecast, t.cycles)
        for name, states in (("range", slice(1, 3 if setup[1] else 5)), ("ionosphere", slice(1, 2))):
            covariance = expected[f"{name}_covariance"][states, states]
            sigmas = np.sqrt(np.diag(covariance))
            assert np.abs((t.after[name] - expected[name])[states] / sigmas).max() < 1e-4
            found = t.after[f"{name}_covariance"][states, states]
            assert np.abs((found - covariance) / np.outer(sigmas, sigmas)).max() < 1e-4
        found, wanted = (
            [
                track["range_error"][0],
                track["ionosphere_error"][0],
                *track["signals"]["multipath"][: setup[0], 0],
            ]
            for track in (t.after, expected)
        )
        for kind, (own, plain_own) in enumerate(zip(found, wanted, strict=True)):
            floor = plain.floor(min(kind, 2), t.before["interval_s"])
            assert own["variance"] == pytest.approx(max(plain_own["variance"], floor), rel=1e-4)
            assert (own["weight"], own["power"]) == pytest.approx(
                (plain_own["weight"], plain_own["power"]), rel=1e-4
            )


@pytest.mark.parametrize("sigma", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("other", [0.0, 1.0])
def test_a_variance_is_measured_beside_another(sigma, other):
    rng, error, found = np.random.default_rng(1), np.array([(1.0, 1.0, 1.0)], dtype_of(Variance))[0], []
    for value in rng.normal(0, np.sqrt(1 + other) * sigma, 3000):
        total = error["variance"] + other * sigma**2
        variances.learn(error, value**2 / total, float(error["variance"] / total))
        found.append(error["variance"])
    assert np.sqrt(np.median(found[200:])) == pytest.approx(sigma, rel=0.2)
