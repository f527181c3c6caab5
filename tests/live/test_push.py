"""Uploads to casters: scripted ones, aiohttp's HTTP server, and RTKLIB's requests as the model."""

import asyncio
import logging
import socket
import ssl
import subprocess
from itertools import cycle

import pytest
from aiohttp import web

from phasemend import PhasemendError
from phasemend.lab.simulator import faults
from phasemend.live.config.parser import parse_config
from phasemend.live.sinks import continuity
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.push import link
from phasemend.live.sources.failures import NotUnderstood, Refused, StreamError
from phasemend.live.sources.ntrip import Dechunker, upload_reply
from tests.live.harness import PATIENCE_S, free_port, scrape, server, service, until
from tests.live.streams import cleaned, cleaned_rtcm, simulated
from tests.rtcm.readers import Readers
from tests.shared import tool

QUICK = {"retry_min_s": 0.02, "retry_max_s": 0.05}


class Taker:
    """A caster that takes uploads. `answer(request)` gives its reply."""

    def __init__(self, answer=None):
        self.requests, self.bodies, self.writers = [], [], []
        self.answer = answer or (
            lambda head: b"HTTP/1.1 200 OK\r\n\r\n" if head[:4] == b"POST" else b"ICY 200 OK\r\n"
        )

    async def __call__(self, reader, writer):
        self.requests.append(head := await reader.readuntil(b"\r\n\r\n"))
        writer.write(reply := self.answer(head))
        if b"OK" in reply:
            self.bodies.append(body := bytearray())
            self.writers.append(writer)
            decode = Dechunker().feed if reply[:4] == b"HTTP" else bytes
            while data := await reader.read(1 << 16):
                body += decode(data)


class Pushing:
    """Station M, fed by the test, with these pushes."""

    def __init__(self, mosquitto, *pushes):
        self._broker, self._pushes = mosquitto.url, [QUICK | push for push in pushes]

    async def __aenter__(self):
        self.source = await Caster().__aenter__()
        self.source.add("M")
        self.service = service(self._broker, [self.source.url("M")], push=self._pushes)
        self.pipeline = (await self.service.__aenter__()).runner.pipelines["M"]
        await until(lambda: self.source.listeners("M"))
        return self

    async def __aexit__(self, *error):
        await self.service.__aexit__(*error)
        await self.source.__aexit__()

    async def feed(self, data):
        expected = self.pipeline.counts["bytes"] + len(data)
        self.source.send("M", data)
        await until(lambda: self.pipeline.counts["bytes"] >= expected)

    def push(self, number=0):
        return self.pipeline.status()["pushes"][number]


async def test_a_recording_reaches_an_http_server_and_a_version_1_caster_whole(
    phasemend, mosquitto, tmp_path
):
    data, taken, old = simulated().bytes(), {}, Taker()
    (tmp_path / "A.rtcm3").write_bytes(data)

    async def take(request):
        response = web.StreamResponse()
        await response.prepare(request)
        body = await request.content.read()
        taken[request.path] = (body, request.headers["Authorization"], request.headers["Ntrip-Version"])
        return response

    runner = web.ServerRunner(web.Server(take))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    async with server(old) as port:
        process = phasemend(
            *("run", tmp_path / "A.rtcm3", "--mqtt", mosquitto.url, "--http", "0"),
            *("--push", f"ntrip://me:s3cr#t@127.0.0.1:{runner.addresses[0][1]}/{{station}}_CLEAN"),
            *("--push", f"ntrip://:s3cr#t@127.0.0.1:{port}"),
            env={"PHASEMEND_REPLAY_SPEED": "0"},
        )
        assert await process.ended() == 0, process.log
        await until(lambda: taken and old.bodies == [cleaned_rtcm(data)])
    await runner.cleanup()
    assert taken == {"/A_CLEAN": (cleaned_rtcm(data), "Basic bWU6czNjciN0", "Ntrip/2.0")}
    assert "s3cr" not in process.log


async def test_the_version_1_request_is_str2strs_but_for_the_agent(mosquitto, tmp_path):
    taker = Taker(lambda head: b"OK\r\n")
    (tmp_path / "in").write_bytes(simulated().bytes())
    async with server(taker) as port:
        command = [
            tool("str2str"),
            "-in",
            f"file://{tmp_path}/in",
            "-out",
            f"ntrips://:secret@127.0.0.1:{port}/M",
        ]
        peer = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)  # noqa: ASYNC220
        try:
            await until(lambda: taker.requests)
        finally:
            peer.kill()
            peer.wait()
        async with Pushing(mosquitto, {"url": f"ntrip://127.0.0.1:{port}", "password": "secret"}) as pushing:
            await pushing.feed(simulated().bytes(0, 3))
            await until(lambda: taker.bodies[-1] == cleaned_rtcm(simulated().bytes(0, 3)))
    theirs, ours = (taker.requests[i].split(b"\r\n") for i in (0, -1))
    assert ours.pop(1) == b"Source-Agent: NTRIP phasemend" and theirs.pop(1).startswith(
        b"Source-Agent: NTRIP "
    )
    assert ours == theirs


async def test_version_1_is_tried_where_2_is_not_understood_and_tls_is_verified(mosquitto, certificates):
    taker = Taker(
        lambda head: b"ERROR - Bad Password" + b"\r\n" if head[:4] == b"POST" else b"ICY 200 OK\r\n"
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
    async with server(taker, context) as port:
        url = f"ntrips://me:secret@localhost:{port}"
        async with Pushing(
            mosquitto, {"url": url, "ca_file": certificates / "ca.pem"}, {"url": f"{url}/N"}
        ) as pushing:
            await pushing.feed(simulated().bytes(0, 3))
            await until(lambda: taker.bodies == [cleaned_rtcm(simulated().bytes(0, 3))])
            assert "not trusted" in await until(lambda: pushing.push(1)["problem"])
            assert (pushing.push()["connected"], pushing.push()["problem"]) == (True, None)
    assert [head[:6] for head in taker.requests] == [b"POST /", b"SOURCE"]


async def test_a_refusal_backs_off_and_a_password_that_it_repeats_is_hidden(mosquitto, caplog):
    taker = Taker(
        lambda head: b"HTTP/1.1 401 no hunter22 " + head.split(b"Authorization: ")[1][:26] + b"\r\n\r\n"
    )
    async with server(taker) as port:
        push = {"url": f"ntrip://me:hunter22@127.0.0.1:{port}", "retry_min_s": 30, "retry_max_s": 30}
        async with Pushing(mosquitto, push) as pushing:
            assert not taker.requests  # nothing to send yet
            await pushing.feed(simulated().bytes(0, 2))
            assert "wrong or missing user or password" in await until(lambda: pushing.push()["problem"])
            await pushing.feed(simulated().bytes(2, 20))
            said = str(pushing.pipeline.status()) + caplog.text
            assert len(taker.requests) == 1 and "hunter22" not in said and "bWU6aHVu" not in said


def flags_in(epochs):
    """The phases that start anew for both RTKLIB and Ginan."""
    readers = Readers(interval_ms=1)
    return set().union(*(seen["rtklib_ppp"] & seen["ginan"] for _, seen in map(readers.read, epochs)))


async def test_flags_are_carried_over_a_cut_connection_and_over_dropped_epochs(
    mosquitto, monkeypatch, caplog
):
    caplog.set_level(logging.INFO, "phasemend")
    monkeypatch.setattr(link, "BACKLOG_BYTES", 5000)
    monkeypatch.setattr(link, "UNSENT_BYTES", 5000)
    monkeypatch.setattr(continuity, "UNREAD_BYTES", 15_000)
    names = sorted(set(cleaned(simulated().bytes())[0].satellites))
    halves = (
        faults.InjectedSlip(at_s, (0.5, 0.5), (name,))
        for name, at_s in zip(names, (25, 58, 70), strict=False)
    )
    stream = simulated(faults=tuple(halves))
    epochs, taker = [epoch.rtcm for epoch in cleaned(stream.bytes())], Taker()
    accept = taker.answer
    async with (
        server(taker) as port,
        Pushing(mosquitto, {"url": f"ntrip://me:x@127.0.0.1:{port}"}) as pushing,
    ):
        for i in range(60):
            await pushing.feed(stream.epochs[i])
            await until(lambda i=i: taker.bodies == [b"".join(epochs[: i + 1])])
        taker.answer = lambda head: b"HTTP/1.1 503 Busy\r\n\r\n"
        taker.writers[0].transport.abort()
        await until(lambda: pushing.push()["problem"])
        await pushing.feed(stream.bytes(60, 90))
        dropped, taker.answer = pushing.push()["dropped_epochs"], accept
        await until(lambda: len(taker.bodies) == 2 and taker.bodies[1].endswith(epochs[89]))
    first = bytes(taker.bodies[1][: len(epochs[60 + dropped])])
    unconfirmed, lost, carried = (
        flags_in(epochs[57:60]),
        flags_in(epochs[60 : 60 + dropped]),
        flags_in([first]),
    )
    assert dropped > 20 and unconfirmed and lost - unconfirmed and flags_in(epochs[20:30])
    assert unconfirmed | lost <= carried and not carried & flags_in(epochs[20:30])
    assert caplog.text.rindex("pushing to") > caplog.text.rindex("will retry")


async def test_a_caster_that_stops_reading_and_a_dead_one_hold_up_nothing(mosquitto):
    async def stalled(reader, writer):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        writer.transport.pause_reading()
        writer.write(b"ICY 200 OK\r\n")
        await asyncio.Event().wait()

    stream, taker = simulated(duration_s=600), Taker()
    async with server(stalled) as slow, server(taker) as good:
        pushes = [{"url": f"ntrip://:x@127.0.0.1:{port}"} for port in (good, slow, free_port())]
        async with Pushing(mosquitto, pushes[0], pushes[1] | {"send_timeout_s": 0.3}, pushes[2]) as pushing:
            for at in range(0, 600, 20):
                await pushing.feed(stream.bytes(at, at + 20))
            await until(lambda: taker.bodies == [cleaned_rtcm(stream.bytes())])
            await until(lambda: pushing.push(1)["failures"])
            assert "refused" in pushing.push(2)["problem"] and pushing.push(2)["dropped_epochs"]
            total = (await scrape(pushing.service.http))("push_dropped_epochs_total")
            assert total >= pushing.push(2)["dropped_epochs"]


async def test_a_caster_that_accepts_and_never_reads_is_down_until_it_reads(mosquitto):
    reads, connections = asyncio.Event(), []

    async def hung(reader, writer):
        connections.append(writer)
        writer.transport.pause_reading()
        writer.write(b"ICY 200 OK\r\n")
        await reads.wait()
        writer.transport.resume_reading()
        await reader.read()

    async def up():
        return (await scrape(pushing.service.http))("push_up")

    async def feed_until(condition):
        async with asyncio.timeout(PATIENCE_S):
            while not condition():
                await pushing.feed(next(parts))

    stream = simulated(duration_s=600)
    parts = cycle(stream.bytes(at, at + 10) for at in range(0, 600, 10))
    async with server(hung) as port:
        push = {"url": f"ntrip://:x@127.0.0.1:{port}", "send_timeout_s": 0.3}
        async with Pushing(mosquitto, push) as pushing:
            await feed_until(lambda: len(connections) > 1 and pushing.push()["connected"])
            assert "took nothing" in pushing.push()["problem"] and await up() == 0
            reads.set()
            await feed_until(lambda: not pushing.push()["problem"])
            assert await up() == 1


async def test_a_source_under_another_name_is_not_pushed_onto(mosquitto, monkeypatch):
    async def one_address(host, port, **_):
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", 0))]

    async with Caster() as source:
        source.add("M")
        monkeypatch.setattr(type(asyncio.get_running_loop()), "getaddrinfo", staticmethod(one_address))
        push = {"url": f"ntrip://me:x@alias.localhost:{source.endpoint.port}", "proxy": "none"}
        async with service(mosquitto.url, [source.url("M")], push=[push]) as running:
            await until(lambda: source.listeners("M"))
            source.send("M", simulated().bytes(0, 2))
            status = running.runner.pipelines["M"].status
            assert "is the source of M" in await until(lambda: status()["pushes"][0]["problem"])
        assert source.refusals == 0


@pytest.mark.parametrize(
    ("push", "more", "message"),
    [
        ("ntrip://u:p@Caster.example", {}, "is the source of A; push under another name"),
        ("ntrips://u:p@caster.example", {}, "is the source of A"),
        ({"url": "ntrip://caster.example/B", "match": ["A"]}, {}, "is the source of B"),
        ("ntrip://u:p@other.example/ONE", {}, "A and B would both go to"),
        ("ntrip://u:p@other.example/{name}", {}, "a mountpoint has letters"),
        ({"url": "ntrip://other.example", "mountpoint": "A\r\nB: c"}, {}, "a mountpoint has letters"),
        ({"url": "ntrip://other.example/A", "mountpoint": "B"}, {}, "not both"),
        ({"url": "ntrip://:a%20b@other.example", "ntrip_version": 1}, {}, "without blanks"),
        ("tcp://other.example:1", {}, "must start with ntrip://"),
        (
            "ntrip://u:p@other.example/{station}_C",
            {"source_tables": ["ntrip://other.example"]},
            "also be sources",
        ),
    ],
)
def test_pushes_that_cannot_be_right_are_refused_at_the_start(push, more, message):
    stations = ["ntrip://caster.example/A", "ntrip://caster.example/B"]
    with pytest.raises(PhasemendError, match=message):
        parse_config({"stations": stations, "push": [push], **more})


def test_the_sources_own_caster_takes_other_names():
    table = {"url": "ntrip://caster.example", "exclude": ["*_CLEAN"]}
    push = {"url": "ntrip://u:p@caster.example", "mountpoint": "{station}_CLEAN", "exclude": ["B"]}
    (options,) = parse_config({"source_tables": [table], "push": [push]}).outputs["push"]
    assert (str(options.target("A")), options.target("B")) == ("ntrip://caster.example:2101/A_CLEAN", None)


@pytest.mark.parametrize(
    ("head", "meaning"),
    [
        (b"ICY 200 OK", False),
        (b"HTTP/1.1 200", None),
        (b"HTTP/1.1 100 Continue\r\n", None),
        (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n", True),
        (b"HTTP/1.1 409 Conflict\r\n", StreamError),
        (b"ERROR - Mount Point Taken or Invalid\r\n", StreamError),
        (b"HTTP/1.1 404 Not Found\r\n", Refused),
        (b"SOURCETABLE 200 OK\r\n", NotUnderstood),
        (b"x" * 20_000, StreamError),
    ],
    ids=lambda value: str(value)[:30],
)
def test_replies(head, meaning):
    try:
        assert upload_reply(head) is meaning
    except StreamError as error:
        assert type(error) is meaning
