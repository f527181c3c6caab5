"""The work of `clean`: a recording's cleaned contents, into RTCM or RINEX files."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from phasemend.cli._outputs import Outputs
from phasemend.cli._summary import Summary
from phasemend.gnss.epoch import Epoch
from phasemend.recording import Recording
from phasemend.recording.carried import CarriedState
from phasemend.recording.joins import Joins
from phasemend.rinex.header import cleaning_comments
from phasemend.rinex.pack import packed
from phasemend.settings import Settings

if TYPE_CHECKING:
    from phasemend.rinex.reader import Passage
    from phasemend.rinex.site import Preference


class Smoothing(NamedTuple):
    """What --smooth asks for."""

    form: str
    window_epochs: int


class Cleaning:
    """One pass over a recording. Events are written as they happen."""

    def __init__(
        self,
        recording: Recording,
        settings: Settings,
        files: Outputs,
        *,
        name: str | None,
        events: IO[bytes] | None,
        smoothing: Smoothing | None,
        state: CarriedState | None,
    ) -> None:
        self.summary = Summary(recording, settings)
        self._recording = recording
        self._files = files
        self._name = name
        self._events = events
        self._settings = settings
        self._smoothing, self._state = smoothing, state
        self._comments = cleaning_comments(settings.profile)
        if smoothing:
            self._comments.append(f"CODES SMOOTHED: {smoothing.form}, {smoothing.window_epochs} epochs")

    def to_rtcm(self, path: str) -> None:
        """From RTCM. What comes down a pipe is passed on epoch by epoch."""
        live = self._recording.size is None
        with self._open(path) as file:
            for epoch in self._contents():
                assert isinstance(epoch, Epoch)
                file.write(epoch.rtcm)
                if live:
                    file.flush()

    def to_new_rinex(self, path: str, skeleton_file: str | None, prefer: "Preference") -> None:
        """From RTCM."""
        from phasemend.rinex.convert import Converter, left_out_warning
        from phasemend.rinex.site import Heading
        from phasemend.rinex.skeleton import read_skeleton

        recording = self._recording
        skeleton = read_skeleton(skeleton_file, recording.warnings.append) if skeleton_file else {}
        if self._name:
            skeleton = {**skeleton, "MARKER NAME": [self._name]}
        with self._open(path) as file, tempfile.TemporaryFile() as scratch:
            converter = Converter(scratch, lambda: recording.description)
            for epoch in self._contents(in_step=True):
                assert isinstance(epoch, Epoch)
                converter.add(epoch)
            heading = Heading(self._name or recording.name, self._comments, skeleton, prefer)
            recording.warnings.extend(converter.finish(file, heading, recording.ephemerides.channels))

        if (lost := recording.counts["signals"] - converter.signals) > 0:
            recording.warnings.append(left_out_warning(lost))

    def to_rinex(self, targets: dict[str, str]) -> None:
        """From RINEX. `targets` gives each input's output; if they share one, they are joined."""
        from phasemend.rinex.reader import Passage, TextEpoch
        from phasemend.rinex.writer import ObservationWriter

        live = self._recording.size is None
        joining, written = (
            len(targets) > len({*targets.values()}),
            self._state.written if self._state else None,
        )
        writer = ObservationWriter(joining=joining, comments=self._comments, written=written)
        for path, items in groupby(self._contents(), lambda _: targets[self._recording.path]):
            with self._open(path) as file:
                for item in items:
                    assert isinstance(item, TextEpoch | Passage)
                    writer.write(file, item)
                    if live:
                        file.flush()

    @contextmanager
    def _open(self, path: str) -> Iterator[IO[bytes]]:
        with self._files.open(path) as file, packed(file, Path(path).name) as content:
            yield content

    def _contents(self, *, in_step: bool = False) -> "Iterator[Epoch | Passage]":
        joins = Joins(self._state, self._settings.max_gap_s, self._warn)
        contents = self._watch(self._recording.contents(self._settings, in_step=in_step, joins=joins))
        return _smoothed(contents, self._smoothing) if self._smoothing else contents

    def _warn(self, text: str) -> None:
        if text not in self._recording.warnings:
            self._recording.warnings.append(text)

    def _watch(self, contents: "Iterator[Epoch | Passage]") -> "Iterator[Epoch | Passage]":
        for item in contents:
            if isinstance(item, Epoch):
                self.summary.add(item)
                if item.events and self._events:
                    self._log(item, self._events)
            yield item

    def _log(self, epoch: Epoch, file: IO[bytes]) -> None:
        import orjson

        station = (self._name or self._recording.name).encode(errors="replace").decode()
        for event in epoch.events:
            file.write(orjson.dumps(event.to_dict(station), option=orjson.OPT_APPEND_NEWLINE))
        if self._recording.size is None:
            file.flush()


def _smoothed(contents: "Iterator[Epoch | Passage]", smoothing: Smoothing) -> "Iterator[Epoch | Passage]":
    from phasemend.products.accumulator import Products

    products = Products(
        smoothing=smoothing.form, window_epochs=smoothing.window_epochs, quality=False, biases=False
    )
    # A raw code among ionosphere-free ones would be off by metres, so there a missing value stays missing.
    keep_raw = smoothing.form != "ionosphere-free"
    for item in contents:
        if isinstance(item, Epoch) and len(item.observations):
            smoothed_m = products.add(item)
            assert smoothed_m is not None
            np.copyto(
                item.observations["code_m"], smoothed_m, where=~np.isnan(smoothed_m) if keep_raw else True
            )
        yield item
