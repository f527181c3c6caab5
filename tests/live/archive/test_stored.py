"""What a released archive left on disk is finished, whole. Never regenerate `stored/`; add to it."""

import shutil
import zlib

import pytest

from phasemend.live.sinks.archive import format1
from tests.live.archive.rig import (
    FIRST,
    SECOND,
    STORED,
    Feeder,
    all_flagged,
    archive,
    archived,
    flags,
    stream,
    values,
)


def is_one_member(path):
    (member := zlib.decompressobj(wbits=31)).decompress(path.read_bytes())
    return member.eof and not member.unused_data


async def go_on(root, caplog, **options):
    async with archive(root, feeder := Feeder(), **options):
        feeder.feed(stream()[148:152])
    assert (caplog.messages, feeder.finals(), is_one_member(root / FIRST)) == ([], [FIRST], True)
    return values(root / FIRST)


@pytest.mark.parametrize("interrupted", [False, True])
async def test_format_1_after_a_crash(tmp_path, caplog, interrupted):
    """A published file of two epochs, a period that continues it with two, and a journal of two more."""
    root = shutil.copytree(STORED / "archive-1", tmp_path / "A")
    published, folder = archived(root), root / ".phasemend" / "SITE00DEU"
    if interrupted:
        work = format1.unfinished_work(folder)
        format1.Migration(folder, work).convert(work[0])
    found = await go_on(root, caplog)
    assert list(found) == [*range(6), 148, 149]
    assert [t for t in found if flags(found[t])] == [t for t in found if all_flagged(found[t])] == [4, 148]
    assert published.items() <= found.items()
    assert all(found[t].keys() == found[0].keys() for t in range(6))
    assert format1.unfinished_work(folder) == []


async def test_format_2_after_a_crash(tmp_path, caplog):
    """Final files of two epochs, a part of the next two, and a later run's journal of two more."""
    root = shutil.copytree(STORED / "archive-2", tmp_path / "A")
    published, raw = archived(root), (root / f"{SECOND[:27]}.rtcm3").read_bytes()
    async with archive(root, feeder := Feeder(fresh_locks=True), raw=True):
        feeder.replay(b"".join(stream()[156:158]))
    found = archived(root)
    assert (list(found), published.items() <= found.items()) == ([*range(148, 154), 156, 157], True)
    assert [t for t in found if all_flagged(found[t])] == [148, 156]
    assert (root / f"{SECOND[:27]}.rtcm3").read_bytes().startswith(raw)
    assert (caplog.messages, feeder.finals(), len(feeder.finals("navigation"))) == ([], [SECOND], 1)


async def test_format_1_after_a_stop(tmp_path, caplog):
    root = shutil.copytree(
        STORED / "archive-1", tmp_path / "A", ignore=shutil.ignore_patterns("[0-9]*", "owed1")
    )
    published = archived(root)
    found = await go_on(root, caplog)
    assert (list(found), published.items() <= found.items(), all_flagged(found[148])) == (
        [0, 1, 148, 149],
        True,
        True,
    )
