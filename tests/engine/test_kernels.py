"""The kernels of the `default` profile against `plain.py`."""

import numpy as np
import pytest

from phasemend.engine import lom
from phasemend.engine.forecast import errors, evidence, trend
from phasemend.engine.forecast.slip_rates import Priors
from phasemend.engine.problem import WORK
from phasemend.engine.state import ERROR, TRACK
from tests.engine import plain

HZ = np.array([1575.42e6, 1227.6e6, 1176.45e6])
MU, WAVELENGTHS_M = (HZ[0] / HZ) ** 2, 299_792_458 / HZ


def problem(work, errors_m, variances, rr, ii):
    p, n = work["problems"][0], len(errors_m)
    p["count"], p["rr"], p["ii"] = n, rr, ii
    p["mu"][:n], p["wavelength_m"][:n] = MU[:n], WAVELENGTHS_M[:n]
    p["phase"][:n], p["phase_weight"][:n] = errors_m, 1 / variances
    return p


@pytest.mark.parametrize("bands", [1, 2, 3])
@pytest.mark.parametrize("order", [2, 4])
def test_the_trends_are_a_kalman_filter(bands, order):
    rng, work = np.random.default_rng(bands), np.zeros(1, WORK)[0]
    x = [np.zeros(5), np.zeros(2)]
    c = [np.diag([0, 1, 1e-2, 1e-8, 1e-14]), np.diag([0, 1e-5])]
    plain_x, plain_c = [v.copy() for v in x], [v.copy() for v in c]
    for _ in range(40):
        h, variances = rng.choice([1.0, 5.0, 30.0]), rng.uniform(0.002, 0.01, bands) ** 2
        changes_m = 0.3 * h - MU[:bands] * 0.002 * h + rng.normal(0, np.sqrt(variances))
        walks = (order, 1e-19 if order == 4 else 1e-14), (1, 1e-9)
        noise = [plain.walk(len(v), *walk, h) for v, walk in zip(x, walks, strict=True)]
        noise[0][0, 0] += 1e-5 * h
        plain_x, plain_c = plain.filter_step(plain_x, plain_c, noise, h, MU[:bands], changes_m, variances)

        forecast_m = trend.change(x[0], 0.0, h) - MU[:bands] * trend.change(x[1], 0.0, h)
        spread = trend.change_variance(c[0], 0.0, h) + trend.walk_variance(*walks[0], h)
        for v, covariance, walk in zip(x, c, walks, strict=True):
            trend.predict(v, covariance, h)
            trend.add_walk(covariance, *walk, h)
        assert spread == pytest.approx(c[0][0, 0])
        rr, ii = c[0][0, 0] + 1e-5 * h, c[1][0, 0]
        fit = lom.adjust(problem(work, changes_m - forecast_m, variances, rr, ii), 2**bands - 1, 0, 0.0)
        trend.correct(x[0], c[0], fit.r, rr, fit.rr)
        trend.correct(x[1], c[1], fit.i, ii, fit.ii)

        for v, covariance, plain_v, plain_covariance in zip(x, c, plain_x, plain_c, strict=True):
            sigmas = np.sqrt(np.diag(plain_covariance))[1:]
            assert np.abs((v - plain_v)[1:] / sigmas).max() < 1e-3
            assert np.abs((covariance - plain_covariance)[1:, 1:] / np.outer(sigmas, sigmas)).max() < 1e-3


@pytest.mark.parametrize("bands", [2, 3])
def test_the_probability_of_a_repair_is_the_sum_over_the_integers(bands):
    """The hypotheses of a wild phase and of steps are left out here, and are worth under 1 %."""
    rng, work, track = np.random.default_rng(bands), np.zeros(1, WORK)[0], np.zeros(1, TRACK)[0]
    regimes = (
        (1.0, 1, 1),
        (evidence.IONOSPHERE_BURST_PRIOR, 1, evidence.BURST_FACTOR),
        (evidence.RANGE_BURST_PRIOR, evidence.BURST_FACTOR, 1),
    )
    chances = []
    for _ in range(30):
        variances, rr, ii = (
            np.full(bands, 0.004**2),
            rng.uniform(0.02, 0.09) ** 2,
            rng.uniform(0.01, 0.05) ** 2,
        )
        covariance = plain.phase_covariance(MU[:bands], variances, rr, ii)
        errors_m = rng.multivariate_normal(rng.integers(-50, 50, bands) * WAVELENGTHS_M[:bands], covariance)
        p = problem(work, errors_m, variances, rr, ii)
        p["doubted"], p["degrees"] = 2**bands - 1, 12
        evidence.weigh(track, p, 0.0, Priors(0.0, 0.0), work)
        best, chance = plain.chance_of_best(
            errors_m, WAVELENGTHS_M[:bands], MU[:bands], variances, rr, ii, 12, regimes
        )
        e = work["evidence"]
        assert tuple(e["cycles"][:bands]) == best
        assert e["right"][:bands] / e["total"] == pytest.approx(chance, abs=0.01)
        chances.append(min(chance))
    assert min(chances) < 0.8 and max(chances) > 0.99


@pytest.mark.parametrize("sigma", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("other", [0.0, 1.0])
def test_a_variance_is_measured_beside_another(sigma, other):
    rng, error, found = np.random.default_rng(1), np.array([(1.0, 1.0, 1.0)], ERROR)[0], []
    for value in rng.normal(0, np.sqrt(1 + other) * sigma, 3000):
        total = error["variance"] + other * sigma**2
        errors.learn(error, value**2 / total, float(error["variance"] / total), 60.0)
        found.append(error["variance"])
    assert np.sqrt(np.median(found[200:])) == pytest.approx(sigma, rel=0.2)
