"""`phasemend check --connect`, against Mosquitto, Tinyproxy and scripted casters."""

import asyncio
import re

import pytest

from phasemend.cli import main
from phasemend.live.preflight import broker, casters
from phasemend.live.sinks.caster import Caster
from tests.live.harness import Mosquitto, Subscriber, free_port, server, service, until
from tests.live.streams import cleaned_rtcm, simulated
from tests.live.test_connection import OK, Script
from tests.live.test_proxy import tinyproxy


@pytest.fixture
def check(capsys, monkeypatch):
    """Gives the exit status, and each subject's verdict and detail."""
    monkeypatch.setattr(broker, "ECHO_S", 0.5)

    async def run(*arguments):
        status = await asyncio.to_thread(main, ["check", "--connect", *map(str, arguments)])
        out = capsys.readouterr().out
        assert "s3cret" not in out
        return status, re.findall(
            r"^(ok|FAILED|unknown) +(\w+) (\S+): (.*)", out.replace("source table", "table"), re.M
        )

    return run


class Relay:
    """A caster that lets a new upload displace the old one. It lists only what is not `hidden`."""

    def __init__(self, hidden=(), table=True):
        self.uploads, self.posts, self._hidden, self._table = {}, [], hidden, table

    async def __call__(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        method, name = re.match(r"(GET|POST|SOURCE \S+) /?(\S*)", head.decode()).groups()
        if method != "GET":
            self.posts.append(name)
            if b"bWU6czNjcmV0" not in head:  # me:s3cret
                writer.write(b"HTTP/1.1 401 Unauthorized\r\n\r\n")
                return
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            self.uploads[name] = body = bytearray()
            while data := await reader.read(1 << 16):
                body += data
        elif name in self.uploads:
            writer.write(OK)
        elif not name and self._table:
            listed = "".join(f"STR;{name};\r\n" for name in self.uploads if name not in self._hidden)
            writer.write(f"SOURCETABLE 200 OK\r\n\r\n{listed}ENDSOURCETABLE\r\n".encode())
        else:
            writer.write(b"HTTP/1.1 404 Not Found\r\n\r\n")


@pytest.fixture
async def source():
    async with server(Script(OK, simulated().epochs[0])) as port:
        yield f"ntrip://127.0.0.1:{port}/M"


async def test_each_source_gets_its_verdict(check, source, monkeypatch):
    monkeypatch.setattr(casters, "FRAME_TIMEOUT_S", 0.5)
    async with server(Script(OK)) as mute, server(Script(b"HTTP/1.1 401 No\r\n\r\n")) as locked:
        others = [f"ntrip://me:s3cret@127.0.0.1:{port}/{port}" for port in (mute, locked, free_port())]
        status, found = await check(source, *others)
    assert status == 1 and [verdict for verdict, *_ in found] == ["ok", "FAILED", "FAILED", "FAILED"]
    for (*_, detail), words in zip(
        found, ("RTCM 3", "silent", "password", "connection refused"), strict=True
    ):
        assert words in detail


async def test_a_wrong_password_is_not_tried_on_a_whole_network(check):
    async with server(caster := Script(b"HTTP/1.1 401 No\r\n\r\n")) as port:
        status, found = await check(*(f"ntrip://me:s3cret@127.0.0.1:{port}/M{i}" for i in range(30)))
    assert status == 1 and len(found) == 30 and len(caster.requests) < 15


async def test_the_stations_of_a_table_are_tried_and_the_proxy_is_named(check, tmp_path):
    table = b"SOURCETABLE 200 OK\r\n\r\nSTR;A;\r\nSTR;B;\r\nENDSOURCETABLE\r\n"

    async def caster(reader, writer):
        listing = (await reader.readuntil(b"\r\n\r\n")).startswith(b"GET / ")
        writer.write(table if listing else b"HTTP/1.1 200 OK\r\n\r\n" + simulated().epochs[0])

    with tinyproxy(tmp_path, "") as (proxy, _):
        async with server(caster) as port:
            entry = f'url = "ntrip://127.0.0.1:{port}", match = ["B"], proxy = "127.0.0.1:{proxy}"'
            (tmp_path / "c.toml").write_text(f"source_tables = [{{{entry}}}]")
            status, found = await check(tmp_path / "c.toml")
    assert (
        status == 0 and [kind for _, kind, *_ in found] == ["table", "source"] and found[1][2].endswith("/B")
    )
    assert all(f"the proxy 127.0.0.1:{proxy}" in detail for *_, detail in found)


async def test_a_push_logs_in_only_where_the_mountpoint_is_known_to_be_free(check, source):
    relay, unlisted = Relay(hidden=["HIDDEN"]), Relay(table=False)
    relay.uploads |= {"LIVE": b"", "HIDDEN": b""}
    async with server(relay) as port, server(unlisted) as other:
        targets = [f"me:s3cret@127.0.0.1:{port}/{name}" for name in ("FREE", "LIVE", "HIDDEN")]
        targets += [
            f"me:wrong@127.0.0.1:{port}/LOCKED",
            f"me:s3cret@127.0.0.1:{other}/X",
            f"me:x@127.0.0.1:{free_port()}/X",
        ]
        status, found = await check(source, *(f"--push=ntrip://{target}" for target in targets))
    assert [verdict for verdict, *_ in found[1:]] == [
        "ok",
        "unknown",
        "unknown",
        "FAILED",
        "unknown",
        "FAILED",
    ]
    assert status == 1 and "password" in found[4][3] and found[6][3] == "cannot connect: connection refused"
    assert sorted(relay.posts) == ["FREE", "LOCKED"] and not unlisted.posts and not relay.uploads["FREE"]


@pytest.mark.parametrize(
    ("rules", "verdicts"),
    [
        (["readwrite phasemend/#"], "ok ok ok"),
        (["write phasemend/#", "read phasemend/_online/+"], "ok FAILED ok"),
        (["read phasemend/#", "write phasemend/_owner/+"], "FAILED ok unknown"),
    ],
)
async def test_the_brokers_rules(check, source, tmp_path, rules, verdicts):
    (tmp_path / "acl").write_text("".join(f"topic {rule}\n" for rule in rules))
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl") as mosquitto:
        status, found = await check(source, "--mqtt", mosquitto.url)
    assert [topics for *_, topics, _ in found[2:]] == [
        "phasemend/_online/+",
        "phasemend/_owner/+",
        "phasemend/#",
    ]
    assert " ".join(verdict for verdict, *_ in found[2:]) == verdicts and status == ("FAILED" in verdicts)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("allow_anonymous false", "refused the login"),
        ("allow_anonymous true\nretain_available false", "retain_available"),
        ("allow_anonymous true\nmax_packet_size 2000", "only 2000 bytes"),
        (
            "cafile {0}/ca.pem\ncertfile {0}/server.pem\nkeyfile {0}/server.key\nrequire_certificate true",
            "client certificate",
        ),
    ],
)
async def test_a_broker_that_cannot_serve(check, source, tmp_path, certificates, monkeypatch, options, words):
    with Mosquitto(tmp_path, options.format(certificates)) as mosquitto:
        url = mosquitto.url
        if "cafile" in options:
            monkeypatch.setenv("PHASEMEND_MQTT_CA_FILE", str(certificates / "ca.pem"))
            url = f"mqtts://localhost:{mosquitto.port}"
        status, found = await check(source, "--mqtt", url)
        assert status == 1 and any(verdict == "FAILED" and words in detail for verdict, *_, detail in found)


async def test_the_service_names_a_missing_client_certificate(tmp_path, certificates, caplog, monkeypatch):
    monkeypatch.setattr("phasemend.live.fleet.DRAIN_S", 0.1)
    options = "cafile {0}/ca.pem\ncertfile {0}/server.pem\nkeyfile {0}/server.key\nrequire_certificate true"
    with Mosquitto(tmp_path, options.format(certificates)) as mosquitto:
        async with service(
            f"mqtts://localhost:{mosquitto.port}", [], mqtt={"ca_file": certificates / "ca.pem"}
        ):
            await until(lambda: "client certificate" in caplog.text)
    assert "packet" not in caplog.text


async def test_a_running_service_and_its_users_notice_nothing(check, mosquitto, subscriber):
    stream, relay = simulated(), Relay()
    async with Caster() as caster, server(relay) as port:
        caster.add("M")
        push = f"ntrip://me:s3cret@127.0.0.1:{port}"
        async with service(mosquitto.url, [caster.url("M")], push=[push]) as running:
            await until(lambda: caster.listeners("M"))
            caster.send("M", stream.bytes(0, 10))
            await until(lambda: relay.uploads.get("M") and subscriber["_owner/M"])
            markers = subscriber["_owner/M"]
            checking = asyncio.create_task(check(caster.url("M"), "--mqtt", mosquitto.url, "--push", push))
            await until(lambda: caster.listeners("M") == 2)
            caster.send("M", stream.bytes(10, 20))
            assert (await checking)[0] == 0
            caster.send("M", stream.bytes(20))
            await until(lambda: b"".join(subscriber["M/rtcm"]) == cleaned_rtcm(stream.bytes()))
            assert not running.runner.publisher.failures and not running.runner.pipelines["M"].failures
            assert relay.posts == ["M"] and subscriber["_owner/M"] == markers
            with Subscriber(mosquitto.port) as late:
                await until(lambda: late["_owner/M"] and late["M/status"])
    assert not any("check" in topic for topic in late.retained)
    assert {topic.partition("/")[0] for topic in subscriber.topics() if "check" in topic} == {
        "_online",
        "_owner",
        "_check",
    }
