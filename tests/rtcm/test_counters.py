"""Lock times that do not keep time, and systems that come in turns."""

import numpy as np
import pytest

from phasemend import Slip, Station
from phasemend.rtcm.lock import lock_indicator
from tests.rtcm.frames import TOW, Cell, msm, new_stream, relay
from tests.rtcm.readers import Readers
from tests.shared import shared


def counting(lock_ms, seconds, level=7, number=1070):
    """Six satellites. `lock_ms(satellite, second)` is what the receiver's counter holds."""
    return [
        msm(
            number + level,
            TOW + 1000 * second,
            [Cell(s, lock=lock_indicator(int(lock_ms(s, second)), level == 7)) for s in range(1, 7)],
            more=number != 1070,
        )
        for second in seconds
    ]


def losses(epochs):
    return [
        (i, name)
        for i, e in enumerate(epochs)
        for name in np.array(e.satellites)[e.observations["lost_lock"]]
    ]


@pytest.mark.parametrize(
    ("lock_ms", "level"),
    [
        (lambda s, t: 40 + s + t, 7),  # seconds for milliseconds
        (lambda s, t: 40 * s * s + t, 7),
        (lambda s, t: 40 * s + t, 4),
        (lambda s, t: 100 * (s + t), 7),  # tenths
        (lambda s, t: 15, 7),  # MSM4's greatest indicator
    ],
)
def test_slow_counters_are_no_loss_and_true_lock_times_go_out(lock_ms, level):
    stream, readers = new_stream(), Readers()
    epochs = relay(stream, b"".join(counting(lock_ms, [*range(50), *range(52, 100)], level)))
    assert losses(epochs) == []
    assert not any(keys for epoch in epochs[2:] for keys in readers.read(epoch.rtcm)[1].values())
    assert (epochs[-1].observations["lock_ms"] >= 99_000).all()
    assert ["more slowly" in notice for notice in stream.notices] == [True]


def test_a_slow_counter_that_falls_is_a_loss_and_one_after_a_gap_proves_nothing():
    told = []
    data = counting(lambda s, t: t - 10 if s == 2 and t >= 10 else 100 + t, [*range(20), 50])
    epochs = relay(new_stream(), b"".join(data), lambda epoch: told.append(epoch.observations["lock_ms"][0]))
    assert (losses(epochs), told[-2:]) == ([(10, "G02")], [118, -1])


def test_one_slow_system_leaves_the_others_to_the_strict_rule():
    slow = counting(lambda s, t: 50 + t, [0, 1, 2, 3, 40], number=1090)
    sound = counting(lambda s, t: 2000 + 1000 * t if t < 40 else 20_000, [0, 1, 2, 3, 40])
    epochs = relay(new_stream(), b"".join(a + b for a, b in zip(slow, sound, strict=True)))
    assert losses(epochs) == [(4, f"G0{s}") for s in range(1, 7)]


@pytest.mark.parametrize("level", [4, 7])
def test_sound_counters_raise_no_notice(level):
    stream = new_stream()
    flickering = counting(lambda s, t: 600 if s < 4 else 1000 * t, range(100), level)
    relay(stream, b"".join(flickering + counting(lambda s, t: 70_000, range(200, 300), level)))
    assert stream.notices == ()


def test_counters_that_stay_at_zero_are_named():
    stream = new_stream()
    relay(stream, b"".join(counting(lambda s, t: 0, range(40))))
    assert ["stay at zero" in notice for notice in stream.notices] == [True]


@pytest.mark.parametrize("more", [False, True])
def test_systems_that_take_turns_keep_their_own_times_and_intervals(more):
    data = b"".join(
        msm(1097 if t % 2 else 1077, TOW + 1000 * t, [Cell(lock=lock_indicator(2000 * (t // 2), True))], more)
        for t in range(12)
    )
    epochs = relay(new_stream(), data)
    assert [epoch.satellites for epoch in epochs] == [["G01"], ["E01"]] * 6
    assert losses(epochs) == []


def test_a_real_stream_with_lock_times_in_seconds():
    station = Station()
    epochs = station.feed(shared("cases/lock-time-in-seconds.rtcm3").read_bytes())
    assert [event for epoch in epochs for event in epoch.events if isinstance(event, Slip)] == []
    assert (len(epochs) > 100, len(station.notices)) == (True, 1)
