"""Slips that once hid the next one, or were repaired too boldly: ../shared/cases/slips, and their kinds."""

import numpy as np
import pytest

from phasemend import Settings, Slip
from phasemend.errors import PhasemendError
from phasemend.gnss.signals import METRES_PER_MS, C
from phasemend.gnss.time import time_fields
from phasemend.lab.simulator import faults
from tests.engine.test_cases import added, cleaned, events, simulated


def first_satellite():
    """A function that finds the rows of the satellite that was strongest at the first epoch."""
    chosen = []

    def find(rows):
        chosen.append(chosen[0] if chosen else rows["satellite"][np.argmax(rows["cn0_dbhz"])])
        return np.flatnonzero(rows["satellite"] == chosen[0])

    return find


@pytest.mark.parametrize(
    ("files", "satellite", "times", "repair"),
    [
        (("wrong-after-gap-garr.rnx.gz", "wrong-after-gap-garr.nav.gz"), "G20", ["12:33:00"], (25, -62)),
        (("wrong-repair-sfer.rnx.gz",), "G26", ["19:05:00"], (-428039,)),
        (("blind-after-slips-acor.rnx.gz",), "G21", ["13:55:30", "13:56:00", "13:56:30"], None),
        (("two-holes-brmu.rnx.gz",), "G12", ["11:18:30"], (4, 4)),
        (("arc-start-cord.rnx.gz",), "G06", ["10:48:00"], None),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) and isinstance(value[0], str) else "",
)
def test_a_real_slip_is_flagged_or_rightly_repaired(files, satellite, times, repair):
    slips = events(cleaned(*(f"slips/{name}" for name in files))[0], Slip)
    found = {
        time_fields(e.time_ns, True)["gps_time"][11:19]: e.cycles for e in slips if e.satellite == satellite
    }
    for time in times:
        assert set(found[time]) == {None} or found[time] == repair


def test_a_code_drift_that_comes_and_goes_flags_nothing():
    assert added(cleaned("slips/code-drift-ublox.rnx.gz")[0]) == []


@pytest.mark.parametrize("orbits", [True, False])
@pytest.mark.parametrize("largest", [2, 10, 200])
def test_no_slip_passes_in_a_run_of_slips_or_after_it(largest, orbits):
    rng, find, offsets, slipped = np.random.default_rng(largest), first_satellite(), np.zeros(2), {}

    def spoil(rows, k):
        if 40 <= k < 65 or k == 68:
            slipped[k] = rng.integers(-largest, largest + 1, 2) if k < 65 else np.array([0, 1])
            offsets[:] += slipped[k]
        mine = find(rows)
        rows["phase_m"][mine] += offsets * C / rows["frequency_hz"][mine]
        return rows

    epochs, _ = simulated(spoil, orbits, duration_s=30 * 70, interval_s=30, bands=2, mask_deg=15)
    for k, cycles in slipped.items():
        rows = epochs[k].observations[find(epochs[k].observations)]
        if not orbits and cycles[0] == cycles[1] and abs(cycles[0]) <= 2:
            continue  # a stated limit: neither the codes nor an orbit can show it
        assert (rows["lost_lock"] | (rows["slip_cycles"] == cycles)).all(), (k, cycles)


def test_two_equal_holes_are_not_taken_for_a_satellites_interval():
    find = first_satellite()

    def spoil(rows, k):
        return np.delete(rows, find(rows) if k in (20, 22) else find(rows)[:0])

    _, engine = simulated(spoil, duration_s=30 * 23 + 1, interval_s=30, bands=2)
    assert set(engine.export_state()["tracks"]["interval_s"]) == {30}


@pytest.mark.parametrize("minutes", [7, 20, 60])
@pytest.mark.parametrize("receiver", ["ran on", "jumped its codes", "restarted"])
def test_a_long_outage_in_a_file_keeps_the_arcs_and_corrections_that_the_codes_confirm(minutes, receiver):
    rng, back, offsets = np.random.default_rng(1), 40 + 2 * minutes, {}

    def spoil(rows, k):
        rows["lock_ms"], rows["lost_lock"] = -1, False
        if k >= back:
            rows["code_m"] += METRES_PER_MS * (receiver == "jumped its codes")
            for row in rows if receiver == "restarted" else ():
                cycles = offsets.setdefault((row["satellite"], row["signal"]), rng.integers(-9999, 9999))
                row["phase_m"] += cycles * C / row["frequency_hz"]
        return rows[: len(rows) * (not 40 <= k < back)]

    slip = faults.InjectedSlip(30 * 35, (5, -3), ("E",))
    epochs, _ = simulated(
        spoil, duration_s=30 * (back + 15), interval_s=30, bands=2, mask_deg=10, faults=(slip,)
    )
    before, after = epochs[39].observations, epochs[back].observations
    after = after[np.isin(after["satellite"], before["satellite"])]
    assert set(after["lost_lock"]) == {receiver == "restarted"}
    assert after["correction_cycles"].any() == (receiver != "restarted")
    assert added(epochs[back + 1 :]) == []


def test_a_stricter_failure_rate_repairs_less_and_risks_less():
    gaps, counts = faults.Relocks(150, gap_s=50), []
    for failure_rate in (0.01, None, 1e-4):
        settings = Settings(failure_rate=failure_rate)
        epochs, _ = simulated(
            lambda rows, k: rows, False, settings=settings, duration_s=450, bands=2, faults=(gaps,)
        )
        risks = [1 - event.success_rate for event in events(epochs, Slip) if event.outcome == "repaired"]
        assert max(risks) <= 0.3 * (failure_rate or 0.001) + 1e-9
        counts.append(len(risks))
    assert counts[0] > counts[1] > counts[2]
    with pytest.raises(PhasemendError, match="with the paper profile"):
        Settings(profile="paper", failure_rate=1e-4)
