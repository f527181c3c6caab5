"""What passes between the service and the archive's process."""

import pickle
from dataclasses import dataclass, field
from typing import NamedTuple

OPEN, CLOSE, STOP = -1, -2, -3  # beside the journal's kinds

Item = tuple[str, int, int, bytes]  # station, kind, time, data


class Batch(NamedTuple):
    number: int
    items: list[Item]


@dataclass(slots=True)
class News:
    """Of one station. The counts are since the last."""

    problem: str | None = None
    files: int = 0
    lost_epochs: int = 0
    warnings: list[str] = field(default_factory=list)
    site_id: str = ""


class Report(NamedTuple):
    written: int  # the last batch that the disk has been offered
    news: dict[str, News]
    released: list[str]  # closed stations with nothing left to do
    behind: bool  # some station has more journals waiting than the one being packed
    finished: bool
    unsound: bool  # at a stop: something was lost, and the disk does not know


def framed(message: object) -> bytes:
    """As `process.pipe` reads it."""
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(4) + data
