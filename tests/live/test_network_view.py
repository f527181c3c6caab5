"""What the status page says of a whole network: its header, the reasons in its list, and its map."""

import math

import pytest
from playwright.async_api import expect

from phasemend.gnss.geodesy import cartesian
from phasemend.products.ionosphere import level
from tests.browser import open_page
from tests.live.test_status_page import ARCHIVE, BROKER, PUSH, centre, flags, serve
from tests.live.watched import Clock, Watched, epoch


@pytest.fixture(autouse=True)
def replayed(monkeypatch):
    """The epochs have no latency, and never grow old."""
    Clock(monkeypatch).now = 1e6


def ionosphere(roti):
    return {"roti_tecu_min": roti, "level": level(roti)}


def at(latitude_deg, longitude_deg, **more):
    position_m = cartesian(math.radians(latitude_deg), math.radians(longitude_deg), 0)
    return Watched([epoch(0)], position_m=position_m, **more)


@pytest.mark.parametrize(("roti", "blamed"), [(2.4, True), (0.1, False)])
def test_a_flagging_station_says_whether_the_ionosphere_is_disturbed(roti, blamed):
    found = Watched([flags(0, 60)], ionosphere=ionosphere(roti)).watch.detail()
    assert found["health"] == "flagging"
    assert ("ionosphere" in found["causes"][0]) == ("ROTI 2.4" in found["warnings"][0]) == blamed


def test_an_output_is_idle_until_the_station_gives_it_something():
    never = Watched(state="refused", archive=ARCHIVE, pushes=[PUSH]).watch.summary()
    assert never["outputs"] == {"archive": "idle", "push": "idle"}
    both = Watched([epoch(0)], archive=ARCHIVE, pushes=[PUSH | {"problem": "refused"}, PUSH]).watch.summary()
    assert both["outputs"] == {"archive": "working", "push": "failing"}


async def test_one_dead_caster_is_named_once_among_300_stations():
    def pushes(i):
        return [PUSH | {"target": f"ntrip://dead:2101/S{i}", "problem": "refused"} if i % 18 == 0 else PUSH]

    stations = {f"S{i}": at(45 + i // 20, i % 20, pushes=pushes(i)) for i in range(300)}
    async with serve(stations) as client, open_page(str(client.make_url("/"))) as page:
        await expect(page.locator("#service")).to_have_text("cors-1 version 0.3.0, up for 2 h")
        await expect(page.locator("#service-outputs")).to_contain_text("Pushesfailingfor 17 of 300 stations")
        await expect(page.locator("#causes")).to_have_text("17 stations: the push to dead:2101 fails")
        await expect(page.locator("#stations .why")).to_have_text(["the push to dead:2101 fails"] * 17)
        await expect(page.locator("#dots circle")).to_have_count(300)
        await page.click("#causes button")
        await expect(page.locator("#range")).to_have_text("1–17 of 17")
        await expect(page.locator("#dots circle")).to_have_count(17)
        await page.set_viewport_size({"width": 390, "height": 800})
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390


async def test_the_map_spans_the_date_line_and_the_headline_tells_of_a_dead_broker():
    stations = {
        "FIJI": at(-18, 178, ionosphere=ionosphere(3.5)),
        "SAMOA": at(-14, -172, ionosphere=ionosphere(0.1)),
        "TONGA": at(-21, -175),
        "NOWHERE": Watched(state="refused"),
    }
    stations["FIJI"].take(epoch(1), epoch(2), epoch(3), epoch(4), epoch(5), epoch(123))
    dead = BROKER | {"connected": False, "latency_s": None, "problem": "refused"}
    async with serve(stations, broker=dead) as client, open_page(str(client.make_url("/"))) as page:
        await expect(page.locator("#totals")).to_contain_text("Nothing is being published")
        assert " ok" not in await page.inner_text("header")
        await expect(page.locator("#unmapped")).to_contain_text("1 of 4")
        dots = {name: page.locator(f"#dots [data-station={name}]") for name in ("FIJI", "SAMOA", "TONGA")}
        fiji, samoa, tonga = [await centre(dot) for dot in dots.values()]
        assert fiji[0] < tonga[0] < samoa[0] and samoa[1] < fiji[1] < tonga[1]
        await page.click("#colours [value=roti]")
        assert [await dot.get_attribute("class") for dot in dots.values()] == ["strong", "quiet", "unknown"]
        await dots["FIJI"].click()
        await expect(page.locator("#facts")).to_contain_text("1 outage lasting 118 s")
        await page.click("#zoom-out")
        halved = await centre(dots["SAMOA"]) - await centre(dots["FIJI"])
        assert halved == pytest.approx((samoa - fiji) / 2, abs=1)
