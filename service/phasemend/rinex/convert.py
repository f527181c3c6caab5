"""A stream's epochs, written as one new RINEX 3 file."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import StationChange
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.rinex.contents import Contents, Stored
from phasemend.rinex.rows import ROW, Slimmer
from phasemend.rinex.site import Site, Skeleton

DESCRIBED_EVERY_NS = 10 * NS  # of data; asking a stream for its description costs more than an epoch


def leaves_site(epoch: Epoch) -> bool:
    """Whether the epoch is the first of another station or position."""
    return any(isinstance(e, StationChange) and e.what in ("station_id", "position") for e in epoch.events)


class Converter:
    """The header must list every signal and the date, so epochs wait in a scratch file until `finish`."""

    def __init__(self, scratch: IO[bytes], description: Callable[[], object]) -> None:
        """`description` gives what the stream has told so far, with the attributes of a `Site`."""
        self.signals = 0
        """The observations of known signals that were added."""
        self._scratch, self._description = scratch, description
        self._contents, self._slim = Contents(), Slimmer()
        self._count = self._described_ns = 0
        self._dated: list[bool] = []  # the first epoch and the last
        self._weeks_ns: int | None = None  # to add to times whose week was not known yet

    def add(self, epoch: Epoch) -> None:
        """Take a cleaned epoch."""
        contents = self._contents
        if leaves_site(epoch):
            contents.leave_site()
        if not (rows := self._slim(epoch.observations)):
            return
        if not contents.sites[-1].position_m or abs(epoch.time_ns - self._described_ns) >= DESCRIBED_EVERY_NS:
            contents.describe(Site.of(self._description()))
            self._described_ns = epoch.time_ns
        if epoch.week_known and self._weeks_ns is None:
            self._weeks_ns = round((epoch.time_ns - contents.last_ns) / WEEK_NS) * WEEK_NS
        self._dated[1:] = [epoch.week_known] * (1 if self._dated else 2)
        pickle.dump((contents.note(epoch.time_ns, rows), epoch.week_known), self._scratch)
        self._count += 1
        self.signals += len(rows) // ROW.itemsize

    def finish(
        self,
        file: IO[bytes],
        marker: str,
        channels: Mapping[int, int],
        comments: Sequence[str],
        skeleton: Skeleton,
    ) -> None:
        """Write the file."""
        contents = self._contents
        if not contents.types:
            raise PhasemendError("there are no MSM4-7 observations to write as RINEX")
        if self._weeks_ns is None:
            raise PhasemendError("RINEX needs the date, and this stream does not tell it; give --date")
        contents.describe(Site.of(self._description()))
        contents.settle_channels(channels)
        contents.first_ns += self._weeks_ns * (not self._dated[0])
        contents.last_ns += self._weeks_ns * (not self._dated[1])
        file.write(contents.header(marker, comments, skeleton))
        file.writelines(contents.text(self._replay(self._weeks_ns), marker))

    def _replay(self, weeks_ns: int) -> Iterator[Stored]:
        self._scratch.seek(0)
        for _ in range(self._count):
            epoch, dated = pickle.load(self._scratch)
            yield epoch if dated else epoch._replace(time_ns=epoch.time_ns + weeks_ns)
