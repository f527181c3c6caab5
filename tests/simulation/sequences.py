"""Seeded sequences of troubles, played to the real service on a virtual clock, and what must hold after them.

python -m tests.simulation.sequences COUNT [FIRST_SEED]    # with a COUNT of 1, it also shows the log
"""

import asyncio
import gc
import logging
import os
import random
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

from phasemend.gnss.time import NS, from_unix
from phasemend.live import kernels
from phasemend.live.process import supervisor
from phasemend.live.sinks import continuity
from phasemend.live.sinks.caster import server
from phasemend.live.sinks.mqtt import election, publisher
from phasemend.live.sinks.mqtt.tenure import NOTICE_S
from phasemend.live.sinks.push import link, upload
from tests.live.archive.inline import inline_archive
from tests.simulation import troubles
from tests.simulation.clock import virtual_time
from tests.simulation.oracles import DURATION_S
from tests.simulation.world import SCALE, World

# A flag may be sent again until its arrival is certain. At this scale that takes fewer phases than these.
UNCONFIRMED_PHASES = 60
_BUFFERS = {
    continuity: ["UNREAD_BYTES"],
    server: ["MAX_BACKLOG_BYTES"],
    link: ["UNSENT_BYTES", "UNREAD_BYTES", "BACKLOG_BYTES"],
    upload: ["BUFFER_BYTES"],
}


class Step(NamedTuple):
    at_s: float
    trouble: object
    copy: str = "a"
    seconds: float = 0

    def __repr__(self):
        return f"{self.trouble.__name__}({self.copy}, at {self.at_s:.1f} s, for {self.seconds:g} s)"


def random_steps(seed):
    """Each sequence draws on a few kinds of trouble, so that rare pairs of them meet often."""
    rng = random.Random(f"steps {seed}")
    kinds, copies = rng.sample(troubles.ALL, rng.randint(1, 5)), ["a"]
    steps = []
    if troubles.second_copy in kinds or rng.random() < 0.3:
        copies = ["a", "a", "b"]
        steps.append(Step(rng.uniform(0, 50), troubles.second_copy))
    for _ in range(rng.randint(2, 7)):
        at_s, seconds = rng.uniform(2, DURATION_S - 20), rng.choice((0.5, 3, 8, 20, 35))
        steps.append(Step(at_s, rng.choice(kinds), rng.choice(copies), seconds))
    return sorted(steps, key=lambda step: step.at_s)


def play(seed, steps=None, **fixed):
    """Returns the broken promises, as sentences."""
    steps = random_steps(seed) if steps is None else steps
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
        world = World(seed, Path(folder), **fixed)
        with _simulated(world, seed) as loop:
            try:
                broken = loop.run_until_complete(_live_through(world, steps))
            finally:
                loop.run_until_complete(_clear_up(world))
    return [f"seed {seed}, {steps}, {world.choices}: {sentence}" for sentence in broken[:3]]


@contextmanager
def _simulated(world, seed):
    unix_s, state = (world.truth.start_ns - from_unix(0)) / NS + 0.2, random.getstate()
    random.seed(seed)
    with pytest.MonkeyPatch.context() as patch, inline_archive(), virtual_time(unix_s) as loop:
        for module, names in _BUFFERS.items():
            for name in names:
                patch.setattr(module, name, getattr(module, name) // SCALE)
        patch.setattr(publisher, "MqttClient", world.mqtt_client)
        patch.setattr(election.secrets, "token_hex", lambda size: random.randbytes(size).hex())
        patch.setattr(gc, "freeze", lambda: None)
        patch.setattr(os, "fsync", lambda _: None)
        loop.connect = world.connect
        loop.set_exception_handler(lambda _, context: world.errors.append(str(context)))
        yield loop
    random.setstate(state)


async def _live_through(world, steps):
    async def after_its_time(step):
        await asyncio.sleep(step.at_s)
        await step.trouble(world, getattr(world, step.copy), step.seconds)

    world.two_copies = any(step.trouble is troubles.second_copy for step in steps)
    world.a.start()
    happenings = [asyncio.create_task(after_its_time(step)) for step in steps]
    await world.tick()
    for task in happenings:
        task.cancel()
    for outcome in await asyncio.gather(*happenings, return_exceptions=True):
        if isinstance(outcome, Exception):
            raise outcome
    for copy in (world.b, world.a):
        await copy.stop()
    world.read_archive()
    return [*_errors(world), *_jumps(world), *_needless_flags(world), *_uncounted_losses(world)]


async def _clear_up(world):
    for run in world.runs:
        run.kill()
        run.process.killed = False
        run.process.resume()
    world.broker.stop()
    world.source.up = world.mountpoint.up = False
    while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)


def _errors(world):
    yield from world.errors
    if supervisor.failures().count:
        yield "a task failed"
    for run in world.runs:
        if run.task.done() and run.task.exception():
            yield f"a run ended with {run.task.exception()!r}"
        if run.fleet and any(pipeline.restarts for pipeline in run.fleet.pipelines.values()):
            yield "a station had an internal error"
    if not any(oracle.seconds for oracle in world.oracles):
        yield "no output had any epoch"


def _jumps(world):
    for oracle in world.oracles:
        yield from oracle.jumps


def _needless_flags(world):
    """A reader loses an ambiguity only to a flag of a station, or where another run may have served it."""
    for oracle in world.oracles:
        # At QoS 1, epochs in flight are sent again, and a flag among them may also go on those before it.
        resent_s = 25 if world.choices["qos"] and "topic" in oracle.name else 0
        for key, before, second in oracle.losses:
            keys = [key]
            if world.choices["flag_scope"] == "satellite":
                keys = [other for other in world.flags if other[0] == key[0]]
            flagged = any(
                oracle.phases_between(one, at, second) < UNCONFIRMED_PHASES
                for one in keys
                for at in world.flags[one]
                if at <= second + resent_s
            )
            in_doubt = any(start <= second and before < end + 2 * NOTICE_S for start, end in world.doubts)
            if not (flagged or (in_doubt and (world.two_copies or "topic" not in oracle.name))):
                yield f"{oracle.name}: {key} is flagged at {second} s for nothing"


def _uncounted_losses(world):
    """Of a run that has stopped, each epoch was either sent or counted as dropped."""
    for run in world.runs:
        if run.task.done() and not run.task.exception():
            counts, frames = run.fleet.publisher.observations, run.offered["frames"]
            offered = frames * ("rtcm" in run.outputs) + run.offered["rows"] * ("obs" in run.outputs)
            if offered != (counted := counts.counts.published + counts.counts.dropped):
                yield f"MQTT was offered {offered} epochs, and accounts for {counted}"
            dropped = sum(figure.value for figure in run.fleet.sinks["push"].figures())
            written = sum(wire.frames for wire in run.push_wires)
            if "push" in run.outputs and frames != written + dropped:
                yield f"the push was offered {frames} epochs, sent {written} and dropped {dropped}"


def _quietly(seed):
    logging.disable()
    return play(seed)


def main(count, first=0):
    kernels.warm_up(["default"])
    if count == 1:
        logging.basicConfig(level=logging.INFO, format="%(created).1f %(message)s")
        outcomes = [play(first)]
    else:
        pool = ProcessPoolExecutor(int(os.environ.get("JOBS", 0)) or None)
        outcomes = pool.map(_quietly, range(first, first + count), chunksize=10)
    failed = 0
    for broken in filter(None, outcomes):
        failed += 1
        print(broken[0], flush=True)
    print(f"{count - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
