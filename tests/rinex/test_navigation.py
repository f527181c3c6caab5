import subprocess

import hatanaka
import numpy as np
import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.orbits import satellite_state
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.gnss.time import NS, WEEK_S
from phasemend.lab.simulator import Scenario, record, simulate
from phasemend.rinex.navigation import read_navigation
from tests.rinex.samples import line
from tests.shared import data, tool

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


def test_a_malformed_line_is_named(written):
    lines = written["gps"].splitlines(keepends=True)
    lines[10] = lines[10][:30] + b"x" + lines[10][31:]
    with pytest.raises(PhasemendError, match="line 11: not a"):
        read(b"".join(lines))
