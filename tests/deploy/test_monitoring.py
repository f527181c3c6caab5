"""The alerts, the dashboards and docs/monitoring.md against Prometheus scraping the real service."""

import asyncio
import itertools
import json
import math
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlencode

import pytest
import yaml
from playwright.async_api import expect

from phasemend.gnss.time import NS, from_unix
from phasemend.lab.simulator import Encoder, Scenario, faults, simulate
from tests.browser import open_page
from tests.live.harness import PATIENCE_S, Mosquitto, Process, free_port, get, server, wait_for_port
from tests.shared import ROOT, tool

PROMETHEUS = ROOT / "deploy/prometheus"
DASHBOARDS = [json.loads(path.read_text()) for path in sorted(ROOT.glob("deploy/grafana/dashboards/*.json"))]
GROUPS = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
ALERTS = {rule["alert"]: rule for group in GROUPS for rule in group["rules"]}
DOCS = (ROOT / "docs/monitoring.md").read_text()
SERIES_PER_STATION = 105  # docs/sizing.md plans for about 100
# Absent from a sound station at rest. tests/live/test_motion_and_self_check.py brings them out.
RARE = {
    "phasemend_displacement_meters",
    "phasemend_self_check_failure_ratio",
    "phasemend_repairs_suspended_from_gap_seconds",
}
GRAFANA_VARIABLES = {"$station": "ALPS", "$__rate_interval": "5m", "$__range": "1h"}


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool(arguments):
    command = [tool("promtool"), *arguments.split()]
    result = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_fires_in_a_test_and_is_documented():
    tests = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if case["exp_alerts"]}
    assert fired == set(ALERTS)
    documented = {
        name: severity.lower()
        for severity, table in re.findall(r"(?m)^\| (\w+) \| Fires when .*((?:\n\|.*)+)", DOCS)
        for name in re.findall(r"`(Phasemend\w+)`", table)
    }
    assert documented == {name: rule["labels"]["severity"] for name, rule in ALERTS.items()}


@pytest.mark.parametrize("dashboard", DASHBOARDS, ids=lambda dashboard: dashboard["uid"])
def test_panels_use_the_provisioned_source_and_do_not_overlap(dashboard):
    sources = yaml.safe_load((ROOT / "deploy/grafana/provisioning/datasources/prometheus.yml").read_text())
    panels = dashboard["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {sources["datasources"][0]["uid"]}
    assert len({panel["id"] for panel in panels}) == len(panels)
    cells = [
        cell
        for box in (panel["gridPos"] for panel in panels)
        for cell in itertools.product(*(range(box[at], box[at] + box[size]) for at, size in ("xw", "yh")))
    ]
    assert len(set(cells)) == len(cells)
    assert set(re.findall(r"/d/([\w-]+)", json.dumps(dashboard))) <= {other["uid"] for other in DASHBOARDS}


async def stream(reader, writer):
    """Four minutes at once and then live, with slips that can be repaired and some that cannot."""
    slips = (faults.SilentSlips(60), faults.SilentSlips(300, cycles=((0.5, 0, 0),)))
    start_ns = (from_unix(time.time()) // NS - 240) * NS
    scenario = Scenario(start_ns=start_ns, duration_s=740, faults=slips)
    encoder = Encoder(scenario.position_m)
    for sample in simulate(scenario):
        await asyncio.sleep((sample.epoch.time_ns - from_unix(time.time())) / NS)
        writer.write(encoder.encode(sample))
        await writer.drain()


@contextmanager
def prometheus(folder, target):
    """With the config of deploy/, changed only in its target and its pace."""
    text = (PROMETHEUS / "prometheus.yml").read_text()
    (folder / "prometheus.yml").write_text(text.replace("phasemend:9480", target).replace("15s", "2s"))
    shutil.copy(PROMETHEUS / "alerts.yml", folder)
    port = free_port()
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"]
    process = subprocess.Popen(
        [tool("prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}"], cwd=folder
    )
    try:
        wait_for_port(port, process)
        yield f"127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


async def query(address, expression):
    """The labels of each series that has a finite value."""
    status, text = await get(address, f"/api/v1/query?{urlencode({'query': expression})}")
    if status == 503:  # still starting
        return []
    assert status == 200, f"{expression}: {text}"
    found = json.loads(text)["data"]["result"]
    return [series["metric"] for series in found if math.isfinite(float(series["value"][1]))]


async def without_data(address, expressions):
    deadline = time.monotonic() + PATIENCE_S
    while True:
        expressions = [expression for expression in expressions if not await query(address, expression)]
        if not expressions or time.monotonic() > deadline:
            return expressions
        await asyncio.sleep(0.5)


async def check_dashboards(address):
    legends = {}
    for target in (t for dashboard in DASHBOARDS for panel in dashboard["panels"] for t in panel["targets"]):
        expression = re.sub(r"\$\w+", lambda match: GRAFANA_VARIABLES[match[0]], target["expr"])
        if any(name in expression for name in RARE):
            expression += " or vector(0)"
        legends[expression] = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
    assert await without_data(address, legends) == []
    for expression, labels in legends.items():
        assert any(labels <= set(series) for series in await query(address, expression)), expression

    (variable,) = (variable for dashboard in DASHBOARDS for variable in dashboard["templating"]["list"])
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert {series[label] for series in await query(address, metric)} == {"ALPS", "GONE"}


async def check_alerts(address):
    """promtool tests the rules on made-up series. The real ones must have the same names and labels."""
    expressions = " ".join(rule["expr"] for rule in ALERTS.values())
    expressions = expressions.replace('state="standby"', 'state="streaming"')  # there is one copy here
    selectors = set(re.findall(r"\b(?:phasemend_\w+|process_\w+|up\b)(?:{.*?})?", expressions))
    assert len(selectors) > 20
    assert await without_data(address, selectors - RARE) == []


def check_reference(metrics):
    kinds = dict(re.findall(r"(?m)^# TYPE (\w+) (\w+)", metrics))
    assert all((kind == "counter") == name.endswith("_total") for name, kind in kinds.items())
    served = {name: {"station"} if name in RARE else set() for name in kinds}
    for name, labels in re.findall(r"(?m)^(\w+){(.*)}", metrics):
        served[name.removesuffix("_bucket")].update(set(re.findall(r'(\w+)="', labels)) - {"le"})
    per_station, per_service = DOCS.partition("### Per station")[2].split("### Per service")
    documented = {
        name: set(re.findall(r"\w+", labels)) | common
        for text, common in ((per_station, {"station"}), (per_service, set()))
        for name, labels in re.findall(r"`((?:phasemend|process)_\w+)({.*?})?`", text)
    }
    embedded = {name for name in documented if "embedded_broker" in name}  # this service has Mosquitto
    assert documented == served | {name: set() for name in embedded}
    assert metrics.count('{station="ALPS"') <= SERIES_PER_STATION


async def check_page(http):
    async with open_page(f"http://{http}/") as page:
        await expect(page.locator("#stations tbody .badge")).to_have_text(["down", "ok"])
        await expect(page.locator("#problem")).to_contain_text("refused")
        await expect(page.locator("#outputs")).to_contain_text("Archiveidle")
        await expect(page.locator("#dots circle")).to_have_count(1)
        await page.get_by_role("link", name="ALPS").click()
        for drawn in ("#sky .dot", "#arcs .repaired", "#arcs .flagged", "#events .repaired"):
            await expect(page.locator(drawn).first).to_be_visible()
        await expect(page.locator("#facts")).to_contain_text("tcp://127.0.0.1")
        await expect(page.locator("#outputs")).to_contain_text("Archiveworking")
        assert "secret" not in await page.content()


async def test_the_running_service(tmp_path):
    """One test, since each part needs the same broker, service, workers and Prometheus."""
    tool("prometheus")
    async with server(stream) as port:
        (tmp_path / "phasemend.toml").write_text(f"""
            workers = 2
            state_dir = "state"
            archive = {{dir = "archive"}}
            push = [{{url = "ntrip://me:secret@127.0.0.1:{free_port()}", match = ["GONE"]}}]
            defaults = {{quality_period_s = 5}}
            stations = [
                {{name = "ALPS", source = "tcp://127.0.0.1:{port}"}},
                {{source = "ntrip://me:secret@127.0.0.1:{free_port()}/GONE"}},
            ]
            ephemeris_sources = [{{name = "ORBITS", source = "tcp://127.0.0.1:{port}"}}]
        """)
        with Mosquitto(tmp_path) as broker:
            arguments = ("--config", tmp_path / "phasemend.toml", "--mqtt", broker.url, "--http", "0")
            service = Process(tmp_path / "log", "run", *arguments)
            try:
                http = await service.http()
                with prometheus(tmp_path, http) as address:
                    await check_dashboards(address)
                    await check_alerts(address)
                metrics = (await get(http, "/metrics"))[1]
                check_reference(metrics)
                lint = [tool("promtool"), "check", "metrics"]
                await asyncio.to_thread(subprocess.run, lint, input=metrics.encode(), check=True)
                await check_page(http)
                assert await healthy(http)
                assert await service.stop() == 0
                assert not await healthy(http)
            finally:
                service.kill()


async def healthy(http):
    """The image's health check."""
    variables = {"PHASEMEND_HTTP": http.replace("127.0.0.1", "0.0.0.0")}
    process = await asyncio.create_subprocess_exec(
        sys.executable, ROOT / "deploy/image/health.py", env=variables
    )
    return await process.wait() == 0
