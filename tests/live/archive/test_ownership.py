"""The archive replaces and deletes only what it can prove that it wrote."""

import logging
import os
import shutil
import time

import pytest

from tests.live.archive.rig import FIRST, SECOND, STORED, Feeder, archive, cleaned_at, stream, values

RAW = FIRST[:27] + ".rtcm3"


def contents(root):
    files = (path for path in root.rglob("*") if path.is_file() and ".phasemend" not in path.parts)
    return {str(path.relative_to(root)): path.read_bytes() for path in files}


def make_old(root):
    for path in root.rglob("*"):
        os.utime(path, (time.time() - 3 * 86_400,) * 2)


async def sweep(root, **options):
    async with archive(root, feeder := Feeder(), keep_days=2, period="1h", navigation=False, **options):
        feeder.feed(stream()[200:202])
    return {name: data for name, data in contents(root).items() if "_01H_" not in name}


async def test_keep_days_deletes_only_its_own_old_files_and_says_so(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    async with archive(tmp_path, feeder := Feeder(), raw=True, folders="{year}/{day}"):
        feeder.replay(b"".join(stream()[145:155]))
    day, ours = tmp_path / "2025/155", contents(tmp_path)
    shutil.copytree(day, tmp_path / "sent")
    (day / RAW).write_bytes((day / RAW).read_bytes()[::-1])  # of the same name and size
    (day / FIRST.replace("0945", "0930")).write_bytes(ours[f"2025/155/{FIRST}"])
    (day / FIRST.replace("01S", "30S")).write_bytes(b"another program's")
    make_old(tmp_path)
    os.utime(day / SECOND)
    before, after = contents(tmp_path), await sweep(tmp_path)
    assert before.keys() - after.keys() == ours.keys() - {f"2025/155/{RAW}", f"2025/155/{SECOND}"}
    assert after.items() <= before.items()
    assert f"deleted 3 of its files older than 2 days: 2025/155/{FIRST[:19]}" in caplog.text


async def test_it_removes_the_folders_and_lists_that_it_leaves_empty(tmp_path):
    async with archive(tmp_path, feeder := Feeder(), folders="{year}/{day}"):
        feeder.replay(b"".join(stream()[:3]))
    make_old(tmp_path)
    assert await sweep(tmp_path) == {}
    assert not (tmp_path / "2025").exists()


async def test_files_of_format_1_are_known_by_their_mark_and_their_place(tmp_path):
    (tmp_path / "sent").mkdir()
    for name in (FIRST, f"sent/{FIRST}", FIRST.replace("SITE", "ELSE")):
        shutil.copyfile(STORED / "archive-1" / FIRST, tmp_path / name)
    for name in (RAW, SECOND):
        (tmp_path / name).write_bytes(b"nothing proves whose")
    make_old(tmp_path)
    assert contents(tmp_path).keys() - (await sweep(tmp_path)).keys() == {FIRST}


@pytest.mark.parametrize("after_a_part", [False, True])
async def test_another_programs_file_of_the_same_name_is_left_as_it_is(tmp_path, caplog, after_a_part):
    feeder, foreign = Feeder(), {FIRST: b"its RINEX", RAW: b"its raw bytes"}
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(stream()[:5] * after_a_part)
    for name, data in foreign.items():
        (tmp_path / name).write_bytes(data)
    for parts in (stream()[5 * after_a_part : 10], stream()[10:151]):
        async with archive(tmp_path, feeder, raw=True):
            feeder.feed(parts)
    assert foreign.items() <= contents(tmp_path).items()
    assert (feeder.finals(), feeder.finals("raw")) == ([f"phasemend-1/{FIRST}"], [f"phasemend-1/{RAW}"])
    assert values(tmp_path / "phasemend-1" / FIRST) == cleaned_at(range(150))
    assert (tmp_path / "phasemend-1" / RAW).read_bytes() == b"".join(stream()[:150])
    assert f"{FIRST} is not this archive's" in caplog.text
