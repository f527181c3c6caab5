"""Asking a caster to take an upload."""

import asyncio
from collections.abc import Callable

from phasemend.live.config.address import Url
from phasemend.live.sinks.push.options import PushConfig
from phasemend.live.sinks.push.upload import Upload
from phasemend.live.sources.dial import open_connection
from phasemend.live.sources.failures import NoReply, StreamError
from phasemend.live.sources.ntrip import upload_request
from phasemend.live.sources.routes import Route


async def open_upload(
    target: Url, options: PushConfig, version: int, changed: Callable[[], None], route: Route
) -> Upload:
    """An upload that the caster has accepted. Raises `StreamError`."""
    answered = asyncio.Event()

    def notify() -> None:
        answered.set()
        changed()

    upload = Upload(upload_request(target, options.login, version), options.send_timeout_s, notify)
    await open_connection(target, route, options, upload)
    try:
        async with asyncio.timeout(options.reply_timeout_s):
            await answered.wait()
    except TimeoutError:
        upload.end(NoReply(f"no reply within {options.reply_timeout_s:g} s"))
    except BaseException:
        upload.end(StreamError("closed"))
        raise
    if upload.error and not upload.accepted:
        raise upload.error
    return upload
