"""A real recording with slips, through a day's troubles, as Mosquitto, `str2str` and `convbin` pass it on."""

import asyncio
import signal
import subprocess
from contextlib import ExitStack
from itertools import chain

import hatanaka

from phasemend.live.sinks.caster import Caster
from phasemend.rtcm.frames import bursts
from tests.live.harness import Gate, free_port, server, service, until
from tests.rinex.samples import slow_parse
from tests.shared import data, tool
from tests.test_end_to_end import run, with_slips

RECORDING, DATE = "scored/netr9-msm4.rtcm3", ("2018/07/14", "23:50:00")
PIECE_EPOCHS = 5  # str2str drops what it cannot pass on at once


class Mountpoint:
    """An NTRIP 1 caster's, which the newest source takes over."""

    def __init__(self):
        self.received, self._source = bytearray(), None

    async def __call__(self, reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        if self._source:
            self._source.close()
        self._source = writer
        writer.write(b"ICY 200 OK\r\n")
        while (piece := await reader.read(1 << 16)) and self._source is writer:
            self.received += piece


def by_convbin(rtcm, path):
    path.write_bytes(rtcm)
    output = path.with_suffix(".obs")
    run(tool("convbin"), "-r", "rtcm3", "-tr", *DATE, "-v", "3.04", "-f", "5", "-o", output, path)
    return slow_parse(output.read_bytes())


def steps(epochs, truth):
    """(time, signal) wherever a phase leaves the truth by another amount than before, with no flag."""
    errors, found = {}, set()
    for time, true_values in truth.items():
        for key, true in true_values.items():
            if true.lli & 1:  # the recording's own relock, of which it holds no truth
                errors.pop(key, None)
            if key[1][0] == "L" and (value := epochs.get(time, {}).get(key)):
                error = value.number - true.number
                if abs(error - errors.get(key, error)) > 0.25 and not value.lli & 1:
                    found.add((time, key))
                errors[key] = error
    return found


def restarts(epochs):
    """The numbers of the epochs in which most phases are flagged."""
    flags = (
        [value.lli & 1 for key, value in values.items() if key[1][0] == "L"] for values in epochs.values()
    )
    return [number for number, flagged in enumerate(flags) if sum(flagged) > len(flagged) / 2]


async def test_no_output_has_a_jump_of_our_making(phasemend, mosquitto, subscriber, tmp_path):
    slipped = with_slips(RECORDING)
    epochs = bursts(slipped)
    gate, taker, port, archive = Gate(mosquitto.port), Mountpoint(), free_port(), tmp_path / "archive"
    by_port, sent = tmp_path / "port.rtcm3", 0

    async with Caster() as source, server(gate) as gate_port, server(taker) as push_port:
        source.add("M")
        push = f"ntrip://:x@127.0.0.1:{push_port}/CLEAN"

        async def start(*more):
            """The first copy, whose caster port `str2str` reads."""
            options = (
                "--http",
                "0",
                "--state-dir",
                tmp_path / "state",
                "--caster",
                port,
                "--push",
                push,
                *more,
            )
            process = phasemend("run", source.url("M"), "--mqtt", f"mqtt://127.0.0.1:{gate_port}", *options)
            await process.says("connected to the broker")
            return process

        async def send(count, sources=1):
            nonlocal sent
            await until(lambda: source.listeners("M") == sources)
            for _ in range(count // PIECE_EPOCHS):
                goal = len(subscriber["M/obs"]) + PIECE_EPOCHS
                source.send("M", b"".join(epochs[sent : sent + PIECE_EPOCHS]))
                sent += PIECE_EPOCHS
                await until(lambda goal=goal: len(subscriber["M/obs"]) >= goal)
            await asyncio.sleep(0.1)

        with ExitStack() as stack:
            command = [
                "-in",
                f"ntrip://127.0.0.1:{port}/M",
                "-out",
                f"file://{by_port}",
                "-r",
                "200",
                "-s",
                "0",
            ]
            client = subprocess.Popen(  # noqa: ASYNC220
                [tool("str2str"), *command], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(client.wait)
            stack.callback(client.terminate)
            archiving = ("--archive", archive)

            first = await start(*archiving)
            await first.says("caster client")
            await send(100)
            source.send("M", b"".join(epochs[40:100]))  # the source repeats its buffer
            await send(50)
            assert await first.stop() == 0

            first = await start()  # with its state, and without the archive
            await first.says("caster client")
            await send(70)
            assert await first.stop() == 0

            first = await start(*archiving)
            await first.says("caster client")
            await send(70)
            await first.stop(signal.SIGKILL)

            client.send_signal(signal.SIGSTOP)  # so that it misses the start
            first = await start(*archiving)
            await send(20)
            client.send_signal(signal.SIGCONT)
            await first.says("caster client")
            await send(70)

            # The first copy loses the broker, and both then push to one mountpoint.
            standby = service(mosquitto.url, [source.url("M")], mqtt={"instance": "b"}, push=[push])
            async with standby:
                await until(lambda: standby.runner.pipelines["M"].state == "standby")
                gate.close()
                await send(70, sources=2)
            gate.open = True
            await first.says("another run may have published")
            await until(lambda: subscriber.last("M/status")["state"] == "waiting")
            await send(70)
            assert await first.stop() == 0

    truth = by_convbin(data(RECORDING).read_bytes(), tmp_path / "truth")
    # A slip in an arc's first epochs can pass unseen. It is then in the raw stream too.
    raw_steps = steps(by_convbin(slipped, tmp_path / "raw"), truth)
    files = sorted(archive.rglob("*_MO.crx.gz"))
    outputs = {
        "rtcm": by_convbin(b"".join(subscriber["M/rtcm"]), tmp_path / "mqtt"),
        "push": by_convbin(bytes(taker.received), tmp_path / "push"),
        "port": by_convbin(by_port.read_bytes(), tmp_path / "client"),
        "archive": dict(chain(*(slow_parse(hatanaka.decompress(path)).items() for path in files))),
    }
    for name, output in outputs.items():
        left = steps(output, truth)
        assert len(output) > 350 and left <= raw_steps and len(left) < len(raw_steps) / 20, name
    assert restarts(outputs["rtcm"]) == [0, 290, 380, 450], "only where there was no state to go on from"
