"""Whatever happens between two runs, a subscriber sees no silent jump."""

import errno
import json
import secrets
import shutil
import signal
import zipfile

import pytest

from phasemend.cli import main
from phasemend.live import fleet
from phasemend.live.process.sharding import owner
from phasemend.live.sinks.caster import Caster
from phasemend.live.state import file as state
from tests.live.harness import Gate, Subscriber, free_port, scrape, server, service, until
from tests.live.streams import cleaned, simulated


@pytest.fixture
async def caster():
    async with Caster() as caster:
        caster.add("M")
        yield caster


async def send(caster, subscriber, start, stop):
    await until(lambda: caster.listeners("M"))
    goal = len(subscriber["M/rtcm"]) + stop - start
    caster.send("M", simulated().bytes(start, stop))
    await until(lambda: len(subscriber["M/rtcm"]) == goal)


@pytest.fixture
def run(caster, mosquitto, subscriber, tmp_path):
    async def run(start, stop, **options):
        options = {"state_dir": tmp_path / "state"} | options
        async with service(mosquitto.url, [caster.url("M")], **options) as running:
            await send(caster, subscriber, start, stop)
            total = await scrape(running.http)
        await until(lambda: not caster.listeners("M"))
        return total

    return run


def restarted_at(subscriber, number):
    """The share of signals whose lock time restarts at that epoch. There must be no silent jump."""
    assert any(cleaned(simulated().bytes())[number - 1].observations["correction_cycles"])
    jumps, restarts = simulated().read(b"".join(subscriber["M/rtcm"]))
    assert not jumps
    return restarts.count(number) / len(subscriber.json("M/obs")[number]["signal"])


@pytest.mark.parametrize(
    ("number", "share"), [(signal.SIGTERM, 0), (signal.SIGKILL, 1)], ids=["TERM", "KILL"]
)
async def test_a_restart_after_a_signal(phasemend, caster, mosquitto, subscriber, tmp_path, number, share):
    arguments = (
        "run",
        caster.url("M"),
        "--mqtt",
        mosquitto.url,
        "--http",
        "0",
        "--state-dir",
        tmp_path / "state",
    )
    first = phasemend(*arguments, env={"PHASEMEND_MQTT_INSTANCE": "first"})
    await send(caster, subscriber, 0, 60)
    assert await first.stop(number) == (0 if number == signal.SIGTERM else -number)
    await until(lambda: not caster.listeners("M") and not subscriber.last("_online/first")["online"])
    phasemend(*arguments)
    await send(caster, subscriber, 62, 100)
    assert restarted_at(subscriber, 60) == share


@pytest.mark.parametrize("fault", ["older than", "damaged", "cut", "another format"])
async def test_a_bad_state_file_restarts_the_lock_times(
    run, subscriber, tmp_path, caplog, monkeypatch, fault
):
    await run(0, 60)
    (path,) = (tmp_path / "state").glob("*.state")
    content = bytearray(path.read_bytes())
    if fault == "damaged":
        content[len(content) // 2] ^= 1
    path.write_bytes(content[:-100] if fault == "cut" else content)
    if fault == "another format":
        monkeypatch.setattr("phasemend.live.state.file.FORMAT", 2)
    await run(60, 100, state_max_age_s=1e-3 if fault == "older than" else 150)
    assert restarted_at(subscriber, 60) == 1
    assert fault.replace("cut", "damaged") in caplog.text


async def test_a_state_file_put_back_is_not_used_twice(run, subscriber, tmp_path, caplog):
    await run(0, 50)
    (path,) = (tmp_path / "state").glob("*.state")
    shutil.copy(path, tmp_path / "backup")
    await run(50, 70)
    shutil.copy(tmp_path / "backup", path)
    await run(70, 100)
    assert (restarted_at(subscriber, 50), restarted_at(subscriber, 70)) == (0, 1)
    assert "already used" in caplog.text


async def test_state_does_not_outlive_a_run_with_other_shards(run, subscriber):
    await run(0, 50)
    await run(50, 70, shard=f"{owner('M', 2)}/2")
    await run(70, 100)
    assert restarted_at(subscriber, 70) == 1


async def test_a_flag_that_the_broker_never_got_is_sent_by_the_next_run(
    run, caster, mosquitto, subscriber, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(fleet, "DRAIN_S", 0.1)
    caplog.set_level("INFO")
    gate = Gate(mosquitto.port)
    async with (
        server(gate) as port,
        service(f"mqtt://127.0.0.1:{port}", [caster.url("M")], state_dir=tmp_path / "state") as running,
    ):
        await until(lambda: caster.listeners("M"))
        gate.swallowing = True
        caster.send("M", simulated().bytes(0, 5))
        await until(lambda: running.runner.publisher.observations.counts.published == 10)
    assert not running.succeeded and "saved the state of 1 stations" in caplog.text
    await run(5, 10)
    first, second = subscriber.json("M/obs")[:2]
    assert "continuing from the saved state" in caplog.text
    assert all(first["lost_lock"]) and not any(second["lost_lock"])


@pytest.mark.parametrize("between", ["a run without the folder", "the folder is restored"])
async def test_state_is_not_used_after_another_run_has_published(run, subscriber, tmp_path, caplog, between):
    await run(0, 60)
    if between == "the folder is restored":
        shutil.copytree(tmp_path / "state", tmp_path / "copy")
        await run(60, 80)
        shutil.copytree(tmp_path / "copy", tmp_path / "state", dirs_exist_ok=True)
    else:
        await run(60, 80, state_dir=None)
    await run(80, 100)
    assert restarted_at(subscriber, 80) == 1 and "another run has published" in caplog.text


@pytest.mark.parametrize("first_release", [False, True])
async def test_with_no_marker_only_the_first_releases_state_is_used(
    run, mosquitto, subscriber, tmp_path, first_release
):
    await run(0, 60)
    subscriber.subscribed.clear()
    mosquitto.kill()
    mosquitto.start()
    await until(subscriber.subscribed.is_set)
    if first_release:
        (path,) = (tmp_path / "state").glob("*.state")
        with zipfile.ZipFile(path) as old:
            members = {name: old.read(name) for name in old.namelist()}
        header = json.loads(members["_header.json"])
        members["_header.json"] = json.dumps({key: header[key] for key in ("format", "run", "saved_at")})
        with zipfile.ZipFile(path, "w") as new:
            for name, content in members.items():
                new.writestr(name, content)
    await run(60, 100)
    assert restarted_at(subscriber, 60) == (not first_release)


async def test_the_embedded_broker_remembers_who_published_last(caster, tmp_path, caplog):
    caplog.set_level("INFO")
    mqtt = {"embedded_port": free_port(), "prefix": secrets.token_hex(4)}
    continued = []
    for number, folder in enumerate((tmp_path, tmp_path, None, tmp_path)):
        caplog.clear()
        async with service(None, [caster.url("M")], mqtt=mqtt, state_dir=folder):
            with Subscriber(mqtt["embedded_port"], f"{mqtt['prefix']}/M/rtcm") as subscriber:
                await send(caster, subscriber, 10 * number, 10 * number + 10)
                assert subscriber.topics() == {"M/rtcm"}, "it was sent the service's subscriptions too"
        await until(lambda: not caster.listeners("M"))
        continued.append("continuing from the saved state" in caplog.text)
    assert continued == [False, True, False, False]


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS], ids=errno.errorcode.get)
async def test_a_folder_that_cannot_be_written_costs_only_the_state(
    run, subscriber, caplog, monkeypatch, fault
):
    def refuse(*_, **__):
        raise OSError(fault, "")

    await run(0, 50)
    with monkeypatch.context() as patch:  # permissions would not stop root
        patch.setattr(state, "_replacing", refuse)
        if fault == errno.EROFS:
            patch.setattr(state.Path, "unlink", refuse)
        assert (await run(50, 80))("state_unwritable") == 1
    assert "cannot be written" in caplog.text and "ERROR" not in caplog.text
    assert (await run(80, 100))("state_unwritable") == 0
    assert (restarted_at(subscriber, 50), restarted_at(subscriber, 80)) == (1, 1)


@pytest.mark.parametrize("folder", ["file", "file/state", "dangling/state", "/proc/phasemend"])
def test_check_refuses_an_impossible_folder(tmp_path, capsys, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    (tmp_path / "dangling").symlink_to("nowhere")
    assert main(["check", "tcp://127.0.0.1:1", "--state-dir", folder]) == 1
    assert f"state_dir {folder} cannot be written" in capsys.readouterr().err
    assert main(["check", "tcp://127.0.0.1:1", "--state-dir", "new/state"]) == 0
    assert not (tmp_path / "new").exists()
