from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from phasemend.engine import ils
from phasemend.engine.critical_ratios import CRITICAL_RATIOS, critical_ratio
from phasemend.jit.records import dtype_of
from tests.engine.ratio_table import load, ratios_of_failures, scaled_to, slip_covariance


def brute_force(covariance, floats, radius, step):
    """Every grid point in a box that contains the whole ellipsoid of this squared radius."""
    reach = np.sqrt(radius * np.diag(covariance))
    axes = [
        np.arange(np.ceil((f - r) / step), np.floor((f + r) / step) + 1) * step
        for f, r in zip(floats, reach, strict=True)
    ]
    points = np.array(list(product(*axes)))
    costs = np.einsum("ni,ij,nj->n", points - floats, np.linalg.inv(covariance), points - floats)
    order = np.argsort(costs)[:2]
    return points[order], costs[order]


@pytest.mark.parametrize(("count", "divisions"), [(1, 1), (2, 1), (3, 1), (4, 1), (5, 1), (2, 2), (3, 2)])
def test_the_search_equals_brute_force(count, divisions):
    rng = np.random.default_rng(count)
    for _ in range(60 if count < 5 else 15):
        root = rng.normal(size=(count, count)) * 0.2 + rng.normal(size=(1, count)) * 0.3
        covariance, floats = root @ root.T + 0.02 * np.eye(count), rng.uniform(-1e4, 1e4, count)
        s = load(covariance, floats)
        assert ils.search(s, divisions, np.inf)
        points, costs = brute_force(covariance, floats, s["cost"][1] * 1.001, 1 / divisions)
        assert s["best"][:, :count].tolist() == points.tolist()
        assert s["cost"] == pytest.approx(costs, rel=1e-6)


def test_the_success_rate_is_that_of_bootstrapping():
    rng = np.random.default_rng(3)
    covariance = scaled_to(slip_covariance(rng, 3), 0.2)
    hits = 0
    for floats in rng.multivariate_normal(np.zeros(3), covariance, 4000):
        s = load(covariance, floats)
        ils.bootstrap(s)
        hits += not s["best"][0].any()
    assert hits / 4000 == pytest.approx(ils.success_rate(s), abs=0.02)
    assert ils.success_rate(load(np.array([[0.04]]), [0.0])) == pytest.approx(2 * norm.cdf(2.5) - 1)


@pytest.mark.parametrize(("count", "implied"), [(1, 0.04), (2, 0.12), (3, 0.25), (5, 0.07)])
def test_the_ratio_test_holds_its_failure_rate_on_other_models(count, implied):
    rng = np.random.default_rng(77)
    ratios = ratios_of_failures(rng, scaled_to(slip_covariance(rng, count), implied), 10_000)
    passed = np.sum(ratios >= critical_ratio(CRITICAL_RATIOS[0.01], count, implied)) / 10_000
    assert len(ratios) / 10_000 > 0.03
    assert 0.003 < passed < 0.013


def test_the_search_is_bounded_and_says_so():
    s = load(np.diag([1e-8, 50, 50, 50, 50, 50]), np.full(6, 0.5))
    s["variance"][:6] = [1e-8, 50, 50, 50, 50, 50]  # as if the decorrelation had not ordered them
    assert not ils.search(s, 1, np.inf)


@pytest.mark.parametrize(("variance", "value"), [(0.0, 1.0), (np.nan, 1.0), (1.0, np.nan), (1.0, 1e17)])
def test_an_unusable_problem_is_refused(variance, value):
    s = np.zeros(1, dtype_of(ils.Search))[0]
    s["count"], s["covariance"][0, 0], s["floats"][0] = 1, variance, value
    assert not ils.decorrelate(s)
