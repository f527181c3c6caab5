"""Journals and periods, in this process: whatever is interrupted or refused is done again without a loss."""

import errno
import itertools
import os
import shutil
from functools import cache
from pathlib import Path

import pytest

from phasemend import Station
from phasemend.live.sinks.archive import ledger as ledger_module
from phasemend.live.sinks.archive.folders import BusyError, StationFolder
from phasemend.live.sinks.archive.journal import Entry, Kind, journals
from phasemend.live.sinks.archive.ledger import Ledger
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.packer import catch_up
from phasemend.rinex.rows import Slimmer
from tests.live.archive.rig import DAY, FIRST, archived, flags, stream

STORED = Path(__file__).parents[1] / "stored" / "archive-1"


@cache
def epochs():
    slim = Slimmer()
    found = Station(date=DAY).feed(b"".join(stream()))
    return [Entry(Kind.EPOCH, e.time_ns, slim(e.observations)) for e in found if e.time_ns]


def journal(root, entries):
    ledger = Ledger("SITE00DEU0", ArchiveOptions(dir=root))
    ledger.open("default", 0)
    for entry in entries:
        ledger.add(entry, 0)
    ledger.close(0)
    ledger.write()
    ledger.folder.close()
    return ledger.folder.path


def pack(folder):
    return catch_up(folder, ArchiveOptions(dir=folder.parents[1]), 10**9, None)


def all_flagged(some):
    return flags(some) == {key for key in some if key[1][0] == "L"}


def test_packing_can_be_interrupted_at_every_change_of_a_name(tmp_path, monkeypatch):
    entries = [*epochs()[100:104], Entry(Kind.GAP), Entry(Kind.RAW, 0, b"raw")]
    for root in ("whole", "start"):
        pack(journal(tmp_path / root, entries))
        folder = journal(
            tmp_path / root, [Entry(Kind.RAW, 0, b"more"), *epochs()[108:112], *epochs()[150:152]]
        )
    pack(tmp_path / "whole" / folder.relative_to(tmp_path / "start"))
    expected = archived(tmp_path / "whole")
    assert (len(expected), all_flagged(expected[108]), flags(expected[109])) == (10, True, set())

    for step in itertools.count():
        root = shutil.copytree(tmp_path / "start", tmp_path / str(step))
        calls = itertools.count()

        def dying(function, calls=calls, step=step):
            def call(*arguments, **options):
                if next(calls) >= step:
                    raise OSError(errno.EIO, "crash")
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink", "rmdir"):
                patch.setattr(os, name, dying(getattr(os, name)))
            interrupted = pack(root / ".phasemend" / folder.name).error
        assert pack(root / ".phasemend" / folder.name).warnings == []
        assert archived(root) == expected, step
        assert [path.read_bytes() for path in root.glob("*.rtcm3")] == [b"rawmore"], step
        assert len(list(root.glob("SITE*"))) == 3, step
        if not interrupted:
            break
    assert step > 10


def test_a_torn_journal_gives_its_whole_epochs_and_flags_what_follows(tmp_path):
    (path,) = journals(journal(tmp_path, epochs()[:10]))
    path.write_bytes(path.read_bytes()[:-50])
    pack(journal(tmp_path, epochs()[10:12]))
    found = archived(tmp_path)
    assert (list(found), all_flagged(found[10])) == ([*range(9), 10, 11], True)


def test_epochs_that_the_file_has_are_left_out_but_not_their_flags(tmp_path):
    pack(journal(tmp_path, [*epochs()[160:163], epochs()[162]._replace(time_ns=epochs()[163].time_ns)]))
    assert pack(journal(tmp_path, epochs()[163:166])).lost_epochs == 1
    found = archived(tmp_path)
    assert (list(found), bool(flags(found[163])), bool(flags(found[164]))) == (
        [*range(160, 166)],
        False,
        True,
    )


def test_a_full_disk_holds_a_bounded_amount_and_then_flags_the_gap(tmp_path, monkeypatch):
    append = ledger_module._append
    monkeypatch.setattr(ledger_module, "MAX_UNWRITTEN_BYTES", 20_000)
    ledger = Ledger("SITE00DEU0", ArchiveOptions(dir=tmp_path))
    for t, entry in enumerate(epochs()[:60]):
        ledger.add(entry, 0)
        if 10 <= t < 50:
            monkeypatch.setattr(ledger_module, "_append", lambda _, data: append(Path("/dev/full"), data))
            with pytest.raises(OSError, match="No space"):
                ledger.write()
            monkeypatch.setattr(ledger_module, "_append", append)
        else:
            ledger.write()
    pack(ledger.folder.path)
    found = archived(tmp_path)
    assert 10 < ledger.lost_epochs == 60 - len(found)
    assert all_flagged(found[10 + ledger.lost_epochs])


def test_a_file_that_cannot_be_continued_is_not_overwritten(tmp_path):
    (tmp_path / FIRST).write_bytes(b"someone else's")
    pack(journal(tmp_path, epochs()[:3]))
    assert ((tmp_path / f"{FIRST}.1").read_bytes(), len(archived(tmp_path))) == (b"someone else's", 3)


def test_two_processes_never_share_a_station(tmp_path):
    first = StationFolder(tmp_path, "A", "XXX")
    with pytest.raises(BusyError):
        StationFolder(tmp_path, "A", "XXX")
    first.close()
    StationFolder(tmp_path, "A", "XXX").close()


def test_what_a_crash_left_in_format_1_is_finished(tmp_path):
    """A published file of two epochs, a period that continues it with two, and a journal of two more."""
    root = shutil.copytree(STORED, tmp_path / "A")
    assert pack(root / ".phasemend" / "SITE00DEU").warnings == []
    found = archived(root)
    assert (list(found), all_flagged(found[4]), flags(found[5])) == (list(range(6)), True, set())
