"""Lets processes share the work of compiling: one claims a kernel, and the others wait for its file.

A claim is a locked file, which also carries the progress. It saves only time: without one, or with one
whose holder has died or stopped, each process compiles for itself.

A second core compiles the engine while the first compiles the rest. The first start of the service takes 63 s
of CPU, of which the engine has 34 s, so the wait falls to about 36 s.
"""

import importlib
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from phasemend.jit import progress, store

if sys.platform != "win32":
    import fcntl

_SILENT_S = 20.0  # a holder that reports nothing for this long is not waited for

_inherited: list[int] = []  # in a helper: the claim that its parent took for it


class CompileLock:
    """The right to compile the kernel that will be stored under `name`."""

    def __init__(self, name: str) -> None:
        self.held = bool(_inherited)
        self._file: int | None = None
        if sys.platform != "win32":
            with suppress(OSError, IndexError):
                self._path = store.folders()[-1] / f"{name}.claim"
                flags = os.O_RDWR | os.O_CREAT
                self._file = _inherited.pop() if self.held else os.open(self._path, flags, 0o666)

    def take(self) -> bool:
        """False if another process has it."""
        try:
            if self._file is not None:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            self.close()  # a file system without locks
        self.held = True
        return True

    def wait(self) -> None:
        """Take it as soon as it is free, or give up on a silent holder."""
        heard_at, last = time.monotonic(), None
        while not self.take() and time.monotonic() - heard_at < _SILENT_S:
            time.sleep(progress.TICK_S / 5)
            if (report := self._read()) != last:
                heard_at, last = time.monotonic(), report

    def exchange(self, done: int) -> int:
        """Report how many functions this process has compiled; returns the most that anyone has."""
        if not self.held:
            return max(done, int.from_bytes(self._read()[:4]))
        with suppress(OSError):
            if self._file is not None:
                os.pwrite(self._file, done.to_bytes(4) + time.monotonic_ns().to_bytes(8), 0)
        return done

    def delegate(self, module: str, name: str, signature: Any) -> None:
        """Have a helper process compile the kernel, unless another is at it. It ends when this one does."""
        with suppress(OSError):
            if self.take() and self._file is not None:
                code = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import main; main()"
                helper = subprocess.Popen(
                    [sys.executable, "-c", code, str(self._file), *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,  # what fails there is compiled here, and fails in sight
                    env=os.environ | {"NUMBA_CACHE_DIR": str(self._path.parent)},
                    pass_fds=[self._file],
                )
                order = pickle.dumps((module, name, signature))
                threading.Thread(target=_attend, args=(helper, order), daemon=True).start()
        self.held = False
        self.close()

    def close(self) -> None:
        if self._file is not None:
            if self.held:
                with suppress(OSError):
                    self._path.unlink()
            os.close(self._file)
            self._file = None

    def _read(self) -> bytes:
        with suppress(OSError):
            if self._file is not None:
                return os.pread(self._file, 12, 0)
        return b""


def can_delegate() -> bool:
    """Whether there is a second core, and an interpreter to start: a program that embeds one has none."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and Path(sys.executable or "").name.startswith("python")


def _attend(helper: "subprocess.Popen[bytes]", order: bytes) -> None:
    assert helper.stdin
    with suppress(OSError), helper:
        helper.stdin.write(order)
        helper.stdin.flush()
        helper.wait()


def main() -> None:
    """The helper."""
    _inherited.append(int(sys.argv[1]))
    module, name, signature = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    getattr(importlib.import_module(module), name).compile(signature)
    os._exit(0)  # freeing the compiler's objects would take a second
