"""The keys of `[[push]]`, and the mistakes in them that would overwrite a source."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from phasemend import secrecy
from phasemend.errors import PhasemendError
from phasemend.live.config.address import Url, parse_url
from phasemend.live.config.connection import DialOptions
from phasemend.live.config.keys import Config, SourceTable, StationConfig
from phasemend.live.config.table import Seconds, parsed_by
from phasemend.live.config.tls import client_context
from phasemend.live.sources.routes import is_loopback
from phasemend.live.sources.source_table import matches

STATION = "{station}"
_USUAL_PORTS = {80, 443, 2101}  # on one host these are doors to the same caster


class PushConfig(DialOptions):
    url: Annotated[Url, parsed_by(lambda text: parse_url(text, ("ntrip", "ntrips")))]
    mountpoint: str | None = None
    match: tuple[str, ...] = ("*",)
    exclude: tuple[str, ...] = ()
    ntrip_version: Annotated[int, Field(ge=1, le=2)] | None = None
    send_timeout_s: Seconds = 30

    @model_validator(mode="after")
    def _can_be_asked(self) -> Self:
        if self.mountpoint is not None and self.url.path:
            raise ValueError("give the mountpoint in the url or as mountpoint, not both")
        if not re.fullmatch(r"[A-Za-z0-9_.-]{1,100}", self.pattern.replace(STATION, "S")):
            raise ValueError(
                f"a mountpoint has letters, digits, '_', '.', '-' and {STATION}, and nothing else"
            )
        if not self.versions:
            raise ValueError("NTRIP 1 needs a password, without blanks")
        return self

    @property
    def pattern(self) -> str:
        return self.url.path or (STATION if self.mountpoint is None else self.mountpoint)

    @property
    def login(self) -> tuple[str, str] | None:
        """NTRIP 1 has a password and no user."""
        password = self.url.password or (self.password and self.password.get_secret_value())
        if self.url.user or self.user or not password:
            return self.credentials(self.url)
        secrecy.remember("", password)
        return "", password

    @property
    def versions(self) -> tuple[int, ...]:
        """Those to try, in order."""
        user, password = self.login or ("", "")
        fits_one = password.isprintable() and password.split() == [password]
        wanted = (self.ntrip_version,) if self.ntrip_version else (2, 1) if user else (1, 2)
        return tuple(version for version in wanted if version == 2 or fits_one)

    def for_station(self, station: StationConfig) -> Self:
        """Only the proxy is inherited."""
        return self if self.proxy else self.model_copy(update={"proxy": station.proxy})

    def target(self, station: str) -> Url | None:
        """Where this station goes, if it is pushed."""
        if not matches(station, self.match, self.exclude):
            return None
        return replace(self.url, path=self.pattern.replace(STATION, station))


def place_of(url: Url) -> tuple[str, int, str]:
    """(host, port, mountpoint), equal for the spellings of one stream that need no look-up."""
    host, port = url.endpoint
    host = "localhost" if is_loopback(host) else host.lower().rstrip(".")
    return host, 0 if port in _USUAL_PORTS else port, url.path.lower()


def onto_source(target: Url, station: str) -> str:
    return f"{target} is the source of {station}; push under another name, such as {STATION}_CLEAN"


def check_pushes(pushes: Sequence[PushConfig], config: Config) -> None:
    """Stations that a source table brings later are checked again as they connect."""
    stations = (*config.stations, *config.ephemeris_sources)
    sources = {place_of(station.source): station.name for station in stations if station.source.ntrip}
    taken: dict[tuple[str, int, str], str] = {}
    for push in pushes:
        if push.ca_file:
            client_context(push.ca_file)
        for station in config.stations:
            if target := push.target(station.name):
                place = place_of(target)
                if place in sources:
                    raise PhasemendError(f"push: {onto_source(target, sources[place])}")
                if place in taken:
                    raise PhasemendError(
                        f"push: {taken[place]} and {station.name} would both go to {target}; "
                        f"put {STATION} in the mountpoint, or choose stations with match"
                    )
                taken[place] = station.name
        for table in config.source_tables:
            if place_of(table.url)[:2] == place_of(push.url)[:2]:
                _check_feedback(push, table, [station.name for station in config.stations])


def _check_feedback(push: PushConfig, table: SourceTable, names: list[str]) -> None:
    """Try the known stations, and one that each of the table's patterns could bring."""
    samples = (
        re.sub(r"[*?]|\[([^!])[^]]*]", lambda wild: wild[1] or "X", pattern) for pattern in table.match
    )
    for name in (*names, *(table.station(mountpoint).name for mountpoint in samples)):
        target = push.target(name)
        if target and matches(target.path, table.match, table.exclude):
            raise PhasemendError(
                f"push: mountpoints named {push.pattern} would also be sources, by the source table of "
                f"{table.table_url}; push under names that it excludes, such as {STATION}_CLEAN with "
                'exclude = ["*_CLEAN"]'
            )
