"""Seeded mixtures of repeats, stray tags, holes and second stations, held to what outputs rely on."""

import os
from functools import cache

import numpy as np
import pytest

from phasemend import Station, StationChange
from phasemend.gnss.epoch import REPAIRED
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.rtcm.frames import bursts
from tests.rtcm.frames import edited, new_stream, relay, split

SEEDS = range(int(os.environ.get("FUZZ_SEEDS", "4")))


@cache
def sent():
    slips = (faults.SilentSlips(30, from_s=20),)
    return bursts(record(Scenario(duration_s=300, systems="GE", faults=slips), level=4))


def disordered(rng):
    stream, at, shift_ms, station = [], 0, 0, 1
    while at < len(sent()):
        trouble, size = int(rng.integers(60)), int(rng.choice([1, 2, 5, 40]))
        leap_ms = int(rng.choice([-7200, -240, -3, 1, 3, 240, 7200])) * 1000
        if trouble == 0:
            stream += stream[-size:]
        elif trouble == 1:
            at += size
        elif trouble == 2:
            shift_ms += leap_ms
        elif trouble == 3:
            station = int(rng.integers(1, 4))
        for epoch in sent()[at : at + 1]:
            stream.append(edited(epoch, shift_ms + leap_ms * (trouble == 4), station))
            stream += [edited(epoch, shift_ms, station + 1)] * (trouble == 5)
        at += 1
    return stream


def summary(epochs):
    return [(epoch.rtcm, epoch.time_ns, len(epoch.observations)) for epoch in epochs]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_frame_passes_and_checked_epochs_are_in_order_however_the_stream_is_cut(seed):
    rng, station = np.random.default_rng(seed), Station(fresh_locks=True)
    data = b"".join(disordered(rng))
    epochs = station.feed(data) + station.finish()
    assert [f[:10] for epoch in epochs for f in split(epoch.rtcm)] == [f[:10] for f in split(data)]
    checked = [epoch for epoch in epochs if len(epoch.observations)]
    for before, after in zip(checked, checked[1:], strict=False):  # noqa: RUF007
        went_back = any(isinstance(event, StationChange) and event.what == "time" for event in after.events)
        assert went_back or 0 < (after.time_ns - before.time_ns) % WEEK_NS < WEEK_NS // 2

    pieces, station, at = [], Station(fresh_locks=True), 0
    while at < len(data):
        pieces += station.feed(data[at : (at := at + int(rng.integers(1, 1500)))])
    assert summary(pieces + station.finish()) == summary(epochs)


@pytest.mark.parametrize("seed", SEEDS)
def test_saved_state_changes_nothing(seed):
    def engine(epoch):
        if len(rows := epoch.observations) and (second := epoch.time_ns // NS) % 5 == 0:
            rows[["outcome", "slip_cycles"]][second % len(rows)] = REPAIRED, 3

    given = disordered(np.random.default_rng(seed))
    epochs, stream = [], new_stream(fresh_locks=True)
    for count, burst in enumerate(given):
        epochs += relay(stream, burst, engine, final=count == len(given) - 1)
        if count % 3 == 0 and not stream.holding:
            state, stream = stream.export_state(), new_stream()
            stream.restore_state(state)
    assert summary(epochs) == summary(relay(new_stream(fresh_locks=True), b"".join(given), engine))
    assert any(epoch.observations["correction_cycles"].any() for epoch in epochs)
