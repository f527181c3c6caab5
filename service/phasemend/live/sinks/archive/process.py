"""The archive's own process: the writer, with a socket to the service and threads for the slow work."""

import os
import pickle
import select
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from phasemend.live.process.children import inherited_socket
from phasemend.live.sinks.archive.writer import ArchiveWriter

ROUND_S = 0.1
NICENESS = 10
_ROUND_BYTES = 4 << 20  # what comes in such a burst is written at once


def _receive(link: socket.socket) -> tuple[Any, int]:
    """The next message of a `Pipe`, and its size. Raises `EOFError` once the service has gone."""
    head = link.recv(4, socket.MSG_WAITALL)
    data = link.recv(int.from_bytes(head), socket.MSG_WAITALL) if len(head) == 4 else b""
    if not data or len(data) < int.from_bytes(head):
        raise EOFError
    return pickle.loads(data), len(data)


def _serve(link: socket.socket, writer: ArchiveWriter) -> None:
    last = None
    while not (last and last.finished):
        until, received = time.monotonic() + ROUND_S, 0
        while received < _ROUND_BYTES and select.select([link], [], [], max(until - time.monotonic(), 0))[0]:
            batch, size = _receive(link)
            writer.take(batch)
            received += size
        report = writer.work(time.monotonic(), urgent=received >= _ROUND_BYTES)
        if report.news or report != last:
            data = pickle.dumps(last := report)
            link.sendall(len(data).to_bytes(4) + data)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager signals all; the service stops this one
    os.nice(NICENESS)
    with suppress(OSError, AttributeError):  # so that a batch which wakes it does not interrupt the service
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    with suppress(OSError):  # Linux may share the processor by session first, and this process has its own
        if os.getsid(0) == os.getpid():
            Path("/proc/self/autogroup").write_text(str(NICENESS))
    link, writer = inherited_socket(), None
    link.setblocking(True)
    try:
        options, sweeps = _receive(link)[0]
        _serve(link, writer := ArchiveWriter(options, sweeps, ThreadPoolExecutor(1), ThreadPoolExecutor(1)))
    except (EOFError, ConnectionError):
        if writer:
            writer.flush()
    os._exit(0)  # a file that is half packed is done again by the next run
