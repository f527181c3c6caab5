"""Headless Chromium for tests of pages."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.shared import tool

DEADLINE_MS = 60_000
expect.set_options(timeout=DEADLINE_MS)


@asynccontextmanager
async def open_page(url, **options):
    """The page at `url`. Fails on a script error, a breach of its policy, or a request to anywhere else."""
    chromium = tool("chromium")
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = await browser.new_page(**{"viewport": {"width": 1400, "height": 900}} | options)
        page.set_default_timeout(DEADLINE_MS)
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.on(
            "console",
            lambda line: line.type == "error" and "Failed to load" not in line.text and faults.append(line),
        )
        try:
            await page.goto(url)
            yield page
        finally:
            await browser.close()
    assert not faults
