"""Pickled messages over the private socket pair between the main process and a worker."""

import asyncio
import pickle
import socket
from typing import Any, Self

MAX_BACKLOG_BYTES = 64 << 20


class Pipe:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    @classmethod
    async def open(cls, sock: socket.socket) -> Self:
        return cls(*await asyncio.open_connection(sock=sock, limit=1 << 20))

    def send(self, message: object) -> None:
        """Never waits. If the other end stops reading, the pipe is broken off rather than left to grow."""
        if self._writer.transport.is_closing():
            return
        if self._writer.transport.get_write_buffer_size() > MAX_BACKLOG_BYTES:
            self._writer.transport.abort()
        else:
            data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
            self._writer.write(len(data).to_bytes(4) + data)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        try:
            size = int.from_bytes(await self._reader.readexactly(4))
            return pickle.loads(await self._reader.readexactly(size))
        except (asyncio.IncompleteReadError, OSError):
            raise StopAsyncIteration from None

    def close(self) -> None:
        self._writer.close()
