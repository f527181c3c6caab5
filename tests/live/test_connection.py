"""How casters break clients, over loopback sockets, through the service to Mosquitto."""

import asyncio
import random
import socket
import ssl
import time
from base64 import b64encode
from itertools import pairwise

import pytest

from phasemend.live.sinks.caster import Caster
from phasemend.live.sources.pacer import Pacer
from tests.live.harness import free_port, scrape, server, service, until
from tests.live.streams import cleaned, cleaned_rtcm, simulated

OK = b"ICY 200 OK\r\n"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


class Script:
    """A caster that sends `pieces` to each client, and notes the requests."""

    def __init__(self, *pieces, close=False, pause_s=0.0):
        self.requests, self.times, self.later = [], [], b""
        self._pieces, self._close, self._pause_s = pieces, close, pause_s

    async def __call__(self, reader, writer):
        self.times.append(time.monotonic())
        self.requests.append((await reader.readuntil(b"\r\n\r\n")).decode())
        for piece in self._pieces:
            writer.write(piece)
            await asyncio.sleep(self._pause_s)
        while not self._close and (data := await reader.read(1024)):
            self.later += data


@pytest.fixture
def through(mosquitto, subscriber):
    """Runs station M against a caster until `condition(its status)` holds, and gives that status."""

    async def run(caster, condition, source="ntrip://127.0.0.1:{}/M", tls=None, **options):
        async with (
            server(caster, tls) as port,
            service(mosquitto.url, [{"source": source.format(port), "name": "M", **options}]) as running,
        ):
            pipeline = running.runner.pipelines["M"]
            return await until(lambda: condition(status := pipeline.status()) and status)

    return run


def epochs(count):
    return lambda status: status["counts"]["epochs"] >= count


def failed(status):
    return status["connection_failures"]


async def received(subscriber, data):
    await until(lambda: len(b"".join(subscriber["M/rtcm"])) >= len(cleaned_rtcm(data)))
    return b"".join(subscriber["M/rtcm"]) == cleaned_rtcm(data)


@pytest.mark.parametrize(
    "reply",
    [OK, OK + b"\r\n", OK + b"Server: x\r\nContent-Length: 0\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\n"],
    ids=["bare", "empty line", "content length", "http"],
)
async def test_every_shape_of_success_keeps_the_data_in_the_same_read(through, subscriber, reply):
    data = simulated().bytes(0, 3)
    await through(Script(reply + data), epochs(3))
    assert await received(subscriber, data)


async def test_chunks_split_anywhere_and_a_zero_chunk_ends_the_stream(through, subscriber):
    data, rng = simulated().bytes(0, 60), random.Random(1)

    def pieces(whole):
        cuts = sorted(rng.sample(range(1, len(whole)), 200))
        return [whole[start:end] for start, end in pairwise([0, *cuts, len(whole)])]

    wire = CHUNKED + b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces(data)) + b"0\r\n\r\n"
    status = await through(Script(*pieces(wire), pause_s=0.001), failed, retry_min_s=100)
    assert status["problem"] == "the caster ended the stream"
    assert status["counts"]["skipped_bytes"] == 0
    assert await received(subscriber, data)


@pytest.mark.parametrize(
    ("reply", "state", "words"),
    [
        (b"SOURCETABLE 200 OK\r\nSTR;OTHER;\r\nENDSOURCETABLE\r\n", "refused", "mountpoint is not available"),
        (
            b"HTTP/1.1 200 OK\r\nContent-Type: gnss/sourcetable\r\n\r\n",
            "refused",
            "mountpoint is not available",
        ),
        (b"HTTP/1.0 401 Unauthorized\r\n\r\n", "refused", "password"),
        (CHUNKED + b"xyz\r\n", "disconnected", "malformed chunk size"),
        (b"", "disconnected", "without a reply"),
    ],
)
async def test_a_failure_is_named(through, reply, state, words):
    status = await through(Script(reply, close=True), failed, retry_min_s=100)
    assert status["state"] == state and words in status["problem"]


@pytest.mark.parametrize(
    ("start", "words"),
    [(b"HTTP/1.1 200 OK\r\n", "headers exceed 16 KiB"), (OK, "1 MiB arrived without one RTCM 3 frame")],
    ids=["headers", "noise"],
)
async def test_an_endless_reply_meets_its_limit(through, start, words):
    async def endless(reader, writer):
        writer.write(start)
        while not writer.is_closing():
            writer.write(b"X-Padding: \xd3\x01\x02 and more\r\n" * 500)
            await writer.drain()
            await asyncio.sleep(0)

    status = await through(endless, failed, retry_min_s=100)
    assert words in status["problem"] and status["counts"]["bytes"] < 1.1e6


async def test_bytes_without_frames_are_a_state_of_their_own(through):
    status = await through(Script(OK, b"$GPGGA,,,\r\n" * 1000), lambda status: status["state"] == "no_frames")
    assert "no RTCM 3" in status["problem"]


@pytest.mark.parametrize("version", [1, 2])
async def test_the_request_has_the_headers_that_casters_select_on(through, version):
    caster = Script(OK, simulated().epochs[0])
    await through(caster, epochs(1), ntrip_version=version)
    request = caster.requests[0]
    assert request.startswith(f"GET /M HTTP/1.{version - 1}\r\n")
    assert "\r\nUser-Agent: NTRIP " in request and "\r\nHost: 127.0.0.1:" in request
    assert ("\r\nNtrip-Version: Ntrip/2.0\r\n" in request) == (version == 2)


@pytest.mark.parametrize(
    ("login", "options"),
    [
        ("a%40b:p%23%5E%40%2F%2541@", {}),
        ("a@b:p#^@/%2541@", {}),
        ("", {"user": "a@b", "password": "p#^@/%41"}),
    ],
    ids=["encoded", "as typed", "separate"],
)
async def test_punctuation_in_credentials_arrives_and_is_never_shown(through, caplog, login, options):
    caster = Script(b"HTTP/1.1 401 Unauthorized\r\n\r\n")
    status = await through(caster, failed, f"ntrip://{login}127.0.0.1:{{}}/M", **options)
    assert f"Authorization: Basic {b64encode(b'a@b:p#^@/%41').decode()}\r\n" in caster.requests[0]
    shown = caplog.text + str(status)
    assert "401" in caplog.text and "p#" not in shown and "p%23" not in shown


@pytest.fixture
def tls(certificates):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
    return context


async def test_tls_with_a_private_ca_sends_the_server_name(through, subscriber, certificates, tls):
    names, data = [], simulated().bytes(0, 60)
    tls.sni_callback = lambda sock, name, context: names.append(name)
    await through(
        Script(OK + data), epochs(60), "ntrips://localhost:{}/M", tls, ca_file=certificates / "ca.pem"
    )
    assert names == ["localhost"] and await received(subscriber, data)


@pytest.mark.parametrize(("host", "trusted"), [("localhost", False), ("127.0.0.1", True)], ids=["ca", "name"])
async def test_a_wrong_certificate_gets_no_credentials(through, certificates, tls, host, trusted):
    caster, options = Script(OK), {"ca_file": certificates / "ca.pem"} if trusted else {}
    status = await through(caster, failed, f"ntrips://u:p@{host}:{{}}/M", tls, **options)
    assert "certificate is not trusted" in status["problem"] and not caster.requests


async def test_tls_never_falls_back_to_plain_text(through):
    heard = []

    async def plain(reader, writer):
        heard.append(await reader.read(4096))
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    status = await through(plain, lambda status: failed(status) >= 2, "ntrips://u:p@127.0.0.1:{}/M")
    assert "TLS" in status["problem"] and all(data[0] == 0x16 for data in heard)


@pytest.mark.parametrize("reply", [OK, CHUNKED], ids=["v1", "v2"])
async def test_gga_follows_either_reply_and_is_repeated(through, reply):
    caster = Script(reply)
    await through(
        caster, lambda _: caster.later.count(b"$GPGGA") >= 3, gga=[48.5, -11.25, 500], gga_period_s=0.05
    )
    assert b",4830.00000,N,01115.00000,W," in caster.later and len(caster.requests) == 1


async def test_a_virtual_station_that_moves_restarts_its_arcs(through, subscriber):
    there = simulated(position_m=(4_150_000.0, 850_000.0, 4_752_000.0))
    await through(Script(OK, simulated().bytes(0, 30), there.bytes(30)), epochs(100))
    await until(lambda: any(event.get("what") == "position" for event in subscriber.json("M/events")))


async def test_the_connect_deadline(mosquitto):
    with socket.create_server(("127.0.0.1", 0)) as mute:  # TCP opens, but no one answers the TLS hello
        source = f"ntrips://127.0.0.1:{mute.getsockname()[1]}/M"
        async with service(mosquitto.url, [source], defaults={"connect_timeout_s": 0.2}) as running:
            assert "no answer within 0.2 s" in await until(lambda: running.runner.pipelines["M"].problem)


async def test_a_failing_caster_does_not_hold_up_another(mosquitto):
    failing = Script(close=True)
    async with server(failing) as port, Caster() as good:
        good.add("GOOD")
        stations = [*(f"ntrip://127.0.0.1:{port}/M{i}" for i in range(200)), good.url("GOOD")]
        async with service(mosquitto.url, stations) as running:
            await until(lambda: good.listeners("GOOD") and any(map(failed, statuses(running))))
            assert len(failing.times) < 200


async def test_a_busy_loop_does_not_slow_the_pace():
    pacer, rounds = Pacer(), 0
    turns = asyncio.gather(*(pacer.turn(1000) for _ in range(200)))
    while not turns.done():
        time.sleep(0.05)  # noqa: ASYNC251 - as other stations' epochs would
        await asyncio.sleep(0)
        rounds += 1
    assert rounds < 20


def statuses(running):
    return [pipeline.status() for pipeline in running.runner.pipelines.values()]


async def test_lumps_and_pauses_inside_epochs_change_no_repair(through, subscriber):
    data = simulated().bytes()
    pieces = [data[at : at + len(data) // 5] for at in range(0, len(data), len(data) // 5)]
    await through(Script(OK, *pieces, pause_s=0.35), epochs(100), flush_after_s=30)
    assert await received(subscriber, data)
    slips = [event for epoch in cleaned(data) for event in epoch.events if event.type == "slip"]
    await until(lambda: len(subscriber["M/slips"]) == len(slips) > 30)


async def test_an_epoch_that_never_ends_is_released_after_a_pause(through, subscriber):
    data = simulated().bytes(0, 2)[:-20]  # its last message, with the end-of-epoch bit, is cut short
    status = await through(Script(OK, data), epochs(2), flush_after_s=0.1)
    assert not failed(status) and await received(subscriber, data)


async def test_one_stations_backlog_does_not_starve_another(mosquitto):
    flood = simulated(1200, ())
    async with server(Script(OK + flood.bytes())) as port, Caster() as caster:
        caster.add("CALM")
        async with service(mosquitto.url, [caster.url("CALM")]) as running:
            await until(lambda: caster.listeners("CALM"))
            await running.reload(
                service(mosquitto.url, [caster.url("CALM"), f"ntrip://127.0.0.1:{port}/M"]).config
            )
            pipelines = running.runner.pipelines
            while "M" not in pipelines or not pipelines["M"].station.counts["epochs"]:  # noqa: ASYNC110
                await asyncio.sleep(0)
            caster.send("CALM", flood.epochs[0])
            while not pipelines["CALM"].station.counts["epochs"]:  # noqa: ASYNC110
                await asyncio.sleep(0)
            assert pipelines["M"].station.counts["epochs"] < 100


async def test_a_whole_networks_backlog_leaves_the_loop_to_others_and_loses_nothing(
    mosquitto, subscriber, monkeypatch
):
    # Every connection checks for silence while its bytes wait, and must not read them out of turn.
    monkeypatch.setattr("phasemend.live.sources.connection.SILENCE_S", 0.05)
    data, names = simulated().bytes(0, 30), [f"S{i}" for i in range(100)]
    async with Caster() as caster:
        for name in names:
            caster.add(name)
        async with service(
            mosquitto.url,
            list(map(caster.url, names)),
            defaults={"topics": ["rtcm"], "share_ephemerides": False},
        ) as running:
            await until(lambda: all(map(caster.listeners, names)))
            for name in names:
                caster.send(name, data)
                caster.remove(name)  # so the end of each stream also waits its turn
            done, pipelines = [0], running.runner.pipelines.values()
            while done[-1] < 30 * len(names):
                await asyncio.sleep(0)
                done.append(sum(pipeline.station.counts["epochs"] for pipeline in pipelines))
    assert max(after - before for before, after in pairwise(done)) < 500
    await until(lambda: all(b"".join(subscriber[f"{name}/rtcm"]) == cleaned_rtcm(data) for name in names))


async def test_raw_tcp_goes_on_across_a_reconnection_without_losing_an_arc(mosquitto, subscriber):
    stream = simulated()
    halves = [stream.bytes(0, 50), stream.bytes(50)]

    async def receiver(reader, writer):
        writer.write(halves.pop(0))
        if not halves:
            await reader.read()

    async with (
        server(receiver) as port,
        service(mosquitto.url, [{"source": f"tcp://127.0.0.1:{port}", "name": "M"}]),
    ):
        assert await received(subscriber, stream.bytes())


async def test_a_caster_that_is_down_shows_in_the_metrics(mosquitto):
    async with service(mosquitto.url, [f"ntrip://127.0.0.1:{free_port()}/M"]) as running:
        assert "connection refused" in await until(lambda: running.runner.pipelines["M"].problem)
        total = await scrape(running.http)
    assert total("station_up") == 0 and total("station_state", state="disconnected") == 1
    assert total("connection_failures_total") >= 1 and total("last_epoch_age_seconds") > 0
