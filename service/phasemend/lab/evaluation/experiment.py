"""Run every configuration and slip vector side by side, in one pass over a recording."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from phasemend.engine import Engine
from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import SCHEMA_VERSION, StationChange
from phasemend.lab.evaluation.design import Configuration, Design
from phasemend.lab.evaluation.injection import Disturbance, Injector, Schedule, Tracking
from phasemend.lab.evaluation.scoring import Score
from phasemend.lab.evaluation.spread import Spread
from phasemend.products.cadence import Cadence
from phasemend.recording import Recording


class _Trial:
    """One configuration: an engine for the undisturbed run and one for each vector."""

    def __init__(self, configuration: Configuration, design: Design, recording: Recording) -> None:
        self.configuration, self._recording = configuration, recording
        runs = 1 + len(design.vectors)
        self._engines = [Engine(configuration.settings, recording.ephemerides) for _ in range(runs)]
        self._score = Score(design)

    def add(self, raw: Epoch, given: Disturbance) -> None:
        cleaned = given.rows.copy()
        epochs = [Epoch(raw.time_ns, rows, raw.events, week_known=raw.week_known) for rows in cleaned]
        for engine, epoch in zip(self._engines, epochs, strict=True):
            self._recording.mend(engine, epoch)
        self._score.add(given, cleaned, epochs)

    def to_dict(self) -> dict[str, Any]:
        configuration = self.configuration
        return {
            "name": configuration.name,
            "profile": configuration.settings.profile,
            "bands": configuration.bands,
            "detection": configuration.detection,
            "estimator": configuration.settings.estimator,
        } | self._score.to_dict()


def evaluate(recording: Recording, configurations: Sequence[Configuration], design: Design) -> dict[str, Any]:
    """The JSON form of the experiment. Memory does not grow with the recording."""
    epochs = recording.raw()
    trials = [_Trial(configuration, design, recording) for configuration in configurations]
    injectors = {c.bands: Injector(c.bands, design) for c in configurations}
    cadence, tracking, schedule, spread = Cadence(), Tracking(), Schedule(design), Spread()
    start_s = None
    for epoch in epochs:
        changed = any(isinstance(event, StationChange) for event in epoch.events)
        missed = cadence.advance(epoch)
        if changed:
            tracking.forget()
        start_s = cadence.now_s if start_s is None else start_s
        view = tracking.view(epoch.observations, unbroken=not (missed or changed))
        due = schedule.due(cadence.now_s - start_s)
        spread.add(view)
        disturbances = {bands: injector.disturb(view, due) for bands, injector in injectors.items()}
        for trial in trials:
            trial.add(epoch, disturbances[trial.configuration.bands])
    results = [trial.to_dict() for trial in trials]
    if not any(result["total"]["injected"] for result in results):
        raise PhasemendError(_why_nothing(results, design, cadence.number))
    return {
        "schema": SCHEMA_VERSION,
        "type": "evaluation",
        "station": recording.name,
        "receiver": recording.receiver,
        "epochs": cadence.number,
        "interval_s": cadence.interval_s,
        "design": asdict(design) | {"vectors": [list(vector) for vector in design.vectors]},
        "configurations": results,
        "time_differences": spread.to_dict(),
    }


def _why_nothing(results: list[dict[str, Any]], design: Design, epochs: int) -> str:
    if not epochs:
        return "the recording holds no observations that can be checked (MSM4-7 or RINEX)"
    if not any(result["undisturbed"]["satellite_epochs"] for result in results):
        return (
            f"no signal was held for {design.settle_epochs} epochs, and the recording has {epochs};"
            " try a smaller --settle"
        )
    if design.min_elevation_deg is not None:
        return (
            f"no slip fell on a satellite known to be above {design.min_elevation_deg:g} degrees;"
            " elevations need ephemerides (--nav) and a position"
        )
    return (
        f"no slip could be injected in {epochs} epochs: no satellite had the bands when its turn came;"
        " try a shorter --period, or --only single"
    )
