"""Simulate the critical values of `engine/ratio_test.py`: `python -m tests.engine.ratio_table`."""

import numpy as np

from phasemend.engine import ils
from phasemend.engine.critical_ratios import FAILURE_GRID
from phasemend.engine.state import MAX_SIGNALS
from phasemend.jit.records import dtype_of
from phasemend.settings import PAPER_FAILURE_RATES

CARRIERS_MHZ = (1575.42, 1227.6, 1176.45, 1207.14, 1278.75, 1191.795)
MODELS, SAMPLES = 4, 30_000


def load(covariance, floats):
    s = np.zeros(1, dtype_of(ils.Search))[0]
    count = len(floats)
    s["count"], s["floats"][:count], s["covariance"][:count, :count] = count, floats, covariance
    assert ils.decorrelate(s)
    return s


def slip_covariance(rng, count):
    """Q of the float slips for random bands and random noise of phase, range and ionosphere."""
    mhz = np.resize(rng.permutation(CARRIERS_MHZ), count)
    mu, wavelength = (CARRIERS_MHZ[0] / mhz) ** 2, 299.792458 / mhz
    metres = np.diag(rng.uniform(0.002, 0.008, count) ** 2) + rng.uniform(0.05, 0.5) ** 2
    return (metres + np.outer(mu, mu) * rng.uniform(0.001, 0.02) ** 2) / np.outer(wavelength, wavelength)


def scaled_to(covariance, failure_rate):
    low, high = -10.0, 10.0
    for _ in range(30):
        middle = (low + high) / 2
        rate = 1 - ils.success_rate(load(covariance * np.exp(middle), np.zeros(len(covariance))))
        low, high = (middle, high) if rate < failure_rate else (low, middle)
    return covariance * np.exp(low)


def ratios_of_failures(rng, covariance, samples):
    """The ratios of the draws, with true integers of zero, that the search gets wrong."""
    count, ratios = len(covariance), []
    s = load(covariance, np.zeros(count))
    reduced, best, cost = s["reduced"], s["best"][0], s["cost"]
    forward = np.rint(np.linalg.inv(s["back"][:count, :count]))
    for draw in rng.multivariate_normal(np.zeros(count), covariance, samples, method="cholesky") @ forward.T:
        reduced[:count] = draw
        ils.search(s, 1, np.inf)
        if best.any():
            ratios.append(cost[1] / cost[0])
    return np.array(ratios)


def main():
    rng = np.random.default_rng(2013)
    tables = {rate: np.ones((MAX_SIGNALS, len(FAILURE_GRID))) for rate in PAPER_FAILURE_RATES}
    for count in range(1, MAX_SIGNALS + 1):
        for column, implied in enumerate(FAILURE_GRID):
            for _ in range(MODELS):
                ratios = ratios_of_failures(rng, scaled_to(slip_covariance(rng, count), implied), SAMPLES)
                for rate, table in tables.items():
                    if len(ratios) > rate * SAMPLES:
                        critical = np.sort(ratios)[-int(rate * SAMPLES) - 1]
                        table[count - 1, column] = max(table[count - 1, column], critical)
    for rate, table in tables.items():
        print(f"    {rate}: np.array([")
        for row in np.maximum.accumulate(table, axis=1):
            print(f"        {tuple(float(f'{value:.3g}') for value in row)},")
        print("    ]),")


if __name__ == "__main__":
    main()
