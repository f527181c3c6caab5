"""Sources, source tables and pushes through Tinyproxy, and which proxy is chosen."""

import os
import ssl
import subprocess

import pytest

from phasemend.live.config.address import parse_source
from phasemend.live.config.connection import DialOptions
from phasemend.live.sinks.caster import Caster
from phasemend.live.sources.dial import proxy_for
from phasemend.live.sources.ntrip import StreamError, gga_sentence, request
from tests.live.harness import free_port, server, service, until, wait_for_port
from tests.live.streams import cleaned_rtcm, simulated
from tests.live.test_push import Taker
from tests.shared import tool


@pytest.fixture
def proxy(tmp_path):
    """Gives its port, and a function that reads its log."""
    port, log, config = free_port(), tmp_path / "proxy.log", tmp_path / "proxy.conf"
    config.write_text(f'Listen 127.0.0.1\nPort {port}\nBasicAuth gate keeper1\nLogFile "{log}"\n')
    process = subprocess.Popen([tool("tinyproxy"), "-d", "-c", config], stderr=subprocess.DEVNULL)
    try:
        wait_for_port(port, process)
        yield port, log.read_text
    finally:
        process.kill()
        process.wait()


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
        assert "login for the proxy" in await until(lambda: running.crew.pipelines["M"].problem)


def test_the_usual_variables_choose_the_proxy_unless_the_key_does(monkeypatch):
    def chosen(source, **options):
        url = proxy_for(parse_source(source), DialOptions(**options))
        return url and url.endpoint.host

    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    assert chosen("ntrip://a.example/M") is None
    for name, value in {"http_proxy": "one:3128", "HTTPS_PROXY": "http://two", "no_proxy": ".lan"}.items():
        monkeypatch.setenv(name, value)
    assert (chosen("ntrip://a.example/M"), chosen("ntrips://a.example/M")) == ("one", "two")
    assert not any(map(chosen, ("ntrip://a.lan/M", "ntrip://127.0.0.1/M", "tcp://a.example:1")))
    assert [chosen("ntrip://a.example/M", proxy=proxy) for proxy in ("none", "three:1")] == [None, "three"]
    monkeypatch.setenv("http_proxy", "socks5://u:secret@one:1")
    with pytest.raises(StreamError, match=r"^http_proxy is not an http:// proxy"):
        chosen("ntrip://a.example/M")


def test_the_position_goes_with_the_request():
    url, gga = parse_source("ntrip://a.example/M"), gga_sentence((48, 11, 500), 0)
    assert b"\r\nNtrip-GGA: " + gga in request(url, None, 2, gga)
    assert request(url, None, 1, gga).endswith(b"\r\n\r\n" + gga)
