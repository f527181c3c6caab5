import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.geodesy import local
from phasemend.rinex.site import Site, read_skeleton, site_records
from tests.rinex.samples import POSITION, header, line

SKELETON = header(
    {"G": "C1C"},
    line(f"{'Ann':20}Agency", "OBSERVER / AGENCY"),
    line(f"{'77':20}OLD ANTENNA", "ANT # / TYPE"),
    line("        1.5000        0.2000       -0.3000", "ANTENNA: DELTA H/E/N"),
)


def records(site, skeleton):
    return {row[60:].decode(): row[:60].decode().rstrip() for row in site_records("name", site, skeleton)}


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_the_stream_goes_first_and_the_skeleton_gives_the_rest(tmp_path, encoding):
    (tmp_path / "skl").write_text(SKELETON, encoding, newline="\r\n")
    site = Site(POSITION, 0.25, antenna="TRM59800.00 SCIS", receiver_version="5.2\nX")
    found = records(site, read_skeleton(tmp_path / "skl"))
    marker_m = [float(word) for word in found.pop("APPROX POSITION XYZ").split()]
    assert found == {
        "MARKER NAME": "TEST",
        "OBSERVER / AGENCY": f"{'Ann':20}Agency",
        "REC # / TYPE / VERS": f"{'1':20}{'SOME RECEIVER':20}5.2?X",
        "ANT # / TYPE": f"{'77':20}TRM59800.00     SCIS",
        "ANTENNA: DELTA H/E/N": "        0.2500        0.2000       -0.3000",
    }
    offset_m = local(*marker_m, *(a - b for a, b in zip(POSITION, marker_m, strict=True)))
    assert offset_m == pytest.approx((0.2, -0.3, 0.25), abs=2e-4)


def test_a_skeleton_as_people_type_it(tmp_path):
    (tmp_path / "skl").write_text("12345M001\tMARKER NUMBER\n1.5 0 0  ANTENNA: DELTA H/E/N\n")
    found = records(Site(), read_skeleton(tmp_path / "skl"))
    assert (found["MARKER NUMBER"], found["ANTENNA: DELTA H/E/N"].split()[0]) == ("12345M001", "1.5000")
    (tmp_path / "skl").write_text("1,5 0 0  ANTENNA: DELTA H/E/N\n")
    with pytest.raises(PhasemendError, match=r"line 1: .* three numbers"):
        read_skeleton(tmp_path / "skl")
