"""The library's promises, from bytes to bytes."""

import io
import json
import weakref
from collections import Counter

import numpy as np
import pytest

import phasemend
from phasemend import PhasemendError, Settings, Slip, Station
from phasemend.lab.simulator import Scenario, faults, record
from tests.rtcm.frames import split
from tests.shared import ROOT, data, recordings


@pytest.fixture(scope="module")
def stream():
    return record(
        Scenario(seed=2, duration_s=120, faults=(faults.SilentSlips(50, from_s=25), faults.Relocks(70, 5)))
    )


def clean(station, *pieces):
    epochs = [epoch for piece in pieces for epoch in station.feed(piece)] + station.finish()
    return b"".join(epoch.rtcm for epoch in epochs), [event for epoch in epochs for event in epoch.events]


def saved(station):
    file = io.BytesIO()
    np.savez(file, **station.export_state())
    return dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))


def test_the_result_does_not_depend_on_how_the_bytes_are_split(stream):
    noisy = b"\xd3\x02".join([stream[:5000], stream[5000:]])
    cuts = np.unique(np.r_[0:3000, np.random.default_rng(0).integers(len(noisy), size=500), len(noisy)])
    whole = clean(Station(), noisy)
    assert len(whole[1]) > 50
    assert clean(Station(), *(noisy[a:b] for a, b in zip(cuts, cuts[1:], strict=False))) == whole  # noqa: RUF007


def test_a_quiet_stream_passes_byte_for_byte():
    quiet = record(Scenario(duration_s=60, mask_deg=15), level=4)
    assert clean(Station(), quiet) == (quiet, [])


def test_a_cleaned_stream_needs_no_more_cleaning(stream):
    once, _ = clean(Station(), stream)
    assert once != stream
    assert not [e for e in clean(Station(), once)[1] if isinstance(e, Slip) and any(e.cycles)]


@pytest.mark.parametrize("profile", ["default", "paper"])
def test_saved_state_carries_every_arc_on(stream, profile):
    epochs = Station().feed(stream)
    cut = sum(len(epoch.rtcm) for epoch in epochs[:80])
    first, second = Station(Settings(profile=profile)), Station(Settings(profile=profile), fresh_locks=True)
    before, _ = clean(first, stream[:cut])
    second.restore_state(saved(first))
    assert before + clean(second, stream[cut:])[0] == clean(Station(Settings(profile=profile)), stream)[0]


@pytest.mark.parametrize("key", ["version", "stream.arcs", "engine.tracks"])
def test_unusable_state_is_refused_and_lock_times_restart(stream, key):
    first, second = Station(), Station()
    first.feed(stream[:30_000])
    with pytest.raises(PhasemendError, match="saved state is unusable"):
        second.restore_state(saved(first) | {key: np.array(99)})
    assert (second.feed(stream)[0].observations["lock_ms"] == 0).all()


def test_events_are_json_with_ids_that_differ(stream):
    payloads = [json.loads(json.dumps(e.to_dict("A"), allow_nan=False)) for e in clean(Station(), stream)[1]]
    assert len({payload["id"] for payload in payloads}) == len(payloads)


@pytest.mark.parametrize("profile", ["default", "paper"])
@pytest.mark.parametrize("name", recordings("odd/*.rtcm3"))
def test_odd_streams_lose_no_frame_and_raise_no_flood(name, profile):
    given, station = data(name).read_bytes(), Station(Settings(profile=profile))
    epochs = station.feed(given) + station.finish()
    out = b"".join(epoch.rtcm for epoch in epochs)
    assert [(len(f), f[:10]) for f in split(out)] == [(len(f), f[:10]) for f in split(given)]
    silent = Counter(
        e.satellite for x in epochs for e in x.events if isinstance(e, Slip) and "lock" not in e.detectors
    )
    satellite_epochs = sum(len(set(epoch.satellites)) for epoch in epochs)
    real_jumps = 0.03 if "moving" in name else 0.0  # that car's geometry-free phases do jump so often
    assert silent.total() <= (0.02 + real_jumps) * satellite_epochs, silent


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Settings(profile="fast"), "profile must be one of default, paper"),
        (lambda: Settings(gf_window=99), "gf_window must be a whole number from 3 to 12"),
        (lambda: Settings(lom_alpha=float("nan")), "lom_alpha must be a number"),
        (lambda: Settings.from_mapping({"mask": 5}), "did you mean 'mask_deg'"),
        (lambda: Station(glonass_channels={"G01": 1}), "GLONASS channel"),
        (lambda: Station(date="2024-01-01"), "date must be of type date"),
        (lambda: Station(position_m=(48.0, 11.0)), "three ECEF coordinates"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(PhasemendError, match=message):
        build()


def test_the_documented_example_runs(stream, tmp_path, monkeypatch, capsys):
    example = (ROOT / "docs/library.md").read_text().split("```python")[1].split("```")[0]
    (tmp_path / "station.rtcm3").write_bytes(stream)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    assert "repaired" in capsys.readouterr().out
    assert (tmp_path / "cleaned.rtcm3").read_bytes() == clean(Station(), stream)[0]


def test_the_public_names_and_every_setting_are_documented():
    library, settings = ((ROOT / "docs" / name).read_text() for name in ("library.md", "settings.md"))
    assert all(getattr(phasemend, name) and f"`{name}" in library for name in phasemend.__all__)
    for name, value in vars(Settings()).items():
        assert f"| `{name}` | {'' if value is None else f'`{value}`'}" in settings


def test_a_station_keeps_none_of_the_rows_that_it_returns(stream):
    station = Station()
    rows = [weakref.ref(epoch.observations) for epoch in station.feed(stream)]
    assert len(rows) > 100
    assert all(one() is None for one in rows)
