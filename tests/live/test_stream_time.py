"""What this machine's clock adds to a stream's own time: a check of its date, and a limit to waiting."""

from datetime import date

import pytest

from phasemend import Station
from phasemend.gnss.time import WEEK_NS
from phasemend.lab.simulator import Scenario, record
from phasemend.rtcm.frames import bursts
from tests.live.watched import Clock, Watched, epoch
from tests.rtcm.frames import TOW, msm, position, split


@pytest.fixture
def _old_dates_are_no_fault():
    """Here they are."""


@pytest.fixture
def clock(monkeypatch):
    clock = Clock(monkeypatch)
    monkeypatch.setattr("phasemend.live.pipeline.time", clock)
    return clock


@pytest.mark.parametrize(
    ("off_s", "changes", "words"),
    [
        (0, {}, None),
        (-4 * 604_800, {}, "its date is 4 weeks early. The date comes from the stream's messages"),
        (604_800, {"date": date(2026, 1, 11)}, "its date is 1 week late. The date comes from the `date` key"),
        (-1000, {}, "over 120 s behind this machine's clock. Either"),
        (200_000, {}, "ahead of this machine's clock. Its date is 2026-01-06"),
    ],
)
def test_a_date_that_is_not_this_machines_is_named_and_logged_once(clock, caplog, off_s, changes, words):
    station = Watched()
    station.pipeline.config = station.pipeline.config.model_copy(update=changes)
    for clock.now in range(20):
        station.take(epoch(clock.now + off_s))
        notices = station.watch.status()["notices"]
    assert [words in text for text in notices] == [True] * bool(words)
    assert [record.getMessage() for record in caplog.records] == notices


def test_a_stream_that_neither_tells_a_date_nor_fits_the_clock(clock):
    station = Watched()
    for clock.now in range(20):
        undated = epoch(clock.now + 5000)
        undated.time_ns, undated.week_known = undated.time_ns % WEEK_NS, False
        station.take(undated)
    assert "tells no date" in station.watch.status()["notices"][0]


def play(clock, pipeline, pieces, interval_s):
    """The epochs that leave, when each piece comes after an interval in which the station is tended."""
    epochs, deliver = [], pipeline.deliver
    pipeline.deliver = lambda one, at: (epochs.append(one), deliver(one, at))
    for piece in pieces:
        for one in pipeline.decode(piece, clock.now):
            pipeline.deliver(one, clock.now)
        for _ in range(2 * interval_s):
            clock.now += 0.5
            pipeline.tend(clock.now)
    return epochs


def test_a_recording_that_is_played_in_a_loop_is_checked_again(clock):
    loop = bursts(record(Scenario(duration_s=200, systems="G"), level=4))
    epochs = play(clock, Watched().pipeline, loop * 2, 1)
    checked = [i for i, one in enumerate(epochs) if len(one.observations)]
    assert checked == [*range(200), *range(322, 400)]


@pytest.mark.parametrize("interval_s", [1, 5, 30, 60])
@pytest.mark.parametrize("kept", [50, 75, None])
def test_every_system_is_checked_through_a_caster_that_keeps_the_end_of_each_burst(clock, interval_s, kept):
    sent = bursts(record(Scenario(duration_s=12 * interval_s, interval_s=interval_s, systems="GE"), level=4))
    pieces, held = [], b""
    for burst in sent:
        cut = -(kept or len(split(burst)[-1]))  # or the whole last frame
        pieces, held = [*pieces, held + burst[:cut]], burst[cut:]
    epochs = play(clock, Watched().pipeline, pieces, interval_s)
    assert [{name[0] for name in one.satellites} for one in epochs] == [{"G", "E"}] * 11


def test_waiting_is_worth_it_only_for_what_is_sure_to_come():
    station, ended = Station(), msm(1074, TOW + 5000)
    station.feed(msm(1074, TOW) + ended + position(6e6))
    assert (station.holding, station.end_due_s) == (True, 0)
    station.feed(msm(1074, TOW + 10_000, more=True))
    assert station.end_due_s == 10
    station.feed(b"".join(msm(1074, TOW + 5000 * i, more=True) for i in range(3, 6)))  # it marks no ends
    assert (station.holding, station.end_due_s) == (True, 0)
    station.feed(ended[:20])
    assert station.end_due_s == 10


def test_messages_that_keep_coming_after_their_epoch_are_named_until_they_stop():
    station = Station()
    for second in range(400):
        station.feed(msm(1074, TOW + 1000 * second, more=True))
        if second < 30:
            station.flush()
        station.feed(msm(1094, TOW + 1000 * second))
        if second in (29, 399):
            assert ["`flush_after_s`" in text for text in station.notices] == [True] * (second == 29)
