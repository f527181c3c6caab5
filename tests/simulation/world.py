"""Two copies of the real service among simulated peers."""

import asyncio
import random
import shutil
from collections import defaultdict
from contextlib import AsyncExitStack
from functools import partial

import hatanaka
import numpy as np

from phasemend.gnss.epoch import NO_ARC
from phasemend.live.config.address import Endpoint
from phasemend.live.config.parser import parse_config
from phasemend.live.fleet import Fleet
from phasemend.live.process.sharding import Shard
from phasemend.live.sinks import all_sinks
from phasemend.live.sinks.base import Outlet, Sink
from phasemend.rtcm.framing import seal
from tests.simulation import mqtt, ntrip
from tests.simulation.clock import Process
from tests.simulation.oracles import DURATION_S, ObsOracle, RinexOracle, RtcmOracle, keys_of, truth_of

SCALE = 128  # every buffer is this much smaller than in the service, so that it fills within seconds
STATION = "S.1"
SOURCE_PORT, PUSH_PORT = 1, 2
OUTPUTS = ("rtcm", "obs", "push", "caster", "plain", "archive")


class Tap(Sink, Outlet):
    """An output written without a line about flags."""

    def __init__(self, take):
        self.take = take

    def open(self, origin):
        return self

    def epoch(self, epoch, arrived_at):
        self.take(epoch)


class Witness(Tap):
    """Sees the epochs exactly as the station made them."""

    keeps_own_record = True


class Run:
    """One process, from its start to its end."""

    def __init__(self, copy):
        self.copy, self.process = copy, Process()
        self.fleet = self.caster = None
        self.outputs = set(copy.outputs)
        self.offered = defaultdict(int)  # epochs, by output
        self.wires, self.push_wires = [], []
        self.stopping = asyncio.Event()
        self.task = self.process.start(self._serve())

    async def _serve(self):
        world, config = self.copy.world, self.copy.config()
        async with AsyncExitStack() as stack:
            hubs = {
                sink.key: await stack.enter_async_context(sink.make_hub(config.outputs[sink.key], config))
                for sink in all_sinks()
            }
            self.caster = hubs["caster"].caster if "caster" in self.outputs else None
            self.fleet = Fleet(config, config.mqtt.url, hubs, Shard())
            self.fleet.sinks["witness"] = Witness(partial(world.witness, self))
            if "plain" in self.outputs:
                self.fleet.sinks["plain"] = Tap(self.copy.plain.take_epoch)
            hubs["caster"].assign(config.stations)
            await self.fleet.assign(config.stations, ())
            await self.stopping.wait()
            self.caster = None
            await self.fleet.stop()

    @property
    def alive(self):
        return not (self.task.done() or self.process.killed)

    def kill(self):
        self.process.killed = True
        for wire in self.wires:
            wire.sever()
        for client in self.copy.route.clients:
            if client.process is self.process and not client.dead:
                self.copy.world.broker.end(client)


class Copy:
    """One installation of the service."""

    def __init__(self, world, name):
        self.world, self.name, self.run = world, name, None
        self.route = mqtt.Route(world.broker)
        self.outputs, self.settings = set(world.outputs), {}
        self.state_dir = world.folder / name
        self.plain = world.add_oracle(ObsOracle(f"plain outlet of {name}", world.truth))

    def config(self):
        world, on = self.world, self.outputs
        topics = ["slips", *(topic for topic in ("rtcm", "obs") if topic in self.run.outputs)]
        station = {"name": STATION, "source": f"tcp://127.0.0.1:{SOURCE_PORT}", "topics": topics}
        document = {
            "mqtt": {"url": "mqtt://127.0.0.1:3", "instance": world.instances[self.name], **world.mqtt},
            "stations": [station | world.settings | self.settings],
            "state_dir": self.state_dir,
        }
        if "push" in on:
            url = f"ntrip://:x@127.0.0.1:{PUSH_PORT}/CLEAN"
            document["push"] = [{"url": url, "ntrip_version": 1, "retry_max_s": 4, "send_timeout_s": 10}]
        if "caster" in on:
            document["caster"] = {"listen": "127.0.0.1:0"}
        if "archive" in on:
            document["archive"] = {"dir": world.folder / "archive", "period": "15m", "navigation": False}
        return parse_config(document)

    @property
    def running(self):
        return self.run is not None and self.run.alive

    def start(self):
        if not self.running:
            if self.world.two_copies:  # one that serves without ever reaching the broker is a stated limit
                self.route.state = "open"
            self.run = Run(self)
            self.world.runs.append(self.run)

    async def stop(self):
        if self.running:
            self.run.process.resume()
            self.run.stopping.set()
            await asyncio.wait([self.run.task], timeout=20)

    def kill(self):
        if self.running:
            self.run.kill()

    def reload(self, **settings):
        if self.running and self.run.fleet and not self.run.stopping.is_set():
            self.settings |= settings
            self.run.process.start(self.run.fleet.assign(self.config().stations, ()))

    def lose_state(self):
        shutil.rmtree(self.state_dir, ignore_errors=True)


class World:
    def __init__(self, seed, folder, **fixed):
        """`fixed` overrides what the seed would choose."""
        self.rng = rng = random.Random(seed)
        self.folder, self.second = folder, 0
        self.choices = choices = {
            "stream": rng.randrange(4),
            "level": rng.choice((4, 7)),
            "flag_scope": rng.choice(("signal", "signal", "satellite")),
            "broker": rng.choice(("mosquitto", "rabbitmq", "aedes")),
            "persistent": rng.random() < 0.6,
            "allows_markers": rng.random() < 0.9,
            "qos": rng.choice((0, 0, 1)),
            "max_age_s": rng.choice((2, 60)),
            "greeting_epochs": rng.choice((0, 0, 15)),
            "newest_source_wins": rng.random() < 0.5,
            "same_instance": rng.random() < 0.2,
            "archive": rng.random() < 0.15,
        } | fixed
        self.truth = truth_of(choices["stream"], choices["level"])
        self.outputs = {name for name in OUTPUTS if name != "archive" or choices["archive"]}
        self.settings = {"flag_scope": choices["flag_scope"]}
        self.mqtt = {
            "observation_qos": choices["qos"],
            "observation_max_age_s": choices["max_age_s"],
            "timeout_s": 10,
        }
        self.instances = {"a": "a", "b": "a" if choices["same_instance"] else "b"}
        self.oracles, self.runs, self.errors = [], [], []
        self.flags = defaultdict(list)  # by signal: the seconds at which any run restarted it
        self.doubts = []  # the seconds at which a run could not prove that it alone served the station
        self.topics = {
            f"phasemend/{STATION}/rtcm": self._rtcm_oracle("rtcm topic"),
            f"phasemend/{STATION}/obs": self.add_oracle(ObsOracle("obs topic", self.truth)),
        }
        self.broker = mqtt.Broker(
            choices["broker"], choices["persistent"], choices["allows_markers"], self._heard
        )
        self.source = ntrip.Source(choices["greeting_epochs"])
        self.mountpoint = ntrip.Mountpoint(self._rtcm_oracle("push"), choices["newest_source_wins"])
        self.clients = [
            ntrip.Client(self._rtcm_oracle(f"caster client {n}"), Endpoint(f"192.0.2.{n}", 1)) for n in (1, 2)
        ]
        self.two_copies = False
        self.a, self.b = Copy(self, "a"), Copy(self, "b")

    def add_oracle(self, oracle):
        self.oracles.append(oracle)
        return oracle

    def _rtcm_oracle(self, name):
        return self.add_oracle(RtcmOracle(name, self.truth, self.settings["flag_scope"] == "satellite"))

    def _heard(self, topic, payload):
        if topic in self.topics:
            self.topics[topic].take(payload)

    def _run_of(self, process):
        return next(run for run in self.runs if run.process is process)

    def witness(self, run, epoch):
        rows = epoch.observations
        run.offered["frames"] += bool(epoch.rtcm)
        run.offered["rows"] += bool(len(rows))
        second = self.truth.second_of(epoch.time_ns)
        if (restarted := (rows["lock_ms"] == 0) & (rows["arc_id"] != NO_ARC)).any():
            for key in np.array(keys_of(epoch), object)[restarted].tolist():
                self.flags[tuple(key)].append(second)

    def mqtt_client(self, *arguments, **options):
        return mqtt.Client(self._run_of(Process.current()).copy.route, *arguments, **options)

    async def connect(self, protocol, host, port):
        run, peer = self._run_of(Process.current()), self.source if port == SOURCE_PORT else self.mountpoint
        await asyncio.sleep(ntrip.LATENCY_S)
        if not peer.up or run.process.killed:
            raise ConnectionRefusedError
        wire = ntrip.Wire(run.process, protocol, peer)
        run.wires.append(wire)
        run.push_wires += [wire] * (peer is self.mountpoint)
        protocol.connection_made(wire)
        peer.accept(wire)
        return wire, protocol

    async def tick(self):
        """The station sends its epochs, and clients look for a caster port."""
        for self.second in range(DURATION_S):
            self.source.sent.append(epoch := self.truth.epochs[self.second])
            self.source.send(epoch)
            await asyncio.sleep(0.5)
            now = asyncio.get_running_loop().time()
            self.broker.expire(now)
            serving = [copy.run for copy in (self.a, self.b) if copy.running and copy.run.caster]
            for client in self.clients:
                if serving and not (client.wire or client.away):
                    run = self.rng.choice(serving)
                    run.wires.append(client.connect(run.process, run.caster))
            await asyncio.sleep(0.5)

    def read_archive(self):
        oracle = self.add_oracle(RinexOracle("archive", self.truth))
        for path in sorted(self.folder.glob("archive/**/*_MO.crx.gz")):
            oracle.take(hatanaka.decompress(path).decode())

    def send_stray_epoch(self):
        """The last epoch again, with a time tag that is four minutes ahead."""
        frame = np.frombuffer(bytearray(self.source.sent[-1]), np.uint8)
        frame[6:10] = list((int.from_bytes(frame[6:10]) + (240_000 << 2)).to_bytes(4))
        seal(frame, 0, len(frame))
        self.source.send(frame.tobytes())
