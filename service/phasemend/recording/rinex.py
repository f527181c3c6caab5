"""RINEX observation files, put in order of time and read as one series."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing

from phasemend.engine import Engine
from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.recording.base import Recording
from phasemend.recording.carried import CarriedState
from phasemend.recording.inputs import Input, PathLike
from phasemend.recording.position import PositionCheck, antenna_position_m
from phasemend.recording.rinex_joins import RinexItem, RinexJoins
from phasemend.rinex.channels import FoundChannels
from phasemend.rinex.header import Header
from phasemend.rinex.reader import ObservationReader, Passage, TextEpoch
from phasemend.settings import Settings

SURVEYED_EPOCHS = 600  # in which a stated GLONASS channel must show itself wrong, for the rest to be doubted


class RinexRecording(Recording):
    """Opening files reads their first epochs, which gives the name, the receiver and the position."""

    format = "rinex"

    def __init__(
        self,
        inputs: list[Input],
        nav: Sequence[PathLike],
        position_m: Xyz | None,
        glonass_channels: Mapping[str, int],
    ) -> None:
        super().__init__(inputs, nav, position_m, glonass_channels)
        self._header: Header | None = None  # at the place of reading
        self._delivered: RinexItem | None = None  # the latest of `contents`; the reading may be ahead of it
        self._found_channels: FoundChannels = {}
        self._surveyed = False
        if self.size is not None:
            if len(inputs) > 1:
                self._inputs = sorted(inputs, key=self._start_ns)
            self._start_ns(self._inputs[0])

    @property
    def name(self) -> str:
        """The marker's name, or else the first file's."""
        return (self._delivered.marker if self._delivered else self._marker) or super().name

    @property
    def announced_m(self) -> Xyz | None:
        if self._given_position_m or not self._header:
            return self.position_m
        return antenna_position_m(self._header)

    def raw(self) -> Iterator[Epoch]:
        self._begin_pass()
        return (item for item in self._read() if isinstance(item, Epoch))

    def cleaned(self, settings: Settings, *, in_step: bool = False) -> Iterator[Epoch]:
        self._begin_pass()
        contents = (item.content for item in self._mended(Engine(settings, self.ephemerides)))
        return (epoch for epoch in contents if isinstance(epoch, Epoch) and len(epoch.observations))

    def contents(self, settings: Settings, state: CarriedState | None) -> Iterator[RinexItem]:
        """Cleaned epochs and the lines between them, safe to put before or after those of another call."""
        self._begin_pass()
        engine = Engine(settings, self.ephemerides)
        joins = RinexJoins(engine, state, settings.max_gap_s, self.warn)
        for item in joins.with_ending(self._mended(engine, joins), lambda: self._current.more_is_ready()):
            self._delivered = item
            yield item
        joins.end(self._marker, self.position_m)

    @property
    def _marker(self) -> str:
        return self._header.marker if self._header else ""

    def _begin_pass(self) -> None:
        super()._begin_pass()
        self._delivered = None
        if self.size is not None and not self._surveyed:
            self._surveyed = True
            self._survey_channels(self._inputs[0])

    def _survey_channels(self, source: Input) -> None:
        """Read ahead where GLONASS channels show only with time, so that they serve from the first epoch."""
        reader = ObservationReader(self.ephemerides.channels, lambda _: None, self._found_channels)
        with source.named_in_errors(), closing(source.chunks()) as chunks:
            for count, _ in enumerate(item for item in reader.read(chunks) if isinstance(item, Epoch)):
                if not reader.channels.late and (count > SURVEYED_EPOCHS or not reader.channels.waiting):
                    break

    def _start_ns(self, source: Input) -> int:
        """The time of a file's first epoch. What is wrong with its lines is left for a pass to say."""
        items = self._read_with(ObservationReader(self.ephemerides.channels, lambda _: None), [source])
        return next((item.time_ns for item in items if isinstance(item, Epoch)), 0)

    def _read(self) -> Iterator[TextEpoch | Passage]:
        reader = ObservationReader(self.ephemerides.channels, self._warn_about_current, self._found_channels)
        empty = True
        for item in self._read_with(reader, self._inputs):
            empty = empty and not isinstance(item, Epoch)
            yield item
        if empty:
            raise PhasemendError(f"{self._current.name}: it holds no whole epoch")

    def _read_with(self, reader: ObservationReader, sources: list[Input]) -> Iterator[TextEpoch | Passage]:
        check = PositionCheck(self.ephemerides, self._given_position_m, self._warn_about_current)
        for source in sources:
            with source.named_in_errors(), closing(self._chunks(source)) as chunks:
                for item in reader.read(chunks):
                    if isinstance(item, Epoch):
                        self.position_m = check.position_m(item, reader.position_m)
                    self._header, self.receiver = reader.header, reader.header.receiver or None
                    yield item

    def _mended(self, engine: Engine, joins: RinexJoins | None = None) -> Iterator[RinexItem]:
        for item in self._read():
            if isinstance(item, Epoch):
                if joins and not joins.admit(item, self._marker, self.position_m):
                    continue
                self.mend(engine, item)
                if joins:
                    joins.note(item)
            yield RinexItem(item, self._current.path, self._marker)
        self._keep_notices(engine.notices)

    def _warn_about_current(self, text: str) -> None:
        self._warn_about(self._current, text)
