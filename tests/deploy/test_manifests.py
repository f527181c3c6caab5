"""The Dockerfile, the compose file and the Kubernetes manifests: each valid, and all in agreement."""

import os
import re
import shutil
import subprocess
import sysconfig

import pytest
import yaml

from phasemend.live.config.layers import load_config
from phasemend.version import VERSION
from tests.live.harness import Mosquitto, Subscriber
from tests.shared import ROOT, tool

KUBERNETES = ROOT / "deploy/kubernetes/phasemend.yaml"
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()
IMAGE_VARIABLES = dict(re.findall(r"(PHASEMEND_\w+)=(\S+)", DOCKERFILE))


def check(name, *arguments):
    """Runs a checker from this environment, whether or not that is on the PATH."""
    program = shutil.which(name, path=sysconfig.get_path("scripts")) or tool(name)
    return subprocess.run([program, *arguments], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("command", "path", "mistake"),
    [
        (["hadolint", "--failure-threshold=style"], ROOT / "Dockerfile", ("WORKDIR /src", "WORKDIR src")),
        (
            ["check-jsonschema", "--builtin-schema=vendor.compose-spec"],
            ROOT / "docker-compose.yml",
            ("read_only", "readonly"),
        ),
        (["kubernetes-validate", "--strict"], KUBERNETES, ("livenessProbe", "liveProbe")),
    ],
    ids=["Dockerfile", "compose", "kubernetes"],
)
def test_the_file_passes_a_checker_that_notices_a_mistake(command, path, mistake, tmp_path):
    result = check(*command, path)
    assert result.returncode == 0, result.stdout + result.stderr
    (tmp_path / path.name).write_text(path.read_text().replace(*mistake))
    assert check(*command, tmp_path / path.name).returncode != 0


def test_compose_publishes_on_loopback_only_and_mounts_what_exists():
    assert set(COMPOSE) == {"phasemend", "mosquitto", "prometheus", "grafana"}
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all((ROOT / v.partition(":")[0]).exists() for v in service["volumes"] if v.startswith("."))


def test_the_services_of_compose_find_each_other():
    def address(name):
        return f"{name}:{COMPOSE[name]['ports'][0].rpartition(':')[2]}"

    prometheus = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    grafana = yaml.safe_load((ROOT / "deploy/grafana/provisioning/datasources/prometheus.yml").read_text())
    assert prometheus["scrape_configs"][0]["static_configs"][0]["targets"] == [address("phasemend")]
    assert grafana["datasources"][0]["url"] == f"http://{address('prometheus')}"
    assert COMPOSE["phasemend"]["environment"]["PHASEMEND_MQTT"] == f"mqtt://{address('mosquitto')}"
    assert IMAGE_VARIABLES["PHASEMEND_HTTP"] == address("phasemend").replace("phasemend", "0.0.0.0")
    assert f"state:{IMAGE_VARIABLES['PHASEMEND_STATE_DIR']}" in COMPOSE["phasemend"]["volumes"]


def test_mosquitto_takes_its_config(tmp_path):
    text = (ROOT / "deploy/mosquitto/mosquitto.conf").read_text()
    options = text.replace("listener 1883\n", "").replace("/mosquitto/data", str(tmp_path))
    with Mosquitto(tmp_path, options) as broker, Subscriber(broker.port) as subscriber:
        assert subscriber.subscribed.is_set()


@pytest.fixture
def configured(tmp_path, monkeypatch):
    """The service's own reading of a config's text and some variables."""

    def load(text, variables):
        (tmp_path / "phasemend.toml").write_text(text)
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PHASEMEND_")}
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment | IMAGE_VARIABLES | variables)
            return load_config({"config": tmp_path / "phasemend.toml"})

    return load


def test_the_example_config_works_under_compose(configured, tmp_path):
    for name in ("caster-password", "rover-password"):
        (tmp_path / name).write_text("secret\n")
    text = (ROOT / "deploy/config/phasemend.example.toml").read_text()
    text = re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text)
    config = configured(
        text.replace("/var/lib/phasemend", str(tmp_path)), COMPOSE["phasemend"]["environment"]
    )
    assert config.stations[0].credentials() == config.source_tables[0].credentials() == ("me", "secret")
    assert config.mqtt.url.endpoint.host == "mosquitto"
    outputs = config.outputs
    assert outputs["push"][0].credentials() == ("me", "secret") and outputs["archive"].raw
    assert outputs["caster"].logins[0].credentials() == ("rover", "secret")


def test_the_outputs_that_compose_offers_work_when_switched_on(configured, tmp_path):
    text = re.sub(r"# (PHASEMEND_|- 127)", r"\1", (ROOT / "docker-compose.yml").read_text())
    service = yaml.safe_load(text)["services"]["phasemend"]
    variables = service["environment"]
    assert f"archive:{variables['PHASEMEND_ARCHIVE']}" in service["volumes"]
    assert variables["PHASEMEND_ARCHIVE"] in DOCKERFILE, "or the volume would belong to root"
    variables["PHASEMEND_ARCHIVE"] = str(tmp_path)
    outputs = configured('stations = ["tcp://receiver:1"]', variables).outputs
    assert outputs["archive"].dir == tmp_path and len(outputs["push"]) == 1
    assert service["ports"][1].endswith(f":{outputs['caster'].listen.port}")


def test_the_pods_share_out_the_stations(configured, tmp_path):
    config_map, service, stateful_set = yaml.safe_load_all(KUBERNETES.read_text())
    spec = stateful_set["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert container["image"] == f"phasemend:{VERSION}"
    assert spec["serviceName"] == service["metadata"]["name"]
    assert service["spec"]["selector"] == spec["template"]["metadata"]["labels"]
    (tmp_path / "password").write_text("secret")

    pods = []
    for ordinal in range(spec["replicas"]):
        variables = {
            variable["name"]: variable.get("value", "me")
            .replace("$(POD_NAME)", f"{stateful_set['metadata']['name']}-{ordinal}")
            .replace(mounts["caster"], str(tmp_path))
            for variable in container["env"]
        }
        pods.append(configured(config_map["data"]["phasemend.toml"], variables))
    assert all(sum(pod.shard.owns(f"S{i}") for pod in pods) == 1 for i in range(100))
    assert pods[0].source_tables[0].credentials() == ("me", "secret")
    assert pods[0].http.port == container["ports"][0]["containerPort"]
    assert str(pods[0].state_dir) == mounts[spec["volumeClaimTemplates"][0]["metadata"]["name"]]


@pytest.mark.parametrize(
    ("arguments", "variables", "file", "expected"),
    [
        ("run-or-demo", {"PHASEMEND_MQTT": "M"}, False, "demo --http H --mqtt M |"),
        ("run-or-demo", {}, False, "demo --http H |"),
        ("run-or-demo", {"PHASEMEND_SOURCES": "S"}, False, "run |"),
        ("run-or-demo", {}, True, "run |phasemend.toml"),
        ("run", {}, False, "run |"),
        ("check --shard 0/2", {"PHASEMEND_CONFIG": "other.toml"}, True, "check --shard 0/2 |other.toml"),
    ],
)
def test_the_entry_point_simulates_only_if_asked_to_and_without_a_config(
    arguments, variables, file, expected, tmp_path
):
    script = (ROOT / "deploy/image/entrypoint.sh").read_text()
    (tmp_path / "entrypoint.sh").write_text(re.sub(r"/(opt|etc)/phasemend/", "", script))
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels/one").touch()
    (tmp_path / "phasemend").write_text('#!/bin/sh\necho "$* |$PHASEMEND_CONFIG"')
    (tmp_path / "phasemend").chmod(0o755)
    if file:
        (tmp_path / "phasemend.toml").touch()
    environment = {"PATH": f"{tmp_path}:{os.defpath}", "NUMBA_CACHE_DIR": "cache", "PHASEMEND_HTTP": "H"}
    command = ["sh", "entrypoint.sh", *arguments.split()]
    said = subprocess.check_output(command, cwd=tmp_path, env=environment | variables, text=True)
    assert said.strip() == expected
    assert (tmp_path / "cache/one").exists()
