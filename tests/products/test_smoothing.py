import numpy as np
import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.combinations import divergence_free, ionosphere_free
from phasemend.gnss.epoch import FLAGGED, REPAIRED, UNCHECKED
from phasemend.gnss.signals import METRES_PER_MS
from phasemend.products.accumulator import Products
from phasemend.products.smoothing import FORMS
from tests.products.sky import Sky, without

F1, F2 = 1575.42e6, 1227.6e6


def hatch(codes, phases, window):
    """The textbook recursion."""
    smoothed = [codes[0]]
    for k in range(1, len(codes)):
        n = min(k + 1, window)
        smoothed.append(codes[k] / n + (n - 1) / n * (smoothed[-1] + phases[k] - phases[k - 1]))
    return smoothed


def run(form, epochs, **options):
    products = Products(smoothing=form, **options)
    return [products.add(epoch) for epoch in epochs]


@pytest.mark.parametrize("form", FORMS)
def test_equals_the_textbook_recursion(form):
    sky = Sky(["G01"], ionosphere_m_s=0.002)
    epochs = [sky.at(t) for t in range(80)]
    (p1, p2), (l1, l2) = (
        np.array([e.observations[name] for e in epochs]).T for name in ("code_m", "phase_m")
    )
    code, phase = {
        "single-frequency": (p1, l1),
        "divergence-free": (p1, divergence_free(l1, l2, F1, F2)),
        "ionosphere-free": (ionosphere_free(p1, p2, F1, F2), ionosphere_free(l1, l2, F1, F2)),
    }[form]
    smoothed = [values[0] for values in run(form, epochs, window_epochs=25)]
    np.testing.assert_allclose(smoothed, hatch(code, phase, 25), rtol=0, atol=1e-6)


def test_only_the_single_frequency_form_diverges():
    sky = Sky(["E11"], ("1C", "5Q"), noise_m=0, ionosphere_m_s=0.01)
    epochs = [sky.at(t) for t in range(1000)]
    single, free, combined = (run(form, epochs)[-1] for form in FORMS)
    assert single[0] - sky.range_m[0] - sky.delay_m[0] == pytest.approx(-2 * 0.01 * 99, abs=1e-3)
    np.testing.assert_allclose(free, sky.range_m + sky.delay_m, rtol=0, atol=1e-5)
    np.testing.assert_allclose(combined, sky.range_m, rtol=0, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_runs_on_through_a_repair_and_restarts_at_a_flag(form):
    sky = Sky(["G01", "G02"])
    epochs = [sky.at(t) for t in range(60)]
    undisturbed = run(form, epochs)
    last = epochs[-1].observations
    last["outcome"][0], last["slip_cycles"][0] = REPAIRED, 7
    last["outcome"][2], last["lost_lock"][2] = FLAGGED, True
    last["phase_m"][2] += 1000
    smoothed = run(form, epochs)[-1]
    assert smoothed[0] == undisturbed[-1][0]
    fresh = run(form, epochs[-1:])[0]
    assert smoothed[2] == pytest.approx(fresh[2], abs=1e-6)
    # The other band leans on the flagged phase only in the forms that combine the two.
    assert smoothed[3] == pytest.approx((undisturbed[-1] if form == FORMS[0] else fresh)[3], abs=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("code_ms", "phase_ms"), [(5, 0), (0, -1), (1, 1)])
def test_a_clock_jump_stays_in_the_code_and_disturbs_nothing(form, code_ms, phase_ms):
    sky = Sky(["G01"])
    epochs = [sky.at(t) for t in range(60)]
    expected = np.array(run(form, epochs))
    expected[30:] += code_ms * METRES_PER_MS
    for epoch in epochs[30:]:
        epoch.observations["code_m"] += code_ms * METRES_PER_MS
        epoch.observations["phase_m"] += phase_ms * METRES_PER_MS
    np.testing.assert_allclose(run(form, epochs), expected, rtol=0, atol=1e-5)


def test_a_code_outlier_is_bridged_by_the_phase():
    sky = Sky(["G01"], noise_m=0)
    epochs = [sky.at(t) for t in range(10)]
    expected = run("divergence-free", epochs)
    epochs[5].observations["code_m"][0] += 30
    epochs[5].observations["code_outlier"][0] = True
    np.testing.assert_allclose(run("divergence-free", epochs), expected, rtol=0, atol=1e-6)


def test_a_lasting_step_in_the_code_restarts_the_filter_and_is_not_multipath():
    sky, products = Sky(["G01"], noise_m=0), Products(smoothing="divergence-free")
    for second in range(40):
        epoch = sky.at(second)
        epoch.observations["code_m"] += 20 * (second >= 30)
        epoch.observations["code_outlier"] = 30 <= second < 33
        smoothed = products.add(epoch)
    np.testing.assert_allclose(smoothed, epoch.observations["code_m"], rtol=0, atol=1e-6)
    assert products.quality("A")["systems"]["G"]["multipath_rms_m"] == {"MP1": 0, "MP2": 0}


def test_a_code_without_its_own_phase_uses_its_band():
    sky = Sky(["G01"], ("1C", "1W", "2W"))
    epochs = [sky.at(t) for t in range(200)]
    for epoch in epochs:
        epoch.observations["phase_m"][1], epoch.observations["outcome"][1] = np.nan, UNCHECKED
    assert run("divergence-free", epochs)[-1][1] == pytest.approx(sky.range_m[1] + sky.delay_m[1], abs=0.08)


def test_a_missing_partner_is_waited_for_and_then_replaced():
    sky = Sky(["G01"], ("1C", "2W", "5Q"))
    gone = {50, 51, *range(100, 300)}
    epochs = [without(sky.at(t), "G01", "2W") if t in gone else sky.at(t) for t in range(300)]
    first = np.array([values[0] for values in run("divergence-free", epochs)])
    raw = np.array([epoch.observations["code_m"][0] for epoch in epochs])
    assert np.flatnonzero(np.isnan(first)).tolist() == [50, 51, *range(100, 165)]
    assert np.flatnonzero(np.abs(first - raw) < 1e-6).tolist() == [0, 165]


def test_an_unchecked_phase_smooths_nothing():
    sky = Sky(["G01"])
    sky.rows["outcome"] = UNCHECKED
    assert np.isnan(run("single-frequency", [sky.at(t) for t in range(3)])).all()


@pytest.mark.parametrize("options", [{"smoothing": "hatch"}, {"window_epochs": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(PhasemendError, match="smoothing"):
        Products(**options)
