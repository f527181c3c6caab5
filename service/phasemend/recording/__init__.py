"""One way to open recordings: RTCM 3 or RINEX, compressed or not, one file or a series of them."""

import os
from collections.abc import Mapping, Sequence
from datetime import date as Date

from phasemend.errors import PhasemendError
from phasemend.gnss.geodesy import Xyz
from phasemend.recording.base import Recording
from phasemend.recording.inputs import STDIN, Input, PathLike

__all__ = ["Recording", "open_recording"]


def open_recording(
    paths: Sequence[PathLike],
    *,
    nav: Sequence[PathLike] = (),
    date: Date | None = None,
    position_m: Xyz | None = None,
    glonass_channels: Mapping[str, int] | None = None,
    station_id: int | None = None,
) -> Recording:
    """The content tells the format. Only that format's code is imported, since both are slow to load."""
    if [os.fspath(path) for path in (*paths, *nav)].count(STDIN) > 1:
        raise PhasemendError("standard input can be given only once")
    inputs, channels = [Input(path) for path in paths], glonass_channels or {}
    others = [source for source in inputs if source.content != "rinex"]
    if len(others) == len(inputs):
        from phasemend.recording.rtcm import RtcmRecording

        return RtcmRecording(inputs, nav, position_m, channels, date=date, station_id=station_id)
    if others:
        raise PhasemendError(f"{others[0].name}: not RINEX, as the other inputs are")
    if station_id is not None:
        raise PhasemendError("a station id chooses among the stations of an RTCM stream; RINEX has none")
    from phasemend.recording.rinex import RinexRecording

    return RinexRecording(inputs, nav, position_m, channels)
