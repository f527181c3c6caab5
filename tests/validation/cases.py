"""The simulated troubles. Slips and relocks go on before, during and after each."""

from dataclasses import dataclass, field

import numpy as np

from phasemend.gnss.signals import PER_SYSTEM, SIGNAL_INDEX, SYSTEMS
from phasemend.lab.simulator import Scenario, faults
from phasemend.lab.simulator.scenario import SIGNALS
from tests.validation.truth import judge

ROUTINE = (faults.SilentSlips(60), faults.Relocks(97, gap_s=5))
SLOW_ROUTINE = (faults.SilentSlips(1800, from_s=1200), faults.Relocks(2910, from_s=1200))
BANDS = (3, 2, 1)
DAY_S = 86_400


@dataclass(frozen=True)
class Case:
    troubles: tuple = ()
    calm_s: float = 480.0
    """From here on the engine must have recovered."""
    scenario: dict = field(default_factory=dict)
    position_error_m: float = 0.0
    routine: tuple = ROUTINE
    recovery: tuple = (0.9, 0.9, 0.8)
    """The share that must be continuous by then, for each of `BANDS`."""
    blind_s: tuple = (0.0, 0.0)
    """While the range or the ionosphere cannot be predicted, a silent slip shaped like it can pass unseen."""
    fools_one_band: bool = False
    """To a single band, the trouble is the very image of a slip."""

    def run(self, seed, bands=3, orbits=True):
        options = {"duration_s": 720, **self.scenario}
        scenario = Scenario(seed=seed, bands=bands, faults=self.routine + self.troubles, **options)
        return judge(scenario, orbits, self.position_error_m)

    def setups(self):
        """(bands, orbits) pairs. Without ephemerides the position plays no part."""
        return [(b, o) for b in BANDS for o in (True, False) if o or not self.position_error_m]


def _steps(*sizes_m):
    """One satellite group after another, so that most satellites stay sound at each step."""
    groups = [("G0", "E1"), ("G1", "R0"), ("G2", "C2"), ("E0", "R1"), ("C3", "R2")]
    return tuple(
        faults.SatelliteClockStep(150 + 37 * i, size_m, groups[i % 5]) for i, size_m in enumerate(sizes_m)
    )


_SLOW = {"interval_s": 30, "duration_s": 8 * 3600}
CASES = {
    "no trouble": Case(),
    "no trouble, 10 Hz": Case(
        calm_s=48,
        scenario={"interval_s": 0.1, "duration_s": 72},
        routine=(faults.SilentSlips(6, from_s=5), faults.Relocks(9.7, gap_s=0.5, from_s=5)),
    ),
    "earthquake, 0.3 m in 3 s": Case((faults.Earthquake(200, (0.22, -0.18, 0.1), 3),), blind_s=(200, 240)),
    "earthquake, 1 m in 5 s": Case((faults.Earthquake(200, (-0.5, 0.75, 0.4), 5),), blind_s=(200, 260)),
    "earthquake, 5 m in 20 s": Case(
        (faults.Earthquake(200, (4.5, -1.8, -1.1), 20, 0.2),), blind_s=(200, 360)
    ),
    "earthquake in a blackout": Case(
        (faults.Earthquake(200, (0.4, 0.3, -0.2), 3), faults.Gap(200, 10)), blind_s=(200, 250)
    ),
    "scintillation": Case((faults.Scintillation(150, 150),), blind_s=(150, 330)),
    "satellite clock steps": Case(_steps(0.06, -0.5, 2.0, -7.0, 30.0)),
    "satellite clock step of 7 L1 cycles": Case(_steps(1.332), fools_one_band=True),
    "clock jumps, code spikes, blackouts": Case(
        (faults.ClockJumps(45), faults.CodeSpikes(30), faults.Relocks(100, 10, together=True)),
        recovery=(0.85, 0.85, 0.5),  # it never ends
    ),
    "position 10 m off": Case(position_error_m=10),
    "position 1 km off": Case(position_error_m=1000),
    "position 1,000 km off": Case(position_error_m=1e6),
    "ephemerides change by 30 m": Case(scenario={"ephemeris_error_m": 30}),
    "ephemerides change in a blackout": Case((faults.Gap(295, 10),), scenario={"ephemeris_error_m": 3}),
    "manoeuvres, marked unhealthy late": Case(
        (faults.Manoeuvre(200, ("E0", "R1", "G1")),), blind_s=(200, 330)
    ),
    "ephemerides go stale, 30 s data": Case(
        (faults.NoEphemerides(600, 5 * 3600),),
        7.5 * 3600,
        _SLOW,
        routine=SLOW_ROUTINE,
        recovery=(0.8, 0.8, 0.3),
        blind_s=(0, 8 * 3600),
    ),
    "flickering rises, with blackouts": Case(
        (faults.Flicker(), faults.Relocks(110, 10, together=True)),
        scenario={"mask_deg": 2},
        recovery=(0.85, 0.85, 0.6),  # it never ends
    ),
}


def days(count, seed, bands, orbits):
    """So many days through one engine, which must end as well as it began."""
    case = Case(scenario={"interval_s": 30, "duration_s": count * DAY_S}, routine=SLOW_ROUTINE)
    whole = case.run(seed, bands, orbits)
    first, last = whole.between(0, DAY_S), whole.between((count - 1) * DAY_S)
    assert whole.describe(whole.wrong) == []
    assert last.continuous > max(first.continuous - 0.02, 0.9)
    assert last.alarms < 1.5 * first.alarms + 2
    assert np.abs(whole.step_cycles[~whole.flagged & ~whole.jumped]).max() < 1e-6
    return whole, first, last


SPOILERS = ("half a cycle", "jamming")


def partial_repair(spoiler, seed, bands, orbits):
    """Slips on every signal while the last band is spoilt. Gives the sound signals, then the spoilt ones."""
    last = bands - 1
    if spoiler == "jamming":
        case = Case((faults.Jamming(100, 300, last),), scenario={"duration_s": 400, "systems": "GEC"})
    else:
        slips = faults.SilentSlips(cycles=((*(3, -2)[:last], 4.5, 0)[:3],))
        case = Case(scenario={"duration_s": 400, "systems": "GEC"}, routine=(slips,))
    verdicts = case.run(seed, bands, orbits).between(100)
    spoilt_signal = np.array([SIGNAL_INDEX[SIGNALS[s][last]] if s in "GEC" else -1 for s in SYSTEMS])
    spoilt = verdicts.signal == spoilt_signal[verdicts.satellite // PER_SYSTEM]
    return verdicts.where(~spoilt), verdicts.where(spoilt)
