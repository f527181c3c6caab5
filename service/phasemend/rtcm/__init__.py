"""RTCM 3: frames, epochs, MSM decoding and patching."""

from phasemend.rtcm.stream import Stream

__all__ = ["Stream"]
