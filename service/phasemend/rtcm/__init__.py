"""RTCM 3: frames, epochs, MSM decoding and patching."""

from phasemend.rtcm.description import Description
from phasemend.rtcm.stream import Stream

__all__ = ["Description", "Stream"]
