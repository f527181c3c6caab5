"""The peer of `run`: each read from the caster becomes one MQTT message, and nothing else is done."""

import asyncio
import sys

import uvloop

from phasemend.live.process.open_files import make_room

ACCEPTED = b"ICY 200 OK\r\n\r\n"


class Relay(asyncio.Protocol):
    def __init__(self, name, broker):
        topic = f"phasemend/{name}/rtcm".encode()
        self._name, self._broker, self._topic = name, broker, len(topic).to_bytes(2) + topic

    def connection_made(self, transport):
        transport.write(f"GET /{self._name} HTTP/1.0\r\n\r\n".encode())

    def data_received(self, data):
        if data := data.removeprefix(ACCEPTED):
            size = len(self._topic) + len(data)
            digits = [size >> shift & 127 | 128 for shift in range(0, size.bit_length(), 7)]
            digits[-1] &= 127
            self._broker.write(bytes([0x30, *digits]) + self._topic + data)


async def main(caster_port, broker_port, *names):
    loop = asyncio.get_running_loop()
    make_room(len(names))
    broker, _ = await loop.create_connection(asyncio.Protocol, "127.0.0.1", int(broker_port))
    broker.write(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
    for name in names:
        await loop.create_connection(lambda name=name: Relay(name, broker), "127.0.0.1", int(caster_port))
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
