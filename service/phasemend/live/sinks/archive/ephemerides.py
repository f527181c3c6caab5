"""Picking the new ephemeris messages out of a stream, without decoding them."""

from collections.abc import Iterable, Iterator

from phasemend.rtcm.messages import KEPLER_LAYOUTS

_GLONASS = 1020
_NUMBERS = frozenset({_GLONASS, *KEPLER_LAYOUTS})
_FRAMING_BYTES = 6


def ephemeris_frames(rtcm: bytes) -> Iterator[bytes]:
    """From whole frames."""
    at = 0
    while at + _FRAMING_BYTES <= len(rtcm):
        end = at + _FRAMING_BYTES + ((rtcm[at + 1] & 3) << 8 | rtcm[at + 2])
        if rtcm[at + 3] << 4 | rtcm[at + 4] >> 4 in _NUMBERS and end - at > 2 * _FRAMING_BYTES:
            yield rtcm[at:end]
        at = end


class LatestEphemerides:
    """The last frame of each message number and satellite."""

    def __init__(self) -> None:
        self.frames: dict[int, bytes] = {}

    def take(self, frames: Iterable[bytes]) -> list[bytes]:
        """Returns those that say something new."""
        new = []
        for frame in frames:
            key = int.from_bytes(frame[3:6]) >> 6  # the number and the satellite
            old = self.frames.get(key)
            if old != frame and not (old and key >> 6 == _GLONASS and _orbit(old) == _orbit(frame)):
                self.frames[key] = frame
                new.append(frame)
        return new


def _orbit(glonass_frame: bytes) -> tuple[int, bytes]:
    """All that follows the time of sending, which changes every 30 s."""
    return glonass_frame[7] & 1, glonass_frame[8:-3]
