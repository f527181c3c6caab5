from datetime import date

import pytest

from phasemend.gnss.time import NS, WEEK_NS
from tests.rtcm.frames import GLONASS_TAG, TOW, Cell, gps_legacy, msm, new_stream, position, relay

WEEK_MS, DAY_MS = 604_800_000, 86_400_000


def burst(tow, glonass_error=0, beidou_error=0, day=None, last=True):
    days, of_day = divmod((tow - 18_000 + 3 * 3_600_000 + glonass_error) % WEEK_MS, DAY_MS)
    return (
        msm(1074, tow % WEEK_MS, more=True)
        + msm(1085, (days if day is None else day) << 27 | of_day, more=True)
        + msm(1124, (tow - 14_000 + beidou_error) % WEEK_MS, more=not last)
    )


def seen(epochs):
    return ["".join(name[0] for name in epoch.satellites) for epoch in epochs]


def test_three_time_scales_make_one_epoch_that_leaves_at_once():
    data = msm(1074, TOW, more=True) + msm(1085, GLONASS_TAG, more=True) + msm(1124, 318_931_000)
    (epoch,) = relay(new_stream(), data, final=False)
    assert (epoch.satellites, epoch.time_ns % WEEK_NS, epoch.rtcm) == (
        ["G01", "R01", "C01"],
        TOW * 10**6,
        data,
    )


@pytest.mark.parametrize("start", [WEEK_MS - 3000, WEEK_MS + 11_000, 75_615_000])
@pytest.mark.parametrize("day", [None, 7])
def test_time_runs_on_through_the_turn_of_each_week_and_day(start, day):
    epochs = relay(new_stream(), b"".join(burst(start + 1000 * i, day=day) for i in range(6)))
    assert seen(epochs) == ["GRC"] * 6
    assert [e.time_ns - epochs[0].time_ns for e in epochs] == [i * NS for i in range(6)]


def test_a_beidou_tag_that_went_below_zero():
    assert seen(relay(new_stream(), msm(1074, 3000, more=True) + msm(1124, 2**30 - 11_000))) == ["GC"]


def test_glonass_first_with_no_day():
    (epoch,) = relay(new_stream(), msm(1085, 7 << 27 | 70_527_000, more=True) + msm(1074, TOW))
    assert (epoch.satellites, epoch.time_ns % WEEK_NS) == (["R01", "G01"], TOW * 10**6)


@pytest.mark.parametrize(
    ("errors", "first"), [({"glonass_error": 1000}, "GC"), ({"beidou_error": 14_000}, "GR")]
)
def test_a_system_on_the_wrong_scale_is_learned_and_its_bits_stay(errors, first):
    data = b"".join(burst(TOW + 1000 * i, **errors) for i in range(4))
    epochs = relay(new_stream(), data)
    assert seen(epochs) == [first, "GRC", "GRC", "GRC"]
    assert b"".join(epoch.rtcm for epoch in epochs) == data


def test_stale_leap_seconds_do_not_shift_gps_when_glonass_comes_first():
    data = b"".join(
        msm(1085, GLONASS_TAG + 2000 + i, more=True) + msm(1074, TOW + i) for i in (0, 1000, 2000)
    )
    epochs = relay(new_stream(), data)
    assert seen(epochs) == ["G", "RG", "RG"]
    assert [e.time_ns % WEEK_NS // 10**6 - TOW for e in epochs] == [0, 1000, 2000]


def test_a_lost_end_bit_is_made_up_for_by_the_next_time_or_a_flush():
    stream = new_stream()
    assert seen(relay(stream, burst(TOW, last=False) + burst(TOW + 1000, last=False), final=False)) == ["GRC"]
    assert stream.holding
    assert seen(stream.flush()) == ["GRC"]


def test_an_empty_message_can_end_the_epoch():
    assert seen(relay(new_stream(), msm(1074, TOW, more=True) + msm(1137, TOW, []), final=False)) == ["G"]


def test_a_sender_that_ends_every_system_is_learned():
    data = b"".join(msm(1074, TOW + i) + msm(1094, TOW + i) for i in (0, 1000, 2000))
    assert seen(relay(new_stream(), data, final=False)) == ["G", "", "GE", "GE"]


def test_a_split_system_is_merged_and_a_repeated_message_is_not():
    first, second = msm(1074, TOW, [Cell(1)], more=True), msm(1074, TOW, [Cell(2)])
    (epoch,) = relay(new_stream(), first + first + second)
    assert (epoch.satellites, epoch.rtcm) == (["G01", "G02"], first + first + second)


def test_repeated_older_and_far_off_epochs_are_forwarded_but_not_checked():
    strays = [burst(TOW + 1000), burst(TOW), msm(1104, TOW + 2 * DAY_MS)]
    data = b"".join([burst(TOW), burst(TOW + 1000), *strays, burst(TOW + 2000)])
    epochs = relay(new_stream(), data)
    assert seen(epochs) == ["GRC", "GRC", "", "", "", "GRC"]
    assert b"".join(epoch.rtcm for epoch in epochs) == data


def test_tags_need_not_be_whole_seconds():
    assert seen(relay(new_stream(), b"".join(burst(TOW + 1 + 200 * i) for i in range(3)))) == ["GRC"] * 3


def test_one_level_is_checked_per_system():
    data = b"".join(msm(1076, TOW + i, more=True, whole=71) + msm(1077, TOW + i) for i in (0, 1000))
    assert [(e.observations["code_m"] // 299_792.458).tolist() for e in relay(new_stream(), data)] == [
        [70],
        [70],
    ]


def test_legacy_only_epochs_leave_without_waiting_for_an_msm():
    stream = new_stream()
    data = b"".join(gps_legacy(TOW + 1000 * i, more=False) for i in range(3))
    assert b"".join(epoch.rtcm for epoch in relay(stream, data, final=False)) == data
    assert stream.counts["unchecked_signals"] == 6


@pytest.mark.parametrize(
    ("after", "what"),
    [
        ([msm(1074, TOW + 3000, station=2)], "station_id"),
        ([position(6e6 + 1), msm(1074, TOW + 3000)], "position"),
        ([msm(1074, TOW - 3_600_000)], "time"),
        ([msm(1077, TOW + 3000 + i, [Cell(lock=600)]) for i in (0, 1000, 2000)], "msm_level"),
    ],
)
def test_another_series_restarts_every_arc(after, what):
    before = [position(6e6), *(msm(1074, TOW + i) for i in (0, 1000, 2000))]
    epochs = relay(new_stream(), b"".join(before + after))
    assert [event.what for epoch in epochs for event in epoch.events] == [what]
    assert epochs[-1].observations[["lock_ms", "lost_lock"]].tolist() == [(0, True)]


def test_a_moving_base_restarts_only_once():
    data = b"".join(position(6e6 + i) + msm(1074, TOW + 1000 * i) for i in range(10))
    assert sum(len(epoch.events) for epoch in relay(new_stream(), data)) == 1


def test_the_week_comes_from_a_date_and_never_from_the_clock():
    assert not relay(new_stream(), burst(TOW))[0].week_known
    (epoch,) = relay(new_stream(date=date(2024, 3, 12)), burst(TOW))
    assert (epoch.week_known, epoch.time_ns // WEEK_NS) == (True, 2305)


def test_a_slower_system_behind_an_end_bit_is_waited_for():
    data = b"".join(msm(1074, TOW + 1000 * i) + msm(1094, TOW + 1000 * i) * (i % 3 == 0) for i in range(7))
    stream = new_stream()
    assert seen(relay(stream, data)) == ["G", "", "G", "G", "GE", "G", "G", "GE"]
    assert stream.counts["unchecked_signals"] == 1 + 9  # the late message, and no engine ran


def test_one_tag_from_the_near_future_does_not_take_the_time_with_it():
    data = burst(TOW) + burst(TOW + 1000) + msm(1074, TOW + 21_000) + burst(TOW + 2000)
    assert seen(relay(new_stream(), data)) == ["GRC", "GRC", "", "GRC"]


def test_the_more_frequent_level_is_checked_in_the_end():
    epochs = [
        msm(1077, TOW + 1000 * i, more=True) * (i % 2 == 0) + msm(1074, TOW + 1000 * i) for i in range(20)
    ]
    assert seen(relay(new_stream(), b"".join(epochs)))[12:] == ["G"] * 8
