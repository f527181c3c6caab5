"""One way to open recordings: RTCM 3 or RINEX, compressed or not, one file or a series of them."""

from phasemend.recording.series import Position, Recording

__all__ = ["Position", "Recording"]
