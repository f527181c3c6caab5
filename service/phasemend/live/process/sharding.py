"""Sharing stations out by rendezvous hashing: going from N to N + 1 shards moves only one in N + 1."""

import re
import socket
from hashlib import blake2b
from typing import NamedTuple

from phasemend.errors import PhasemendError

MAX_SHARDS = 1024


def owner(name: str, count: int, level: bytes = b"shard") -> int:
    """Which of `count` takes the station. Releases must agree on this, or a rolling update loses stations.

    `level` makes a shard's split among its workers independent of the split among shards.
    """
    if count == 1:
        return 0
    return max(
        range(count), key=lambda i: blake2b(f"{i}/{name}".encode(), digest_size=8, person=level).digest()
    )


class Shard(NamedTuple):
    number: int = 0
    total: int = 1

    def owns(self, name: str) -> bool:
        return owner(name, self.total) == self.number


def parse_shard(text: str) -> Shard:
    """`I/N`. I may be a name that ends in `-I`, as a StatefulSet's pods have, or the word `hostname`."""
    who, _, total = text.strip().rpartition("/")
    if who == "hostname":
        who = socket.gethostname().partition(".")[0]
    match = re.fullmatch(r"(?:.*-(?<!^-))?([0-9]{1,9})/([0-9]{1,9})", f"{who}/{total}")
    if not match or not int(match[1]) < int(match[2]) <= MAX_SHARDS:
        shown = f"{who}/{total}" if who else text
        raise PhasemendError(f"expected I/N with I from 0 to N-1 and N up to {MAX_SHARDS}, not {shown!r}")
    return Shard(int(match[1]), int(match[2]))
