"""GLONASS frequency channels, which MSM4 and MSM6 do not carry, shared among the stations of a process."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.signals import GLONASS, GLONASS_CHANNELS, PER_SYSTEM
from phasemend.jit import Array
from phasemend.rtcm.arcs import NO_CHANNEL

# Antipodal satellites share a channel, and a spare may join them. More mean a sender that leaves it blank.
MAX_SHARERS = 3
_FIRST = GLONASS * PER_SYSTEM


class GlonassChannels:
    """Keeps `ledger.channel`: as the stream tells, or else as the user gave, or else as the store has it."""

    def __init__(self, ledger: Array, ephemerides: Ephemerides, given: Mapping[int, int]) -> None:
        self._used, self._told = ledger["channel"][0], ledger["told_channel"][0]
        self._ephemerides, self._given = ephemerides, dict(given)
        self._lent = self._told.tobytes()
        self._lent_channels: dict[int, int] = {}
        self._borrowed: dict[int, int] | None = None
        self._offer(self._given)

    def tell(self, satellite: int, channel: int) -> None:
        """Take a channel from the stream's own 1020."""
        self._used[satellite - _FIRST] = self._told[satellite - _FIRST] = channel

    def borrow(self) -> None:
        """Take what the store has learned since the last call."""
        if self._borrowed != self._ephemerides.channels:
            self._borrowed = _shared_copy(tuple(self._ephemerides.channels.items()))
            for satellite, channel in (self._borrowed | self._given).items():
                if self._told[satellite - _FIRST] == NO_CHANNEL:
                    self._used[satellite - _FIRST] = channel

    def lend(self) -> None:
        """Give the store what the stream has told since the last call. An ephemeris there outranks it."""
        if self._lent == self._told.tobytes():
            return
        before, self._lent, self._lent_channels = (
            self._lent_channels,
            self._told.tobytes(),
            _known(self._told),
        )
        for satellite, channel in self._offer(self._lent_channels).items():
            reassigned = before.get(satellite, channel) != channel
            if reassigned and not self._ephemerides.table["present"][satellite].any():
                self._ephemerides.channels[satellite] = channel

    def restore(self, saved: Array) -> None:
        """Saved channels may be old, so they serve this station only, and only until it hears better."""
        for satellite, channel in _known(saved).items():
            if self._told[satellite - _FIRST] == NO_CHANNEL:
                self._used[satellite - _FIRST] = channel
        self._borrowed = None

    def _offer(self, channels: dict[int, int]) -> dict[int, int]:
        """Fill the store's blanks, and return the channels that were fit for that."""
        if max(Counter(channels.values()).values(), default=0) > MAX_SHARERS:
            return {}
        for satellite, channel in channels.items():
            self._ephemerides.channels.setdefault(satellite, channel)
        return channels


@lru_cache(maxsize=1)
def _shared_copy(channels: tuple[tuple[int, int], ...]) -> dict[int, int]:
    """One for all stations, which stays in the processor's cache."""
    return dict(channels)


def _known(channels: Array) -> dict[int, int]:
    slots = channels.reshape(PER_SYSTEM).tolist()
    return {_FIRST + slot: int(channel) for slot, channel in enumerate(slots) if channel in GLONASS_CHANNELS}
