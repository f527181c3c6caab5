"""Satellite and receiver wide-lane delays from the sessions of one station or several (Krasuski).

Per system, a session's fraction is satellite delay + receiver delay, modulo one cycle. `circular`
solves each day; this module chooses the signals, brings days to one datum and makes the JSON form.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phasemend.gnss.signals import (
    GLONASS,
    GPS,
    PER_SYSTEM,
    SATELLITE_NAMES,
    SIGNAL_INDEX,
    SIGNAL_NAMES,
    SYSTEM_NAMES,
    SYSTEMS,
    carrier_hz,
)
from phasemend.gnss.time import DAY_S, NS, time_fields
from phasemend.jit import Array
from phasemend.products.circular import FRACTION, Estimate, Solution, adjust, combine, wrap
from phasemend.products.tracks import RANK
from phasemend.products.widelane import SESSION_S, Session

SIGN = "MW = wide-lane phase - narrow-lane code = integer + satellite delay + receiver delay"
DATUM = "the satellite delays of each system sum to zero"
SHORTEST_S = 240  # of a satellite in a session
ENOUGH_COVERAGE = 0.7  # a preferred pair of codes is used if it has this share of the best covered one's data
SESSIONS_IN_A_DAY = 6  # at least, for it to count towards the repeatability
_P_CODES = "PWY"


class _Codes(NamedTuple):
    """A pair of signals at one station."""

    first: str
    second: str
    corrected: bool  # C1 was turned into P1

    def family(self, system: int) -> tuple[str, str, bool, bool]:
        """Pairs of one family have the same satellite delays, so their stations can be solved together."""
        split = system in (GPS, GLONASS)
        first_is_p = self.corrected or self.first[1] in _P_CODES
        return self.first[0], self.second[0], split and first_is_p, split and self.second[1] in _P_CODES

    def rank(self, system: int) -> tuple[int, bool, bool, int]:
        first, second = (int(RANK[system, SIGNAL_INDEX[name]]) for name in self[:2])
        return second, not self.family(system)[2], self.corrected, first

    def names(self) -> list[str]:
        return [f"C{self.first}" + "+DCB(P1-C1)" * self.corrected, f"C{self.second}"]

    def frequencies_hz(self, system: int) -> tuple[float, float]:
        """For GLONASS, of channel 0."""
        return carrier_hz(system, int(self.first[0]), 0), carrier_hz(system, int(self.second[0]), 0)


_Rows = list[tuple[int, int, int, float, float]]  # as FRACTION


def _candidates(
    station: int, sessions: Sequence[Session], p1_c1_ns: Mapping[str, float]
) -> dict[int, dict[_Codes, _Rows]]:
    """One station's fractions, by system and by the pairs of codes that cover enough of its data."""
    found: dict[int, dict[_Codes, _Rows]] = defaultdict(lambda: defaultdict(list))
    seconds: Counter[tuple[int, _Codes]] = Counter()
    for session in sessions:
        for cos, sin, duration_s, satellite, first, second in session.cells.tolist():
            if duration_s < SHORTEST_S:
                continue
            system, codes = satellite // PER_SYSTEM, _Codes(SIGNAL_NAMES[first], SIGNAL_NAMES[second], False)
            cycles = math.atan2(sin, cos) / (2 * math.pi)
            options = {codes: cycles}
            if codes.first == "1C" and (bias_ns := p1_c1_ns.get(SATELLITE_NAMES[satellite])) is not None:
                f1, f2 = codes.frequencies_hz(system)
                # P1 = C1 + DCB enters MW through the narrow lane.
                options[codes._replace(corrected=True)] = cycles - f1 / (f1 + f2) * bias_ns / NS * (f1 - f2)
            for codes, cycles in options.items():
                found[system][codes].append(
                    (station, session.start_ns, satellite, cycles, math.hypot(cos, sin))
                )
                seconds[system, codes] += duration_s
    for system, pairs in found.items():
        enough_s = ENOUGH_COVERAGE * max(seconds[system, codes] for codes in pairs)
        found[system] = {codes: rows for codes, rows in pairs.items() if seconds[system, codes] >= enough_s}
    return dict(found)


def _choose(system: int, offers: Mapping[str, Mapping[_Codes, _Rows]]) -> dict[str, _Codes]:
    """Each station's pair, from the best of the families that the most stations have."""
    families: dict[object, dict[str, _Codes]] = defaultdict(dict)
    for station, pairs in offers.items():
        for codes in sorted(pairs, key=lambda codes: codes.rank(system)):
            families[codes.family(system)].setdefault(station, codes)
    return min(families.values(), key=lambda f: (-len(f), min(codes.rank(system) for codes in f.values())))


def _value(estimate: Estimate, cycle_ns: float) -> dict[str, Any]:
    cycles = float(wrap(estimate.cycles))
    return {
        "cycles": round(cycles, 4),
        "ns": round(cycles * cycle_ns, 4),
        "sigma_ns": round(estimate.sigma * cycle_ns, 4),
    }


class _Tables:
    """The JSON `satellites` and `receivers` of one span of time, filled system by system."""

    def __init__(self, stations: Sequence[str]) -> None:
        self.stations = stations
        self.satellites: dict[str, dict[str, Any]] = {}
        self.receivers: dict[str, dict[str, dict[str, Any]]] = {}

    def add(self, system: int, solution: Solution, cycle_ns: float) -> None:
        for satellite, estimate in sorted(solution.satellites.items()):
            self.satellites[SATELLITE_NAMES[satellite]] = _value(estimate, cycle_ns)
        for station, estimate in sorted(solution.receivers.items()):
            self.receivers.setdefault(self.stations[station], {})[SYSTEMS[system]] = _value(
                estimate, cycle_ns
            )

    def to_dict(self) -> dict[str, Any]:
        return {"satellites": self.satellites, "receivers": self.receivers}


def _solve_days(fractions: Array, by_day: bool) -> tuple[Solution, dict[int, Solution]]:
    """The whole span, and each day in its datum."""
    day_ns = fractions["start_ns"] // (DAY_S * NS) * (DAY_S * NS) * by_day
    return combine({int(day): adjust(fractions[day_ns == day]) for day in np.unique(day_ns)})


def _repeatability_ns(days: Iterable[Solution], station: int, cycle_ns: float) -> float | None:
    """The standard deviation of a receiver's daily values. A few minutes past midnight are not a day."""
    cycles = [
        day.receivers[station].cycles
        for day in days
        if sum(station in session.receivers for session in day.sessions.values()) >= SESSIONS_IN_A_DAY
    ]
    if len(cycles) < 2:
        return None
    return round(float(np.std(wrap(np.subtract(cycles, cycles[0])), ddof=1)) * cycle_ns, 4)


def solve(
    stations: Mapping[str, Sequence[Session]],
    *,
    p1_c1_ns: Mapping[str, float] | None = None,
    week_known: bool = True,
    by_day: bool = True,
) -> dict[str, Any]:
    """The JSON form: delays over the whole span, per session and, if `by_day`, per day."""
    names = list(stations)
    offers = {name: _candidates(i, stations[name], p1_c1_ns or {}) for i, name in enumerate(names)}
    whole = _Tables(names)
    days: dict[int, _Tables] = defaultdict(lambda: _Tables(names))
    sessions: dict[int, _Tables] = defaultdict(lambda: _Tables(names))
    systems: dict[str, Any] = {}
    for system in sorted({system for offer in offers.values() for system in offer}):
        able = {name: offer[system] for name, offer in offers.items() if system in offer}
        chosen = _choose(system, able)
        fractions = np.array([row for name, codes in chosen.items() for row in able[name][codes]], FRACTION)
        if len(np.unique(fractions["satellite"])) < 2:  # one satellite cannot be told from the receiver
            continue
        f1, f2 = next(iter(chosen.values())).frequencies_hz(system)
        cycle_ns = NS / (f1 - f2)
        overall, daily = _solve_days(fractions, by_day)
        whole.add(system, overall, cycle_ns)
        for day_ns, day in daily.items():
            days[day_ns].add(system, day, cycle_ns)
            for start_ns, session in day.sessions.items():
                sessions[start_ns].add(system, session, cycle_ns)
        for station in overall.receivers:
            receiver = whole.receivers[names[station]][SYSTEMS[system]]
            receiver["repeatability_ns"] = _repeatability_ns(daily.values(), station, cycle_ns)
        systems[SYSTEMS[system]] = {
            "name": SYSTEM_NAMES[system],
            "cycle_ns": round(cycle_ns, 6),
            "signals": {name: codes.names() for name, codes in chosen.items()},
            "stations_left_out": [name for name in able if name not in chosen],
        }
    result: dict[str, Any] = {"sign": SIGN, "datum": DATUM, "session_s": SESSION_S, "systems": systems}
    result |= whole.to_dict()
    for key, spans in (("days", days if by_day else {}), ("sessions", sessions)):
        result[key] = [{"start": time_fields(t, week_known)} | spans[t].to_dict() for t in sorted(spans)]
    return result
