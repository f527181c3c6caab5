"""Which epochs go into which file, when a file is final, and which phases are flagged."""

import hashlib
import zlib
from dataclasses import replace

import pytest

from phasemend.gnss.time import NS
from phasemend.lab.simulator import Scenario, faults, record
from tests.live.archive.rig import (
    FIRST,
    SECOND,
    Feeder,
    all_flagged,
    archive,
    archived,
    cleaned,
    cleaned_at,
    flags,
    header_of,
    numbers,
    phases,
    start,
    stream,
    values,
)
from tests.shared import data


async def test_a_stop_publishes_a_part_and_only_a_final_file_is_announced(tmp_path):
    feeder = Feeder()
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(stream()[:100])
    assert (archived(tmp_path), feeder.events) == (cleaned_at(range(100)), [])
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(stream()[100:239])  # in the last epoch, `clean` ends its corrections
    assert archived(tmp_path) == cleaned_at(range(239))
    assert feeder.status == {
        "problem": None,
        "files": 2,
        "lost_epochs": 0,
        "left_out_observations": 0,
        "failures": 0,
    }
    assert (feeder.finals(), feeder.finals("raw")) == ([FIRST], [FIRST[:27] + ".rtcm3"])
    for event in feeder.events:
        content = (tmp_path / event["path"]).read_bytes()
        assert (event["size_bytes"], event["sha256"]) == (len(content), hashlib.sha256(content).hexdigest())
    assert b"".join(path.read_bytes() for path in sorted(tmp_path.glob("*.rtcm3"))) == b"".join(
        stream()[:239]
    )
    assert f"{'SITE00DEU':60}MARKER NAME" in header_of(tmp_path / FIRST)
    for path in tmp_path.glob("*.gz"):
        (member := zlib.decompressobj(wbits=31)).decompress(path.read_bytes())
        assert (member.eof, member.unused_data) == (True, b"")


async def test_a_quiet_stream_ends_its_period_and_late_epochs_are_added_to_it(tmp_path):
    feeder = Feeder()
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(stream()[:145])
        feeder.wait(12)
        assert feeder.events == []
        feeder.wait(8)
        assert (feeder.finals(), archived(tmp_path)) == ([FIRST], cleaned_at(range(145)))
        feeder.feed(stream()[145:155])
    assert archived(tmp_path) == cleaned_at(range(155))
    assert b"".join(path.read_bytes() for path in sorted(tmp_path.glob("*.rtcm3"))) == b"".join(
        stream()[:155]
    )
    assert feeder.finals() == [FIRST, FIRST]
    assert len({event["id"] for event in feeder.events}) == 4


async def test_late_epochs_are_not_announced_in_place_of_a_whole_file_that_was_moved_away(tmp_path, caplog):
    async with archive(tmp_path, feeder := Feeder()):
        feeder.feed(stream()[130:145])
        feeder.wait(20)
        (tmp_path / FIRST).rename(tmp_path / "sent")
        feeder.feed(stream()[145:151])
    assert (feeder.finals(), list(values(tmp_path / FIRST))) == ([FIRST], list(range(145, 150)))
    assert "is not announced" in caplog.text


async def test_a_recording_ends_its_periods_and_a_second_replay_changes_nothing(tmp_path):
    async with archive(tmp_path, first := Feeder()):
        first.replay(b"".join(stream()[140:160]))
    files = {path: path.read_bytes() for path in tmp_path.glob("SITE*")}
    assert (first.finals(), len(first.finals("navigation")), len(files)) == ([FIRST, SECOND], 1, 3)
    async with archive(tmp_path, second := Feeder()):
        second.replay(b"".join(stream()[140:160]))
    assert ({path: path.read_bytes() for path in tmp_path.glob("SITE*")}, second.events) == (files, [])
    assert not list(tmp_path.glob(".phasemend/*/[0-9]*"))


async def test_a_hole_is_filled_with_a_flag_on_both_sides(tmp_path):
    for parts in (stream()[:5] + stream()[15:20], stream()[5:15]):
        async with archive(tmp_path, feeder := Feeder(fresh_locks=True)):
            feeder.replay(b"".join(parts))
    found = archived(tmp_path)
    assert (list(found), [t for t in found if all_flagged(found[t])]) == (list(range(20)), [0, 5, 15])


@pytest.mark.parametrize("ahead_s", [60, 3 * 3600])
async def test_an_epoch_that_is_tagged_far_ahead_costs_no_other(tmp_path, ahead_s):
    async with archive(tmp_path, feeder := Feeder()):
        feeder.feed(stream()[:10])
        (epoch,) = feeder.station.feed(stream()[10])
        feeder.outlet.epoch(replace(epoch, time_ns=epoch.time_ns + ahead_s * NS), 0)
        feeder.outlet.epoch(epoch, 0)
        feeder.feed(stream()[11:20])
    assert numbers(cleaned_at(range(20))).items() <= numbers(archived(tmp_path)).items()


async def test_thinning_keeps_every_flag_over_a_restart(tmp_path):
    feeder = Feeder()
    for parts in (stream()[:170], stream()[170:]):
        async with archive(tmp_path, feeder, sampling_s=30, period="1d", folders="{year}/{day}"):
            feeder.feed(parts)
    thinned = values(tmp_path / "2025/155/SITE00DEU_S_20251550000_01D_30S_MO.crx.gz")
    assert numbers(thinned) == numbers(cleaned_at(range(0, 240, 30)))
    assert flags(cleaned()[163])
    for t in range(30, 240, 30):
        assert flags(thinned[t]) == set().union(*(flags(cleaned()[k]) for k in range(t - 29, t + 1)))


@pytest.mark.parametrize("stopped_at", [140, 155], ids=["in-the-file-before", "in-the-same-file"])
async def test_a_run_without_the_archive_loses_no_flag_and_adds_none(tmp_path, stopped_at):
    async with archive(tmp_path, feeder := Feeder()):
        feeder.feed(stream()[:stopped_at])
    feeder.outlet = None
    feeder.feed(stream()[stopped_at:170])
    async with archive(tmp_path, feeder):
        feeder.feed(stream()[170:175])
    missed = set().union(*(flags(cleaned()[t]) for t in range(stopped_at, 171)))
    assert set() < flags(archived(tmp_path)[170]) == missed < phases(cleaned()[170])


async def test_a_flag_is_not_spent_on_a_phase_that_is_left_out(tmp_path, caplog):
    """After a start without state, GLONASS has no wavelengths until the next file."""
    async with archive(tmp_path, before := Feeder()):
        before.feed(stream()[140:145])
    async with archive(tmp_path, feeder := Feeder(fresh_locks=True)):
        for t in range(145, 152):
            (epoch,) = feeder.station.feed(stream()[t])
            glonass = [name[0] == "R" for name in epoch.satellites]
            if t < 150:
                epoch.observations["frequency_hz"][glonass] = float("nan")
            feeder.outlet.epoch(epoch, 0)
    found = archived(tmp_path)
    assert all_flagged(found[145])  # this file learned the channels earlier
    assert phases(found[145]) == phases(cleaned()[145])

    async with archive(tmp_path / "new", feeder := Feeder(fresh_locks=True)):
        for t in range(145, 152):
            (epoch,) = feeder.station.feed(stream()[t])
            if t < 150:
                epoch.observations["frequency_hz"][glonass] = float("nan")
            feeder.outlet.epoch(epoch, 0)
    found = archived(tmp_path / "new")
    assert flags(found[150]) == {key for key in phases(found[150]) if key[0][0] == "R"} != set()
    assert feeder.status["left_out_observations"] == 5 * sum(glonass)
    assert "GLONASS phases are not in the RINEX output" in caplog.text


async def test_two_copies_share_a_folder_one_after_the_other(tmp_path):
    """The first is frozen with a backlog. The second takes over, finishes the period, and stops."""
    start(tmp_path, first := Feeder())
    first.feed(stream()[130:140])
    first.wait()
    first.feed(stream()[140:143])
    async with archive(tmp_path, second := Feeder(fresh_locks=True)):
        second.feed(stream()[145:155])
    first.outlet.abandon()
    found = archived(tmp_path)
    assert list(found) == [*range(130, 140), *range(145, 155)]
    assert [t for t in found if all_flagged(found[t])] == [130, 145]
    assert (first.status["lost_epochs"], first.events, second.finals()) == (3, [], [FIRST])


async def test_a_cold_receivers_first_bytes_go_with_its_first_observations(tmp_path):
    raw, feeder = data("odd/moving-cold-start.rtcm3").read_bytes()[:60_000], Feeder(day=None)
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(raw[at : at + 200] for at in range(0, len(raw), 200))
    assert [path.read_bytes() for path in tmp_path.glob("*.rtcm3")] == [raw]


async def test_names_that_clash_and_a_stream_without_a_date(tmp_path):
    *dated, undated = Feeder("DEMO-1"), Feeder("DEMO-2"), Feeder("none", None)
    async with archive(tmp_path, *dated, undated, country="FRA", succeeds=False):
        for feeder in dated:
            feeder.feed(stream()[:3])
        undated.feed([record(Scenario(duration_s=3, faults=(faults.NoEphemerides(),)))])
    assert sorted(path.name[:9] for path in tmp_path.rglob("*.crx.gz")) == ["DEMO00FRA", "DEMO01FRA"]
    assert ("needs the date" in undated.status["problem"], undated.status["lost_epochs"]) == (True, 3)
