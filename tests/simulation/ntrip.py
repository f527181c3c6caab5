"""The service's NTRIP peers in memory: its source, the caster that it pushes to, and clients of its port."""

import asyncio
from collections import deque

from tests.simulation.clock import Process

LATENCY_S = 0.01
BUFFERED_BYTES = 2500  # by the two kernels, while the peer does not read; see `world.SCALE`


class Wire(asyncio.Transport):
    """One connection. The service's end is this transport, and the peer has `received` and `ended`."""

    def __init__(self, process, protocol, peer):
        super().__init__()
        self.process, self.peer, self.open = process, peer, True
        self._protocol, self._closing, self._full, self._limit = protocol, False, False, 64 << 10
        self._unread, self._unread_bytes, self._reading = deque(), 0, True
        self.frames = 0  # writes of RTCM

    # The service's end

    def get_extra_info(self, *_):
        return None

    def set_write_buffer_limits(self, high):
        self._limit = high

    def get_write_buffer_size(self):
        return max(self._unread_bytes - BUFFERED_BYTES, 0)

    def is_closing(self):
        return self._closing

    def can_write_eof(self):
        return True

    def pause_reading(self):
        pass

    resume_reading = pause_reading

    def write(self, data):
        self.frames += data[:1] == b"\xd3"
        if self.open and not self.process.killed:
            self._unread.append(data)
            self._unread_bytes += len(data)
            self._flow()
            if not self._full and self.get_write_buffer_size() > self._limit:
                self._full = True
                self._protocol.pause_writing()

    def write_eof(self):
        self.write(b"")

    def close(self):
        self._end_here(None)
        self.write_eof()

    def abort(self):
        self._end_here(None)
        self.sever()

    def _end_here(self, error, after_s=0.0):
        if not self._closing:
            self._closing = not after_s
            self.process.call(self._lost, error, after_s=after_s)

    def _lost(self, error):
        protocol, self._protocol, self._closing = self._protocol, asyncio.Protocol(), True
        protocol.connection_lost(error)

    # The peer's end

    def send(self, data):
        if self.open:
            self.process.call(self._arrive, data, after_s=LATENCY_S)

    def _arrive(self, data):
        while data and not self._closing:
            if not isinstance(self._protocol, asyncio.BufferedProtocol):
                self._protocol.data_received(data)
                return
            buffer = self._protocol.get_buffer(-1)
            part, data = data[: len(buffer)], data[len(buffer) :]
            buffer[: len(part)] = part
            self._protocol.buffer_updated(len(part))

    def read(self, reading):
        """A peer that stops reading leaves the bytes in the buffers."""
        self._reading = reading
        self._flow()

    def _flow(self):
        while self._unread and self._reading and self.open:
            data = self._unread.popleft()
            self._unread_bytes -= len(data)
            if data:
                self.peer.received(self, data)
            else:
                self.hang_up()
        if self._full and not self.get_write_buffer_size():
            self._full = False
            self.process.call(lambda: self._protocol.resume_writing())

    def hang_up(self):
        """The peer closes. As in TCP, that is a reset if it leaves bytes unread."""
        if self.open:
            self._end_here(ConnectionResetError() if self._unread else None, LATENCY_S)
            self.sever()

    def sever(self):
        if self.open:
            self.open = False
            self.peer.ended(self)


class Source:
    """A TCP server. Some casters greet each client with their last epochs."""

    def __init__(self, greeting_epochs):
        self.wires, self.sent, self.up = [], [], True
        self._greeting_epochs = greeting_epochs

    def accept(self, wire):
        self.wires.append(wire)
        if self._greeting_epochs:
            wire.send(b"".join(self.sent[-self._greeting_epochs :]))

    def send(self, data):
        for wire in self.wires:
            wire.send(data)

    def received(self, wire, data):
        pass

    def ended(self, wire):
        self.wires.remove(wire)


class Mountpoint:
    """A caster's mountpoint, which takes one source at a time: either the first or the newest."""

    def __init__(self, reader, newest_wins):
        self.wire, self.up, self.reading = None, True, True
        self._reader, self._newest_wins = reader, newest_wins

    def accept(self, wire):
        pass

    def received(self, wire, data):
        if wire is self.wire:
            self._reader.take(data)
        elif self.wire and not self._newest_wins:
            wire.send(b"ERROR - Mount Point Taken or Invalid\r\n")
        else:
            self.hang_up()
            self.wire = wire
            wire.send(b"ICY 200 OK\r\n")
            wire.read(self.reading)

    def read(self, reading):
        self.reading = reading
        if self.wire:
            self.wire.read(reading)

    def hang_up(self):
        if self.wire:
            self.wire.hang_up()

    def ended(self, wire):
        if wire is self.wire:
            self.wire = None


class Client:
    """An NTRIP 1 client that tries the copies' caster ports in turn."""

    def __init__(self, reader, address):
        self.wire, self.away = None, False
        self._reader, self._address = reader, address

    def connect(self, process: Process, caster):
        protocol = caster.new_client(self._address)
        self.wire = wire = Wire(process, protocol, self)
        process.call(protocol.connection_made, wire)
        wire.send(b"GET /S.1 HTTP/1.0\r\nUser-Agent: NTRIP rover\r\n\r\n")
        return wire

    def received(self, wire, data):
        if data[0] == 0xD3:
            self._reader.take(data)

    def ended(self, wire):
        self.wire = None
