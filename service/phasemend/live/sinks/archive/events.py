"""The event that an uploader waits for."""

from dataclasses import dataclass
from typing import ClassVar, Self

from phasemend.gnss.events import Event
from phasemend.live.sinks.archive.manifest import Published


@dataclass(frozen=True, slots=True)
class ArchiveFile(Event):
    """A file of the archive is final. The time is the start of its period."""

    type: ClassVar[str] = "archive_file"
    content: str
    path: str
    period: str
    records: int
    size_bytes: int
    sha256: str

    @classmethod
    def of(cls, file: Published) -> Self:
        sizes = (file.records, file.size_bytes, file.sha256)
        return cls(file.start_ns, True, file.what, file.path, file.period, *sizes)

    def to_dict(self, station: str) -> dict[str, object]:
        """A file that late data has added to is announced again, with another id."""
        payload = Event.to_dict(self, station)
        return payload | {"id": f"{payload['id']}:{self.content}:{self.sha256[:12]}"}
