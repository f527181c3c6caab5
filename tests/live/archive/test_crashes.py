"""Whatever is interrupted or refused is done again, and what is lost is counted and said."""

import errno
import itertools
import logging
import os
import shutil
from pathlib import Path

from phasemend import Station
from phasemend.live.sinks.archive import journal, link, observations, writer
from phasemend.live.sinks.archive.folders import locked
from phasemend.live.sinks.archive.messages import StationNews
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.packer import PackingOrder, pack
from tests.live.archive.rig import (
    FIRST,
    Feeder,
    all_flagged,
    archive,
    archived,
    cleaned,
    cleaned_at,
    flags,
    start,
    stream,
)


def finish(root):
    pack("SITE00DEU0", ArchiveOptions(dir=root), PackingOrder(until_ns=2**62), news := StationNews())
    return news


def killed_after(root, feeder, parts, **options):
    start(root, feeder, **options)
    feeder.feed(parts)
    feeder.wait()


def flags_between(first, last):
    return set().union(*(flags(cleaned()[t]) for t in range(first, last + 1)))


def test_packing_can_be_interrupted_at_every_change_of_a_name(tmp_path, monkeypatch):
    """A final file that late epochs continue, and the period after it."""
    feeder, options = Feeder(), {"raw": True, "navigation": False}
    feeder.feed(stream()[:145])
    killed_after(tmp_path / "start", feeder, stream()[145:148], **options)
    finish(tmp_path / "start")
    monkeypatch.setattr(writer, "pack", lambda *_: None)
    killed_after(tmp_path / "start", feeder, stream()[148:152], **options)
    finish(shutil.copytree(tmp_path / "start", tmp_path / "whole"))
    expected = archived(tmp_path / "whole")
    assert (list(expected), {t: flags(expected[t]) for t in range(146, 152)}) == (
        list(range(145, 152)),
        {t: flags(cleaned()[t]) for t in range(146, 152)},
    )

    for step in itertools.count():
        root, calls = shutil.copytree(tmp_path / "start", tmp_path / str(step)), itertools.count()

        def dying(function, calls=calls, step=step):
            def call(*arguments, **options):
                if next(calls) >= step:
                    raise OSError(errno.EIO, "crash")
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", lambda _: None)
            for name in ("replace", "rename", "link", "unlink", "rmdir"):
                patch.setattr(os, name, dying(getattr(os, name)))
            try:
                finish(root)
                break
            except OSError:
                pass
        news = finish(root)
        assert (news.warnings, archived(root)) == ([], expected), step
        assert b"".join(path.read_bytes() for path in sorted(root.glob("*.rtcm3"))) == b"".join(
            stream()[145:152]
        )
        assert {file.path for file in news.final_files} == {path.name for path in root.glob("SITE*")}, step
    assert step > 20


async def test_a_killed_run_loses_its_last_seconds_but_no_flag(tmp_path):
    killed_after(tmp_path, feeder := Feeder(), stream()[:162])
    feeder.feed(stream()[162:165])
    async with archive(tmp_path, feeder):
        feeder.feed(stream()[165:167])
    found = archived(tmp_path)
    assert list(found) == [*range(162), 165, 166]
    assert flags(found[165]) == flags_between(162, 165) != set()
    assert feeder.finals() == [FIRST]


def test_a_damaged_journal_gives_its_other_epochs(tmp_path):
    (feeder := Feeder()).feed(stream()[:160])
    killed_after(tmp_path, feeder, stream()[160:170])
    (path,) = tmp_path.glob(".phasemend/*/*MO.open/*")
    at = [at for at, entry in journal.read_entries(path) if entry.kind == journal.EntryKind.EPOCH][3]
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data[:-50])
    news, found = finish(tmp_path), archived(tmp_path)
    assert (list(found), news.lost_epochs) == ([160, 161, 162, *range(164, 169)], 2)
    assert flags(found[164]) == flags_between(163, 164) != set()
    assert "2 damaged journal entries" in news.warnings[0]


def test_a_period_that_cannot_be_packed_is_kept_and_counted(tmp_path, monkeypatch):
    killed_after(tmp_path, Feeder(), stream()[:5])
    monkeypatch.setattr(observations.ObservationPeriod, "write_rinex", lambda *_: [][0])
    news = finish(tmp_path)
    assert (news.lost_epochs, "unusable work was kept as" in news.warnings[0]) == (5, True)
    assert len(list(tmp_path.glob(".phasemend/*/damaged-*/1*"))) == 1


async def test_a_disk_that_is_full_twice_costs_a_bounded_amount_and_no_flag(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    append = journal.append
    monkeypatch.setattr(writer, "MAX_UNWRITTEN_BYTES", 8000)
    async with archive(tmp_path, feeder := Feeder(), succeeds=False):
        for t in range(150, 190, 2):
            full = 160 <= t < 170 or t >= 186
            monkeypatch.setattr(
                journal, "append", (lambda _, data: append(Path("/dev/full"), data)) if full else append
            )
            feeder.feed(stream()[t : t + 2])
            feeder.wait(2)
    found = archived(tmp_path) or (finish(tmp_path) and archived(tmp_path))
    assert 8 < feeder.status["lost_epochs"] == 40 - len(found)
    after = min(t for t in found if t > 163)
    assert (flags(found[after]) >= flags(cleaned()[163]), all_flagged(found[after])) == (True, False)
    said = [text.partition(":")[0] for text in caplog.messages if text.startswith("the archive")]
    assert said == ["the archive fails", "the archive works again", "the archive fails", said[-1]]
    assert said[-1] == f"the archive has lost {40 - len(found)} epochs in this run"
    assert feeder.status["failures"] == 2


async def test_a_full_queue_costs_counted_epochs_and_no_flag(tmp_path, monkeypatch):
    async with archive(tmp_path, feeder := Feeder(), navigation=False):
        feeder.feed(stream()[:155])
        feeder.wait()
        monkeypatch.setattr(link, "MAX_BACKLOG_BYTES", 8000)
        feeder.feed(stream()[155:170])
        assert feeder.outlet.problem == "the disk is too slow"
        feeder.wait()
        feeder.feed(stream()[170:172])
    found = archived(tmp_path)
    assert 7 < feeder.status["lost_epochs"] == 172 - len(found)
    assert flags(found[170]) == flags_between(170 - feeder.status["lost_epochs"], 170) != set()


async def test_a_folder_that_cannot_be_written_is_reported_and_recovers(tmp_path):
    (folder := tmp_path / "A").touch()
    async with archive(folder, feeder := Feeder()):
        feeder.feed(stream()[:30])
        assert "cannot write to" in feeder.status["problem"]
        folder.unlink()
        feeder.wait()
        assert feeder.status["problem"] is None
    assert archived(folder) == cleaned_at(range(30))


async def test_a_copy_that_is_frozen_while_it_packs_stops_no_journal(tmp_path):
    killed_after(tmp_path, feeder := Feeder(), stream()[:140])
    async with archive(tmp_path, feeder):
        with locked(tmp_path / ".phasemend" / "SITE00DEU"):
            feeder.feed(stream()[140:160])
            feeder.wait(10)
            assert (archived(tmp_path), feeder.status["problem"]) == ({}, None)
        feeder.wait()
        assert feeder.finals() == [FIRST]
    assert archived(tmp_path) == cleaned_at(range(160))


async def test_a_station_that_is_no_longer_run_is_finished_and_announced_when_it_returns(tmp_path):
    killed_after(tmp_path, gone := Feeder(), stream()[:5])
    for path in tmp_path.rglob("*"):
        os.utime(path, (0, 0))
    async with archive(tmp_path, other := Feeder("ELSE")):
        other.feed(stream()[:2])
        other.wait(70)
        assert archived(tmp_path) == cleaned_at(range(5))
    for _ in range(2):
        async with archive(tmp_path, gone):
            gone.feed(stream()[200:202])
    assert gone.finals() == [FIRST]


async def test_a_period_that_another_copy_closes_goes_on_in_a_new_journal(tmp_path):
    async with archive(tmp_path, feeder := Feeder()):
        feeder.feed(stream()[:10])
        feeder.wait()
        finish(tmp_path)
        feeder.feed(stream()[10:20])
    assert archived(tmp_path) == cleaned_at(range(20))


async def test_a_healthy_station_is_not_asked_for_its_costly_description(tmp_path, monkeypatch):
    """All stations would be asked within the same second, which delays their epochs."""
    monkeypatch.delattr(Station, "description")
    async with archive(tmp_path, feeder := Feeder()):
        feeder.feed(stream()[:25])
    assert archived(tmp_path) == cleaned_at(range(25))
