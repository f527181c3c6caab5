"""Short runs on a small sky that reach most of the engine. `make coverage` runs them with the JIT off."""

import numpy as np
import pytest

from phasemend import Motion, Settings, Slip
from phasemend.gnss.signals import C
from phasemend.lab.simulator import faults
from tests.engine.test_cases import events, simulated, untouched

SKY = {"systems": "GE", "mask_deg": 15, "bands": 2}
ROUTINE = (faults.SilentSlips(40), faults.Relocks(55, gap_s=5))


def outcomes(epochs):
    return {event.outcome for event in events(epochs, Slip)}


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "bootstrap", "detection": "lc"}, {"estimator": "round"}], ids=str
)
def test_the_paper_profile(options):
    troubles = (
        faults.InjectedSlip(8, (9, 7, 0)),
        faults.CodeSpikes(12),
        faults.ClockJumps(11),
        faults.Gap(13, 2, ("E",)),
    )
    settings = Settings(profile="paper", **options)
    epochs, _ = simulated(
        untouched, bool(options), settings=settings, duration_s=30, faults=troubles, **SKY | {"bands": 3}
    )
    assert outcomes(epochs) == {"repaired", "flagged"}


def test_slips_spikes_jumps_blackouts_and_a_storm():
    troubles = (faults.ClockJumps(45), faults.CodeSpikes(30), faults.Gap(60, 5), faults.Scintillation(80, 30))
    epochs, engine = simulated(untouched, duration_s=130, faults=ROUTINE + troubles, **SKY)
    assert outcomes(epochs) == {"repaired", "flagged"}
    assert engine.self_check.relocks > 10
    engine.restore_state(engine.export_state())


def test_an_earthquake_with_half_the_orbits_and_no_position():
    quake = faults.Earthquake(60, (0.5, -0.3, 0.2), 5)
    sky = SKY | {"systems": "GEC", "bands": 1}
    epochs, _ = simulated(untouched, (0, 2), False, duration_s=130, faults=(*ROUTINE, quake), **sky)
    assert [event.state for event in events(epochs, Motion)] == ["started", "stopped"]


def test_a_slow_file_with_holes_an_outage_and_bands_that_come_and_go():
    def spoil(rows, k):
        rows["lock_ms"], rows["code_m"] = -1, rows["code_m"] + 3.0 * k
        rows["phase_m"][:2] += 40.0 * max(k - 70, 0)
        rows["phase_m"][3] += np.nan if k % 9 > 6 else 0.5 * (k > 20) * C / rows["frequency_hz"][3]
        rows["phase_m"] += 2.0 * (k >= 30)
        return rows[: len(rows) * (not 40 <= k < 60)]

    troubles = (faults.Relocks(400, gap_s=60), faults.Gap(200, 600, ("E0",)))
    epochs, engine = simulated(spoil, duration_s=30 * 90, interval_s=30, faults=troubles, **SKY)
    assert "common_jump" in {event.reason for event in events(epochs, Slip)}
    assert any("drift apart" in notice for notice in engine.notices)


def test_relocks_that_fit_no_integers_suspend_repairs():
    rng = np.random.default_rng(0)

    def spoil(rows, k):
        relocked = (k > 15) & ((k + rows["satellite"]) % 5 == 0)
        rows["phase_m"] += relocked * rng.uniform(-0.1, 0.1, len(rows))
        rows["lost_lock"], rows["lock_ms"] = relocked, np.where(relocked, 0, rows["lock_ms"])
        return rows

    epochs, _ = simulated(spoil, False, duration_s=45, **SKY)
    assert "self_check" in {event.reason for event in events(epochs, Slip)}
