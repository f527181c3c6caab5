import numpy as np
import pytest
from scipy import stats

from phasemend.engine import ils, lom
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem
from phasemend.engine.statistics import median
from phasemend.engine.tuning import chi_square_critical
from phasemend.jit.records import dtype_of

MHZ = np.array([1575.42, 1227.6, 1176.45, 1207.14, 1278.75])


def draw(rng, count, rr):
    """One satellite under the null hypothesis, with its design matrix and covariance in full."""
    mu, sigma = (MHZ[0] / MHZ[:count]) ** 2, np.linspace(0.002, 0.004, count)
    prior = np.array([[rr, 2e-6], [2e-6, 4e-6]])
    design = np.column_stack([np.ones(2 * count), np.r_[-mu, mu]])
    noise = np.r_[sigma, 100 * sigma]
    values = design @ (np.linalg.cholesky(prior) @ rng.normal(size=2)) + noise * rng.normal(size=2 * count)
    p = np.zeros(1, dtype_of(Problem))[0]
    p["count"], p["held"], p["codes"], p["rr"], p["ri"], p["ii"] = (
        count,
        2**count - 1,
        2**count - 1,
        rr,
        2e-6,
        4e-6,
    )
    p["mu"][:count], p["wavelength_m"][:count] = mu, 299.792458 / MHZ[:count]
    p["phase"][:count], p["code"][:count] = values.reshape(2, -1)
    p["phase_weight"][:count], p["code_weight"][:count] = noise.reshape(2, -1) ** -2
    return p, values, design, design @ prior @ design.T + np.diag(noise**2)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("rr", [1e-5, UNKNOWN_RANGE_M2])
def test_lom_follows_its_chi_square_law(count, rr):
    rng, values = np.random.default_rng(count), []
    for _ in range(1500):
        p, *_ = draw(rng, count, min(rr, 1.0))
        p["rr"] = rr
        fit = lom.adjust(p, p["held"], p["codes"], 0.0)
        values.append(fit.lom)
    assert fit.dof == 2 * count - (rr == UNKNOWN_RANGE_M2)
    assert stats.kstest(values, stats.chi2(fit.dof).cdf).pvalue > 0.005
    assert stats.kstest(values, stats.chi2(fit.dof + 1).cdf).pvalue < 1e-6


def test_the_compact_adjustment_equals_the_dense_one():
    p, values, design, covariance = draw(np.random.default_rng(2), 3, 1e-4)
    fit, weight = lom.adjust(p, 7, 7, 0.0), np.linalg.inv(covariance)
    assert fit.lom == pytest.approx(values @ weight @ values)
    assert (fit.range_score, fit.ionosphere_score) == pytest.approx(design.T @ weight @ values)
    assert (fit.range_weight, fit.ionosphere_weight) == pytest.approx(np.diag(design.T @ weight @ design))
    w2 = lom.w_squared(fit, p["phase"][1], p["phase_weight"][1], -p["mu"][1])
    assert w2 == pytest.approx((weight @ values)[1] ** 2 / weight[1, 1])

    s, slips = np.zeros(1, dtype_of(ils.Search))[0], np.eye(6)[:, :3] * p["wavelength_m"][:3]
    lom.float_slips(p, 7, lom.adjust(p, 0, 7, 0.0), s)
    q = np.linalg.inv(slips.T @ weight @ slips)
    np.testing.assert_allclose(s["covariance"][:3, :3], np.tril(q))
    np.testing.assert_allclose(s["floats"][:3], q @ slips.T @ weight @ values)


@pytest.mark.parametrize(("count", "wild"), [(2, 0), (2, 1), (3, 1)])
def test_the_w_test_names_the_wild_code(count, wild):
    p, *_ = draw(np.random.default_rng(4), count, UNKNOWN_RANGE_M2)
    p["code"][wild] += 30
    lom.drop_inconsistent_codes(p, 0.0, 10.8)
    assert (p["outliers"], p["outlier_m"][wild]) == (1 << wild, pytest.approx(30, abs=1.5))


@pytest.mark.parametrize("alpha", [0.1, 0.001, 1e-9])
def test_critical_values(alpha):
    assert [chi_square_critical(alpha, n) for n in range(1, 17)] == pytest.approx(
        stats.chi2.isf(alpha, range(1, 17))
    )


def test_median():
    rng = np.random.default_rng(0)
    for count in range(1, 40):
        values = rng.integers(0, 9, 50).astype(float)
        given = values.copy()
        assert median(given, count) == np.sort(values[:count])[count // 2]
        assert (given == values).all()  # the consensus reads them again


def test_the_median_takes_ties_infinities_and_missing_values():
    rng = np.random.default_rng(0)
    for count in range(1, 40):
        values = rng.choice([-np.inf, -1.0, 0.0, 0.0, 2.0, np.inf, np.nan], count)
        np.testing.assert_equal(median(values, count), np.sort(values)[count // 2])
    assert np.isnan(median(np.zeros(3), 0))
