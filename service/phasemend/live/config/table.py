"""What every table of keys is made of."""

import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, SecretStr

from phasemend import secrecy
from phasemend.errors import PhasemendError
from phasemend.live.config.address import Endpoint, Url, parse_listen
from phasemend.live.process.sharding import Shard

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")  # safe as a topic level, a label and a mountpoint


def parsed_by(parse: Callable[[str], Any]) -> PlainValidator:
    def validate(value: object) -> Any:
        if isinstance(value, Url | Endpoint | Shard):
            return value
        try:
            if isinstance(value, str | int) and not isinstance(value, bool):
                return parse(str(value))
        except PhasemendError as error:
            raise ValueError(str(error)) from None
        raise ValueError("expected text in quotes")

    return PlainValidator(validate)


def _checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise PhasemendError(
            f"{name!r} must be a letter or digit, then up to 99 letters, digits, '_', '.' or '-'"
        )
    return name


Seconds = Annotated[float, Field(gt=0, le=86_400)]
Name = Annotated[str, parsed_by(_checked_name)]
Listen = Annotated[Endpoint, parsed_by(parse_listen)]


class ConfigTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Login(ConfigTable):
    user: str | None = None
    password: SecretStr | None = None

    def credentials(self, url: Url | None = None) -> tuple[str, str] | None:
        """User and password. Those in the URL come first. The password is hidden in messages from now on."""
        user = (url and url.user) or self.user
        if user is None:
            return None
        if url and url.password is not None:
            password = url.password
        else:
            password = self.password.get_secret_value() if self.password else ""
        secrecy.remember(user, password)
        return user, password
