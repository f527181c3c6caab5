import gzip
import subprocess

import hatanaka
import numpy as np
import pytest

from phasemend.gnss.orbits import satellite_state
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.gnss.time import NS, WEEK_S
from phasemend.lab.simulator import Scenario, record, simulate
from phasemend.rinex.navigation import read_navigation
from tests.rinex.samples import line
from tests.shared import data, shared, tool

SCENARIO = Scenario(duration_s=2)


def read(text, warnings=None):
    return read_navigation([text], pytest.fail if warnings is None else warnings.append)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The simulator's ephemerides, as RTKLIB writes them."""
    folder = tmp_path_factory.mktemp("nav")
    (folder / "in.rtcm3").write_bytes(record(SCENARIO))
    for version, files in (("3.04", ["-n", "mixed"]), ("2.11", ["-n", "gps", "-g", "glonass"])):
        command = [tool("convbin"), "-r", "rtcm3", "-tr", "2025/06/04", "09:55:00", "-v", version, *files]
        subprocess.run([*command, "in.rtcm3"], cwd=folder, check=True, capture_output=True)
    return {name: (folder / name).read_bytes() for name in ("mixed", "gps", "glonass")}


@pytest.mark.parametrize(("name", "systems"), [("mixed", "GREC"), ("gps", "G"), ("glonass", "R")])
def test_records_equal_those_that_rtklib_was_given(written, name, systems):
    truth = {int(e["satellite"]): e for sample in simulate(SCENARIO) for e in sample.ephemerides}
    records = read(written[name])
    assert {SATELLITE_NAMES[s][0] for s in records["satellite"]} == set(systems)
    time_s = SCENARIO.start_ns / NS
    for ours in records:
        theirs = truth[int(ours["satellite"])]
        for key in ("toe_s", "toc_s"):
            assert (ours[key] - theirs[key]) % 86_400 == 0
        assert (ours["channel"], ours["healthy"]) == (theirs["channel"], True)
        assert abs(ours["reference_s"] - time_s) < 7300
        assert ours["reference_s"] % WEEK_S == ours["toe_s"]
        a, b = satellite_state(ours, time_s % WEEK_S), satellite_state(theirs, time_s % WEEK_S)
        assert a[:3] == pytest.approx(b[:3], abs=1.5)  # RTCM rounds the simulator's values
        assert a[3] == pytest.approx(b[3], abs=2e-9)


def test_rinex4_takes_the_legacy_messages_and_passes_over_the_rest(written):
    head, body = written["mixed"].split(b"END OF HEADER")
    messages = {"G": b"LNAV", "R": b"FDMA", "E": b"INAV", "C": b"D1"}
    text = (
        head.replace(b"3.04", b"4.00", 1) + b"END OF HEADER\n> STO G01 LNAV\n    2025 06 04 00 00 00 GPUT\n"
    )
    text += b"> EPH G01 CNAV\nG01 2025 06 04 08 00 00\n"
    for row in body.splitlines(keepends=True)[1:]:
        text += (b"> EPH %s %s\n" % (row[:3], messages[chr(row[0])]) if row[:1] != b" " else b"") + row
    assert np.array_equal(read(text), read(written["mixed"]))


def test_navic_and_qzss_in_a_real_file():
    records = read(
        hatanaka.decompress(data("rinex/tlse-1s/BRDC00IGS_R_20240010000_01D_MN.rnx.gz").read_bytes())
    )
    for letter in "JI":
        own = records[[SATELLITE_NAMES[s][0] == letter for s in records["satellite"]]]
        assert own["healthy"].any()
        np.testing.assert_allclose(own["sqrt_a"] ** 2, 42_164e3, rtol=2e-3)


def test_the_week_comes_from_the_time_of_clock():
    rows = [[1e-4, 0, 0], [0] * 4, [0, 0.01, 0, 5153.6], [0] * 4, [0.96, 0, 0, 0], [0, 0, 999, 0], [0] * 4]
    body = "\n    ".join("".join(f"{value:19.12E}" for value in row) for row in rows)
    head = line(f"{'3.04':>9}{'':11}N", "RINEX VERSION / TYPE") + line("", "END OF HEADER")
    records = read(f"{head}G01 2024 05 04 23 59 44{body}\nC11 2024 05 04 23 59 44{body}\n".encode())
    assert sorted(records["reference_s"] - 2313 * WEEK_S) == [0, 14]


def test_a_cut_file_gives_its_whole_records(written):
    warnings, text = [], written["gps"]
    assert len(read(text[:-200], warnings)) == len(read(text)) - 1
    assert "cut short" in warnings[0]
    assert len(read(text.replace(b"\n", b"\r\n").replace(b"D-0", b"d-0"))) == len(read(text))


def edited(text, record, edit):
    """The text with the eight lines of one GPS record changed, and the number of the first of them."""
    lines = text.splitlines(keepends=True)
    at = next(k for k, row in enumerate(lines) if b"END OF HEADER" in row) + 1 + 8 * record
    return b"".join([*lines[:at], *edit(lines[at : at + 8]), *lines[at + 8 :]]), at + 1


BAD_RECORDS = {
    "letter": (lambda r: [*r[:2], r[2][:30] + b"x" + r[2][31:], *r[3:]], 2),
    "zeros": (lambda r: [r[0], r[1][:30] + bytes(3) + r[1][33:], *r[2:]], 1),
    "line lost": (lambda r: r[:3] + r[4:], 0),
    "line twice": (lambda r: r[:4] + r[3:], 0),
    "cut": (lambda r: [r[0], r[1][:30] + b"\n"], 0),
    "satellite": (lambda r: [b"??" + r[0][2:], *r[1:]], 0),
    "date": (lambda r: [r[0].replace(b" 06 ", b" 13 ", 1), *r[1:]], 0),
}


@pytest.mark.parametrize(("edit", "place"), BAD_RECORDS.values(), ids=BAD_RECORDS)
def test_a_bad_record_is_named_and_costs_no_other(written, edit, place):
    warnings, (text, number) = [], edited(written["gps"], 2, edit)
    assert np.array_equal(read(text, warnings), read(edited(written["gps"], 2, lambda _: [])[0]))
    assert [warning.split(": ")[0] for warning in warnings] == [f"line {number + place}"]


UNTIDY_RECORDS = {
    "left": lambda r: [r[0], *(row[1:] for row in r[1:])],
    "right": lambda r: [b" " + row for row in r],
    "blank lines": lambda r: [row + b"\n" for row in r],
    "single blanks": lambda r: [r[0], *(b"   " + b" ".join(row.split()) + b"\n" for row in r[1:])],
    "twice": lambda r: r + r,
}


@pytest.mark.parametrize("edit", UNTIDY_RECORDS.values(), ids=UNTIDY_RECORDS)
def test_records_out_of_their_columns_are_read(written, edit):
    assert np.array_equal(read(edited(written["gps"], 2, edit)[0]), read(written["gps"]))


def test_files_joined_with_cat(written):
    assert len(read(written["gps"] + written["glonass"])) == len(read(written["gps"])) + len(
        read(written["glonass"])
    )


@pytest.mark.parametrize(("name", "count", "warned"), [("one-bad-record", 213, 1), ("qzss-rinex2", 24, 0)])
def test_reported_files(name, count, warned):
    """QZSS has each of its 24 reference times four times over."""
    warnings = []
    assert len(read(gzip.decompress(shared(f"cases/{name}.nav.gz").read_bytes()), warnings)) == count
    assert len(warnings) == warned
