"""One station, with no I/O: RTCM 3 bytes in, cleaned epochs and events out."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date as Date
from functools import cache

import numpy as np

from phasemend.engine import Engine, SelfCheck, code_fix
from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.signals import GLONASS_CHANNELS, SATELLITE_INDEX
from phasemend.jit import Array
from phasemend.rtcm import Description, Stream
from phasemend.settings import PROFILES, Settings

STATION_IDS = range(4096)
STATE_VERSION = 3


def _ecef(position_m: Iterable[float]) -> tuple[float, float, float]:
    try:
        x, y, z = np.asarray_chkfinite(position_m, float).tolist()
    except (TypeError, ValueError):
        raise PhasemendError(f"a position is three ECEF coordinates in metres, not {position_m!r}") from None
    return x, y, z


class Station:
    """Cleans one RTCM 3 stream. The result does not depend on how the bytes are split.

    `position_m` (ECEF) overrides 1005 and 1006. `date` is any day within three of the data, and gives the
    GPS week. `glonass_channels`, such as `{"R07": 5}`, serve until the stream tells them. With
    `fresh_locks`, lock times count from the first epoch, as they must if users may have had corrected
    phases from an earlier `Station`. `station_id` chooses which station is checked if the stream has two.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        position_m: tuple[float, float, float] | None = None,
        ephemerides: Ephemerides | None = None,
        date: Date | None = None,
        glonass_channels: Mapping[str, int] | None = None,
        leap_seconds: int | None = None,
        fresh_locks: bool = False,
        station_id: int | None = None,
    ) -> None:
        for name, value, kind in (
            ("settings", settings, Settings),
            ("date", date, Date),
            ("leap_seconds", leap_seconds, int),
            ("station_id", station_id, int),
        ):
            if value is not None and not isinstance(value, kind):
                raise PhasemendError(f"{name} must be of type {kind.__name__}, not {value!r}")
        if station_id is not None and station_id not in STATION_IDS:
            raise PhasemendError(f"a station id is from 0 to {STATION_IDS[-1]}, not {station_id}")
        if position_m is not None:
            position_m = _ecef(position_m)
        channels = {}
        for name, channel in (glonass_channels or {}).items():
            if name not in SATELLITE_INDEX or name[0] != "R" or channel not in GLONASS_CHANNELS:
                raise PhasemendError(
                    f"a GLONASS channel is given like R07 = 5 (-7 to 6), not {name} = {channel}"
                )
            channels[SATELLITE_INDEX[name]] = channel
        self._ephemerides = ephemerides = ephemerides or Ephemerides()
        self._position_m = position_m
        settings = settings or Settings()
        self._engine = Engine(settings, ephemerides)
        self._stream = Stream(
            ephemerides,
            date,
            glonass_channels=channels,
            leap_seconds=leap_seconds,
            fresh_locks=fresh_locks,
            station_id=station_id,
            max_gap_s=settings.max_gap_s,
            whole_satellites=settings.flag_scope == "satellite",
        )
        _warm_up_all_but_the_engine()

    def feed(self, data: bytes) -> list[Epoch]:
        """Take the next bytes, and return the epochs that they complete."""
        return self._clean(self._stream.feed(data))

    def flush(self) -> list[Epoch]:
        """Release the frames that wait for the end of their epoch, as when a stream has gone quiet."""
        return self._clean(self._stream.flush())

    def finish(self) -> list[Epoch]:
        """Release everything at the end of a file or connection. Feeding may go on afterwards."""
        return self._clean(self._stream.finish())

    def expect_end(self, tail: bytes) -> None:
        """The next bytes are these, and the last. Each correction ends at its last phase, with a flag."""
        self._stream.expect_end(tail)

    @property
    def unfinished(self) -> bytes:
        """The bytes of an epoch or frame whose end has not come. Feed them again after `restore_state`."""
        return self._stream.unfinished

    def restart(self) -> None:
        """Forget every arc. All lock times restart."""
        self._stream.restart()
        self._engine.restart()

    def accept_old_epochs(self) -> None:
        """Believe the next epoch even if it is a repeat, as when a recording is played in a loop."""
        self._stream.accept_old_epochs()

    def expect_recordings(self) -> None:
        """Judge old epochs as those of files, which can overlap by days or come in the wrong order."""
        self._stream.expect_recordings()

    @property
    def repeating(self) -> bool:
        """Whether old epochs have come since the last new one."""
        return self._stream.repeating

    @property
    def ephemerides(self) -> Ephemerides:
        """The store for this stream's ephemerides and GLONASS channels. Other stations can share it."""
        return self._ephemerides

    @property
    def holding(self) -> bool:
        """Whether `flush` would release anything."""
        return self._stream.holding

    @property
    def end_due_s(self) -> float:
        """How long the bytes that held frames wait for may take. 0 if the stream has promised none."""
        return self._stream.end_due_s

    @property
    def interval_s(self) -> float | None:
        """The usual step between epochs."""
        return self._stream.interval_s

    @property
    def frames(self) -> int:
        """`counts["frames"]`, cheap enough to ask after every `feed`."""
        return self._stream.frames

    @property
    def counts(self) -> dict[str, int]:
        """Running totals of bytes, frames, errors, epochs and signals."""
        counts = self._stream.counts
        counts["unchecked_signals"] += self._engine.unseen
        counts["weighted_by_cn0"] = self._engine.weighted_by_cn0
        return counts

    @property
    def position_m(self) -> tuple[float, float, float] | None:
        """As given, or else as the stream says."""
        return self._position_m or self._stream.position_m

    @property
    def receiver(self) -> str | None:
        """The receiver type from message 1033."""
        return self._stream.receiver

    @property
    def description(self) -> Description:
        """The equipment, position and messages that the stream has shown. A given position wins."""
        return replace(self._stream.description, position_m=self.position_m)

    @property
    def site(self) -> Description:
        """The equipment and position of `description` alone, which are much cheaper to ask for."""
        return replace(self._stream.site, position_m=self.position_m)

    @property
    def notices(self) -> tuple[str, ...]:
        """Warnings about this station's data: plain sentences, each naming a cause once."""
        return self._stream.notices + self._engine.notices

    @property
    def self_check(self) -> SelfCheck:
        """How the real relocks fit whole cycles, and where that has stopped repairs."""
        return self._engine.self_check

    @property
    def moving(self) -> bool:
        """Whether the last `Motion` event said that the antenna started."""
        return self._engine.moving

    @property
    def station_id(self) -> int | None:
        """The reference station id of the MSMs."""
        return self._stream.station_id

    @property
    def checked_ids(self) -> frozenset[int]:
        """That id, and those of a merged stream's other systems. Any other id's messages pass untouched."""
        return self._stream.checked_ids

    def export_state(self) -> dict[str, Array]:
        """Corrections, lock times and what has been learned, as arrays for `numpy.savez`."""
        parts = {"stream": self._stream.export_state(), "engine": self._engine.export_state()}
        state = {f"{part}.{name}": value for part, values in parts.items() for name, value in values.items()}
        return state | {"version": np.array(STATE_VERSION)}

    def restore_state(self, state: Mapping[str, Array]) -> None:
        """Carry on from `export_state`. Use a state only once: users must have seen nothing after it."""

        def part(prefix: str) -> dict[str, Array]:
            return {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}

        try:
            if int(state["version"]) not in range(1, STATE_VERSION + 1):
                raise ValueError(
                    f"it has version {state['version']}, and this release reads up to {STATE_VERSION}"
                )
            self._engine.restore_state(part("engine."))
            self._stream.restore_state(part("stream."))
        except (KeyError, ValueError, TypeError, IndexError) as error:
            self.restart()
            raise PhasemendError(f"the saved state is unusable: {error}") from error

    def restore_channels(self, state: Mapping[str, Array]) -> None:
        """Take only the GLONASS channels, if it has any, from a state that is otherwise not to be trusted."""
        with suppress(KeyError, ValueError, TypeError):
            self._stream.restore_channels(state["stream.channel"])

    def _clean(self, epochs: Iterable[Epoch]) -> list[Epoch]:
        cleaned = []
        for epoch in epochs:
            self._engine.position_m = self._position_m or self._stream.position_m
            self._engine.process(epoch)
            self._stream.patch(epoch)
            cleaned.append(epoch)
        return cleaned


@cache
def _warm_up_all_but_the_engine() -> None:
    """On a first start, this fills the time in which another core compiles the engine."""
    stream = Stream(Ephemerides())
    list(stream.feed(b"\xd3\x00\x00\x47\xea\x4b"))  # a frame with no payload
    for epoch in stream.finish():
        stream.patch(epoch)
    stream.warm_up()
    code_fix.warm_up()


def warm_up(profiles: Iterable[str] = PROFILES) -> None:
    """Compile the kernels, or load them from the cache, so that the first real epoch does not wait."""
    engines = [Engine(Settings.from_mapping({"profile": profile}), Ephemerides()) for profile in profiles]
    _warm_up_all_but_the_engine()
    for engine in engines:
        engine.process(Epoch(0, blank_observations(1)))
