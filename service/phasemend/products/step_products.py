"""The two products that come from phase steps, fed with one station's cleaned epochs."""

from collections.abc import Callable, Iterable, Iterator

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.geodesy import geodetic, local
from phasemend.gnss.jit import Array
from phasemend.gnss.time import NS
from phasemend.products.ionosphere import WINDOW_STEPS, Ionosphere
from phasemend.products.phase_steps import SAMPLE_S, PhaseSteps, Sample, Sampler
from phasemend.products.position import PositionEstimate


class StepProducts:
    """Give every epoch to `sampler`, and each sample that it returns to `add`. Epochs are only read."""

    def __init__(self, *, ionosphere: bool = True, position: bool = True) -> None:
        self.sampler, self.steps = Sampler(), PhaseSteps()
        self.ionosphere = Ionosphere(self.steps) if ionosphere else None
        self.position = PositionEstimate(self.steps) if position else None

    def add(self, sample: Sample, ephemerides: Ephemerides) -> None:
        self.steps.add(sample, ephemerides)
        if self.ionosphere:
            self.ionosphere.add()
        if self.position and (sample.changed or sample.moved):
            self.position.restart()
        elif self.position:
            self.position.add()


def ionosphere_windows(
    epochs: Iterable[Epoch], ephemerides: Callable[[], Ephemerides]
) -> Iterator[tuple[int, bool, Array]]:
    """For each five minutes of GPS time that has epochs: its start, whether that is dated, and its rows."""
    products = StepProducts(position=True)  # its better origin helps to tell the slips
    steps, ionosphere = products.steps, products.ionosphere
    assert ionosphere

    def window() -> tuple[int, bool, Array]:
        first = steps.number - steps.number % WINDOW_STEPS
        return first * SAMPLE_S * NS, steps.week_known, ionosphere.rows(first + WINDOW_STEPS - 1)

    for sample in products.sampler.samples(epochs):
        if steps.time_ns and sample.number // WINDOW_STEPS != steps.number // WINDOW_STEPS:
            yield window()
        products.add(sample, ephemerides())
    if steps.time_ns:
        yield window()


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no epoch waits for that."""
    list(ionosphere_windows([Epoch(NS, blank_observations(1))], Ephemerides))
    geodetic(1.0, 1.0, 1.0)
    local(1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
