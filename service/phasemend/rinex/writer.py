"""Writing cleaned RINEX: the text that was read, changed only where the epochs say so."""

from collections.abc import Sequence
from typing import IO

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.signals import SATELLITES, SIGNALS
from phasemend.jit import Array
from phasemend.rinex.fields import rewrite_epoch
from phasemend.rinex.header import FIRST_LABEL, LAST_LABEL, Header, record, split_record
from phasemend.rinex.lines import ended, line_end
from phasemend.rinex.reader import Passage, TextEpoch

_TOTALS = ("TIME OF LAST OBS", "# OF SATELLITES", "PRN / # OF OBS")  # untrue of a file that others continue
_ONLY_AT_THE_TOP = (FIRST_LABEL, "PGM / RUN BY / DATE", "TIME OF FIRST OBS", LAST_LABEL, "", *_TOTALS)
_MAX_EVENT_LINES = 999


class ObservationWriter:
    """Writes what an `ObservationReader` yields, after cleaning, to one file or to one after another."""

    def __init__(
        self, *, joining: bool = False, comments: Sequence[str] = (), written: Array | None = None
    ) -> None:
        """If `joining`, several files become one, and later headers become header records in its data.

        `written` is kept up with the correction of each signal's last phase, for a later writer.
        """
        self._joining = joining
        self._comments = comments
        self._written = np.zeros((SATELLITES, SIGNALS), np.int64) if written is None else written
        self._additions = np.zeros(0, np.int64)
        self._first: Header | None = None
        self._in_force: dict[str, list[bytes]] = {}
        self._end = b"\n"

    def write(self, file: IO[bytes], item: TextEpoch | Passage) -> None:
        """Append an epoch, or the lines between two."""
        text = self._epoch(item) if isinstance(item, TextEpoch) else b"".join(self._passage(item))
        if text:
            file.write(text if ended(text) else text + self._end)

    def _epoch(self, epoch: TextEpoch) -> bytes:
        text = bytearray(epoch.text)
        if len(self._additions) < len(epoch.places):
            self._additions = np.zeros(len(epoch.places), np.int64)
        added = rewrite_epoch(
            np.frombuffer(text, np.uint8), epoch.observations, epoch.places, self._written, self._additions
        )
        for at in sorted(self._additions[:added].tolist(), reverse=True):
            text[at:at] = b"1"
        return bytes(text)

    def _passage(self, passage: Passage) -> list[bytes]:
        lines, header = passage.lines, passage.header
        if header is None:
            for line in lines[1:]:
                self._in_force.pop(split_record(line)[1], None)
            return lines
        groups: dict[str, list[bytes]] = {}
        for line in lines:
            groups.setdefault(split_record(line)[1], []).append(line.rstrip())
        before, self._in_force = self._in_force, groups
        if self._joining and self._first:
            self._check_fit(self._first, header)
            changed = [label for label in groups if groups[label] != before.get(label)]
            if passage.new_site and "MARKER NAME" in groups and "MARKER NAME" not in changed:
                changed.insert(0, "MARKER NAME")
            records = [line for label in changed if label not in _ONLY_AT_THE_TOP for line in groups[label]]
            return self._event(header.version, passage.new_site, records)
        self._first, self._end = header, line_end(lines[0])
        kept = [line for line in lines if not (self._joining and split_record(line)[1] in _TOTALS)]
        return [*kept[:-1], *(record(text, "COMMENT") + self._end for text in self._comments), kept[-1]]

    def _event(self, version: float, new_site: bool, records: list[bytes]) -> list[bytes]:
        start = " " * 26 if version < 3 else ">" + " " * 28
        lines = []
        for at in range(0, len(records), _MAX_EVENT_LINES):
            part = records[at : at + _MAX_EVENT_LINES]
            lines += [f"{start}  {3 if new_site and not at else 4}{len(part):3}".encode(), *part]
        return [line + self._end for line in lines]

    @staticmethod
    def _check_fit(first: Header, later: Header) -> None:
        """Header records in the data can change much, but not these."""
        for what, differ in (
            ("RINEX versions", int(first.version) != int(later.version)),
            ("time systems", first.time_system != later.time_system),
            ("scale factors", first.scales != later.scales),
        ):
            if differ:
                raise PhasemendError(f"files with different {what} cannot be joined; give -o a directory")
