"""The demo's simulated stations, and the scoreboard that holds slip events against their truth."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from phasemend.gnss.geodesy import cartesian
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.gnss.time import NS, WEEK_S
from phasemend.lab.simulator import Encoder, Scenario, SimulatedEpoch, faults, simulate

BACKLOG_S = 200  # sent at once, so that there is a ROTI and a position from the start
_QUIET_S = BACKLOG_S - 10
_REMEMBERED_S = 3600

# Latitude and longitude in degrees, height in metres, MSM level, bands.
STATIONS = {
    "DEMO-ALPS": (46.9, 7.5, 950.0, 7, 3),
    "DEMO-ANDES": (-33.2, -70.7, 720.0, 4, 3),
    "DEMO-PACIFIC": (21.3, -157.9, 20.0, 5, 2),
}
SCINTILLATING, MISPLACED = "DEMO-PACIFIC", "DEMO-ANDES"
MISPLACED_BY_M = 32.0  # its announced height is above sea level, where it should be above the ellipsoid
_SCINTILLATION = faults.Scintillation(
    0, math.inf, share=0.6, refraction_m=0.12, diffraction_cycles=0.01, slip_from_sigmas=3.8
)
_FAULTS = (
    faults.SilentSlips(190, _QUIET_S),
    faults.Relocks(310, gap_s=5, from_s=_QUIET_S),
    faults.SilentSlips(1900, _QUIET_S, cycles=((0.5, 0, 0),)),  # no integer mends these
    faults.CodeSpikes(1300),
)

HEADING = f"{'GPS time':9}{'station':14}{'sat':5}{'signals':10}{'true slip':14}{'service says':24}verdict"


class Scoreboard:
    """Remembers the last hour's true slips."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._truth: dict[tuple[str, int], dict[tuple[str, str], float]] = {}

    def remember(self, station: str, sample: SimulatedEpoch) -> None:
        rows, second = sample.epoch.observations, sample.epoch.time_ns // NS
        self._truth.pop((station, (second - _REMEMBERED_S) % WEEK_S), None)
        self._truth[station, second % WEEK_S] = {
            (SATELLITE_NAMES[rows["satellite"][i]], SIGNAL_NAMES[rows["signal"][i]]): sample.slip_cycles[i]
            for i in np.flatnonzero(sample.slip_cycles)
        }

    def judge(self, event: dict[str, Any]) -> str | None:
        """Count one payload of a `slips` topic and describe it. None if it is about something else."""
        second = round(event["gps_seconds"])
        slips = self._truth.get((event["station"], second))
        if slips is None:
            return None
        truth = [slips.get((event["satellite"], signal), 0) for signal in event["signals"]]
        if any(said not in (None, true) for said, true in zip(event["cycles"], truth, strict=True)):
            verdict, note = "wrong", "WRONG"
        elif event["outcome"] == "repaired":
            verdict, note = "right", "right"
        else:
            verdict, note = "flagged", f"lock time restarted ({event['reason'].replace('_', ' ')})"
        self.counts[verdict] += 1
        said = " ".join([event["outcome"], *("-" if n is None else str(n) for n in event["cycles"])])
        return (
            f"{second // 3600 % 24:02}:{second // 60 % 60:02}:{second % 60:02} {event['station']:14}"
            f"{event['satellite']:5}{' '.join(event['signals']):10}"
            f"{' '.join(f'{n:g}' for n in truth):13} {said:23} {note}"
        )

    def summary(self) -> str:
        return "{right} repaired exactly, {flagged} flagged, {wrong} wrong".format_map(self.counts)


def streams(seed: int, start_ns: int, scoreboard: Scoreboard) -> Iterator[dict[str, bytes]]:
    """For ever, each second's RTCM per station."""
    stations = []
    for i, (name, (latitude_deg, longitude_deg, height_m, level, bands)) in enumerate(STATIONS.items()):
        place = math.radians(latitude_deg), math.radians(longitude_deg)
        jumps = faults.ClockJumps(600, from_s=BACKLOG_S + 10 + 200 * i)
        scenario = Scenario(
            seed=seed * len(STATIONS) + i,
            sky_seed=seed,
            start_ns=start_ns,
            duration_s=math.inf,
            position_m=cartesian(*place, height_m),
            bands=bands,
            faults=(*_FAULTS, jumps, *[_SCINTILLATION] * (name == SCINTILLATING)),
        )
        announced_m = cartesian(*place, height_m - MISPLACED_BY_M * (name == MISPLACED))
        stations.append((name, simulate(scenario), Encoder(announced_m, level, station_id=i + 1)))
    while True:
        second = {}
        for name, samples, encoder in stations:
            sample = next(samples)
            scoreboard.remember(name, sample)
            second[name] = encoder.encode(sample)
        yield second
