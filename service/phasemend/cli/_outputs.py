"""Output files that appear whole or not at all, and never in place of an input."""

import os
import signal
import socket
import stat
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from phasemend.errors import PhasemendError
from phasemend.files.atomic import write_atomically

STANDARD = "-"


def _identity(path: str, standard: int) -> object:
    """Equal for all the names of one regular file, present or to come. None for devices and pipes."""
    try:
        status = os.fstat(standard) if path == STANDARD else Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    if stat.S_ISDIR(status.st_mode):
        raise PhasemendError(f"{path} is a directory")
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


_REPEAT_SIGNAL_S = 1.0


class Outputs:
    """The files that one command writes. Use `outputs`."""

    def __init__(self, drafts: ExitStack) -> None:
        self._drafts = drafts

    @contextmanager
    def open(self, path: str) -> Iterator[IO[bytes]]:
        """One of the files. `-`, devices and pipes are written to at once."""
        if path == STANDARD:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
            return
        target = Path(path)
        if target.exists() and not target.is_file():
            with target.open("wb") as device:
                yield device
            return
        try:
            file = self._drafts.enter_context(write_atomically(Path(os.path.realpath(target))))
        except OSError as error:
            raise PhasemendError(f"cannot write {path}: {error.strerror}") from None
        with file:  # closed here, so that a full disk shows before any of the files has its name
            yield file


@contextmanager
def outputs(paths: Iterable[str], inputs: Iterable[str]) -> Iterator[Outputs]:
    """Refuse paths that clash. The files opened inside all appear when the block ends without an error."""
    protected = {_identity(path, 0): "standard input" if path == STANDARD else path for path in inputs}
    taken: set[object] = set()
    for path in paths:
        identity, name = _identity(path, 1), "standard output" if path == STANDARD else path
        if identity is not None and identity in protected:
            raise PhasemendError(f"writing to {name} would overwrite the input {protected[identity]}")
        key = identity or (path if path == STANDARD else object())
        if key in taken:
            raise PhasemendError(f"two outputs would both go to {name}")
        taken.add(key)
    with _unwinding_on_sigterm(), ExitStack() as drafts:
        yield Outputs(drafts)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers, ended = (signal.SIGTERM, signal.SIGINT), threading.Event()
    heard, waker = socket.socketpair()
    waker.setblocking(False)

    def unwind(number: int, _: object) -> None:
        if not isinstance(sys.exception(), SystemExit | KeyboardInterrupt):
            sys.exit(128 + number)

    def insist() -> None:
        """Python misses a signal just before a read blocks, and C code can swallow its exception."""
        with heard:
            while (received := heard.recv(1)) and received[0] not in numbers:
                pass
            while received and not ended.wait(_REPEAT_SIGNAL_S):
                signal.pthread_kill(threading.main_thread().ident or 0, received[0])

    before, waker_before = signal.signal(signal.SIGTERM, unwind), signal.set_wakeup_fd(waker.fileno())
    if hasattr(signal, "pthread_kill"):
        threading.Thread(target=insist, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        signal.set_wakeup_fd(waker_before)
        signal.signal(signal.SIGTERM, before)
        waker.close()
