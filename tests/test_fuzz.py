"""Seeded fuzzing of the framer, the decoder and the engine. `make test` runs it with bounds checks on."""

import os

import numpy as np
import pytest

from phasemend import Settings, Station
from phasemend.lab.simulator import Scenario, faults, record
from tests.rtcm.frames import GLONASS_TAG, TOW, Cell, frame, glonass_legacy, gps_legacy, msm, split

SEEDS = range(int(os.environ.get("FUZZ_SEEDS", "4")))


@pytest.fixture(scope="module")
def frames():
    return split(record(Scenario(duration_s=50, faults=(faults.SilentSlips(10, from_s=15),)), level=7))


def clean(data, profile="default"):
    """Whatever goes in, good frames come out, and only a malformed one is left out."""
    station = Station(Settings(profile=profile))
    epochs = station.feed(data) + station.finish()
    out, counts = b"".join(epoch.rtcm for epoch in epochs), station.counts
    assert b"".join(split(out)) == out
    assert len(split(out)) == len(split(data)) - counts["malformed_frames"]
    return epochs


def mutated(one, rng):
    payload = bytearray(one[3:-3])
    for _ in range(rng.integers(1, 6)):
        reach = 30 if rng.random() < 0.5 else len(payload)  # the header and masks are where lengths come from
        payload[rng.integers(min(reach, len(payload)))] ^= 1 << rng.integers(8)
    return frame(bytes(payload[: rng.integers(len(payload)) if rng.random() < 0.2 else None]))


@pytest.mark.parametrize("seed", SEEDS)
def test_noise(seed):
    rng = np.random.default_rng(seed)
    assert clean(rng.choice([0xD3, 0, 1, 3, 0x43, 0xFF], 20_000).astype(np.uint8).tobytes() + msm(1074, TOW))


@pytest.mark.parametrize("profile", ["default", "paper"])
@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_messages_with_good_crcs(frames, seed, profile):
    rng = np.random.default_rng(seed)
    extra = [gps_legacy(TOW), glonass_legacy(GLONASS_TAG % 2**27, 1)]
    mixed = [extra[rng.integers(2)] if rng.random() < 0.05 else one for one in frames]
    assert clean(b"".join(mutated(one, rng) if rng.random() < 0.2 else one for one in mixed), profile)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_messages_of_every_observation_type(seed):
    rng = np.random.default_rng(seed)
    numbers = [*range(1001, 1014), 1019, 1020, 1033, 1042, *range(1070, 1140)]
    payloads = []
    for number in rng.choice(numbers, 400).tolist():
        bits = rng.random(8 * rng.integers(2, 1024)) < rng.choice([0.02, 0.08, 0.5, 1.0])
        bits[:12] = [number >> 11 - i & 1 for i in range(12)]
        payloads.append(np.packbits(bits).tobytes())
    assert clean(b"".join(map(frame, payloads)))


@pytest.mark.parametrize("profile", ["default", "paper"])
@pytest.mark.parametrize("seed", SEEDS)
def test_more_satellites_and_signals_than_there_is_room_for(seed, profile):
    rng, data = np.random.default_rng(seed), b""
    for second in range(12):
        for number in (1074, 1094, 1104, 1114):
            for first in (
                range(1, 65, 4) if number == 1074 else (rng.integers(1, 60),) if seed % 2 else range(1, 65, 4)
            ):
                signals = (2, 3, 4, 8, 9, 10, 15, 16, 22, 23)[: 10 if first < 9 else 2]
                cells = [
                    Cell(s, i, *rng.integers(-999, 999, 2).tolist(), int(rng.integers(13, 16)))
                    for s in range(first, first + 4)
                    for i in signals
                ]
                data += msm(number, TOW + 1000 * second, cells, more=True)
    assert len(clean(data, profile)) >= 12
