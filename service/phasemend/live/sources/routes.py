"""The ways to a caster, directly or through a proxy, and the order in which they are tried.

A `proxy` that is configured is the only way. One that only the environment names is tried first, and a
direct connection after it. Plain NTRIP is first asked of a proxy as a web page would be, because many allow
no tunnel to a caster's port, and then tunnelled, because none can relay an old caster's reply.
"""

import ipaddress
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple, TypeVar
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

from phasemend.errors import PhasemendError
from phasemend.live.config.address import Url, parse_proxy
from phasemend.live.config.connection import ConnectionOptions, DialOptions
from phasemend.live.sources.failures import (
    ProxyRefused,
    Refused,
    Silent,
    StreamError,
    Unavailable,
    Unreachable,
    WrongLogin,
)

log = logging.getLogger(__name__)

SEARCH_EVERY_S = 60  # when a route that has worked fails, the others are tried at most this often

_Result = TypeVar("_Result")


class Route(NamedTuple):
    proxy: Url | None = None
    tunnel: bool = False
    variable: str | None = None  # of the environment, if that is where the proxy comes from

    @property
    def relay(self) -> Url | None:
        """The proxy that is asked for the stream in the caster's place."""
        return None if self.tunnel else self.proxy

    def __str__(self) -> str:
        if not self.proxy:
            return "directly"
        origin = f" (from {self.variable})" if self.variable else ""
        return f"through {'a tunnel in ' if self.tunnel else ''}the proxy {self.proxy.endpoint}{origin}"

    def name(self, url: Url) -> str:
        """The address, with the proxy if there is one."""
        return f"{url} {self}" if self.proxy else str(url)

    def explain(self, error: Exception) -> str:
        """The error, with the proxy if there is one."""
        return f"{self}: {error}" if self.proxy else str(error)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rstrip(".") == "localhost"


def _from_environment(url: Url) -> tuple[str, str] | None:
    """The variable that names a proxy for this caster, and its value."""
    if not url.ntrip or is_loopback(url.endpoint.host):
        return None
    proxies, scheme = getproxies_environment(), "https" if url.tls else "http"
    if scheme not in proxies or proxy_bypass_environment(str(url.endpoint), proxies):
        return None
    return f"{scheme}_proxy", proxies[scheme]


class Routes:
    """Those of one source or push. The one that worked last comes first."""

    def __init__(self, url: Url, options: DialOptions, about: Mapping[str, str] | None = None) -> None:
        """`about` names the station or link in the log. Without it nothing is logged."""
        self._url, self._about = url, about
        self._unusable: list[str] = []
        self._worked, self._searched_at = False, -math.inf
        self.passed_over: list[str] = []
        """Why the routes failed that were tried before the one in use."""
        proxy, variable = options.proxy, None
        if not proxy and (found := _from_environment(url)):
            try:
                proxy, variable = parse_proxy(found[1]), found[0]
            except PhasemendError:
                self._unusable.append(f"{found[0]} is not an http:// proxy")
        tunnels = [True]
        if url.scheme == "ntrip" and isinstance(options, ConnectionOptions):
            tunnels = [False, True] if options.proxy_tunnel is None else [options.proxy_tunnel]
        self.order = [Route(proxy, tunnel, variable) for tunnel in tunnels] if isinstance(proxy, Url) else []
        if variable or not self.order:
            self.order.append(Route())

    @property
    def current(self) -> Route:
        return self.order[0]

    async def connect(self, attempt: Callable[[Route], Awaitable[_Result]]) -> _Result:
        """The result of the first route on which `attempt` raises no `StreamError`, or all their errors."""
        errors: dict[Route, StreamError] = {}
        for route in self.order:
            if any(
                route.proxy == other.proxy and isinstance(error, Unreachable | WrongLogin)
                for other, error in errors.items()
            ):
                continue  # the same proxy would fail in the same way
            try:
                result = await attempt(route)
            except StreamError as error:
                errors[route] = error
                if route == self.current and not self._worth_a_search(error):
                    break
            else:
                self._adopt(route, errors)
                return result
        if len(errors) == 1:
            message = self.current.explain(errors[self.current])
        else:
            message = "; ".join(f"{route}: {error}" for route, error in errors.items())
        raise type(max(errors.values(), key=_weight))("; ".join([message, *self._unusable]))

    def _worth_a_search(self, error: StreamError) -> bool:
        if not self._worked:
            return True
        now = time.monotonic()
        if isinstance(error, Unavailable | Silent) or now - self._searched_at < SEARCH_EVERY_S:
            return False  # the station is away, or the caster is
        self._searched_at = now
        return True

    def _adopt(self, route: Route, errors: Mapping[Route, StreamError]) -> None:
        self.passed_over = self._unusable + [f"{other}: {error}" for other, error in errors.items()]
        if self.passed_over and self._about:
            reasons = "; ".join(self.passed_over)
            log.warning(
                "connected to %s %s, after this failed: %s", self._url, route, reasons, extra=self._about
            )
        self._worked, self._unusable = True, []
        self.order = [route, *(other for other in self.order if other != route)]


def _weight(error: StreamError) -> int:
    """The caster's own word says most about when to try again, and a proxy's refusal says least."""
    return 0 if isinstance(error, ProxyRefused) else 2 if isinstance(error, Refused) else 1
