"""Restarts of a whole satellite, the only kind that BNC sees: it watches the longest of its lock times."""

import math

from phasemend.gnss import epoch
from phasemend.gnss.epoch import Observation
from phasemend.jit import kernel
from phasemend.jit.records import Vector
from phasemend.rtcm import msm
from phasemend.rtcm.arcs import WHOLE_SATELLITE, arc_of, restart
from phasemend.rtcm.ledger import Arc, Ledger
from phasemend.rtcm.time_tags import NEVER

_RUNS_ON, _NEWS = 1, 2


@kernel
def _mark(ledger: Ledger, row: Observation) -> int:
    """A restart is news only if a reader may still hold the signal's ambiguity."""
    if row.lock_ms > 0:
        return _RUNS_ON
    before_ms = arc_of(ledger, row).before_ms
    return _NEWS if before_ms != NEVER and before_ms >= ledger.restarted_ms[row.satellite] else 0


@kernel
def _just_restarted(ledger: Ledger, satellite: int, time_ms: int) -> bool:
    """Whether the satellite's last phases before this epoch all restarted."""
    last_ms = NEVER
    for position in range(msm.SIGNAL_IDS):
        if ledger.index[satellite, position]:
            arc = ledger.arcs[ledger.index[satellite, position]]
            last_ms = max(last_ms, arc.before_ms if arc.seen_ms == time_ms else arc.seen_ms)
    return last_ms == ledger.restarted_ms[satellite] != NEVER


@kernel
def _follow(arc: Arc, row: Observation) -> None:
    """Restart a settled phase with the rest of its satellite."""
    if arc.cycles:
        row.phase_m += arc.cycles * arc.wavelength_m
    restart(arc, True)
    arc.overruled, arc.masked = WHOLE_SATELLITE, row.half_cycle
    row.outcome, row.lost_lock, row.lock_ms = epoch.FLAGGED, True, 0
    row.slip_cycles = row.correction_cycles = 0


@kernel
def restart_satellites(ledger: Ledger, rows: Vector[Observation], time_ms: int) -> int:
    """Note each satellite whose phases all restart. With `ledger.whole_satellites`, any flag makes that so.

    Returns how many more rows were flagged.
    """
    marks, flagged = ledger.marks, 0
    for row in rows:
        marks[row.satellite] = 0
    for row in rows:
        if not math.isnan(row.phase_m):
            marks[row.satellite] |= _mark(ledger, row)
    for row in rows:
        if math.isnan(row.phase_m):
            continue
        mark, arc = marks[row.satellite], arc_of(ledger, row)
        if mark & _RUNS_ON and not (mark & _NEWS and ledger.whole_satellites):
            continue
        if not ledger.whole_satellites:
            ledger.restarted_ms[row.satellite] = time_ms
        elif _just_restarted(ledger, row.satellite, time_ms):
            # Zero cannot fall. The phase is withheld for an epoch, in which the lock times rise.
            if row.lock_ms == 0:
                arc.withheld, arc.owed = True, WHOLE_SATELLITE
        else:
            ledger.restarted_ms[row.satellite] = time_ms
            if row.lock_ms > 0:
                _follow(arc, row)
                flagged += 1
            for position in range(msm.SIGNAL_IDS):
                i = ledger.index[row.satellite, position]
                if i and NEVER < ledger.arcs[i].seen_ms < time_ms:
                    ledger.arcs[i].owed = WHOLE_SATELLITE
    return flagged
