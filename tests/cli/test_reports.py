"""What the quality report draws, and that its plots can be read on a phone."""

import base64
import re

import pytest

from phasemend.cli import main
from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.products.accumulator import Products
from phasemend.reports.survey import Survey
from tests.browser import open_page


def surveyed(*epochs):
    survey, products = Survey(), Products()
    for time_ns, dated in epochs:
        epoch = Epoch(time_ns, blank_observations(1), week_known=dated)
        products.add(epoch)
        survey.add(epoch, products)
    return (survey.samples["time_ns"] // NS).tolist(), survey.week_known


def test_an_undated_time_axis_holds_seconds_of_the_week():
    assert surveyed((WEEK_NS + 500 * NS, False), (WEEK_NS + 501 * NS, False)) == ([500, 501], False)
    assert surveyed((2 * WEEK_NS - NS, False), (2 * WEEK_NS, False)) == ([604_799, 604_800], False)


def test_epochs_before_the_date_is_known_are_kept_and_dated():
    times, dated = surveyed((WEEK_NS + 5 * NS, False), (2000 * WEEK_NS + 6 * NS, True))
    assert (times, dated) == ([2000 * 604_800 + 5, 2000 * 604_800 + 6], True)


async def test_the_quality_report_has_a_column_of_flags_and_plots_for_a_phone(tmp_path):
    slips = (faults.InjectedSlip(100, (0.5,), ("G",)),)
    (tmp_path / "a.rtcm3").write_bytes(
        record(Scenario(duration_s=200, interval_s=2, systems="G", faults=slips))
    )
    assert main(["quality", str(tmp_path / "a.rtcm3"), "--report", str(tmp_path / "a.html")]) == 0
    async with open_page((tmp_path / "a.html").as_uri()) as page:
        header, row = [
            await page.locator("table").first.locator(cell).all_inner_texts() for cell in ("th", "td")
        ]
        assert int(row[header.index("flagged")]) >= 5
        await page.set_viewport_size({"width": 390, "height": 800})
        await page.reload()
        images = await page.eval_on_selector_all(
            "img", "all => all.map(image => [image.currentSrc, image.width])"
        )
        assert len(images) == 4
        for source, width_px in images:
            width_pt = float(re.search(rb'width="([\d.]+)pt"', base64.b64decode(source.partition(",")[2]))[1])
            assert 9 * width_px / width_pt == pytest.approx(11.5, abs=1)  # the labels' size in pixels
