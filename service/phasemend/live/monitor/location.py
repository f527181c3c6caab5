"""Where a station goes on a map."""

import math
from collections.abc import Mapping
from typing import Any

from phasemend.gnss.geodesy import geodetic


def location_deg(status: Mapping[str, Any]) -> tuple[float | None, float | None]:
    """Latitude and longitude, to about 10 m: as estimated, or else as announced."""
    position_m = status["position"]["estimated_m"] if status.get("position") else status["position_m"]
    if not position_m:
        return None, None
    latitude, longitude, _ = geodetic(*map(float, position_m))
    return round(math.degrees(latitude), 4), round(math.degrees(longitude), 4)
