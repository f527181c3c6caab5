"""Child processes that can tell when the service has gone."""

import asyncio
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

_SOURCE_ROOT = Path(__file__).parents[3]


async def spawn(module: str, *arguments: str | socket.socket) -> asyncio.subprocess.Process:
    """Run a module's `main`. A socket among the arguments is handed down, and stands as its descriptor.

    Its standard input closes when this process ends, however that happens. It has its own session,
    so Ctrl-C reaches the parent alone, which stops its children in order.
    """
    code = f"import sys; sys.path.append({str(_SOURCE_ROOT)!r}); from {module} import main; main()"
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-c", code),
        *(item if isinstance(item, str) else str(item.fileno()) for item in arguments),
        stdin=asyncio.subprocess.PIPE,
        pass_fds=[item.fileno() for item in arguments if isinstance(item, socket.socket)],
        start_new_session=True,
    )


async def stop(process: asyncio.subprocess.Process, timeout_s: float) -> None:
    """Close the child's standard input, and kill it if it does not take the hint."""
    if process.stdin:
        process.stdin.close()
    try:
        await asyncio.wait_for(process.wait(), timeout_s)
    except TimeoutError:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def inherited_socket() -> socket.socket:
    return socket.socket(fileno=int(sys.argv[1]))


async def parent_gone() -> None:
    """In a child: wait until the parent has closed our standard input, or died."""
    loop, closed = asyncio.get_running_loop(), asyncio.Event()
    os.set_blocking(0, False)
    loop.add_reader(0, closed.set)
    try:
        await closed.wait()
    finally:
        loop.remove_reader(0)
