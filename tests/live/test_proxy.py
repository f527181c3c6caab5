"""Sources, source tables and pushes through Tinyproxy, and which proxy is chosen."""

import os
import ssl
import subprocess
from contextlib import contextmanager

import pytest

from phasemend.live.config.address import parse_source
from phasemend.live.config.connection import ConnectionOptions
from phasemend.live.sinks.caster import Caster
from phasemend.live.sources import routes
from phasemend.live.sources.ntrip import gga_sentence, request
from phasemend.live.sources.routes import Routes
from tests.live.harness import free_port, server, service, until, wait_for_port
from tests.live.streams import cleaned_rtcm, simulated
from tests.live.test_connection import OK, Script
from tests.live.test_push import Taker
from tests.shared import tool


@contextmanager
def tinyproxy(folder, rules):
    """Gives its port, and a function that reads its log."""
    port, log, config = free_port(), folder / "proxy.log", folder / "proxy.conf"
    config.write_text(f'Listen 127.0.0.1\nPort {port}\n{rules}\nLogFile "{log}"\n')
    process = subprocess.Popen([tool("tinyproxy"), "-d", "-c", config], stderr=subprocess.DEVNULL)
    try:
        wait_for_port(port, process)
        yield port, log.read_text
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def proxy(tmp_path):
    with tinyproxy(tmp_path, "BasicAuth gate keeper1") as running:
        yield running


@pytest.fixture(autouse=True)
def _no_inherited_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


async def test_every_kind_of_connection_goes_through(proxy, mosquitto, certificates):
    (port, log), data, taker = proxy, simulated().bytes(0, 10), Taker()

    async def raw(reader, writer):
        writer.write(data)
        await reader.read()

    async with Caster() as plain, Caster() as secure, server(raw) as tcp, server(taker) as upload:
        secure.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        secure.tls.load_cert_chain(certificates / "server.pem", certificates / "server.key")
        plain.add("PLAIN")
        secure.add("TLS")
        stations = [
            {"source": f"ntrips://localhost:{secure.endpoint.port}/TLS", "ca_file": certificates / "ca.pem"},
            {"source": f"tcp://127.0.0.1:{tcp}", "name": "TCP"},
        ]
        async with service(
            mosquitto.url,
            stations,
            defaults={"proxy": f"http://gate:keeper1@127.0.0.1:{port}"},
            source_tables=[plain.url()],
            push=[f"ntrip://me:x@127.0.0.1:{upload}"],
        ):
            await until(lambda: plain.listeners("PLAIN") and secure.listeners("TLS"))
            plain.send("PLAIN", data)
            secure.send("TLS", data)
            await until(lambda: taker.bodies == [cleaned_rtcm(data)] * 3)
    for line in (
        f"GET http://{plain.endpoint}/ ",
        f"GET http://{plain.endpoint}/PLAIN ",
        f"CONNECT localhost:{secure.endpoint.port} ",
        f"CONNECT 127.0.0.1:{tcp} ",
        f"CONNECT 127.0.0.1:{upload} ",
    ):
        assert line in log()


@pytest.mark.parametrize("source", ["ntrip://127.0.0.1:{}/M", "tcp://127.0.0.1:{}"])
async def test_a_missing_login_is_blamed_on_the_proxy(source, proxy, mosquitto):
    station = {"source": source.format(free_port()), "name": "M", "proxy": f"127.0.0.1:{proxy[0]}"}
    async with service(mosquitto.url, [station]) as running:
        assert "login for the proxy" in await until(lambda: running.runner.pipelines["M"].problem)


def test_the_usual_variables_choose_the_proxy_unless_the_key_does(monkeypatch):
    def chosen(source, **options):
        routes = Routes(parse_source(source), ConnectionOptions(**options)).order
        return " ".join(
            route.proxy.endpoint.host + "!" * route.tunnel if route.proxy else "direct" for route in routes
        )

    assert chosen("ntrip://a.example/M") == "direct"
    for name, value in {"http_proxy": "one:3128", "HTTPS_PROXY": "http://two", "no_proxy": ".lan"}.items():
        monkeypatch.setenv(name, value)
    assert chosen("ntrip://a.example/M") == "one one! direct"
    assert chosen("ntrips://a.example/M") == "two! direct"
    assert set(map(chosen, ("ntrip://a.lan/M", "ntrip://127.0.0.1/M", "tcp://a.example:1"))) == {"direct"}
    assert chosen("ntrip://a.example/M", proxy="none") == "direct"
    assert chosen("ntrip://a.example/M", proxy="three:1") == "three three!"
    assert chosen("ntrip://a.example/M", proxy="three:1", proxy_tunnel=True) == "three!"
    assert chosen("ntrip://a.example/M", proxy="three:1", proxy_tunnel=False) == "three"


@pytest.fixture(params=["forbids", "wants a login", "is down", "is SOCKS"])
def useless_proxy(request, tmp_path):
    """Gives its address, and the words that must explain its failure."""
    if request.param in ("is down", "is SOCKS"):
        scheme, words = (
            ("http", "connection refused") if request.param == "is down" else ("socks5", "not an http://")
        )
        yield f"{scheme}://127.0.0.1:{free_port()}", words
        return
    (tmp_path / "filter").write_text("127.0.0.1\n")
    forbids = request.param == "forbids"
    with tinyproxy(tmp_path, f'Filter "{tmp_path}/filter"' if forbids else "BasicAuth gate keeper1") as (
        port,
        _,
    ):
        yield f"http://127.0.0.1:{port}", "forbids it" if forbids else "login for the proxy"


async def test_a_proxy_from_the_environment_that_fails_gives_way_to_a_direct_connection(
    useless_proxy, mosquitto, monkeypatch, caplog
):
    (address, words), data, taker = useless_proxy, simulated().bytes(0, 10), Taker()
    monkeypatch.setattr(routes, "is_loopback", lambda host: False)
    monkeypatch.setenv("http_proxy", address)
    async with Caster() as caster, server(taker) as upload:
        caster.add("M")
        push = [f"ntrip://me:x@127.0.0.1:{upload}"]
        async with service(mosquitto.url, [], source_tables=[caster.url()], push=push) as running:
            await until(lambda: caster.listeners("M"))
            caster.send("M", data)
            await until(lambda: taker.bodies == [cleaned_rtcm(data)])
            assert running.runner.pipelines["M"].failures == 0
    said = [line for line in caplog.messages if " directly, after " in line]
    assert len(said) == 3 and all("http_proxy" in line for line in said) and words in said[1]


@pytest.mark.parametrize("useless_proxy", ["forbids", "wants a login", "is down"], indirect=True)
async def test_a_configured_proxy_never_gives_way_and_is_named(useless_proxy, mosquitto):
    (address, words), caster = useless_proxy, Script(OK)
    async with server(caster) as port:
        station = {"source": f"ntrip://127.0.0.1:{port}/M", "proxy": address}
        async with service(mosquitto.url, [station]) as running:
            pipeline = running.runner.pipelines["M"]
            await until(lambda: pipeline.failures >= 2)
            assert (
                f"the proxy {address.removeprefix('http://')}: " in pipeline.problem
                and words in pipeline.problem
            )
    assert not caster.requests


@pytest.mark.parametrize(("options", "relayed"), [({}, True), ({"proxy_tunnel": True}, False)])
async def test_an_old_caster_whose_reply_no_proxy_can_relay_is_tunnelled(options, relayed, proxy, mosquitto):
    (port, log), data = proxy, simulated().bytes(0, 1)
    async with server(Script(OK, data)) as old:
        station = {"source": f"ntrip://127.0.0.1:{old}/M", "proxy": f"gate:keeper1@127.0.0.1:{port}"}
        async with service(mosquitto.url, [station | options | {"reply_timeout_s": 0.5}]) as running:
            await until(lambda: running.runner.pipelines["M"].counts["bytes"] >= len(data))
    assert "CONNECT" in log() and ("GET http://" in log()) == relayed


async def test_a_push_names_its_proxy(proxy, mosquitto):
    async with server(Script(OK, simulated().bytes(0, 3))) as source, server(taker := Taker()) as upload:
        push = {"url": f"ntrip://me:x@127.0.0.1:{upload}", "proxy": f"127.0.0.1:{proxy[0]}"}
        async with service(mosquitto.url, [f"ntrip://127.0.0.1:{source}/M"], push=[push]) as running:
            problem = await until(
                lambda: running.runner.pipelines["M"].status().get("pushes", [{}])[0].get("problem")
            )
    assert f"the proxy 127.0.0.1:{proxy[0]}: wrong or missing login for the proxy" in problem
    assert not taker.requests


def test_the_position_goes_with_the_request():
    url, gga = parse_source("ntrip://a.example/M"), gga_sentence((48, 11, 500), 0)
    assert b"\r\nNtrip-GGA: " + gga in request(url, None, 2, gga)
    assert request(url, None, 1, gga).endswith(b"\r\n\r\n" + gga)
