"""The two products that come from phase steps, fed with one station's cleaned epochs."""

from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.geodesy import Xyz, geodetic, local
from phasemend.gnss.time import NS
from phasemend.jit import Array
from phasemend.products.ionosphere import WINDOW_STEPS, Ionosphere
from phasemend.products.phase_steps import SAMPLE_S, EpochSource, PhaseSteps, Sample, Sampler
from phasemend.products.position import PositionEstimate


class StepProducts:
    """Give every epoch to `sampler`, and each sample that it returns to `add`. Epochs are only read."""

    def __init__(self, *, ionosphere: bool = True, position: bool = True) -> None:
        self.sampler, self.steps = Sampler(), PhaseSteps()
        self.ionosphere = Ionosphere(self.steps) if ionosphere else None
        self.position = PositionEstimate(self.steps) if position else None

    def add(self, sample: Sample, source: EpochSource) -> None:
        self.steps.add(sample, source)
        if self.ionosphere:
            self.ionosphere.add()
        if self.position and self.steps.afresh:
            self.position.restart()
        elif self.position:
            self.position.add()

    def catch_up(self, source: EpochSource) -> bool:
        """Add the sample that is waiting, if there is one."""
        if sample := self.sampler.take():
            self.add(sample, source)
        return sample is not None

    def final_position(
        self, source: EpochSource, announced_m: Xyz | None, limit_m: float
    ) -> dict[str, Any] | None:
        """The position's report at the end of a recording."""
        self.catch_up(source)
        if self.position is None:
            return None
        self.position.solve()
        return self.position.report(announced_m, limit_m)


class Window(NamedTuple):
    """Five minutes of GPS time."""

    start_ns: int
    week_known: bool
    rows: Array  # of ionosphere.ROW


def ionosphere_windows(epochs: Iterable[Epoch], source: EpochSource) -> Iterator[Window]:
    """Those that have epochs. Each holds the ten steps that end in it."""
    products = StepProducts()  # the position refines the origin, from which slips show more clearly
    steps, ionosphere = products.steps, products.ionosphere
    assert ionosphere

    def window() -> Window:
        first = steps.number - steps.number % WINDOW_STEPS
        return Window(
            first * SAMPLE_S * NS, steps.week_known, ionosphere.rows(first + WINDOW_STEPS - 1).copy()
        )

    for sample in products.sampler.samples(epochs):
        if steps.time_ns and sample.number // WINDOW_STEPS != steps.number // WINDOW_STEPS:
            yield window()
        products.add(sample, source)
    if steps.time_ns:
        yield window()


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no epoch waits for that."""
    source = SimpleNamespace(ephemerides=Ephemerides(), position_m=None)
    list(ionosphere_windows([Epoch(NS, blank_observations(1))], source))
    PositionEstimate(PhaseSteps()).solve()
    geodetic(1.0, 1.0, 1.0)
    local(1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
