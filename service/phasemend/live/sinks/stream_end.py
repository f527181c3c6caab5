"""The end of an NTRIP stream that we send, to a client of the caster port or as a push.

We close only our half of the connection. A peer that answers by closing its own has read all that we sent,
so its arcs can go on when it returns.
"""

import asyncio

from phasemend.live.sinks.continuity import Ending

GOODBYE_S = 1.0  # for the peer to answer


def end_stream(transport: asyncio.Transport, *, in_chunks: bool, await_answer: bool = True) -> None:
    """Once all is written. TLS has no half-close, but its close waits for the peer's own."""
    if in_chunks:
        transport.write(b"0\r\n\r\n")
    if await_answer and transport.can_write_eof():
        transport.write_eof()
    else:
        transport.close()


def ending_of(error: Exception | None, *, we_ended: bool, aborted: bool, backed_up: bool) -> Ending:
    """What a lost connection shows of its peer. `backed_up` says that our own buffer was not draining."""
    if we_ended and not (error or aborted):
        return "read all"
    if aborted or backed_up or isinstance(error, TimeoutError):
        return "stalled"
    return "reset" if error else "hung up"
