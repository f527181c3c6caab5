"""RTCM 3 inputs, read in the order given as one stream."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from datetime import date as Date

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.recording.base import Recording
from phasemend.recording.carried import CarriedState
from phasemend.recording.inputs import Input, PathLike
from phasemend.recording.rtcm_joins import RtcmJoins
from phasemend.rinex.damage import check_filler, repeated_epochs
from phasemend.rinex.unpack import TruncatedError
from phasemend.rtcm import Description, Stream
from phasemend.settings import Settings
from phasemend.station import Station

MAX_BYTES_BEFORE_A_FRAME = 1 << 20
_REMEMBERED_TIMES = 65_521  # a prime, so that evenly spaced times fill the table
_EPOCH_BYTES = 512  # about one epoch of a small stream


class _InputLimits:
    """Holds the inputs to the limits on what brings nothing new."""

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


class RtcmRecording(Recording):
    """A logger may cut a frame between two files, so one decoder reads them all."""

    format = "rtcm"

    def __init__(
        self,
        inputs: list[Input],
        nav: Sequence[PathLike],
        position_m: Xyz | None,
        glonass_channels: Mapping[str, int],
        *,
        date: Date | None,
        station_id: int | None,
    ) -> None:
        super().__init__(inputs, nav, position_m, glonass_channels)
        self._date, self._station_id = date, station_id
        self._decoder: Station | Stream

    @property
    def description(self) -> Description:
        """What the stream has told so far in this pass."""
        return self._decoder.description

    def raw(self) -> Iterator[Epoch]:
        self._begin_pass()
        stream = Stream(self.ephemerides, date=self._date, station_id=self._station_id)
        return (epoch for epoch in self._read(stream) if len(epoch.observations))

    def cleaned(self, settings: Settings, *, in_step: bool = False) -> Iterator[Epoch]:
        epochs = self._read(self._new_station(settings), in_step)
        return (epoch for epoch in epochs if len(epoch.observations))

    def contents(
        self, settings: Settings, state: CarriedState | None, *, in_step: bool = False
    ) -> Iterator[Epoch]:
        """Every frame, cleaned, and safe to put before or after the output of another call."""
        station = self._new_station(settings)
        joins = RtcmJoins(station, self._station_id, state, settings.max_gap_s, self.warn)
        for epoch in self._read(station, in_step, joins):
            joins.note(epoch)
            yield epoch
        joins.end()

    def _new_station(self, settings: Settings) -> Station:
        self._begin_pass()
        return Station(
            settings,
            position_m=self._given_position_m,
            ephemerides=self.ephemerides,
            date=self._date,
            glonass_channels=self._channels,
            station_id=self._station_id,
        )

    def _read(
        self, decoder: Station | Stream, in_step: bool = False, joins: RtcmJoins | None = None
    ) -> Iterator[Epoch]:
        self._decoder, limits = decoder, _InputLimits()
        piece_bytes = _EPOCH_BYTES if in_step else MAX_BYTES_BEFORE_A_FRAME
        decoder.expect_recordings()
        for source in self._inputs:
            frames, length, out_of_order = decoder.counts["frames"], 0, decoder.counts["out_of_order_epochs"]
            with source.named_in_errors(), closing(self._chunks(source)) as chunks:
                try:
                    for chunk in self._joined(source, chunks, joins) if joins else chunks:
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
                    self._warn_about(source, f"{error}; the whole frames before that were read")
                if source is self._inputs[-1] and not (joins and joins.keeps_unfinished_epoch):
                    yield from decoder.finish()
                if decoder.counts["frames"] == frames:
                    raise PhasemendError("not RINEX, and not RTCM 3: it holds no valid frame")
                if count := decoder.counts["out_of_order_epochs"] - out_of_order:
                    what = "epoch is a repeat or has" if count == 1 else "epochs are repeats or have"
                    self._warn_about(source, f"{count:,} {what} a stray time tag, and passed unchecked")
        self.counts = dict(decoder.counts)
        self._keep_notices(decoder.notices)

    def _joined(self, source: Input, chunks: Iterator[bytes], joins: RtcmJoins) -> Iterator[bytes]:
        if source is self._inputs[0]:
            chunks = joins.first_input(chunks)
        if source is self._inputs[-1]:
            chunks = joins.last_input(chunks, source.more_is_ready)
        return chunks
