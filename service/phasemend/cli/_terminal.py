"""What the commands show to a person: warnings, a progress bar, and text from outside made safe."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PROGRESS_AFTER_S = 1.0


def printable(text: str) -> str:
    """Text from a file or a caster, with nothing left in it that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in text)


def warn(text: str) -> None:
    """One line on stderr."""
    print(f"phasemend: warning: {printable(text)}", file=sys.stderr)


@contextmanager
def progress_bar(total: int | None, label: str, *, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Call the result with the bytes read so far. The bar shows only on a terminal, once work proves long."""
    due = math.inf if quiet or not sys.stderr.isatty() else time.monotonic() + PROGRESS_AFTER_S
    bar = None

    def show(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(
                desc=printable(label), total=total, initial=done, unit="B", unit_scale=True, leave=False
            )

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()
