"""The `default` profile's filter and evidence as docs/method.md states them, with plain matrices."""

import itertools
import math

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_t


def transition(size, h):
    return expm(np.eye(size, k=1) * h)


def walk(size, order, density, h):
    """The process noise of a random walk in one derivative, by Van Loan's method."""
    a, noise = np.eye(size, k=1), np.zeros((size, size))
    noise[order, order] = density
    blocks = expm(np.block([[-a, noise], [np.zeros((size, size)), a.T]]) * h)
    return blocks[size:, size:].T @ blocks[:size, size:]


def filter_step(x, c, noise, h, mu, changes_m, variances):
    """One update of the range's and the ionosphere's trends, as a single Kalman filter.

    `x`, `c` and `noise` are pairs. The phases' changes over h seconds are observed, and each trend
    then keeps its own block, with a level of zero.
    """
    n, m = len(x[0]), len(x[1])
    f, covariance = np.zeros((2, n + m, n + m))
    f[:n, :n], f[n:, n:] = transition(n, h), transition(m, h)
    covariance[:n, :n], covariance[n:, n:] = c
    state, covariance = f @ np.concatenate(x), f @ covariance @ f.T
    covariance[:n, :n] += noise[0]
    covariance[n:, n:] += noise[1]
    design = np.zeros((len(mu), n + m))
    design[:, 0], design[:, n] = 1, -np.asarray(mu)
    gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + np.diag(variances))
    state = state + gain @ (changes_m - design @ state)
    kept = np.eye(n + m) - gain @ design
    covariance = kept @ covariance @ kept.T + gain @ np.diag(variances) @ gain.T
    state[[0, n]] = covariance[[0, n]] = covariance[:, [0, n]] = 0
    return (state[:n], state[n:]), (covariance[:n, :n], covariance[n:, n:])


def phase_covariance(mu, variances, rr, ii):
    return rr + ii * np.outer(mu, mu) + np.diag(variances)


def integer_masses(errors_m, wavelengths_m, covariance, degrees, reach=4):
    """The density, per cycle of each phase, of the errors under every integer vector near them."""
    density = multivariate_t(shape=covariance / np.outer(wavelengths_m, wavelengths_m), df=degrees)
    floats = errors_m / wavelengths_m
    near = [range(round(f) - reach, round(f) + reach + 1) for f in floats]
    vectors = np.array(list(itertools.product(*near)))
    return dict(zip(map(tuple, vectors), np.atleast_1d(density.pdf(floats - vectors)), strict=True))


def chance_of_best(errors_m, wavelengths_m, mu, variances, rr, ii, degrees, regimes):
    """The likeliest vector of a relock, and for each phase the probability that it is right.

    `regimes` holds each hypothesis's prior, and its factors on `rr` and `ii`.
    """
    total = {}
    for prior, range_factor, ionosphere_factor in regimes:
        covariance = phase_covariance(mu, variances, rr * range_factor, ii * ionosphere_factor)
        for vector, mass in integer_masses(errors_m, wavelengths_m, covariance, degrees).items():
            total[vector] = total.get(vector, 0.0) + prior * mass
    best, whole = max(total, key=total.get), math.fsum(total.values())
    return best, [sum(m for v, m in total.items() if v[k] == best[k]) / whole for k in range(len(best))]
