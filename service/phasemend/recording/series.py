"""Consecutive inputs as one series of epochs, raw or cleaned."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import date as Date
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import EPHEMERIS, Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.signals import SATELLITE_INDEX
from phasemend.jit import Array
from phasemend.recording.inputs import STDIN, Input, PathLike
from phasemend.rinex.damage import check_filler, repeated_epochs
from phasemend.rinex.unpack import Chunks, TruncatedError
from phasemend.settings import Settings

if TYPE_CHECKING:
    from phasemend.engine import Engine
    from phasemend.recording.joins import Joins
    from phasemend.rinex.channels import Corrections
    from phasemend.rinex.header import Header
    from phasemend.rinex.reader import Passage
    from phasemend.rtcm import Description, Stream
    from phasemend.station import Station

Position: TypeAlias = tuple[float, float, float]

MAX_BYTES_BEFORE_A_FRAME = 1 << 20
SURVEYED_EPOCHS = 600  # in which a stated GLONASS channel must show itself wrong, for the rest to be doubted
_REMEMBERED_TIMES = 65_521  # a prime, so that evenly spaced times fill the table
_EPOCH_BYTES = 512  # about one epoch of a small stream


class _Limits:
    """Holds RTCM inputs to the limits on what brings nothing new."""

    def __init__(self) -> None:
        self._repeats = repeated_epochs()
        self._times = np.full(_REMEMBERED_TIMES, -1, np.int64).data
        self._epochs = self._idle_bytes = 0

    def add(self, epoch: Epoch) -> None:
        slot = epoch.time_ns % _REMEMBERED_TIMES
        if self._times[slot] != epoch.time_ns:
            self._times[slot] = epoch.time_ns
            self._repeats.useful += 1
        elif epoch.time_ns:
            self._repeats.waste()

    def check(self, size: int, epochs: int) -> None:
        self._idle_bytes, self._epochs = (self._idle_bytes + size) * (epochs == self._epochs), epochs
        check_filler(self._idle_bytes, "zeros, repeats or other bytes without a new epoch")


class Recording:
    """The epochs of one station. Files can be gone through any number of times, pipes once."""

    def __init__(
        self,
        paths: Sequence[PathLike],
        *,
        nav: Sequence[PathLike] = (),
        date: Date | None = None,
        position_m: Position | None = None,
        glonass_channels: Mapping[str, int] | None = None,
        station_id: int | None = None,
    ) -> None:
        """RINEX files are put in order of time; RTCM files are read in the order given."""
        self.on_progress: Callable[[int], None] | None = None
        """Called now and then with the bytes read in this pass, out of `size`."""
        self.warnings: list[str] = []
        self.marker: str | None = None
        self.receiver: str | None = None
        self.position_m = position_m
        """The given position, or else the one that the data has stated or shown so far."""
        self._header: Header | None = None
        self.counts: dict[str, int] = {}
        """RTCM only, once a pass has ended: those of `Station`."""
        self.notices: list[str] = []
        """Once a cleaning pass has ended: why the station's data is in trouble, if it is."""
        self._found_channels: Corrections = {}
        self._surveyed = False
        self._origin: tuple[Input, str | None] | None = None  # of the latest cleaned RINEX item
        self._decoder: Station | Stream
        self._given_position_m = position_m
        self._date, self._station_id = date, station_id
        self._channels = dict(glonass_channels or {})
        if [os.fspath(path) for path in (*paths, *nav)].count(STDIN) > 1:
            raise PhasemendError("standard input can be given only once")
        self._inputs = [Input(path) for path in paths]
        self._current = self._inputs[0]
        if len({source.content for source in self._inputs}) > 1:
            other = next(source for source in self._inputs if source.content != "rinex")
            raise PhasemendError(f"{other.name}: not RINEX, as the other inputs are")
        self.format = "rinex" if self._current.content == "rinex" else "rtcm"
        if station_id is not None and self.format == "rinex":
            raise PhasemendError("a station id chooses among the stations of an RTCM stream; RINEX has none")
        sizes = [source.size for source in self._inputs if source.size is not None]
        self.size = sum(sizes) if len(sizes) == len(paths) else None
        """Bytes on disk; None with a pipe."""
        self._archive = np.concatenate([np.zeros(0, EPHEMERIS), *map(self._read_nav, nav)], dtype=EPHEMERIS)
        if len(nav) > 1:
            from phasemend.rinex.navigation import distinct

            self._archive = distinct(self._archive)
        self.ephemerides = Ephemerides(self._archive)
        """From the navigation files and the stream. Each pass starts with a new store."""
        if self.format == "rinex" and self.size is not None:
            if len(self._inputs) > 1:
                self._inputs = sorted(self._inputs, key=self._start_ns)
            self._start_ns(self._inputs[0])

    @property
    def name(self) -> str:
        """The marker's name, or else the first file's."""
        path, marker = self._inputs[0].path, self._origin[1] if self._origin else self.marker
        return marker or ("stdin" if path == STDIN else Path(path).name.split(".")[0] or Path(path).name)

    @property
    def path(self) -> str:
        """The input that the latest item came from."""
        return (self._origin[0] if self._origin else self._current).path

    @property
    def announced_m(self) -> Position | None:
        """Where the user, or else the data, says that the antenna is, however wrong that may be."""
        from phasemend.recording.position import antenna_position_m

        if self._given_position_m or not self._header:
            return self.position_m
        return antenna_position_m(self._header)

    @property
    def description(self) -> "Description":
        """RTCM only: what the stream has told so far in this pass."""
        return self._decoder.description

    def raw(self) -> Iterator[Epoch]:
        """Epochs as received, each with its own observations. `mend` cleans them."""
        self._begin()
        if self.format == "rinex":
            return (item for item in self._rinex() if isinstance(item, Epoch))
        from phasemend.rtcm import Stream

        return (
            epoch
            for epoch in self._rtcm(Stream(self.ephemerides, date=self._date, station_id=self._station_id))
            if len(epoch.observations)
        )

    def mend(self, engine: "Engine", epoch: Epoch) -> None:
        """Run an engine on the latest raw epoch, with the position that holds for it."""
        engine.position_m = self.position_m
        engine.process(epoch)

    def cleaned(self, settings: Settings, *, in_step: bool = False) -> Iterator[Epoch]:
        """Cleaned epochs that hold observations."""
        items = self.contents(settings, in_step=in_step)
        return (item for item in items if isinstance(item, Epoch) and len(item.observations))

    def contents(
        self, settings: Settings, *, in_step: bool = False, joins: "Joins | None" = None
    ) -> "Iterator[Epoch | Passage]":
        """Cleaned epochs and everything between them, for writing the recording out again.

        With RTCM, the description and the ephemerides can be hours ahead unless `in_step`, which is slower.
        `joins` makes the result safe to put before, or after, that of another pass.
        """
        self._begin()
        if self.format == "rinex":
            return self._clean_rinex(settings, joins)
        from phasemend.station import Station

        station = Station(
            settings,
            position_m=self._given_position_m,
            ephemerides=self.ephemerides,
            date=self._date,
            glonass_channels=self._channels,
            station_id=self._station_id,
        )
        piece_bytes = _EPOCH_BYTES if in_step else MAX_BYTES_BEFORE_A_FRAME
        return self._joined_rtcm(station, piece_bytes, joins) if joins else self._rtcm(station, piece_bytes)

    def _joined_rtcm(self, station: "Station", piece_bytes: int, joins: "Joins") -> Iterator[Epoch]:
        def joined(source: Input, chunks: Iterator[bytes]) -> Iterator[bytes]:
            if source is self._inputs[0]:
                chunks = joins.begin_rtcm(station, chunks, self._station_id)
            if source is self._inputs[-1]:
                chunks = joins.last_rtcm(station, chunks, source.more_is_ready)
            return chunks

        for epoch in self._rtcm(station, piece_bytes, joined, lambda: joins.finish_rtcm(station)):
            joins.note(epoch)
            yield epoch
        joins.end_rtcm(station)

    def _begin(self) -> None:
        self._origin = None
        self.ephemerides = Ephemerides(self._archive)
        self.ephemerides.channels |= {SATELLITE_INDEX[name]: k for name, k in self._channels.items()}
        if self.format == "rinex" and self.size is not None and not self._surveyed:
            self._surveyed = True
            self._survey_channels(self._inputs[0])

    def _survey_channels(self, source: Input) -> None:
        """Read ahead where GLONASS channels show only with time, so that they serve from the first epoch."""
        from phasemend.rinex.reader import ObservationReader

        reader = ObservationReader(self.ephemerides.channels, lambda _: None, self._found_channels)
        with source.named_in_errors(), closing(source.chunks()) as chunks:
            for count, _ in enumerate(item for item in reader.read(chunks) if isinstance(item, Epoch)):
                if not reader.channels.late and (count > SURVEYED_EPOCHS or not reader.channels.waiting):
                    break

    def _take_notices(self, cleaner: object) -> None:
        """Keep what a `Station` or an `Engine` has to say."""
        self.notices += [text for text in getattr(cleaner, "notices", ()) if text not in self.notices]

    def _warn(self, source: Input, text: str) -> None:
        if (warning := f"{source.name}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def _read_nav(self, path: PathLike) -> Array:
        from phasemend.rinex.navigation import read_navigation

        source = Input(path)
        with source.named_in_errors(), closing(source.chunks()) as chunks:
            if source.content != "rinex":
                raise PhasemendError("this is not a RINEX navigation file")
            records = read_navigation(chunks, lambda text: self._warn(source, text))
        if not len(records):
            self._warn(source, "it holds no usable ephemeris")
        return records

    def _chunks(self, source: Input) -> Chunks:
        self._current = source
        before = sum(other.done for other in takewhile(lambda other: other is not source, self._inputs))
        with closing(source.chunks()) as chunks:
            for chunk in chunks:
                yield chunk
                if self.on_progress:
                    self.on_progress(before + source.done)

    def _rtcm(
        self,
        decoder: "Station | Stream",
        piece_bytes: int = MAX_BYTES_BEFORE_A_FRAME,
        joined: Callable[[Input, Iterator[bytes]], Iterator[bytes]] = lambda _, chunks: chunks,
        finish: Callable[[], Iterable[Epoch]] | None = None,
    ) -> Iterator[Epoch]:
        self._decoder, limits = decoder, _Limits()
        decoder.expect_recordings()
        for source in self._inputs:  # a logger may cut a frame between two files
            frames, length, out_of_order = decoder.counts["frames"], 0, decoder.counts["out_of_order_epochs"]
            with source.named_in_errors(), closing(self._chunks(source)) as chunks:
                try:
                    for chunk in joined(source, chunks):
                        for at in range(0, len(chunk), piece_bytes):
                            for epoch in decoder.feed(chunk[at : at + piece_bytes]):
                                self.position_m = self._given_position_m or decoder.position_m
                                self.receiver = decoder.receiver
                                limits.add(epoch)
                                yield epoch
                        length += len(chunk)
                        limits.check(len(chunk), decoder.counts["epochs"])
                        if length > MAX_BYTES_BEFORE_A_FRAME and decoder.counts["frames"] == frames:
                            raise PhasemendError("not RINEX, and no RTCM 3 frame in its first megabyte")
                except TruncatedError as error:
                    self._warn(source, f"{error}; the whole frames before that were read")
                if source is self._inputs[-1]:
                    yield from (finish or decoder.finish)()
                if decoder.counts["frames"] == frames:
                    raise PhasemendError("not RINEX, and not RTCM 3: it holds no valid frame")
                if count := decoder.counts["out_of_order_epochs"] - out_of_order:
                    what = "epoch is a repeat or has" if count == 1 else "epochs are repeats or have"
                    self._warn(source, f"{count:,} {what} a stray time tag, and passed unchecked")
        self.counts = dict(decoder.counts)
        self._take_notices(decoder)

    def _rinex(self, sources: Sequence[Input] = ()) -> "Iterator[Epoch | Passage]":
        from phasemend.recording.position import PositionCheck
        from phasemend.rinex.reader import ObservationReader

        check = PositionCheck(
            self.ephemerides, self._given_position_m, lambda text: self._warn(self._current, text)
        )
        reader = ObservationReader(
            self.ephemerides.channels,
            lambda text: self._warn(self._current, text) if not sources else None,
            {} if sources else self._found_channels,
        )
        empty = True
        for source in sources or self._inputs:
            with source.named_in_errors(), closing(self._chunks(source)) as chunks:
                for item in reader.read(chunks):
                    if isinstance(item, Epoch):
                        self.position_m = check.position_m(item, reader.position_m)
                        empty = False
                    self._header = reader.header
                    self.marker, self.receiver = reader.header.marker or None, reader.header.receiver or None
                    yield item
        if empty and not sources:
            raise PhasemendError(f"{self._current.name}: it holds no whole epoch")

    def _start_ns(self, source: Input) -> int:
        """The time of a RINEX file's first epoch. Also takes the names and position from its header."""
        return next((item.time_ns for item in self._rinex([source]) if isinstance(item, Epoch)), 0)

    def _clean_rinex(self, settings: Settings, joins: "Joins | None") -> "Iterator[Epoch | Passage]":
        from phasemend.engine import Engine

        engine = Engine(settings, self.ephemerides)
        items = self._mended_rinex(engine, joins)
        if joins:
            items = joins.last_rinex(items, lambda: self._current.more_is_ready())
        for item, self._origin in items:
            yield item  # type: ignore[misc]
        if joins:
            joins.end_rinex(engine, self.marker or "", self.position_m)
        self._take_notices(engine)

    def _mended_rinex(
        self, engine: "Engine", joins: "Joins | None"
    ) -> Iterator[tuple[object, tuple[Input, str | None]]]:
        """Each item with its input and marker, as the reading may be ahead by the time that it is used."""
        for item in self._rinex():
            if isinstance(item, Epoch):
                if joins and not joins.admit_rinex(engine, item, self.marker or "", self.position_m):
                    continue
                self.mend(engine, item)
                if joins:
                    joins.note(item)
            yield item, (self._current, self.marker)
