"""One satellite's whole step in the `default` profile, as docs/method.md states it, with plain matrices.

The numbers in brackets are that page's equations. `receiver` and `track` are the engine's records before
the epoch. The satellite has two bands or more, all present at its last epoch, and data at 5 s or slower, so
that each epoch updates the trends. Nothing is shared with the engine but the constants.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm
from scipy.special import gammaln, ndtr

from phasemend.engine.forecast import constants as c
from phasemend.engine.state import IONOSPHERE, LAGS_S, MULTIPATH, RANGE

HYPOTHESES = (
    "as measured",
    "range burst",
    "ionosphere burst",
    "range step",
    "ionosphere step",
    "one fraction",
    "all fractions",
)
REACH_CYCLES = 14  # of the brute-force sum over the integers


def transition(size, h):
    return expm(np.eye(size, k=1) * h)


def walk(size, order, density, h):
    """The process noise of a random walk in one derivative, as the integral of its impulse response."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    responses = np.array([transition(size, h * (1 + node) / 2)[:, order] for node in nodes])
    return density * h / 2 * responses.T @ np.diag(weights) @ responses


def table(receiver, track, entries, kind):
    """The lags that a table uses, its variances with the factors that satellites share, and its powers."""
    lags_s = np.array([track["interval_s"], *LAGS_S[1:]])
    factors = receiver["common_errors"][track["satellite"] // 64 * (kind == RANGE), kind]["variance"]
    used = np.r_[True, lags_s[1:] > 1.5 * lags_s[0]]
    variances = entries["variance"].astype(float) * np.r_[1, factors[1:]]
    return lags_s[used], variances[used], entries["power"][used]


def read(receiver, track, entries, kind, seconds):
    """A variance at any lag, and the recent mean w² there."""
    lags_s, variances, powers = table(receiver, track, entries, kind)
    logarithm = np.interp(np.log(seconds), np.log(lags_s), np.log(np.maximum.accumulate(variances)))
    return np.exp(logarithm), np.interp(np.log(seconds), np.log(lags_s), powers)


def bending(track, seconds):
    """The process noise of the range's highest derivative."""
    if not track["orbit"]["subtracted"]:
        return walk(5, 4, c.FIFTH_DERIVATIVE_WALK, seconds)
    sine = np.radians(np.clip(float(track["orbit"]["elevation_deg"][0]), 0, 45)) + 0.02
    jerk = 6 * c.ZENITH_ERROR_M / sine * (c.SKY_RATE_RAD_S / sine) ** 3
    return walk(5, 2, jerk**2 * c.BENDING_S, seconds)


@dataclass
class Forecast:
    """Observed less predicted values, in metres, and their variances."""

    seconds: float
    mu: np.ndarray
    wavelength_m: np.ndarray
    phase: np.ndarray
    code: np.ndarray
    phase_variance: np.ndarray
    code_variance: np.ndarray
    fade: np.ndarray
    noise: np.ndarray
    """The measured variances of the range and the ionosphere."""
    prior: np.ndarray
    """Their whole variances, with the trends' and the receiver clock's."""
    degrees: float

    def design(self):
        return np.column_stack([np.ones(2 * len(self.mu)), np.r_[-self.mu, self.mu]])

    @cached_property
    def covariance(self):
        """Of the phases and then the codes (1)."""
        own = np.diag(np.r_[self.phase_variance, self.code_variance])
        return self.design() @ np.diag(self.prior) @ self.design().T + own


def forecast(receiver, track, rows, now_s, clock_m, code_clock_m, clock_variance):
    """(4) and (5). The clocks are the receiver's part of the step, and are given."""
    signals, seconds, orbit = track["signals"][: len(rows)], now_s - track["updated_s"], track["orbit"]
    changes, noise, prior, gap = [], [], [], seconds > 1.5 * track["interval_s"]
    for kind, name in ((RANGE, "range"), (IONOSPHERE, "ionosphere")):
        f = transition(len(track[name]), seconds)[0]
        measured, power = read(receiver, track, track[f"{name}_error"], kind, seconds)
        variance = measured + f @ track[f"{name}_covariance"] @ f
        if gap:
            variance += bending(track, seconds)[0, 0] * (kind == RANGE)
            variance *= c.GAP_STEADY_SHARE + c.GAP_POWER_SHARE * power
            variance += ((track[name][1] - track["past_rate_m_s"]) * seconds) ** 2 * (kind == IONOSPHERE)
        changes, noise, prior = [*changes, f @ track[name]], [*noise, measured], [*prior, variance]

    broadcast_m = np.polyval(orbit["range_m"][::-1], now_s - orbit["fitted_s"])
    range_m, delay_m = broadcast_m - track["origin_m"] + clock_m + changes[0], signals["mu"] * changes[1]
    fade = 10 ** (np.maximum(signals["cn0_dbhz"].astype(float) - rows["cn0_dbhz"], 0) / 10)
    multipath = np.array([read(receiver, track, own["multipath"], MULTIPATH, seconds)[0] for own in signals])
    ageing = min((seconds - track["interval_s"]) / c.MEAN_MEMORY_S, c.CORRELATED_FACTOR)
    return Forecast(
        seconds,
        signals["mu"],
        signals["wavelength_m"],
        rows["phase_m"] - signals["phase_m"] - range_m + delay_m,
        rows["code_m"] - signals["code_m"] - range_m - delay_m - code_clock_m,
        np.minimum(multipath * (fade + signals["fade"]) / 2, (c.BLIND_CYCLES * signals["wavelength_m"]) ** 2),
        c.CODE_CORRELATION * (1 + 1 / signals["code_age"] + ageing) * signals["code_error"]["variance"],
        fade,
        np.array(noise),
        np.array(prior) + np.array([clock_variance, 0]),
        min(track["samples"] + c.SHORT_MEMORY, c.MEMORY),
    )


def densities(f, phases, vectors):
    """Of the codes, and of these phases given the codes, for each vector of slips (10)."""
    n, q = len(f.mu), f.covariance
    weight = np.linalg.inv(q[n:, n:])
    codes = (1 + f.code @ weight @ f.code / f.degrees) ** (-(f.degrees + n) / 2) * np.linalg.det(
        weight
    ) ** 0.5
    if not phases:
        return np.array([codes])
    gain, cycle_m = q[phases, n:] @ weight, f.wavelength_m[phases]
    shape = (q[np.ix_(phases, phases)] - gain @ q[n:, phases]) / np.outer(cycle_m, cycle_m)
    floats = (f.phase[phases] - gain @ f.code) / cycle_m
    return codes * student(np.atleast_2d(floats - vectors), shape, f.degrees)


def student(x, shape, degrees):
    """The multivariate t density at each row. SciPy's is slow to set up."""
    n, squares = len(shape), np.sum(x @ np.linalg.inv(shape) * x, axis=1)
    scale = math.exp(gammaln((degrees + n) / 2) - gammaln(degrees / 2))
    scale /= math.sqrt((degrees * math.pi) ** n * np.linalg.det(shape))
    return scale * (1 + squares / degrees) ** (-(degrees + n) / 2)


def harmless(f, k, others, cycles):
    """The probability that phase k, less its integer, is within noise of where the others put it."""
    n, phase = len(f.mu), f.phase - cycles * f.wavelength_m
    seen, q = [*others, *range(n, 2 * n)], f.covariance
    gain = np.linalg.solve(q[np.ix_(seen, seen)], q[seen, k])
    step_m, noise_m = phase[k] - gain @ np.r_[phase, f.code][seen], c.NOISE_CYCLES * f.wavelength_m[k]
    sigma_m = np.sqrt(q[k, k] - f.phase_variance[k] - gain @ q[seen, k])
    return ndtr((noise_m - step_m) / sigma_m) - ndtr((-noise_m - step_m) / sigma_m)


def slip_priors(receiver, f):
    """Under a held lock: of one vector of whole cycles, and of a fraction."""
    weight = np.diag(np.linalg.inv(f.covariance))[: len(f.mu)]
    spread = max(1 / (weight * f.wavelength_m**2).max() / c.BLIND_CYCLES**2, 1)
    whole, fraction = np.maximum(receiver["slip_rates"], (c.STEP_PRIOR, c.RARE_STEP_PRIOR)) / spread
    return c.VECTOR_SHARE * whole, fraction


def hypotheses(receiver, f, silent):
    """Each one's name, prior, variances of range and ionosphere, and phases that stepped by any amount."""
    (rr, ii), n = f.prior, len(f.mu)
    excess = (receiver["probes_misfitting"] + 2) / (c.MISFIT_SHARE * receiver["probes_ended"] + 1)
    bursts = np.clip(c.BURST_PRIOR * excess**c.BURST_POWER, c.STEP_PRIOR, 1)  # (11)
    whole, fraction = slip_priors(receiver, f) if silent else (0, c.STEP_PRIOR)
    return [
        ("as measured", 1, (rr, ii), []),
        ("range burst", bursts[RANGE], (c.BURST_FACTOR * rr, ii), []),
        ("ionosphere burst", bursts[IONOSPHERE], (rr, c.BURST_FACTOR * ii), []),
        ("range step", c.STEP_PRIOR + c.RARER_SHARE * whole, (rr + c.RANGE_STEP_M**2, ii), []),
        ("ionosphere step", c.RARE_STEP_PRIOR * c.RARER_SHARE**silent, (rr, ii + c.IONOSPHERE_STEP_M**2), []),
        *(("one fraction", fraction, (rr, ii), [k]) for k in range(n)),
        ("all fractions", fraction * c.RARER_SHARE ** (n - 1), (rr, ii), list(range(n))),
    ]


@dataclass
class Evidence:
    """Probabilities."""

    cycles: np.ndarray
    right: np.ndarray
    no_slip: float = 0.0
    by_name: dict = field(default_factory=lambda: dict.fromkeys(HYPOTHESES, 0.0))
    margin: np.ndarray | float = math.inf


def vectors_near(f, phases):
    side = 2 * REACH_CYCLES + 1
    offsets = np.indices([side] * len(phases)).reshape(len(phases), side ** len(phases)).T - REACH_CYCLES
    return np.rint(f.phase / f.wavelength_m)[phases] + offsets


def weigh(receiver, f, silent, without=None):
    """(12): the sum over every hypothesis and every vector. `without` names a hypothesis to leave out."""
    n, whole, terms = len(f.mu), slip_priors(receiver, f)[0] if silent else 1.0, []
    for name, prior, variances, stepped in hypotheses(receiver, f, silent):
        own, kept = replace(f, prior=np.array(variances)), [k for k in range(n) if k not in stepped]
        prior *= name != without
        if silent:
            terms.append(
                (name, stepped, kept, True, np.zeros((1, len(kept))), prior * densities(own, kept, 0))
            )
        if kept or not silent:
            vectors = vectors_near(f, kept)
            terms.append((name, stepped, kept, False, vectors, prior * whole * densities(own, kept, vectors)))

    vectors = vectors_near(f, list(range(n)))
    misfit = np.column_stack([f.phase - vectors * f.wavelength_m, np.tile(f.code, (len(vectors), 1))])
    costs = np.einsum("ij,jk,ik->i", misfit, np.linalg.inv(f.covariance), misfit)
    first, second = np.argsort(costs)[:2]
    e = Evidence(vectors[first].copy(), np.zeros(n))
    *_, kept, _, own, masses = max(terms, key=lambda term: term[-1].max())
    e.cycles[kept] = own[masses.argmax()]  # the weightiest single term overrules least squares
    if (e.cycles == vectors[first]).all():
        e.margin = np.where(vectors[first] != vectors[second], costs[second] - costs[first], math.inf)

    total = math.fsum(term[-1].sum() for term in terms)
    for name, stepped, kept, unslipped, own, masses in terms:
        agrees, shares = own == e.cycles[kept], masses / total
        e.by_name[name] += shares.sum()
        e.right[kept] += shares @ agrees
        for k in stepped:
            e.right[k] += shares @ agrees.all(axis=1) * harmless(f, k, kept, e.cycles)
        if unslipped:
            held = shares.sum() * math.prod(harmless(f, k, kept, 0) for k in stepped)
            e.no_slip, e.by_name[name] = e.no_slip + held, e.by_name[name] - held * bool(stepped)
    return e


def decide(e, silent, failure_rate, min_margin):
    """(13): per phase, the cycles to remove or None for a flag; and the event's `success_rate`."""
    if silent and e.no_slip > 1 - c.FLAG_PROBABILITY:
        return [0] * len(e.cycles), None
    lost = e.right < 0.5
    vetoed = e.by_name["range step"] > 0.5 or (lost.any() and (~lost).sum() < 2)
    likely = e.right >= 1 - c.FAILURE_SHARE * failure_rate
    held = e.right - e.no_slip > c.HELD_PROBABILITY * (1 - e.no_slip) if silent else likely
    fixed = np.where(e.cycles == 0, held, likely & (e.margin >= min_margin) & (not vetoed))
    cycles = [int(n) if ok else None for n, ok in zip(e.cycles, fixed, strict=True)]
    return cycles, (e.right[fixed] if fixed.any() else e.right).min()


def fisher_step(entry, w2, share):
    """(6), in place."""
    w2, share = min(w2, c.OUTLIER_W2), min(share, 1)
    entry["power"] += c.RECENT_GAIN * (w2 - entry["power"])
    memory = c.MEMORY if c.QUIET_POWER < entry["power"] < c.SUSPECT_W2 else c.SHORT_MEMORY
    entry["weight"] = max(min(entry["weight"], memory) * (1 - 1 / memory) + share**2, 1 + share)
    entry["variance"] *= 1 + share * (w2 - 1) / entry["weight"]


def floor(kind, seconds):
    """The least variance of one step."""
    sigma_m = (c.FIRST_RANGE_M, c.FIRST_IONOSPHERE_M, c.FIRST_MULTIPATH_M)[kind]
    return (
        c.LEAST_STEP_SHARE
        * (sigma_m * seconds ** (c.RANGE_POWER, c.IONOSPHERE_POWER, c.MULTIPATH_POWER)[kind]) ** 2
    )


def rate_walk(receiver, track, entries, kind):
    """(7): the density that explains how much faster than the lag a table grows at its last two lags."""
    lags_s, variances, _ = table(receiver, track, entries, kind)
    excess = np.maximum(variances[1:] - variances[:-1] * lags_s[1:] / lags_s[:-1], 0)
    return np.mean((3 * excess / lags_s[1:] ** 3)[-2:])


def update(receiver, track, f, cycles):
    """The track after an epoch in which every phase ran on: its variances of one step, and its trends."""
    track, n, h = np.array([track])[0], len(f.mu), f.seconds
    signals, errors_m, design = (
        track["signals"][:n],
        f.phase - np.array(cycles) * f.wavelength_m,
        f.design()[:n],
    )
    if h < 1.5 * track["interval_s"]:
        weight = np.linalg.inv(f.covariance[:n, :n])
        entries = [*signals["multipath"][:, 0], track["range_error"][0], track["ionosphere_error"][0]]
        for entry, direction, part in zip(
            entries, [*np.eye(n), *design.T], [*f.phase_variance, *f.noise], strict=True
        ):
            sharpness = direction @ weight @ direction
            fisher_step(entry, (direction @ weight @ errors_m) ** 2 / sharpness, part * sharpness)
        track["samples"] += 1

    young = c.UNMEASURED_S / (c.UNMEASURED_S + track["samples"] * track["interval_s"])
    rates = (
        track["ionosphere"][1] ** 2 + receiver["rate_variances"][IONOSPHERE] + young * c.FIRST_RATE_M_S**2
    )  # (8)
    f_matrix, covariance, parts = np.zeros((7, 7)), np.zeros((7, 7)), (slice(0, 5), slice(5, 7))
    for kind, name, part in zip((RANGE, IONOSPHERE), ("range", "ionosphere"), parts, strict=True):
        size, entries = len(track[name]), track[f"{name}_error"]
        density = (
            rate_walk(receiver, track, entries, kind) + (kind == IONOSPHERE) * rates / c.IONOSPHERE_TIME_S
        )
        noise = walk(size, 1, density, h)
        noise[0, 0] = max(noise[0, 0], read(receiver, track, entries, kind, h)[0])
        f_matrix[part, part] = step = transition(size, h)
        covariance[part, part] = step @ track[f"{name}_covariance"] @ step.T + noise
    covariance[:5, :5] += bending(track, h)

    observed = np.zeros((n, 7))
    observed[:, [0, 5]] = design
    own = np.diag([read(receiver, track, s["multipath"], MULTIPATH, h)[0] for s in signals] * f.fade)
    weight = np.linalg.inv(observed @ covariance @ observed.T + own)
    gain = covariance @ observed.T @ weight  # (9)
    state = f_matrix @ np.r_[track["range"], track["ionosphere"]] + gain @ errors_m
    kept = np.eye(7) - gain @ observed
    covariance = kept @ covariance @ kept.T + gain @ own @ gain.T
    state[[0, 5]] = covariance[[0, 5]] = covariance[:, [0, 5]] = 0
    for kind, name, part in zip((RANGE, IONOSPHERE), ("range", "ionosphere"), parts, strict=True):
        track[name], track[f"{name}_covariance"] = state[part], covariance[part, part]
        sharpness = design[:, kind] @ weight @ design[:, kind]
        w = np.clip(
            design[:, kind] @ weight @ errors_m / np.sqrt(sharpness),
            *np.sqrt(c.OUTLIER_W2) * np.array([-1, 1]),
        )
        track["drifts"][kind] += c.RECENT_GAIN * (w - track["drifts"][kind])
        excess = track["drifts"][kind] ** 2 - c.SUSPECT_W2 * c.RECENT_GAIN / (2 - c.RECENT_GAIN)
        track[f"{name}_covariance"][1, 1] += c.RECENT_GAIN * max(excess, 0) / (sharpness * h * h)
    return track
