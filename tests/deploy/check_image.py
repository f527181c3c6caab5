"""Build the image without Docker or a registry, and run the service in it.

    pytest -s tests/deploy/check_image.py

It needs root, Debian's buildah, debootstrap, mosquitto and qemu-user-static, some minutes and 5 GB in the
temporary folder, so `make test` leaves it out. With IMAGE_WORK_DIR set, the base and the image stay there,
and a later run builds only what is missing: delete its `built` file after changing the sources.
"""

import asyncio
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.live.archive.rig import archived
from tests.live.harness import (
    PATIENCE_S,
    Mosquitto,
    Subscriber,
    free_port,
    get,
    scrape,
    server,
    until,
    wait_for_port,
)
from tests.live.streams import simulated
from tests.shared import ROOT, tool

SUITE = re.search(r"BASE_IMAGE=debian:(\w+)", (ROOT / "Dockerfile").read_text())[1]

# What a container runtime does for docker-compose.yml: a read-only root, a tmpfs at /tmp and two volumes,
# in namespaces of their own. The network is this machine's, so every port is on loopback.
ENTER = """
    root=$1 folder=$2 user=$3; shift 3
    mount --bind "$root" "$root"
    mount -o remount,bind,ro "$root"
    mount -t proc proc "$root/proc"
    mount -t tmpfs tmpfs "$root/dev"
    mknod -m 666 "$root/dev/null" c 1 3
    mknod -m 444 "$root/dev/urandom" c 1 9
    mount -t tmpfs -o size=128m,mode=1777,noexec tmpfs "$root/tmp"
    mount --bind -o ro "$folder/config" "$root/etc/phasemend"
    mount --bind "$folder/state" "$root/var/lib/phasemend"
    exec chroot --userspec="$user" "$root" env -i "$@"
"""


def output(*command):
    return subprocess.check_output(command, text=True).strip()


def make_base(folder):
    """A minimal Debian whose apt and pip reach packages as this machine's do."""
    subprocess.run([tool("debootstrap"), "--variant=minbase", SUITE, folder], check=True)
    shutil.rmtree(folder / "var/cache/apt/archives")
    apt = output("apt-config", "dump", "--no-empty", "Acquire").splitlines()
    kept = [line for line in apt if re.match(r"Acquire::(Check-|https?::)", line)]
    (folder / "etc/apt/apt.conf.d/99host").write_text("\n".join(kept) + "\n")
    for path in map(Path, ("/usr/local/share/ca-certificates", "/etc/pip.conf")):
        if path.exists():
            subprocess.run(["cp", "-RL", "--parents", path, folder], check=True)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    if os.geteuid():
        pytest.skip("building the image needs root")
    work = Path(os.environ.get("IMAGE_WORK_DIR") or tmp_path_factory.mktemp("image")).resolve()
    buildah = [tool("buildah"), "--storage-driver=vfs", f"--root={work}/storage", f"--runroot={work}/run"]
    if not (work / "built").exists():
        if not (work / "base").exists():
            make_base(work / "base")
        output(*buildah, "rm", "--all")
        output(*buildah, "rmi", "--all", "--force")
        base = output(*buildah, "from", "scratch")
        output(*buildah, "add", "--quiet", base, work / "base", "/")
        output(*buildah, "config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin", base)
        output(*buildah, "commit", "--quiet", "--rm", base, "localhost/base")
        options = ["--isolation=chroot", "--format=docker", "--pull-never", "--tag=localhost/phasemend"]
        subprocess.run([*buildah, "bud", *options, "--build-arg=BASE_IMAGE=localhost/base", ROOT], check=True)
        container = output(*buildah, "from", "--pull-never", "localhost/phasemend")
        (work / "built").write_text(output(*buildah, "mount", container))
    root = Path((work / "built").read_text())
    (root / "etc/phasemend").mkdir(exist_ok=True)  # a runtime makes mount points itself
    print(f"\nThe image holds {output('du', '-sm', root).split()[0]} MiB")
    config = json.loads(output(*buildah, "inspect", "--type=image", "localhost/phasemend"))["Docker"][
        "config"
    ]
    return SimpleNamespace(root=root, config=config)


class Container:
    """The image with its volumes, which outlive each start."""

    def __init__(self, image, folder):
        self._image, self.folder, self.port = image, folder, free_port()
        self.http = f"127.0.0.1:{self.port}"
        (folder / "config").mkdir()
        subprocess.run(["cp", "-a", image.root / "var/lib/phasemend", folder / "state"], check=True)

    def command(self, *arguments, **variables):
        config = self._image.config
        variables = [f"{name}={value}" for name, value in ({"PHASEMEND_HTTP": self.http} | variables).items()]
        enter = ["sh", "-ec", ENTER, "sh", self._image.root, self.folder, config["User"]]
        namespaces = ["unshare", "--mount", "--pid", "--fork", "--kill-child"]
        return [*namespaces, *enter, *config["Env"], *variables, *arguments]

    def healthy(self):
        kind, *test = self._image.config["Healthcheck"]["Test"]
        assert kind == "CMD"
        return subprocess.run(self.command(*test), capture_output=True).returncode == 0

    @contextmanager
    def running(self, *arguments, **variables):
        """Ends as `docker stop` does. The service must exit with 0, having compiled nothing."""
        config, log = self._image.config, self.folder / "log"
        command = self.command(*config["Entrypoint"], *(arguments or config["Cmd"]), **variables)
        with log.open("w") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file)
        try:
            wait_for_port(self.port, process)
            first = child(process.pid)
            assert Path(f"/proc/{first}").stat().st_uid == 10001
            yield first
            assert files(Path(f"/proc/{first}/root/tmp/phasemend-kernels")) == files(self.kernels)
            os.kill(first, signal.SIGTERM)
            assert process.wait(30) == 0
            assert "Traceback" not in log.read_text()
        finally:
            process.kill()
            process.wait()
            print(log.read_text())

    @property
    def kernels(self):
        return self._image.root / "opt/phasemend/kernels"


def child(pid):
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


def cpu_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def files(folder):
    found = sorted(path.name for path in folder.glob("*.kernel"))
    assert found
    return found


@pytest.fixture
def container(image, tmp_path):
    return Container(image, tmp_path)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as mosquitto, Subscriber(mosquitto.port) as subscriber:
        yield mosquitto.url, subscriber


async def test_without_a_config_compose_shows_the_demo(container, broker):
    url, subscriber = broker
    assert not container.healthy()
    with container.running("run-or-demo", PHASEMEND_MQTT=url):
        await until(lambda: any(e["outcome"] == "repaired" for e in subscriber.json("DEMO-ALPS/slips")))
        assert container.healthy()
        for path in ("/", "/assets/page.js", "/api/v1/station?name=DEMO-ALPS", "/metrics", "/readyz"):
            assert (await get(container.http, path))[0] == 200


async def test_a_new_container_carries_on_from_the_state_volume(container, broker):
    url, subscriber = broker
    station = simulated()
    parts = iter([station.bytes(0, 80), station.bytes(80, 100)])

    async def source(reader, writer):
        writer.write(next(parts))
        await reader.read()

    async with server(source) as port:
        text = f"stations = [{{name = 'ONE', source = 'tcp://127.0.0.1:{port}'}}]"
        (container.folder / "config/phasemend.toml").write_text(text)
        for epochs in (80, 100):
            began, before = time.monotonic(), len(subscriber["ONE/rtcm"])
            with container.running(
                PHASEMEND_MQTT=url, PHASEMEND_ARCHIVE="/var/lib/phasemend/archive"
            ) as first:
                await until(lambda before=before: len(subscriber["ONE/rtcm"]) > before)
                waited_s, cpu_s = time.monotonic() - began, cpu_seconds(child(first))
                print(f"\nFrom the start to the first epoch: {waited_s:.1f} s, and {cpu_s:.1f} s of CPU")
                await until(lambda epochs=epochs: len(subscriber["ONE/rtcm"]) >= epochs)
                os.kill(first, signal.SIGHUP)
                await until(lambda: "reloaded" in (container.folder / "log").read_text())
    jumps, restarts = station.read(b"".join(subscriber["ONE/rtcm"]))
    assert any(event["outcome"] == "repaired" for event in subscriber.json("ONE/slips"))
    assert jumps == []
    assert 80 not in restarts
    assert len(archived(container.folder / "state/archive")) == 100


async def test_the_embedded_broker_and_workers_need_no_more_than_tmp(container):
    (container.folder / "config/one.rtcm3").write_bytes(simulated().bytes())
    with container.running(
        "run", "/etc/phasemend/one.rtcm3", "--workers", "2", PHASEMEND_MQTT_EMBEDDED_PORT="0"
    ):
        deadline = time.monotonic() + PATIENCE_S
        while not (await scrape(container.http))("mqtt_published_total", queue="observations"):
            assert time.monotonic() < deadline
            await asyncio.sleep(0.2)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates an x86-64 CPU")
def test_the_kernels_load_and_run_on_a_cpu_of_2008(container):
    shutil.copy(tool("qemu-x86_64-static"), container.folder / "config/qemu")
    shutil.copy(ROOT / "deploy/image/compile_kernels.py", container.folder / "config")
    script = """
        cp -R /opt/phasemend/kernels "$NUMBA_CACHE_DIR"
        python="/etc/phasemend/qemu -cpu Nehalem /opt/phasemend/bin/python"
        $python -c 'import llvmlite.binding as llvm; print(llvm.get_host_cpu_name())'
        $python /etc/phasemend/compile_kernels.py
        ls "$NUMBA_CACHE_DIR"
    """
    cpu, *kernels = output(*container.command("sh", "-ec", script)).split()
    assert cpu == "nehalem"
    assert sorted(kernels) == files(container.kernels)  # it compiled none of its own
