"""One station's ionosphere and position check in the service."""

import math
import random
import time
from collections.abc import Callable, Mapping
from typing import Any

from phasemend.gnss.epoch import Epoch
from phasemend.live.sinks.base import Origin, Outlet
from phasemend.products.ionosphere import WINDOW_STEPS, level, station_roti
from phasemend.products.phase_steps import SAMPLE_S, Sample
from phasemend.products.position import offset_in_words
from phasemend.products.step_products import StepProducts

# All stations take their samples at the same epoch. Each works on its own within this time after, so that
# a large network does not hold up that epoch.
SPREAD_S = 10.0
STALE_S = WINDOW_STEPS * SAMPLE_S  # without a sample, after which a ROTI says nothing of the present


class StepProductsOutlet(Outlet):
    """A fault in a product starts the products afresh, and never reaches the station's arcs."""

    keeps_own_record = True

    def __init__(self, origin: Origin, publish: Callable[[dict[str, Any]], None]) -> None:
        """`publish` takes the payloads of the `ionosphere` topic."""
        self._origin = origin
        self._publish = publish if "ionosphere" in origin.config.topics else None
        self._due_at = time.monotonic() + random.uniform(0, SPREAD_S)
        self._failures = 0
        self.restarted()

    def restarted(self) -> None:
        config = self._origin.config
        self._products = StepProducts(ionosphere=config.ionosphere, position=config.position_check)
        self._minute = self._roti_at = -math.inf
        self._roti_tecu_min: float | None = None

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        try:
            sample = self._products.sampler.add(epoch)
        except Exception:
            self._fail()
        else:
            if sample:  # epochs come faster than `tend`, as in a replay
                self._add(sample)

    def tend(self, now: float) -> float:
        if now >= self._due_at:
            self._due_at = now + SPREAD_S
            self._catch_up()
        return self._due_at

    def report(self, status: Mapping[str, Any]) -> None:
        if status["state"] == "finished":
            self._catch_up()

    def status(self) -> Mapping[str, Any]:
        origin, estimate = self._origin, self._products.position
        position = estimate and estimate.report(origin.station.position_m, origin.config.position_limit_m)
        roti = self._roti_tecu_min if time.monotonic() - self._roti_at < STALE_S else None
        return {
            "ionosphere": None if roti is None else {"roti_tecu_min": roti, "level": level(roti)},
            "position": position,
            "notices": [offset_in_words(position)] if position and position["wrong"] else [],
        }

    def _catch_up(self) -> None:
        if sample := self._products.sampler.take():
            self._add(sample)

    def _add(self, sample: Sample) -> None:
        try:
            self._products.add(sample, self._origin.station)
            # At the half minutes, so that every fifth payload is a window of `phasemend ionosphere`.
            minute, ionosphere = (sample.number + 1) // 2, self._products.ionosphere
            if ionosphere and minute != self._minute:
                rows, self._minute = ionosphere.rows(), minute
                self._roti_tecu_min, self._roti_at = station_roti(rows), time.monotonic()
                if self._publish and len(rows):
                    self._publish(ionosphere.payload(self._origin.name, rows, self._roti_tecu_min))
        except Exception:
            self._fail()

    def _fail(self) -> None:
        self._failures += 1
        if self._failures.bit_count() == 1:  # ever more rarely
            message = "the ionosphere and the position check start again after internal error number %d"
            self._origin.log.exception(message, self._failures)
        self.restarted()
