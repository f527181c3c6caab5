"""ΔMW, ΔEMW and ΔGF, each against a multiple of its own noise (the ACS paper's LC method)."""

from phasemend.engine.state import Difference
from phasemend.engine.statistics import add_sample, first_sample
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel

MEAN_WINDOW, NOISE_WINDOW = 30, 100  # epochs; the mean takes out the ionosphere's trend

# (σ assumed at first, least σ) in metres.
CODE_NOISE_M = (0.5, 0.02)
PHASE_NOISE_M = (0.01, 0.001)


@kernel
def fires(
    state: Difference, value_m: float, steps: float, noise_m: tuple[float, float], tuning: Tuning
) -> bool:
    """`steps` is the time since the last value, in usual steps."""
    if state.change.count == 0:
        return False
    error_m = value_m - state.last_m - steps * state.change.mean
    variance = max(state.change.variance, noise_m[1] ** 2) * max(steps, 1.0)
    return error_m**2 > tuning.difference_sigmas**2 * variance


@kernel
def update(
    state: Difference, value_m: float, steps: float, now_s: float, noise_m: tuple[float, float]
) -> None:
    """Learn the noise from consecutive epochs only."""
    if state.change.count == 0:
        first_sample(state.change, 0.0, noise_m[0])
    elif steps < 1.5:
        add_sample(state.change, value_m - state.last_m, MEAN_WINDOW, NOISE_WINDOW)
    state.last_m, state.last_s = value_m, now_s
