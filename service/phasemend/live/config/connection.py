"""The keys for reaching a caster."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from phasemend.live.config.address import Url, parse_proxy
from phasemend.live.config.table import Login, Seconds, parsed_by


class DialOptions(Login):
    """What sources and pushes have in common."""

    ca_file: Path | None = None
    proxy: Annotated[Url | Literal["none"], parsed_by(parse_proxy)] | None = None
    connect_timeout_s: Seconds = 10
    reply_timeout_s: Seconds = 10
    retry_min_s: Seconds = 1
    retry_max_s: Seconds | None = None
    connects_per_s: Annotated[float, Field(gt=0)] = 200


class ConnectionOptions(DialOptions):
    """How to reach a source. A reload can change these without breaking the station's arcs."""

    ntrip_version: Annotated[int, Field(ge=1, le=2)] = 2
    gga: (
        tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)], float] | None
    ) = None
    gga_period_s: Seconds = 10
    data_timeout_s: Seconds | None = None
    proxy_tunnel: bool | None = None
