"""Ending the corrections of a stream that is known to end, each at its signal's last phase."""

from collections import defaultdict, deque
from collections.abc import Iterable

import numpy as np

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.gnss.time import WEEK_NS
from phasemend.jit import Array
from phasemend.rtcm.arcs import GAP
from phasemend.rtcm.msm import MASK_POSITION_OF

Signal = tuple[int, int]


def last_phases(epochs: Iterable[Epoch], max_gap_ns: int) -> dict[int, list[Signal]]:
    """By time of week, the signals whose last phase is then, if that is within `max_gap_ns` of the end."""
    recent: deque[Epoch] = deque()
    for epoch in epochs:
        if len(epoch.observations):
            recent.append(epoch)
            while len(recent) > 2 and (recent[-2].time_ns - recent[0].time_ns) % WEEK_NS > max_gap_ns:
                recent.popleft()
    times_ns: dict[Signal, int] = {}
    for epoch in recent:
        rows = epoch.observations
        has_phase = np.isfinite(rows["phase_m"])
        signals = zip(rows["satellite"][has_phase].tolist(), rows["signal"][has_phase].tolist(), strict=True)
        times_ns.update(dict.fromkeys(signals, epoch.time_ns % WEEK_NS))
    by_time = defaultdict(list)
    for signal, time_ns in times_ns.items():
        by_time[time_ns].append(signal)
    return by_time


def end_corrections(ledger: np.void, rows: Array, signals: list[Signal]) -> bool:
    """Before the rows are patched: have those of these signals restart that are corrected. True if any is."""
    corrected = set(rows[rows["correction_cycles"] != 0][["satellite", "signal"]].tolist())
    ending = False
    for satellite, signal in signals:
        i = ledger["index"][satellite, MASK_POSITION_OF[satellite // PER_SYSTEM, signal]]
        if i and (ledger["arcs"]["cycles"][i] or (satellite, signal) in corrected):
            ledger["arcs"]["owed"][i], ending = GAP, True
    return ending
