"""How far the compiler has come: a bar for a person at a terminal, and a line for a log."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

TICK_S = 0.25

_current: str | None = None


def current() -> str | None:
    """What is being compiled, and how far that is."""
    return _current


def on_terminal() -> bool:
    return sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()


@contextmanager
def shown(name: str, count: Callable[[], int], total: int) -> Iterator[None]:
    """Follow the compilation of a kernel, of whose `total` callees `count()` are done."""
    ended = threading.Event()

    def follow() -> None:
        global _current
        bar = None
        while not ended.wait(TICK_S):
            done = count()
            stage = f"{done} of {total} functions" if done < total else "optimising"
            _current = f"{name}, {stage}"
            if bar is None and on_terminal():
                bar = _bar(total)
            if bar is not None:
                bar.n = done
                bar.set_description_str(_current)
        _current = None
        if bar is not None:
            bar.close()

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    finally:
        ended.set()
        follower.join()


def _bar(total: int) -> Any:
    from tqdm import tqdm

    steps = total + total // 2 + 1  # optimising takes half as long as all before it
    return tqdm(total=steps, leave=False, bar_format="Compiling, once: {desc} |{bar}| {elapsed}")
