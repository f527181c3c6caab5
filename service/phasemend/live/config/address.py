"""Where to connect and where to listen: source URLs, broker URLs and HOST:PORT."""

import os
import re
import socket
import ssl
from dataclasses import dataclass, field
from typing import Literal, NamedTuple
from urllib.parse import quote, unquote

from phasemend.errors import PhasemendError

LOOPBACK = "127.0.0.1"
_DEFAULT_PORTS = {"ntrip": 2101, "ntrips": 443, "tcp": None, "mqtt": 1883, "mqtts": 8883, "http": 80}
_HOST_PORT = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]*))(?::(?P<port>[0-9]{1,5}))?")

_CERTIFICATE_ALERT = re.compile(r"\w+_ALERT_(?:\w*CERTIFICATE\w*|UNKNOWN_CA)")


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Url:
    """A parsed address. Neither `str` nor `repr` shows the credentials."""

    scheme: str  # "file" for a path
    endpoint: Endpoint
    path: str  # the mountpoint, or the file
    user: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    @property
    def tls(self) -> bool:
        return self.scheme in ("ntrips", "mqtts")

    @property
    def ntrip(self) -> bool:
        return self.scheme in ("ntrip", "ntrips")

    def __str__(self) -> str:
        if self.scheme == "file":
            return self.path
        return f"{self.scheme}://{self.endpoint}" + (f"/{quote(self.path)}" if self.path else "")


def _endpoint(text: str, default_port: int | None) -> Endpoint | None:
    match = _HOST_PORT.fullmatch(text)
    if not match:
        return None
    port = int(match["port"]) if match["port"] else default_port
    host = match["v6"] or match["host"]
    try:
        host = host.encode("idna").decode()
    except UnicodeError:
        return None
    return None if port is None or port > 65535 else Endpoint(host, port)


def parse_listen(text: str) -> Endpoint:
    """HOST:PORT, or PORT alone for loopback. Port 0 takes any free one."""
    endpoint = _endpoint(f":{text}" if text.isdigit() else text, None)
    if endpoint is None:
        raise PhasemendError(f"expected HOST:PORT or PORT, not {text.rpartition('@')[2]!r}")
    return Endpoint(endpoint.host or LOOPBACK, endpoint.port)


def parse_url(text: str, schemes: tuple[str, ...]) -> Url:
    """Split by hand, because `urlsplit` ends the credentials at the `#`, `?` or `/` that passwords hold."""
    scheme, separator, rest = text.strip().partition("://")
    if not separator or scheme.lower() not in schemes:
        starts = " or ".join(f"{name}://" for name in schemes)
        raise PhasemendError(f"the address {text.rpartition('@')[2]!r} must start with {starts}")
    scheme = scheme.lower()
    credentials, _, rest = rest.rpartition("@")
    location, _, path = rest.partition("/")
    endpoint = _endpoint(location, _DEFAULT_PORTS[scheme])
    if endpoint is None or not endpoint.host or not endpoint.port:
        # Not quoted: with its "@host" forgotten, what stands here is a password.
        raise PhasemendError(f"a {scheme}:// address needs HOST:PORT, with a port from 1 to 65535")
    user, colon, password = credentials.partition(":")
    return Url(
        scheme,
        endpoint,
        unquote(path.strip("/")),
        unquote(user) or None,
        unquote(password) if colon else None,
    )


def parse_proxy(text: str) -> Url | Literal["none"]:
    """`[http://][user:password@]host:port`."""
    return "none" if text == "none" else parse_url(text if "://" in text else f"http://{text}", ("http",))


def is_file(source: str) -> bool:
    return "://" not in source and not re.search(
        ":.*@", source
    )  # a mistyped URL, whose password must not be shown


def parse_source(text: str) -> Url:
    """An NTRIP mountpoint, a TCP port, a file, or `-` for standard input."""
    if not text.strip():
        raise PhasemendError("source is empty")
    if is_file(text):
        return Url("file", Endpoint("", 0), text)
    url = parse_url(text, ("ntrip", "ntrips", "tcp"))
    if url.ntrip and not url.path:
        raise PhasemendError(f"{url} names no mountpoint; `phasemend sources {url}` lists them")
    return url


def explain(error: BaseException) -> str:
    """Why a socket failed, in a few words."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); set ca_file for a private CA"
    if isinstance(error, ssl.SSLError) and (alert := _CERTIFICATE_ALERT.search(str(error))):
        return f"it wants a client certificate that it trusts ({alert[0]})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({getattr(error, 'reason', None) or error}); is this a TLS port?"
    if isinstance(error, socket.gaierror):
        return f"the host name was not found ({error.strerror})"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or ("timed out" if isinstance(error, TimeoutError) else "the connection was closed")


def listen(endpoint: Endpoint, purpose: str, *, or_any_port: bool = False) -> socket.socket:
    """A listening socket. A default port that is taken may give way to a free one; a chosen one may not."""
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    try:
        return socket.create_server(endpoint, family=family, backlog=4096)
    except OSError as error:
        if or_any_port:
            return listen(Endpoint(endpoint.host, 0), purpose)
        raise PhasemendError(f"cannot listen on {endpoint} for {purpose}: {explain(error)}") from None


def bound_to(listener: socket.socket) -> Endpoint:
    return Endpoint(*listener.getsockname()[:2])
