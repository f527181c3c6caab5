"""What passes between the service and the archive's writer. Any of the service's messages may come twice."""

from dataclasses import dataclass, field
from typing import NamedTuple

from phasemend.live.sinks.archive.manifest import Published


class Append(NamedTuple):
    """A journal entry. Its time chooses the period."""

    station: str
    kind: int
    time_ns: int
    data: bytes


class Finish(NamedTuple):
    """Every period that has begun by `until_ns` is over, except those in which `present_ns` lies."""

    station: str
    until_ns: int
    present_ns: int | None


class Close(NamedTuple):
    """No more comes for now. Publish the parts, unless another copy may have taken the station over."""

    station: str
    abandoned: bool


class Stop(NamedTuple):
    station: str = ""


Message = Append | Finish | Close | Stop


class Batch(NamedTuple):
    number: int
    messages: list[Message]


@dataclass(slots=True)
class StationNews:
    """Of one station. Counts and lists are since the last news."""

    problem: str | None = None
    waiting_epochs: int = 0  # in the writer's memory, because the disk refuses them
    files: int = 0
    lost_epochs: int = 0
    left_out_observations: int = 0
    final_files: list[Published] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skeleton_notices: list[str] | None = None
    site_id: str = ""


class WriterReport(NamedTuple):
    written: int  # the last batch that the disk has been offered
    news: dict[str, StationNews]
    released: list[str]  # closed stations with nothing left to do
    log: list[str]  # about the archive as a whole
    behind: bool  # a station's period has ended while an earlier one is still being packed
    finished: bool
