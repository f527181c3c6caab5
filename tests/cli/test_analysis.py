"""`quality`, `biases` and `evaluate` as users run them, on simulated RTCM streams."""

import json
import re

import pytest

from phasemend.cli import main
from phasemend.lab.simulator import Scenario, faults, record
from tests.browser import open_page
from tests.products.test_dcb import HEAD

MARKUP = "<img src=x onerror=alert(1)>$a^$"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    slips = (faults.InjectedSlip(200, (9, 7), ("G",)), faults.InjectedSlip(300, (0.5,), ("E",)))
    for seed, name in enumerate(("north", MARKUP)):
        scenario = Scenario(seed=seed, sky_seed=1, duration_s=900, interval_s=2, systems="GE", faults=slips)
        (folder / f"{name}.rtcm3").write_bytes(record(scenario))
    (folder / "short.rtcm3").write_bytes(record(Scenario(duration_s=10, systems="G")))
    return folder


@pytest.fixture
def run(folder, monkeypatch, capfd):
    monkeypatch.chdir(folder)

    def run(*words, status=0):
        assert main(words) == status
        return capfd.readouterr()

    return run


def test_quality_counts_the_known_slips(run):
    result = json.loads(run("quality", "north.rtcm3", "--json").out)
    assert (result["station"], result["epochs"], result["interval_s"]) == ("north", 450, 2)
    gps, galileo = (result["systems"][letter]["signals"] for letter in "GE")
    assert gps["1C"]["repaired"] == gps["2W"]["repaired"] >= 6
    assert gps["5Q"]["repaired"] == 0
    assert galileo["1C"]["flagged"] >= 5
    line = rf"GPS +2W +{gps['2W']['observations']:,} .* {gps['2W']['multipath_rms_m']:.3f} "
    assert re.search(line, run("quality", "north.rtcm3").out)


def test_biases_of_two_stations_as_json_and_as_a_dcb_table(run, tmp_path):
    inputs = ("north.rtcm3", f"{MARKUP}.rtcm3")
    result = json.loads(run("biases", *inputs, "--json").out)
    assert list(result["receivers"]) == ["north", MARKUP]
    assert "--dcb" in run("biases", *inputs, "-o", str(tmp_path / "out.dcb")).err
    lines = (tmp_path / "out.dcb").read_text().splitlines()
    table = {line[:3]: float(line[26:35]) for line in lines if re.match(r"[GE]\d\d ", line)}
    assert table == pytest.approx({name: v["ns"] for name, v in result["satellites"].items()}, abs=6e-4)
    assert sum(line.startswith("G     north ") for line in lines) == 1
    assert run("biases", *inputs, "--per", "session").out.count("PRN / STATION NAME") == 3


def test_biases_say_what_a_dcb_file_lacks(run, tmp_path):
    names = [
        name for name in json.loads(run("biases", "north.rtcm3", "--json").out)["satellites"] if name < "H"
    ]
    first, *rest = (name for name in names if name[0] == "G")
    (tmp_path / "P1C1.DCB").write_text(HEAD + "".join(f"{name}   1.0   0.1\n" for name in rest))
    out, err = run("biases", "north.rtcm3", "--dcb", str(tmp_path / "P1C1.DCB"))
    assert "C1C+DCB(P1-C1)/C2W" in out
    assert f"no P1-C1 bias for {first}" in err
    assert "are of 2020-06 and the observations of 2025-06" in err


def test_evaluate_compares_the_standard_configurations(run):
    result = json.loads(run("evaluate", "north.rtcm3", "--json", "--period", "100").out)
    totals = {c["name"]: c["total"] for c in result["configurations"]}
    assert len(totals) == 11
    assert totals["paper/dual/qc/round"]["wrong"] > totals["paper/dual/qc/ils"]["wrong"]
    assert totals["default/dual"]["correct"] >= totals["paper/dual/qc/ils"]["correct"] > 200


def test_evaluate_leads_with_the_result_of_the_default(run):
    words = ("evaluate", "north.rtcm3", "--only", "paper/dual", "--only", "default/all")
    total = json.loads(run(*words, "--json").out)["configurations"][1]["total"]
    lead = f"north: phasemend repaired {total['correct']} of {total['injected']} injected slips correctly"
    assert run(*words).out.startswith(lead)


def test_evaluate_lists_cases(run):
    out = run("evaluate", "north.rtcm3", "--only", "paper/dual/round", "--vector", "77,60", "--cases").out
    assert re.search(r"paper/dual/qc/round +wrong +2025-06-04 \S+ +[GE]\d\d +\S+ +77,60 ", out)


@pytest.mark.parametrize(
    ("words", "images"),
    [(("quality",), 4), (("biases",), 2), (("evaluate", "--only", "paper/triple"), 2)],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
async def test_reports_stand_alone_and_keep_names_as_text(run, tmp_path, words, images):
    run(words[0], f"{MARKUP}.rtcm3", *words[1:], "--report", str(tmp_path / "report.html"))
    async with open_page((tmp_path / "report.html").as_uri()) as page:
        assert MARKUP in await page.inner_text("h1")
        widths = await page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert [width > 500 for width in widths] == [True] * images


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("quality north.rtcm3 --report north.rtcm3", "would overwrite the input"),
        ("quality north.rtcm3 --report nowhere/r.html", "cannot write"),
        ("quality north.rtcm3 --report r.html --satellite R9", "R09 is not in the recording, which has G"),
        ("quality north.rtcm3 --report r.html --satellite 7", "such as G07"),
        ("quality north.rtcm3 north.rtcm3", "given twice"),
        ("biases short.rtcm3", "for 4 minutes"),
        ("biases north.rtcm3 --dcb short.rtcm3", "short.rtcm3: not a DCB file"),
        ("biases north.rtcm3 short.rtcm3 --position 6378137 0 0", "fits one station"),
        ("evaluate short.rtcm3 --only dual", "smaller --settle"),
        ("evaluate north.rtcm3 --vector 0,0", "needs a slip"),
        ("evaluate north.rtcm3 --vector 0.5", "whole numbers"),
        ("evaluate north.rtcm3 --period nan", "positive number"),
        ("evaluate north.rtcm3 --only papers", "unknown word 'papers'"),
        ("evaluate north.rtcm3 --only default/round", "only the paper profile"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(run, folder, words, message):
    before = sorted(folder.iterdir())
    out, err = run(*words.split(), status=1)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert sorted(folder.iterdir()) == before
