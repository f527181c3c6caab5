"""RabbitMQ and aedes on loopback, beside the harness's Mosquitto. `make test-brokers` installs them."""

import os
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.live.harness import Mosquitto, free_port, wait_for_port
from tests.shared import MISSING, ROOT, tool

NAMES = os.environ.get("BROKERS", "mosquitto").split()


class _Broker:
    def __init__(self, folder):
        self.port, self._folder = free_port(), folder
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def _start(self, command, **options):
        with (self._folder / "broker.log").open("wb") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, start_new_session=True, **options
            )
        wait_for_port(self.port, self.process)

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class RabbitMq(_Broker):
    SERVER = "/usr/lib/rabbitmq/bin/rabbitmq-server"  # Debian's wrapper on the PATH would change the user

    def __enter__(self):
        folder, server, mapper_port = self._folder, tool(self.SERVER), str(free_port())
        (folder / "plugins").write_text("[rabbitmq_mqtt].")
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
        )
        variables = {
            "HOME": folder,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": mapper_port,
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": free_port(),
            "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
            "RABBITMQ_MNESIA_BASE": folder / "data",
            "RABBITMQ_LOG_BASE": folder / "log",
        }
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        self._mapper = subprocess.Popen([tool("epmd")], env=environment)  # or one would stay as a daemon
        self._start([server], env=environment, cwd=folder)
        return self

    def __exit__(self, *error):
        super().__exit__(*error)
        self._mapper.kill()
        self._mapper.wait()


class Aedes(_Broker):
    SCRIPT = """
        import { createServer } from "node:net";
        import { Aedes } from "aedes";
        createServer((await Aedes.createBroker()).handle).listen(Number(process.argv[1]), "127.0.0.1");
    """

    def __enter__(self):
        if not (home := ROOT / "build/aedes").is_dir():
            pytest.skip(f"{MISSING}aedes")
        self._start([tool("node"), "--input-type=module", "--eval", self.SCRIPT, str(self.port)], cwd=home)
        return self


def broker_named(name, folder):
    return {"mosquitto": Mosquitto, "rabbitmq": RabbitMq, "aedes": Aedes}[name](folder)
