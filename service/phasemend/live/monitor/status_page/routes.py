"""The page's files and its two JSON routes."""

from collections.abc import Awaitable, Callable
from importlib.resources import files

import orjson
from aiohttp import web

SCHEMA_VERSION = 1

_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    # Trusted Types make the browser refuse any string as markup, so outside text can only be text.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def add_routes(
    app: web.Application,
    overview: Callable[[], Awaitable[dict[str, object]]],
    detail: Callable[[str], Awaitable[dict[str, object] | None]],
) -> None:
    """Serve the page from the broker's state with every station's `summary`, and one station's `detail`."""

    async def stations(request: web.Request) -> web.Response:
        return _json(await overview())

    async def station(request: web.Request) -> web.Response:
        # In the query, not the path: a browser would rewrite a name such as `..`.
        if "name" not in request.query:
            return _json({"error": "name a station: ?name=NAME"}, status=400)
        found = await detail(request.query["name"])
        return _json({"error": "no such station"}, status=404) if found is None else _json(found)

    app.router.add_get("/api/v1/stations", stations)
    app.router.add_get("/api/v1/station", station)
    for asset in (files(__package__) / "assets").iterdir():
        if content_type := _CONTENT_TYPES.get(asset.name.rpartition(".")[2]):
            path = "/" if asset.name == "index.html" else f"/assets/{asset.name}"
            app.router.add_get(path, _constant(asset.read_bytes(), content_type))


def _constant(body: bytes, content_type: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return handler


def _json(payload: dict[str, object], status: int = 200) -> web.Response:
    body = orjson.dumps({"schema": SCHEMA_VERSION, **payload})
    return web.Response(body=body, status=status, content_type="application/json", headers=_HEADERS)
