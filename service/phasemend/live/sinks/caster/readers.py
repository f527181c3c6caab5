"""What the clients of the caster port had when they left, so that one which returns keeps its ambiguities.

NTRIP has no sessions, so a client is known by its mountpoint, host, user and program. An unknown client may
have had anything, and all its first phases are flagged. That costs nothing if it is really new.
"""

import logging
import math
import time
from contextlib import suppress
from functools import reduce
from pathlib import Path

import numpy as np
import orjson

from phasemend.files.atomic import write_atomically
from phasemend.live.config.address import explain
from phasemend.live.sinks.continuity import Reader

log = logging.getLogger(__name__)

FORMAT = 1
ABSENT_S = 900  # no positioning program keeps an ambiguity for longer
MAX_ABSENT = 10_000

Identity = tuple[str, str, str, str]  # mountpoint, host, user, program


class AbsentClients:
    def __init__(self) -> None:
        self._readers: dict[Identity, list[Reader]] = {}  # in the order in which they left
        self._count = 0

    def add(self, identity: Identity, reader: Reader) -> None:
        self._readers[identity] = [*self._readers.pop(identity, ()), reader]
        self._count += 1
        while self._count > MAX_ABSENT:
            self._count -= len(self._readers.pop(next(iter(self._readers))))

    def take(self, identity: Identity, sole_since: float) -> Reader:
        """The record for a client that has connected. If several look alike, it may be any of them."""
        known = self._readers.pop(identity, [])
        reader, *alike = [one for one in known if one.left_at > time.monotonic() - ABSENT_S] or [Reader()]
        self._count -= len(known) - len(alike)
        if alike:
            arc_ids = reduce(np.intersect1d, (other.arc_ids for other in alike), reader.arc_ids)
            self._readers[identity] = [Reader(arc_ids, reader.left_at) for _ in alike]
            reader = Reader(arc_ids, reader.left_at)
        reader.arrive(sole_since)
        return reader

    def save(self, path: Path, sole_since: dict[str, float]) -> None:
        """For the next run. `sole_since` is by mountpoint."""
        recent = time.monotonic() - ABSENT_S
        clients = [
            {"identity": identity, "arc_ids": reader.arc_ids.tolist()}
            for identity, alike in self._readers.items()
            if alike[0].left_at >= max(sole_since.get(identity[0], math.inf), recent)
            for reader in alike
        ]
        try:
            if clients:
                with write_atomically(path, draft=path.with_name(f"{path.name}.partial")) as file:
                    file.write(orjson.dumps({"format": FORMAT, "clients": clients}))
        except OSError as error:
            log.warning("cannot save the caster's clients in %s: %s", path.parent, explain(error))

    def restore(self, path: Path) -> None:
        """The file is used once. Its arcs match only those of a station whose own state is trusted."""
        with suppress(OSError, ValueError, KeyError, TypeError, OverflowError):  # then clients are unknown
            content = path.read_bytes()
            path.unlink()
            document = orjson.loads(content)
            for client in document["clients"] if document["format"] == FORMAT else ():
                mountpoint, host, user, program = client["identity"]
                reader = Reader(np.array(client["arc_ids"], np.int64).ravel(), time.monotonic())
                self.add((mountpoint, host, user, program), reader)
