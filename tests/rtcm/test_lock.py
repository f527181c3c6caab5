import numpy as np
import pytest

from phasemend.rtcm.lock import (
    CONTINUOUS,
    LOST,
    POSSIBLY_LOST,
    continuity,
    legacy_lock_indicator,
    lock_indicator,
    lock_time,
)


@pytest.mark.parametrize(
    ("extended", "indicator", "time_ms"),
    [
        (False, 0, 0),
        (False, 1, 32),
        (False, 15, 524_288),
        (True, 63, 63),
        (True, 95, 126),
        (True, 352, 32_768),
        (True, 704, 67_108_864),
    ],
)
def test_known_times(extended, indicator, time_ms):
    assert lock_time(indicator, extended)[0] == time_ms


@pytest.mark.parametrize(("extended", "last"), [(False, 15), (True, 704)])
def test_the_encoder_rounds_down_and_saturates(extended, last):
    for indicator in range(1, last + 1):
        time_ms = lock_time(indicator, extended)[0]
        assert lock_indicator(time_ms, extended) == indicator
        assert lock_indicator(time_ms - 1, extended) == indicator - 1
    assert lock_indicator(10**11, extended) == last


def test_legacy_indicators():
    seconds = (0, 23, 24, 71, 72, 168, 360, 744, 936, 937, 10**6)
    assert [legacy_lock_indicator(1000 * s) for s in seconds] == [
        0,
        23,
        24,
        47,
        48,
        72,
        96,
        120,
        126,
        127,
        127,
    ]


@pytest.mark.parametrize(
    ("extended", "before", "now", "elapsed_ms", "verdict"),
    [
        (False, 12, 12, 1000, CONTINUOUS),
        (False, 4, 6, 1000, CONTINUOUS),
        (False, 0, 5, 1000, POSSIBLY_LOST),
        (False, 4, 5, 1000, LOST),
        (False, 11, 8, 30_000, LOST),
        (False, 0, 0, 200, LOST),
        (False, 15, 15, 600_000, LOST),
        (True, 400, 401, 1000, CONTINUOUS),
        (True, 0, 190, 1000, POSSIBLY_LOST),
        (True, 190, 327, 30_000, LOST),
    ],
)
def test_continuity(extended, before, now, elapsed_ms, verdict):
    assert continuity(*lock_time(before, extended), *lock_time(now, extended), elapsed_ms) == verdict


@pytest.mark.parametrize("extended", [False, True])
def test_no_reset_reads_as_continuous_and_no_unbroken_arc_as_lost(extended):
    rng = np.random.default_rng(5)

    def verdict(before_ms, now_ms, elapsed_ms):
        locks = (lock_time(lock_indicator(ms, extended), extended) for ms in (before_ms, now_ms))
        return continuity(*next(locks), *next(locks), elapsed_ms)

    for _ in range(3000):
        held_ms, elapsed_ms = int(10 ** rng.uniform(1, 7)), int(rng.integers(100, 30_000))
        assert verdict(held_ms, held_ms + elapsed_ms, elapsed_ms) != LOST
        assert verdict(held_ms, int(rng.integers(elapsed_ms)), elapsed_ms) != CONTINUOUS
