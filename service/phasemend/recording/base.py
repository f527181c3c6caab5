"""What recordings of both formats share: their inputs, their navigation files and their warnings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import takewhile
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from phasemend.engine import Engine
from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import EPHEMERIS, Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.gnss.signals import SATELLITE_INDEX
from phasemend.jit import Array
from phasemend.recording.inputs import STDIN, Input, PathLike
from phasemend.rinex.unpack import Chunks
from phasemend.settings import Settings


class Recording(ABC):
    """The epochs of one station. Files can be gone through any number of times, pipes once."""

    format: ClassVar[Literal["rtcm", "rinex"]]

    def __init__(
        self,
        inputs: list[Input],
        nav: Sequence[PathLike],
        position_m: Xyz | None,
        glonass_channels: Mapping[str, int],
    ) -> None:
        self.on_progress: Callable[[int], None] | None = None
        """Called now and then with the bytes read in this pass, out of `size`."""
        self.warnings: list[str] = []
        self.receiver: str | None = None
        self.position_m = position_m
        """The given position, or else the one that the data has stated or shown so far."""
        self.counts: dict[str, int] = {}
        """RTCM only, once a pass has ended: those of `Station`."""
        self.notices: list[str] = []
        """Once a cleaning pass has ended: what is wrong with the station's data, if anything."""
        sizes = [source.size for source in inputs if source.size is not None]
        self.size = sum(sizes) if len(sizes) == len(inputs) else None
        """Bytes on disk; None with a pipe."""
        self._inputs, self._current = inputs, inputs[0]
        self._given_position_m, self._channels = position_m, dict(glonass_channels)
        self._archive = np.concatenate([np.zeros(0, EPHEMERIS), *map(self._read_nav, nav)], dtype=EPHEMERIS)
        if len(nav) > 1:
            from phasemend.rinex.navigation import distinct

            self._archive = distinct(self._archive)
        self.ephemerides = Ephemerides(self._archive)
        """From the navigation files and the stream. Each pass starts with a new store."""

    @property
    def name(self) -> str:
        """The first file's, up to its first dot."""
        path = self._inputs[0].path
        return "stdin" if path == STDIN else Path(path).name.split(".")[0] or Path(path).name

    @property
    def announced_m(self) -> Xyz | None:
        """Where the user, or else the data, says that the antenna is, however wrong that may be."""
        return self.position_m

    @abstractmethod
    def raw(self) -> Iterator[Epoch]:
        """Epochs as received, each with its own observations. `mend` cleans them."""

    def mend(self, engine: Engine, epoch: Epoch) -> None:
        """Run an engine on the latest raw epoch, with the position that holds for it."""
        engine.position_m = self.position_m
        engine.process(epoch)

    @abstractmethod
    def cleaned(self, settings: Settings, *, in_step: bool = False) -> Iterator[Epoch]:
        """Cleaned epochs that hold observations.

        With RTCM, the description and the ephemerides can be hours ahead unless `in_step`, which is slower.
        """

    def warn(self, text: str) -> None:
        """Add a warning, unless an earlier pass has."""
        if text not in self.warnings:
            self.warnings.append(text)

    def _warn_about(self, source: Input, text: str) -> None:
        self.warn(f"{source.name}: {text}")

    def _begin_pass(self) -> None:
        self.ephemerides = Ephemerides(self._archive)
        self.ephemerides.channels |= {SATELLITE_INDEX[name]: k for name, k in self._channels.items()}

    def _keep_notices(self, notices: Iterable[str]) -> None:
        self.notices += [text for text in notices if text not in self.notices]

    def _read_nav(self, path: PathLike) -> Array:
        from phasemend.rinex.navigation import read_navigation

        source = Input(path)
        with source.named_in_errors(), closing(source.chunks()) as chunks:
            if source.content != "rinex":
                raise PhasemendError("this is not a RINEX navigation file")
            records = read_navigation(chunks, lambda text: self._warn_about(source, text))
        if not len(records):
            self._warn_about(source, "it holds no usable ephemeris")
        return records

    def _chunks(self, source: Input) -> Chunks:
        self._current = source
        before = sum(other.done for other in takewhile(lambda other: other is not source, self._inputs))
        with closing(source.chunks()) as chunks:
            for chunk in chunks:
                yield chunk
                if self.on_progress:
                    self.on_progress(before + source.done)
