"""Opening a connection to a caster: directly or through an HTTP proxy, with TLS if the scheme asks for it."""

import asyncio
import ipaddress
import socket
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

from phasemend.errors import PhasemendError
from phasemend.live.config.address import Endpoint, Url, explain, parse_proxy
from phasemend.live.config.connection import DialOptions
from phasemend.live.config.tls import client_context
from phasemend.live.sources.ntrip import MAX_HEADER_BYTES, StreamError, check_tunnel, tunnel_request


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rstrip(".") == "localhost"


def proxy_for(url: Url, options: DialOptions) -> Url | None:
    """As configured, or else as `http_proxy`, `https_proxy` and `no_proxy` say for a remote caster."""
    if options.proxy or not url.ntrip or is_loopback(url.endpoint.host):
        return options.proxy if isinstance(options.proxy, Url) else None
    proxies, scheme = getproxies_environment(), "https" if url.tls else "http"
    if scheme not in proxies or proxy_bypass_environment(str(url.endpoint), proxies):
        return None
    try:
        proxy = parse_proxy(proxies[scheme])
    except PhasemendError:
        raise StreamError(
            f'{scheme}_proxy is not an http:// proxy; set proxy, to "none" if need be'
        ) from None
    return proxy if isinstance(proxy, Url) else None


def relay_for(url: Url, options: DialOptions) -> Url | None:
    """The proxy that a plain download is asked of. Many allow no tunnel to a caster's port."""
    return proxy_for(url, options) if url.scheme == "ntrip" else None


async def dial(
    url: Url, options: DialOptions, protocol: asyncio.BaseProtocol, *, upload: bool = False
) -> asyncio.Transport:
    """Connect to the caster, or for a plain download to `relay_for`. Raises `StreamError`."""
    loop, proxy = asyncio.get_running_loop(), proxy_for(url, options)
    failed = f"cannot connect through the proxy {proxy.endpoint}" if proxy else "cannot connect"
    try:
        context = client_context(options.ca_file) if url.tls else None
        async with asyncio.timeout(options.connect_timeout_s):
            if proxy and (upload or url.scheme != "ntrip"):
                sock, name = await _tunnel(proxy, url.endpoint), url.endpoint.host if context else None
                opening = loop.create_connection(
                    lambda: protocol, sock=sock, ssl=context, server_hostname=name
                )
            else:
                opening = loop.create_connection(lambda: protocol, *(proxy or url).endpoint, ssl=context)
            transport, _ = await opening
    except TimeoutError:
        raise StreamError(f"{failed}: no answer within {options.connect_timeout_s:g} s") from None
    except StreamError as error:
        raise type(error)(f"{failed}: {error}") from None
    except (OSError, PhasemendError) as error:
        raise StreamError(f"{failed}: {explain(error)}") from None
    return transport


async def _tunnel(proxy: Url, target: Endpoint) -> socket.socket:
    loop = asyncio.get_running_loop()
    *others, last = await loop.getaddrinfo(*proxy.endpoint, type=socket.SOCK_STREAM)
    for family, *_, address in others:
        try:
            return await _tunnel_at(socket.socket(family), address, proxy, target)
        except OSError:
            continue
    return await _tunnel_at(socket.socket(last[0]), last[-1], proxy, target)


async def _tunnel_at(
    sock: socket.socket, address: tuple[object, ...], proxy: Url, target: Endpoint
) -> socket.socket:
    loop, head = asyncio.get_running_loop(), b""
    try:
        sock.setblocking(False)
        await loop.sock_connect(sock, address)
        await loop.sock_sendall(sock, tunnel_request(target, proxy))
        while not head.endswith((b"\n\r\n", b"\n\n")):
            octet = await loop.sock_recv(sock, 1)  # what follows the head is the caster's
            if not octet or len(head) > MAX_HEADER_BYTES:
                raise StreamError("it gave no HTTP reply")
            head += octet
        check_tunnel(head)
    except BaseException:
        sock.close()
        raise
    return sock
