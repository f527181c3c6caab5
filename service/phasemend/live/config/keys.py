"""The service's configuration: its keys, types and defaults. Each sink declares its own."""

import datetime
import re
import socket
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, PlainValidator, field_validator, model_validator

from phasemend.live.config.address import LOOPBACK, Endpoint, Url, parse_source, parse_url
from phasemend.live.config.connection import ConnectionOptions
from phasemend.live.config.table import ConfigTable, Listen, Login, Name, Seconds, parsed_by
from phasemend.live.process.sharding import Shard, parse_shard
from phasemend.settings import Settings

Topic = Literal["rtcm", "obs", "slips", "events", "status", "quality", "biases", "ionosphere"]
TOPICS: tuple[Topic, ...] = get_args(Topic)
DEFAULT_HTTP = Endpoint(LOOPBACK, 9480)

_EARTH_RADII_M = (6.3e6, 6.4e6)


def safe_name(text: str) -> str:
    """A station name made from a mountpoint, a file or a host."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", text).lstrip("_.-")[:100] or "station"


def default_name(source: Url) -> str:
    if source.scheme == "file":
        return "stdin" if source.path == "-" else safe_name(Path(source.path).stem)
    return safe_name(source.path if source.ntrip else f"{source.endpoint.host}-{source.endpoint.port}")


class StationOptions(ConnectionOptions):
    """What `[defaults]` sets, and each station or source table may override."""

    settings: Annotated[Settings, PlainValidator(lambda value: value)] = Settings()  # flat keys in a file
    topics: tuple[Topic, ...] = TOPICS
    position_m: tuple[float, float, float] | None = None
    date: datetime.date | None = None
    glonass_channels: dict[
        Annotated[str, Field(pattern=r"^R(0[1-9]|[12][0-9]|3[0-2])$")], Annotated[int, Field(ge=-7, le=6)]
    ] = {}
    leap_seconds: Annotated[int, Field(ge=0, le=99)] | None = None
    station_id: Annotated[int, Field(ge=0, le=4095)] | None = None
    share_ephemerides: bool = True
    smoothing: Literal["off", "single-frequency", "divergence-free", "ionosphere-free"] = "off"
    smoothing_window_epochs: Annotated[int, Field(ge=1, le=86_400)] = 100
    ionosphere: bool = True
    position_check: bool = True
    position_limit_m: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 3
    status_period_s: Seconds = 30
    quality_period_s: Seconds = 60
    quality_window_s: Seconds = 3600
    biases_period_s: Seconds = 3600
    flush_after_s: Seconds = 2
    replay_speed: Annotated[float, Field(ge=0)] = 1

    @field_validator("position_m")
    @classmethod
    def _on_earth(cls, position: tuple[float, float, float] | None) -> tuple[float, float, float] | None:
        low, high = _EARTH_RADII_M
        if position and not low**2 < sum(x * x for x in position) < high**2:
            raise ValueError("expected Earth-centred X, Y and Z in metres, near the Earth's surface")
        return position


class StationConfig(StationOptions):
    source: Annotated[Url, parsed_by(parse_source)]
    name: Name

    def same_series(self, other: Self) -> bool:
        """The two differ at most in how they connect."""
        keys = StationOptions.model_fields.keys() - ConnectionOptions.model_fields.keys()
        return str(self.source) == str(other.source) and all(
            getattr(self, k) == getattr(other, k) for k in keys
        )


class SourceTable(StationOptions):
    url: Annotated[Url, parsed_by(lambda text: parse_url(text, ("ntrip", "ntrips")))]
    match: tuple[str, ...] = ("*",)
    exclude: tuple[str, ...] = ()
    name_prefix: Name | None = None
    refresh_s: Seconds = 3600

    @property
    def table_url(self) -> Url:
        return replace(self.url, path="")

    def station(self, mountpoint: str) -> StationConfig:
        return StationConfig.model_construct(
            source=replace(self.url, path=mountpoint),
            name=safe_name((self.name_prefix or "") + mountpoint),
            **{key: getattr(self, key) for key in StationOptions.model_fields},
        )


class MqttConfig(Login):
    url: Annotated[Url, parsed_by(lambda text: parse_url(text, ("mqtt", "mqtts")))] | None = None
    embedded_port: Annotated[int, Field(ge=0, le=65535)] | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    prefix: str = "phasemend"
    instance: Name | None = None
    timeout_s: Seconds = 20
    owner_topics: bool = True
    observation_qos: Annotated[int, Field(ge=0, le=1)] = 0
    observation_queue_mb: Annotated[float, Field(gt=0)] = 32
    observation_max_age_s: Seconds = 60
    event_queue_mb: Annotated[float, Field(gt=0)] = 32

    @field_validator("prefix")
    @classmethod
    def _topic_levels(cls, prefix: str) -> str:
        prefix = prefix.rstrip("/")
        if not re.fullmatch(r"[^$+#][^+#]{0,199}", prefix) or not prefix.isprintable():
            raise ValueError("expected up to 200 characters of topic, without '+', '#' or a leading '$'")
        return prefix

    @model_validator(mode="after")
    def _certificates_need_tls(self) -> Self:
        if (self.ca_file or self.cert_file) and not (self.url and self.url.tls):
            raise ValueError("ca_file and cert_file need an mqtts:// url")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class LogConfig(ConfigTable):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["plain", "json"] = "plain"


class Config(ConfigTable):
    http: Listen | None = None
    state_dir: Path | None = None
    state_max_age_s: Seconds = 150
    shard: Annotated[Shard, parsed_by(parse_shard)] = Shard()
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    log: LogConfig = Field(default_factory=LogConfig)
    mqtt: MqttConfig = Field(default_factory=MqttConfig)
    outputs: dict[str, Any] = {}  # each sink's options by its key, which in a file stands at the top
    stations: tuple[StationConfig, ...] = ()
    source_tables: tuple[SourceTable, ...] = ()
    ephemeris_sources: tuple[StationConfig, ...] = ()

    @property
    def instance(self) -> str:
        """The name of this copy of the service."""
        name = self.mqtt.instance or safe_name(socket.gethostname())
        return f"{name}-shard{self.shard.number}" if self.shard.total > 1 else name

    @property
    def profiles(self) -> set[str]:
        return {entry.settings.profile for entry in (*self.stations, *self.source_tables)}

    @property
    def finite(self) -> bool:
        """Every station is a recording, so the service ends with them."""
        files = [station.source.scheme == "file" for station in self.stations]
        return bool(files) and all(files) and not self.source_tables
