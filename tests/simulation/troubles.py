"""What can happen to a service. Each takes the world, a copy, and how long it lasts."""

import asyncio

from tests.simulation.world import OUTPUTS


async def restart(world, copy, seconds):
    await copy.stop()
    await asyncio.sleep(seconds / 4)
    copy.start()


async def crash(world, copy, seconds):
    copy.kill()
    world.doubts += [(world.second, world.second + seconds)] * world.two_copies
    await asyncio.sleep(seconds / 4)
    copy.start()


async def lost_state(world, copy, seconds):
    await copy.stop()
    copy.lose_state()
    await asyncio.sleep(seconds / 4)
    copy.start()


async def output_switched(world, copy, seconds):
    """One run without an output, between two with it."""
    output = {world.rng.choice([name for name in OUTPUTS if name in world.outputs])}
    copy.outputs -= output
    await restart(world, copy, 1)
    await asyncio.sleep(seconds)
    copy.outputs |= output
    await restart(world, copy, 1)


async def reload(world, copy, seconds):
    """A change that keeps the arcs, or one that does not."""
    copy.reload(**{world.rng.choice(("data_timeout_s", "status_period_s")): 60 + seconds})


async def pause(world, copy, seconds):
    if copy.running:
        process, copy.run.process.paused = copy.run.process, True
        world.doubts.append((world.second, world.second + seconds))
        await asyncio.sleep(seconds)
        process.resume()


async def second_copy(world, copy, seconds):
    world.b.start()


async def cut_off(world, copy, seconds):
    """From the broker alone. Packets vanish or are refused, and the broker may notice at once."""
    state = world.rng.choice(("silent", "refused"))
    copy.route.cut(state, broker_notices=state == "refused" or world.rng.random() < 0.3)
    world.doubts.append((world.second, world.second + seconds))
    await asyncio.sleep(seconds)
    copy.route.state = "open"


async def broker_restart(world, copy, seconds):
    world.broker.stop()
    world.doubts.append((world.second, world.second + seconds))
    await asyncio.sleep(seconds)
    world.broker.up = True


async def source_outage(world, copy, seconds):
    world.source.up = False
    for wire in list(world.source.wires):
        wire.hang_up()
    await asyncio.sleep(seconds / 2)
    world.source.up = True


async def repeated_epochs(world, copy, seconds):
    world.source.send(b"".join(world.source.sent[-2 * round(seconds) - 1 :]))


async def stray_epoch(world, copy, seconds):
    world.send_stray_epoch()


async def push_outage(world, copy, seconds):
    world.mountpoint.up = False
    world.mountpoint.hang_up()
    await asyncio.sleep(seconds)
    world.mountpoint.up = True


async def push_hang_ups(world, copy, seconds):
    """The caster reads everything, and hangs up every few epochs."""
    for _ in range(8):
        if world.mountpoint.reading:  # one that keeps hanging up without reading is a stated limit
            world.mountpoint.hang_up()
        await asyncio.sleep(world.rng.uniform(8, 12))


async def push_stall(world, copy, seconds):
    """The caster stops reading, and is then either restarted or carries on."""
    world.mountpoint.read(False)
    await asyncio.sleep(seconds)
    if world.rng.random() < 0.7:
        world.mountpoint.hang_up()
    world.mountpoint.read(True)


async def client_away(world, copy, seconds):
    """It stops reading, hangs up, and returns later."""
    client = world.rng.choice(world.clients)
    if wire := client.wire:
        wire.read(False)
        await asyncio.sleep(world.rng.choice((0, seconds)))
        wire.hang_up()
    client.away = True
    await asyncio.sleep(seconds / 2)
    client.away = False


ALL = (
    *(restart, crash, lost_state, output_switched, reload, pause, second_copy, cut_off, broker_restart),
    *(source_outage, repeated_epochs, stray_epoch, push_outage, push_hang_ups, push_stall, client_away),
)
