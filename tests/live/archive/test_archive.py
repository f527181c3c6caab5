"""The archive with its own process: as `run` has it, and fed by hand where time must not matter."""

import os
import re
import signal
import subprocess
import time

import hatanaka
import psutil
import pytest

from phasemend.cli import main
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.live.config.parser import parse_config
from phasemend.live.sinks.archive import link
from tests.live.archive.rig import FIRST, SECOND, Feeder, archive, archived, flags, header_of, stream, values
from tests.live.harness import server, service, until
from tests.rinex.samples import line, slow_parse
from tests.shared import data, tool


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cleaned")
    (folder / "in").write_bytes(b"".join(stream()))
    assert (
        main(["clean", str(folder / "in"), "-o", str(folder / "out.rnx"), "--date", "2025-06-04", "-q"]) == 0
    )
    return values(folder / "out.rnx")


def keeper(parent=None):
    (found,) = [p for p in psutil.Process(parent).children() if "archive.keeper" in " ".join(p.cmdline())]
    return found


def numbers(epochs):
    return {t: {key: value.number for key, value in some.items()} for t, some in epochs.items()}


def journalled(folder):
    return sum(path.stat().st_size for path in folder.glob(".phasemend/*/*.journal1"))


async def test_a_real_recording_equals_clean_and_others_read_it(tmp_path, phasemend, mosquitto):
    raw = data("scored/polarx5-msm7.rtcm3").read_bytes()[1_050_000:1_400_000]
    (source := tmp_path / "mobs.rtcm3").write_bytes(raw)
    (skeleton := tmp_path / "mobs.skl").write_text(line("50182M001", "MARKER NUMBER"))
    options = ("--archive", tmp_path / "A", "--archive-raw", "--archive-skeleton", tmp_path / "{station}.skl")
    run = phasemend("run", source, "--replay-speed", 0, "--http", 0, "--mqtt", mosquitto.url, *options)
    assert await run.ended() == 0
    first, second = files = sorted((tmp_path / "A").glob("*.gz"))
    assert first.name == "MOBS00XXX_S_20181952345_15M_01S_MO.crx.gz"
    assert second.name == "MOBS00XXX_S_20181960000_15M_01S_MO.crx.gz"
    assert b"".join(path.read_bytes() for path in sorted((tmp_path / "A").glob("*.rtcm3"))) == raw

    assert main(["clean", str(source), "-o", str(tmp_path / "c.crx.gz"), "--skeleton", str(skeleton)]) == 0
    ours, theirs = values(*files), values(tmp_path / "c.crx.gz")
    assert numbers(ours) == numbers(theirs)
    seen = set()
    for t, some in ours.items():  # a run starts with fresh locks
        assert flags(some) & seen == flags(theirs[t]) & seen
        seen |= some.keys()
    site = re.search(r"(?s)PHASES CHANGED.*DELTA H/E/N", header_of(second))[0]
    assert site in header_of(tmp_path / "c.crx.gz")
    assert re.search(r"(?s)50182M001.*3012288 +SEPT POLARX5 +5\.1\.0.*ASH701945C_M    NONE.* 0\.0040 ", site)

    def rtklib(*words):
        return subprocess.run(
            [tool(words[0]), *words[1:]], cwd=tmp_path, check=True, capture_output=True
        ).stdout

    (tmp_path / "a.rnx").write_bytes(hatanaka.decompress(second))
    (tmp_path / "all.rtcm3").write_bytes(data("scored/polarx5-msm7.rtcm3").read_bytes()[:600_000])
    rtklib("convbin", "-r", "rtcm3", "-tr", "2018/07/14", "23:00:00", "-n", "a.nav", "all.rtcm3")
    rtklib("convbin", "-r", "rinex", "-v", "3.04", "-o", "back.rnx", "a.rnx")
    assert len(slow_parse((tmp_path / "back.rnx").read_bytes())) == len(values(second)) > 50
    fixes = rtklib("rnx2rtkp", "-p", "0", "-e", "a.rnx", "a.nav").decode().splitlines()
    places = [[float(word) for word in row.split()[2:5]] for row in fixes if not row.startswith("%")]
    assert places == [pytest.approx([-4467102, 2683040, -3666950], abs=30)] * len(values(second))


async def test_a_replay_keeps_raw_bytes_and_site_records_in_step_with_its_epochs(tmp_path, mosquitto):
    source = data("odd/station-changes.rtcm3")
    (days := tmp_path / "days.rtcm3").write_bytes(data("odd/beidou-day-15s.rtcm3").read_bytes()[:100_000])
    options = {"archive": {"dir": str(tmp_path), "raw": True}, "defaults": {"replay_speed": 0}}
    async with service(mosquitto.url, [str(source), str(days)], **options) as running:
        await until(lambda: all(p.state == "finished" for p in running.crew.pipelines.values()))

    def cleaned_alone(path, *date):
        out = tmp_path / "out.rnx"
        assert main(["clean", str(path), "-o", str(out), "-q", *date]) == 0
        return out

    def sites(text):
        return re.findall(rb"(?m)^.{60}(?:REC #|ANT|APPROX).*", text)

    raw, rinex = (sorted(tmp_path.glob(f"DAYS*{ending}"))[1] for ending in (".rtcm3", ".gz"))
    assert values(cleaned_alone(raw, "--date", "2026-06-26")).keys() == values(rinex).keys()
    (rinex,) = tmp_path.glob("STAT*.gz")
    assert sites(hatanaka.decompress(rinex)) == sites(cleaned_alone(source).read_bytes())


async def test_a_cold_receivers_first_bytes_go_with_its_first_observations(tmp_path):
    raw, feeder = data("odd/moving-cold-start.rtcm3").read_bytes()[:60_000], Feeder(day=None)
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(raw[at : at + 200] for at in range(0, len(raw), 200))
    assert [path.read_bytes() for path in tmp_path.glob("*.rtcm3")] == [raw]


async def test_a_restart_continues_the_file_and_a_quiet_stream_still_closes_it(tmp_path, cleaned):
    feeder = Feeder()
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(stream()[:100])
    assert archived(tmp_path) == {t: cleaned[t] for t in range(100)}
    async with archive(tmp_path, feeder, raw=True):
        feeder.feed(stream()[100:150])
        await until(lambda: feeder.status["files"])
        assert values(tmp_path / FIRST) == {t: cleaned[t] for t in range(150)}
        feeder.feed(stream()[150:])
    assert archived(tmp_path) == cleaned
    assert feeder.status == {"problem": None, "files": 2, "lost_epochs": 0, "failures": 0}
    assert not feeder.outlet.owes_restarts
    assert sorted(path.name for path in tmp_path.glob("*.gz")) == [FIRST, SECOND]
    assert b"".join(path.read_bytes() for path in sorted(tmp_path.glob("*.rtcm3"))) == b"".join(stream())


async def test_a_run_without_state_flags_a_signal_whose_lock_began_with_it(tmp_path):
    for parts in (stream()[:5], stream()[105:115]):
        async with archive(tmp_path, feeder := Feeder()):
            feeder.feed(parts)
    found = archived(tmp_path)
    assert flags(found[105]) == {key for key in found[105] if key[1][0] == "L"}
    assert flags(found[110]) == {key for key in found[110] if key[1] == "L1C" and key[0][0] == "R"} != set()


async def test_thinning_keeps_every_flag_over_a_restart(tmp_path, cleaned):
    feeder = Feeder()
    for parts in (stream()[:170], stream()[170:]):
        async with archive(tmp_path, feeder, sampling_s=30, period="1d", folders="{year}/{day}"):
            feeder.feed(parts)
    thinned = values(tmp_path / "2025/155/SITE00DEU_S_20251550000_01D_30S_MO.crx.gz")
    assert numbers(thinned) == {t: numbers(cleaned)[t] for t in range(0, 240, 30)}
    assert flags(cleaned[163])
    for t in range(30, 240, 30):
        assert flags(thinned[t]) == set().union(*(flags(cleaned[k]) for k in range(t - 29, t + 1)))


async def test_after_kill_9_the_next_run_has_what_was_received(tmp_path, phasemend, mosquitto, cleaned):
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
        for last in (False, True):
            before = {*tmp_path.glob("A/.phasemend/*/*.journal1")}
            run = phasemend(*words)
            await until(lambda before=before: {*tmp_path.glob("A/.phasemend/*/*.journal1")} - before)
            if not last:
                await until(lambda: journalled(tmp_path / "A"))
                keeper(run.popen.pid).kill()
                run.kill()
        assert await run.stop() == 0
    found = archived(tmp_path / "A")
    assert list(found) == list(range(50))
    assert flags(found[20]) == {key for key in cleaned[20] if key[1][0] == "L"}


async def test_a_stuck_disk_costs_a_bounded_queue_and_the_gap_is_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "MAX_BACKLOG_BYTES", 40_000)
    feeder = Feeder()
    async with archive(tmp_path, feeder):
        feeder.feed(stream()[:10])
        await until(lambda: journalled(tmp_path))
        keeper().send_signal(signal.SIGSTOP)
        feeder.feed(stream()[10:130])
        assert (feeder.status["problem"], feeder.status["failures"]) == ("the disk is too slow", 1)
        keeper().send_signal(signal.SIGCONT)
        await until(lambda: not feeder.status["problem"])
        feeder.feed(stream()[130:135])
    found = archived(tmp_path)
    assert 60 < feeder.status["lost_epochs"] == 135 - len(found)
    assert flags(found[130]) == {key for key in found[130] if key[1][0] == "L"}


async def test_a_folder_that_cannot_be_written_is_reported_and_recovers(tmp_path, cleaned):
    (folder := tmp_path / "A").touch()
    feeder = Feeder()
    async with archive(folder, feeder):
        feeder.feed(stream()[:30])
        assert "cannot write to" in await until(lambda: feeder.status["problem"])
        folder.unlink()
        await until(lambda: not feeder.status["problem"])
    assert archived(folder) == {t: cleaned[t] for t in range(30)}


async def test_the_process_is_started_again(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "RESTART_S", 0.5)
    feeder = Feeder()
    async with archive(tmp_path, feeder):
        feeder.feed(stream()[:10])
        await until(lambda: journalled(tmp_path))
        keeper().kill()
        await until(lambda: feeder.status["problem"])
        await until(lambda: not feeder.status["problem"])
        feeder.feed(stream()[10:20])
    found = archived(tmp_path)
    assert (list(found), bool(flags(found[9])), bool(flags(found[10]))) == (list(range(20)), False, True)


async def test_names_that_clash_old_files_and_a_stream_without_a_date(tmp_path):
    old, foreign = (
        tmp_path / "x" / f"{name}_S_20200010000_15M_01S_MO.crx.gz" for name in ("DEMO00FRA", "ELSE00FRA")
    )
    old.parent.mkdir()
    for path in (old, foreign):
        path.touch()
        os.utime(path, (time.time() - 3 * 86_400,) * 2)
    *dated, undated = Feeder("DEMO-1"), Feeder("DEMO-2"), Feeder("none", None)
    async with archive(tmp_path, *dated, undated, keep_days=2, country="FRA", succeeds=False):
        for feeder in dated:
            feeder.feed(stream()[:3])
        undated.feed([record(Scenario(duration_s=3, faults=(faults.NoEphemerides(),)))])
    assert sorted(path.name[:9] for path in tmp_path.rglob("*.gz")) == ["DEMO00FRA", "DEMO01FRA", "ELSE00FRA"]
    assert ("needs the date" in undated.status["problem"], undated.status["lost_epochs"]) == (True, 3)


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
