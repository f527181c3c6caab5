"""The slow half of the work: one station's periods into published files.

Every step can be interrupted and done again. A period's journals stay until its final files are on disk,
and a part is made from them without changing anything else.
"""

import json
import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from isal import igzip

from phasemend.errors import PhasemendError
from phasemend.files.atomic import write_atomically
from phasemend.gnss.signals import SATELLITE_INDEX, SATELLITE_NAMES, SIGNAL_INDEX, SIGNAL_NAMES
from phasemend.live.sinks.archive import format1, readback
from phasemend.live.sinks.archive.folders import close_folder, locked, periods, station_folder
from phasemend.live.sinks.archive.journal import (
    PUBLISHED_JOURNAL,
    Entry,
    EntryKind,
    journals,
    packed,
    read_entries,
)
from phasemend.live.sinks.archive.manifest import Manifest, Published
from phasemend.live.sinks.archive.messages import StationNews
from phasemend.live.sinks.archive.names import NAVIGATION, Period, folder_of, rate_label
from phasemend.live.sinks.archive.navigation import NavigationPeriod
from phasemend.live.sinks.archive.observations import GZIP_LEVEL, ObservationPeriod, WrittenArcs
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.rinex.compact import split_lines
from phasemend.rinex.convert import unknown_channel_warning
from phasemend.rinex.header import cleaning_comments
from phasemend.rinex.rows import UNKNOWN, arc_table
from phasemend.rinex.site import Heading
from phasemend.rinex.skeleton import read_skeleton
from phasemend.rinex.unpack import read_chunks, unpack

_STATE = "state2.json"
_DAMAGE = (PhasemendError, ValueError, KeyError, TypeError, IndexError, zlib.error)


class PackingOrder(NamedTuple):
    """What the packer is to do for a station, besides finishing the periods that are closed already."""

    until_ns: int = -1  # with `present_ns`, as in `Finish`
    present_ns: int | None = None
    parts: str = ""  # the product whose open periods are to be published as far as they have come
    announced: frozenset[Published] = frozenset()


def pack(station: str, options: ArchiveOptions, order: PackingOrder, news: StationNews) -> None:
    """Adds what it does to `news`. If it raises, nothing is lost, and it can be called again."""
    assert options.dir
    folder = station_folder(options.dir, station, options.country)
    with locked(folder):
        _Packer(folder, station, options, news).run(order)


def heading_of(options: ArchiveOptions, station: str, site_id: str, warn: Callable[[str], None]) -> Heading:
    """The marker is named as the files are."""
    try:
        skeleton = read_skeleton(path, warn) if (path := options.skeleton_of(station)) else {}
    except (PhasemendError, OSError) as error:
        warn(f"the skeleton was not used: {error}")
        skeleton = {}
    return Heading(site_id, [f"STREAM {station}"], skeleton, options.prefer)


class _Packer:
    def __init__(self, folder: Path, station: str, options: ArchiveOptions, news: StationNews) -> None:
        self._folder, self._station, self._options, self._news = folder, station, options, news
        self._written = WrittenArcs(0, arc_table(UNKNOWN))
        self._finished = ""  # the closed folder that the state has taken in
        self._unannounced: list[Published] = []
        self._load_state()

    def run(self, order: PackingOrder) -> None:
        if self._finished and (self._folder / self._finished).exists():  # its removal was interrupted
            shutil.rmtree(self._folder / self._finished)
        if order.announced:
            self._unannounced = [file for file in self._unannounced if file not in order.announced]
            self._save_state()
        self._news.final_files += self._unannounced
        if work := format1.unfinished_work(self._folder):
            migration = format1.Migration(self._folder, work)
            for path in work:
                with self._setting_damage_aside(path):
                    migration.convert(path)
            migration.clear()
        for period, path in periods(self._folder, "open"):
            goes_on = order.present_ns is not None and order.present_ns in period.times_ns
            if not goes_on and period.times_ns.start <= order.until_ns:
                close_folder(path)
        for period, path in periods(self._folder, "closed"):
            with self._setting_damage_aside(path):
                files = [file for file in self._publish(period, path, final=True) if file.final]
                self._finished, self._unannounced = path.name, self._unannounced + files
                self._save_state()
                self._news.final_files += files
                shutil.rmtree(path)
        for period, path in periods(self._folder, "open"):
            if period.product == order.parts:
                with self._setting_damage_aside(path):
                    self._publish(period, path, final=False)

    def _publish(self, period: Period, path: Path, *, final: bool) -> list[Published]:
        if not (path / PUBLISHED_JOURNAL).exists():  # once only, as later parts hold the journals' data too
            with write_atomically(path / PUBLISHED_JOURNAL, draft=path / "draft") as journal:
                journal.writelines(packed(self._read_back(period)))
        if period.product == NAVIGATION:
            return list(self._publish_navigation(period, path, final))
        return list(self._publish_observations(period, path, final))

    def _publish_navigation(self, period: Period, path: Path, final: bool) -> Iterator[Published]:
        if (day := NavigationPeriod(journals(path))).has_news:
            with _draft(path) as file:
                text = day.text([f"STREAM {self._station}"], period.start_ns)
                file.write(igzip.compress(text, GZIP_LEVEL, mtime=0))
            yield self._move(path, period, "navigation", "_MN.rnx.gz", len(day), final)

    def _publish_observations(self, period: Period, path: Path, final: bool) -> Iterator[Published]:
        data, news = ObservationPeriod(journals(path)), self._news
        if data.raw_bytes and data.has_news:
            with _draft(path) as file:
                data.write_raw(file)
            yield self._move(path, period, "raw", ".rtcm3", data.raw_bytes, final)
        if data.epochs and data.has_news:
            heading = heading_of(self._options, self._station, self._folder.name, lambda _: None)
            heading = heading._replace(comments=[*cleaning_comments(data.profile), *heading.comments])
            with _draft(path) as file:
                written = data.write_rinex(file, heading, self._written)
            ending = f"_{rate_label(data.interval_s)}_MO.crx.gz"
            yield self._move(path, period, "observations", ending, data.epochs, final)
            self._written = written  # saved only with a final file
            news.files += 1
        if final:  # so that nothing is counted twice
            news.lost_epochs += data.damaged_entries + data.displaced_epochs
            news.left_out_observations += data.file.phases_left_out
        for count, text in (
            (data.damaged_entries, f"{data.damaged_entries:,} damaged journal entries were left out"),
            (
                data.displaced_epochs,
                f"{data.displaced_epochs:,} epochs were left out: their times came twice",
            ),
            (data.file.phases_left_out, unknown_channel_warning(data.file.phases_left_out)),
        ):
            news.warnings += [f"{period.stem(self._folder.name)}: {text}"] * bool(count)

    def _move(
        self, path: Path, period: Period, what: str, ending: str, records: int, final: bool
    ) -> Published:
        place = folder_of(self._options.folders, self._station, period.start_ns)
        name = (place / (period.stem(self._folder.name) + ending)).as_posix()
        wanted = Published(name, what, period.start_ns, period.span, final, records)
        replaced = self._format1_files(period) if what == "observations" else []
        file = Manifest.of_day(self._folder, period.start_ns).publish(path / "draft", wanted, replaced)
        if file.path != name:
            self._news.warnings.append(f"{name} is not this archive's, or was changed; ours is {file.path}")
        if final and not file.final:
            self._news.warnings.append(f"{name} is not announced: a fuller one was final, and has gone")
        return file

    def _format1_files(self, period: Period) -> list[Path]:
        return format1.published_files(self._folder, period, self._options.folders)

    def _read_back(self, period: Period) -> Iterator[Entry]:
        """What is published of the period already, as when late data comes for one that was final."""
        manifest = Manifest.of_day(self._folder, period.start_ns)
        if period.product == NAVIGATION:
            read, files = readback.navigation_entries, manifest.find("navigation", *period[:2])
        else:
            read, files = readback.observation_entries, manifest.find("observations", *period[:2])
            files += self._format1_files(period)
            for path in manifest.find("raw", *period[:2])[-1:]:
                yield from (
                    Entry(EntryKind.RAW, 0, data) for data in read_chunks(path.open("rb", buffering=0))
                )
        for path in files:
            with closing(unpack(read_chunks(path.open("rb", buffering=0)))[1]) as chunks:
                yield from read(split_lines(chunks))

    @contextmanager
    def _setting_damage_aside(self, path: Path) -> Iterator[None]:
        """So that work which can never be packed does not hold up the rest."""
        try:
            yield
        except _DAMAGE as error:
            kept = path.rename(path.with_name(f"damaged-{path.name}-{os.urandom(2).hex()}"))
            entries = (entry for journal in journals(kept) for _, entry in read_entries(journal))
            self._news.lost_epochs += sum(entry.kind == EntryKind.EPOCH for entry in entries)
            self._news.warnings.append(f"unusable work was kept as {kept}: {error}")

    def _load_state(self) -> None:
        """Without one, what the readers have had is unknown."""
        try:
            state = json.loads((self._folder / _STATE).read_bytes())
            written = arc_table(UNKNOWN)
            for name, value in state["arc_id"].items():
                written[SATELLITE_INDEX[name[:3]], SIGNAL_INDEX[name[4:]]] = value
            self._written, self._finished = WrittenArcs(int(state["last_ns"]), written), state["finished"]
            self._unannounced = [Published(**file) for file in state["unannounced"]]
        except (FileNotFoundError, *_DAMAGE):
            pass

    def _save_state(self) -> None:
        last_ns, written = self._written
        state = {
            "last_ns": last_ns,
            "arc_id": {
                f"{SATELLITE_NAMES[satellite]} {SIGNAL_NAMES[signal]}": written.item(satellite, signal)
                for satellite, signal in np.argwhere(written >= 0).tolist()
            },
            "finished": self._finished,
            "unannounced": [file._asdict() for file in self._unannounced],
        }
        with write_atomically(self._folder / _STATE, draft=self._folder / "draft") as file:
            file.write(json.dumps(state).encode())


@contextmanager
def _draft(period_folder: Path) -> Iterator[IO[bytes]]:
    """A new file, since after a crash the old draft may be a second name of a published one."""
    with write_atomically(period_folder / "draft", draft=period_folder / "unfinished", durable=True) as file:
        yield file
