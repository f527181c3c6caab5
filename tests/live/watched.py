"""One station's `Pipeline`, given made-up epochs on a clock that the test sets."""

import numpy as np

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import CONTINUOUS, Epoch, blank_observations
from phasemend.gnss.events import Slip
from phasemend.gnss.interval import INTERVAL, interval_after
from phasemend.gnss.signals import SATELLITE_INDEX
from phasemend.gnss.time import NS, WEEK_NS, from_unix
from phasemend.live.config.parser import parse_config
from phasemend.live.monitor import completeness, tally, wall_clock, watch
from phasemend.live.monitor.completeness import step_ns as step_between
from phasemend.live.pipeline import Pipeline
from phasemend.live.sinks.base import Outlet
from phasemend.live.sinks.mqtt.tenure import Tenure

START_NS = 2400 * WEEK_NS + 36_000 * NS  # Sunday 2026-01-04 10:00:00
CONFIG = parse_config({"stations": ["tcp://127.0.0.1:1"]}).stations[0]


def epoch(second, satellites=("G01",), events=(), **columns):
    observations = blank_observations(len(satellites))
    observations["satellite"] = [SATELLITE_INDEX[name] for name in satellites]
    for name, values in ({"outcome": CONTINUOUS} | columns).items():
        observations[name] = values
    return Epoch(START_NS + round(second * NS), observations, tuple(events))


def slip(second, satellite="G01", cycles=(9, -7), reason="gap"):
    outcome = "flagged" if None in cycles else "repaired"
    signals = ("1C", "2W")
    time_ns = START_NS + second * NS
    return Slip(time_ns, True, satellite, signals, cycles, outcome, reason, (), None, None, None, 1, None)


class Clock:
    """Stands in for the `time` module. At `now` 0 it is `START_NS`."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        for module in (completeness, tally, wall_clock, watch):
            monkeypatch.setattr(module, "time", self)

    def monotonic(self):
        return self.now

    def time(self):
        return (START_NS - from_unix(0)) / NS + self.now


class Watched(Outlet):
    """Also the station's only outlet: it keeps the announced `events`, and adds `more` to the status."""

    def __init__(self, epochs=(), name="A", state="streaming", problem=None, **more):
        self.events, self.more = [], more
        self._interval, self._last_ns = np.zeros(1, INTERVAL), 0
        config, tenure = CONFIG.model_copy(update={"name": name}), Tenure(contested=False)
        self.pipeline = Pipeline(config, Ephemerides(), watch.FleetWatch(), tenure)
        self.pipeline.connect([self])
        self.pipeline.set_state(state, problem)
        self.watch = self.pipeline.watch
        self.take(*epochs)

    def take(self, *epochs):
        """Each gets its interval, as it would from a `Station`."""
        for one in epochs:
            step_ns = step_between(self._last_ns, one.time_ns) if self._last_ns else 0
            one.interval_ns = interval_after(self._interval, step_ns // 10**6)
            self._last_ns = one.time_ns
            self.pipeline.deliver(one, watch.time.monotonic())
        assert not self.pipeline.restarts

    def event(self, event):
        self.events.append(event.to_dict(self.pipeline.name))

    def status(self):
        return self.more
