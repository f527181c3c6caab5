"""The archive with its own process, as `run` has it."""

import json
import re

import hatanaka
import jsonschema
import psutil
import pytest

from phasemend.cli import main
from phasemend.live.config.parser import parse_config
from phasemend.live.sinks.archive.journal import EntryKind, read_entries
from tests.live.archive.rig import (
    Feeder,
    all_flagged,
    archive,
    archived,
    cleaned_at,
    flags,
    header_of,
    numbers,
    stream,
    values,
)
from tests.live.harness import server, service, until
from tests.rinex.samples import line
from tests.shared import ROOT, data


def writer(parent=None):
    (found,) = [p for p in psutil.Process(parent).children() if "archive.process" in " ".join(p.cmdline())]
    return found


def journalled(folder):
    paths = folder.glob(".phasemend/*/*MO.open/*.journal2")
    return sum(entry.kind == EntryKind.EPOCH for path in paths for _, entry in read_entries(path))


async def test_a_real_recording_equals_clean_and_is_announced(tmp_path, phasemend, mosquitto, subscriber):
    raw = data("scored/polarx5-msm7.rtcm3").read_bytes()[1_050_000:1_400_000]
    (source := tmp_path / "mobs.rtcm3").write_bytes(raw)
    (skeleton := tmp_path / "mobs.skl").write_text(line("50182M001", "MARKER NUMBER"))
    options = ("--archive", tmp_path / "A", "--archive-raw", "--archive-skeleton", tmp_path / "{station}.skl")
    run = phasemend("run", source, "--replay-speed", 0, "--http", 0, "--mqtt", mosquitto.url, *options)
    assert await run.ended() == 0
    first, second = files = sorted((tmp_path / "A").glob("*.crx.gz"))
    assert first.name == "MOBS00XXX_S_20181952345_15M_01S_MO.crx.gz"
    assert second.name == "MOBS00XXX_S_20181960000_15M_01S_MO.crx.gz"
    assert b"".join(path.read_bytes() for path in sorted((tmp_path / "A").glob("*.rtcm3"))) == raw

    def announced():
        return [event for event in subscriber.json("mobs/events") if event["type"] == "archive_file"]

    await until(lambda: len(announced()) == 6)  # observations, raw bytes and navigation, on each of two days
    assert {event["path"] for event in announced()} == {path.name for path in (tmp_path / "A").glob("MOBS*")}
    jsonschema.validate(announced()[0], json.loads((ROOT / "docs/schemas/events.json").read_text()))

    assert main(["clean", str(source), "-o", str(tmp_path / "c.crx.gz"), "--skeleton", str(skeleton)]) == 0
    ours, theirs = values(*files), values(tmp_path / "c.crx.gz")
    assert numbers(ours) == numbers(theirs)
    seen = set()
    for t, some in ours.items():  # a run starts with fresh locks
        assert flags(some) & seen == flags(theirs[t]) & seen
        seen |= some.keys()
    site = re.search(r"(?s)MARKER NUMBER.*DELTA H/E/N", header_of(second))[0]
    assert site in header_of(tmp_path / "c.crx.gz")
    assert re.search(
        r"(?s)50182M001.*3012288 +SEPT POLARX5 +5\.1\.0.*ASH701945C_M    NONE.* 0\.0040 ", header_of(second)
    )


async def test_a_replay_keeps_raw_bytes_and_site_records_in_step_with_its_epochs(tmp_path, mosquitto):
    source = data("odd/station-changes.rtcm3")
    (days := tmp_path / "days.rtcm3").write_bytes(data("odd/beidou-day-15s.rtcm3").read_bytes()[:100_000])
    options = {"archive": {"dir": str(tmp_path), "raw": True}, "defaults": {"replay_speed": 0}}
    async with service(mosquitto.url, [str(source), str(days)], **options) as running:
        await until(lambda: all(p.state == "finished" for p in running.runner.pipelines.values()))

    def cleaned_alone(path, *date):
        out = tmp_path / "out.rnx"
        assert main(["clean", str(path), "-o", str(out), "-q", *date]) == 0
        return out

    def sites(text):
        return re.findall(rb"(?m)^.{60}(?:REC #|ANT|APPROX).*", text)

    raw, rinex = (sorted(tmp_path.glob(f"DAYS*{ending}"))[1] for ending in (".rtcm3", ".crx.gz"))
    assert values(cleaned_alone(raw, "--date", "2026-06-26")).keys() == values(rinex).keys()
    (rinex,) = tmp_path.glob("STAT*.crx.gz")
    assert sites(hatanaka.decompress(rinex)) == sites(cleaned_alone(source).read_bytes())


async def test_after_kill_9_the_next_run_has_what_was_received(tmp_path, phasemend, mosquitto):
    parts = [stream()[:20], stream()[20:50]]

    async def send(reader, writer):
        writer.write(b"".join(parts.pop(0)))
        await reader.read()

    async with server(send) as port:
        config = (
            f"[archive]\ndir = 'A'\n[[stations]]\nsource = 'tcp://127.0.0.1:{port}'\nname = 'SITE00DEU0'\n"
        )
        (tmp_path / "a.toml").write_text(config + "date = 2025-06-04\n")
        words = ("run", "--config", tmp_path / "a.toml", "--http", 0, "--mqtt", mosquitto.url)
        run = phasemend(*words)
        await until(lambda: journalled(tmp_path / "A") == 20)
        writer(run.popen.pid).kill()
        run.kill()
        run = phasemend(*words)
        await until(lambda: journalled(tmp_path / "A") == 50)
        assert await run.stop() == 0
    found = archived(tmp_path / "A")
    assert (list(found), all_flagged(found[20])) == (list(range(50)), True)


async def test_a_process_that_is_stuck_and_killed_is_started_again_and_loses_nothing(tmp_path):
    async with archive(tmp_path, feeder := Feeder(), inline=False, raw=True) as sink:
        feeder.feed(stream()[:10])
        await until(lambda: journalled(tmp_path) == 10 and not sink._link.unwritten_epochs())
        writer().suspend()
        feeder.feed(stream()[10:160])
        await until(lambda: sink._link._sent)
        writer().kill()
        assert await until(lambda: feeder.status["problem"]) == "the archive's process has ended"
        await until(lambda: feeder.finals())
    assert archived(tmp_path) == cleaned_at(range(160))
    assert b"".join(path.read_bytes() for path in sorted(tmp_path.glob("*.rtcm3"))) == b"".join(
        stream()[:160]
    )
    assert (feeder.status["lost_epochs"], feeder.status["failures"], feeder.status["problem"]) == (0, 1, None)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--archive in/below", "cannot be written"),
        ("--archive A --archive-sampling 7", "must divide the period"),
        ("--archive A --archive-period 2h", "15m"),
        ("--archive A --archive-skeleton absent", "cannot be read"),
        ("--archive A --archive-skeleton in", "no RINEX header record"),
    ],
)
def test_check_refuses_what_cannot_work(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").write_bytes(stream()[0])
    assert main(["check", "in", *words.split()]) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "A").exists()


def test_options_without_a_folder_are_not_taken_silently(caplog):
    parse_config({"stations": ["tcp://127.0.0.1:1"], "archive": {"raw": True}})
    assert "nothing is archived" in caplog.text
