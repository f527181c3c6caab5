import os
import subprocess

import pytest
import uvloop

from phasemend import secrecy
from phasemend.live.sinks.mqtt import publisher
from tests.live.harness import Mosquitto, Process, Subscriber
from tests.shared import tool


def pytest_asyncio_loop_factories(config, item):
    """The loop that `run` uses."""
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture(autouse=True)
def _nothing_inherited(monkeypatch):
    secrecy.forget()
    for name in [name for name in os.environ if name.startswith("PHASEMEND_")]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def _old_dates_are_no_fault(monkeypatch):
    """Most tests send data of a fixed day as if it were live."""
    monkeypatch.setattr("phasemend.live.monitor.watch.DATED_AFTER_EPOCHS", float("inf"))


@pytest.fixture
def quick_retries(monkeypatch):
    """Of the connection to the broker."""
    monkeypatch.setattr(publisher, "RETRY_MIN_S", 0.05)
    monkeypatch.setattr(publisher, "RETRY_MAX_S", 0.1)


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def subscriber(mosquitto):
    with Subscriber(mosquitto.port) as client:
        yield client


@pytest.fixture
def phasemend(tmp_path):
    """Starts `phasemend ARGUMENTS...`, and kills at the end what still runs."""
    started = []

    def start(*arguments, **options):
        started.append(Process(tmp_path / f"phasemend-{len(started)}.log", *arguments, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """A private CA, a server certificate for `localhost` alone, and a client's."""
    folder = tmp_path_factory.mktemp("certificates")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for name, more in (
        ("ca", ["-addext", "keyUsage=keyCertSign"]),
        ("server", [*signed, "-addext", "subjectAltName=DNS:localhost"]),
        ("client", signed),
    ):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        command = [
            tool("openssl"),
            "req",
            "-x509",
            *key,
            "-out",
            f"{name}.pem",
            "-subj",
            f"/CN={name}",
            *more,
        ]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder
