"""Opening a connection to a caster: directly or through an HTTP proxy, with TLS if the scheme asks for it."""

import asyncio
import socket

from phasemend.errors import PhasemendError
from phasemend.live.config.address import Endpoint, Url, explain
from phasemend.live.config.connection import DialOptions
from phasemend.live.config.tls import client_context
from phasemend.live.sources.failures import StreamError, Unreachable
from phasemend.live.sources.ntrip import MAX_HEADER_BYTES, check_tunnel, tunnel_request
from phasemend.live.sources.routes import Route


async def open_connection(
    url: Url, route: Route, options: DialOptions, protocol: asyncio.BaseProtocol
) -> asyncio.Transport:
    """Connect to the caster, or to the proxy that relays it. Raises `StreamError`."""
    loop = asyncio.get_running_loop()
    try:
        context = client_context(options.ca_file) if url.tls else None
        async with asyncio.timeout(options.connect_timeout_s):
            if route.proxy and route.tunnel:
                sock, name = await _tunnel(route.proxy, url.endpoint), url.endpoint.host if context else None
                opening = loop.create_connection(
                    lambda: protocol, sock=sock, ssl=context, server_hostname=name
                )
            else:
                opening = loop.create_connection(
                    lambda: protocol, *(route.proxy or url).endpoint, ssl=context
                )
            transport, _ = await opening
    except TimeoutError:
        raise Unreachable(f"cannot connect: no answer within {options.connect_timeout_s:g} s") from None
    except StreamError:
        raise
    except (OSError, PhasemendError) as error:
        raise Unreachable(f"cannot connect: {explain(error)}") from None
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
