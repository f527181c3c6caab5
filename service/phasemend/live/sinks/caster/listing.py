"""A mountpoint's record in the source table."""

import math
import re

from phasemend.gnss.geodesy import FLATTENING
from phasemend.rtcm import Description

_SYSTEMS = {"G": "GPS", "R": "GLO", "E": "GAL", "S": "SBAS", "J": "QZS", "C": "BDS", "I": "IRS"}
_LONG_NAME = re.compile(r"[A-Z0-9]{4}[0-9]{2}([A-Z]{3})[0-9]?(?:[_.-].*)?")  # as the IGS gives them


def record(name: str, told: Description, bits_per_s: int, *, protected: bool) -> bytes:
    """The STR line. What the stream has not shown is empty, or zero."""
    x, y, z = told.position_m or (1.0, 0.0, 0.0)
    latitude = math.atan2(z, math.hypot(x, y) * (1 - FLATTENING) ** 2)  # exact on the ellipsoid
    long_name = _LONG_NAME.fullmatch(name)
    fields = (
        *("STR", name, name, "RTCM 3.3"),
        ",".join(f"{number}({step_s:g})" if step_s else str(number) for number, step_s in told.messages),
        min(told.bands, 2),
        "+".join(_SYSTEMS[letter] for letter in told.systems),
        "phasemend",
        long_name[1] if long_name else "",
        f"{math.degrees(latitude):.2f}",
        f"{math.degrees(math.atan2(y, x)):.2f}",
        *(0, 0),  # it wants no GGA, and is a single base
        re.sub(r"[^ -:<-~]", "_", told.receiver or "phasemend"),
        *("none", "B" if protected else "N", "N", bits_per_s, ""),
    )
    return ";".join(map(str, fields)).encode() + b"\r\n"
