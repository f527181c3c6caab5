"""The work of `clean`: a recording's cleaned contents, into RTCM or RINEX files."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

import numpy as np

from phasemend.cli._outputs import Outputs
from phasemend.cli._summary import Summary
from phasemend.gnss.epoch import Epoch
from phasemend.recording import Recording
from phasemend.recording.carried import CarriedState
from phasemend.rinex.header import cleaning_comments
from phasemend.rinex.pack import packed
from phasemend.settings import Settings

if TYPE_CHECKING:
    from phasemend.recording.rinex import RinexRecording
    from phasemend.recording.rtcm import RtcmRecording
    from phasemend.rinex.site import Preference


class Smoothing:
    """Replaces the codes of cleaned epochs, as --smooth asks."""

    def __init__(self, form: str, window_epochs: int | None) -> None:
        from phasemend.products.accumulator import Products
        from phasemend.products.smoothing import WINDOW_EPOCHS

        window_epochs = window_epochs or WINDOW_EPOCHS
        self.comment = f"CODES SMOOTHED: {form}, {window_epochs} epochs"
        self._products = Products(smoothing=form, window_epochs=window_epochs, quality=False, biases=False)
        # A raw code among ionosphere-free ones would be off by metres, so a missing value stays missing.
        self._keep_raw = form != "ionosphere-free"

    def apply(self, epoch: Epoch) -> None:
        """In place."""
        smoothed_m = self._products.add(epoch)
        assert smoothed_m is not None
        np.copyto(
            epoch.observations["code_m"], smoothed_m, where=~np.isnan(smoothed_m) if self._keep_raw else True
        )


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
            self._comments.append(smoothing.comment)

    def to_rtcm(self, path: str) -> None:
        """From RTCM. What comes down a pipe is passed on epoch by epoch."""
        recording = cast("RtcmRecording", self._recording)
        with self._open(path) as file:
            for epoch in recording.contents(self._settings, self._state):
                self._take(epoch)
                file.write(epoch.rtcm)
                if recording.size is None:
                    file.flush()

    def to_new_rinex(self, path: str, skeleton_file: str | None, prefer: "Preference") -> None:
        """From RTCM."""
        from phasemend.rinex.convert import Converter, left_out_warning
        from phasemend.rinex.site import Heading
        from phasemend.rinex.skeleton import read_skeleton

        recording = cast("RtcmRecording", self._recording)
        skeleton = read_skeleton(skeleton_file, recording.warnings.append) if skeleton_file else {}
        if self._name:
            skeleton = {**skeleton, "MARKER NAME": [self._name]}
        with self._open(path) as file, tempfile.TemporaryFile() as scratch:
            converter = Converter(scratch, lambda: recording.description)
            for epoch in recording.contents(self._settings, self._state, in_step=True):
                self._take(epoch)
                converter.add(epoch)
            heading = Heading(self._name or recording.name, self._comments, skeleton, prefer)
            recording.warnings.extend(converter.finish(file, heading, recording.ephemerides.channels))

        if (lost := recording.counts["signals"] - converter.signals) > 0:
            recording.warnings.append(left_out_warning(lost))

    def to_rinex(self, targets: dict[str, str]) -> None:
        """From RINEX. `targets` gives each input's output; if they share one, they are joined."""
        from phasemend.rinex.writer import ObservationWriter

        recording = cast("RinexRecording", self._recording)
        joining = len(targets) > len({*targets.values()})
        written = self._state.written if self._state else None
        writer = ObservationWriter(joining=joining, comments=self._comments, written=written)
        contents = recording.contents(self._settings, self._state)
        for path, items in groupby(contents, lambda item: targets[item.path]):
            with self._open(path) as file:
                for item in items:
                    if isinstance(item.content, Epoch):
                        self._take(item.content)
                    writer.write(file, item.content)
                    if recording.size is None:
                        file.flush()

    @contextmanager
    def _open(self, path: str) -> Iterator[IO[bytes]]:
        with self._files.open(path) as file, packed(file, Path(path).name) as content:
            yield content

    def _take(self, epoch: Epoch) -> None:
        """Before an epoch is written."""
        self.summary.add(epoch)
        if epoch.events and self._events:
            self._log(epoch, self._events)
        if self._smoothing:
            self._smoothing.apply(epoch)

    def _log(self, epoch: Epoch, file: IO[bytes]) -> None:
        import orjson

        station = (self._name or self._recording.name).encode(errors="replace").decode()
        for event in epoch.events:
            file.write(orjson.dumps(event.to_dict(station), option=orjson.OPT_APPEND_NEWLINE))
        if self._recording.size is None:
            file.flush()
