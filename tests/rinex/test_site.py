import unicodedata

import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.geodesy import local
from phasemend.rinex.site import Heading, Site
from phasemend.rinex.skeleton import read_skeleton
from tests.rinex.samples import POSITION, header, line
from tests.shared import shared

SKELETON = header(
    {"G": "C1C"},
    line(f"{'Ann':20}Agency", "OBSERVER / AGENCY"),
    line(f"{'77':20}OLD ANTENNA", "ANT # / TYPE"),
    line("        1.5000        0.2000       -0.3000", "ANTENNA: DELTA H/E/N"),
)
SITE = Site(POSITION, 0.25, antenna="TRM59800.00 SCIS", receiver_version="5.2\nX")


def heading(path, prefer="stream"):
    return Heading("name", (), read_skeleton(path, pytest.fail), prefer)


def records(heading, site=Site()):  # noqa: B008
    return {label: texts[0].rstrip() for label, texts in heading.records(site).items()}


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_the_stream_goes_first_and_the_skeleton_gives_the_rest(tmp_path, encoding):
    (tmp_path / "skl").write_text(SKELETON, encoding, newline="\r\n")
    found = records(heading(tmp_path / "skl"), SITE._replace(glonass_biases_m=(19.06, None, -0.02, 0)))
    marker_m = [float(word) for word in found.pop("APPROX POSITION XYZ").split()]
    assert found == {
        "MARKER NAME": "TEST",
        "OBSERVER / AGENCY": f"{'Ann':20}Agency",
        "REC # / TYPE / VERS": f"{'1':20}{'SOME RECEIVER':20}5.2?X",
        "ANT # / TYPE": f"{'77':20}TRM59800.00     SCIS",
        "ANTENNA: DELTA H/E/N": "        0.2500        0.2000       -0.3000",
        "GLONASS COD/PHS/BIS": f" C1C   19.060{'':13} C2C   -0.020 C2P    0.000",
    }
    offset_m = local(*marker_m, *(a - b for a, b in zip(POSITION, marker_m, strict=True)))
    assert offset_m == pytest.approx((0.2, -0.3, 0.25), abs=2e-4)


def test_the_skeleton_can_go_first_and_each_disagreement_is_named(tmp_path):
    (tmp_path / "skl").write_text(SKELETON)
    ours = heading(tmp_path / "skl", "skeleton")
    found = records(ours, SITE)
    assert (found["ANT # / TYPE"][20:], found["ANTENNA: DELTA H/E/N"][:14].strip()) == (
        "OLD ANTENNA",
        "1.5000",
    )
    assert ours.disagreements(SITE._replace(receiver="some  receiver", receiver_version=None)) == [
        'the stream gives the antenna as "TRM59800.00 SCIS" and the skeleton as "OLD ANTENNA"; '
        "RINEX headers follow the skeleton",
        "the stream gives the antenna height as 0.2500 m and the skeleton as 1.5000 m; "
        "RINEX headers follow the skeleton",
    ]
    assert ours.disagreements(Site(POSITION, 0.0)) == []


def test_a_skeleton_as_people_type_it(tmp_path):
    (tmp_path / "skl").write_text("12345M001\tMarker Number\n1.5 0 0  ANTENNA: DELTA H/E/N\nAnn  OBSERVR\n")
    warnings = []
    found = records(Heading("", (), read_skeleton(tmp_path / "skl", warnings.append)))
    assert (found["MARKER NUMBER"], found["ANTENNA: DELTA H/E/N"].split()[0]) == ("12345M001", "1.5000")
    assert warnings == [f"{tmp_path / 'skl'}: line 3 has no known RINEX label and was left out"]
    (tmp_path / "skl").write_text("1,5 0 0  ANTENNA: DELTA H/E/N\n")
    with pytest.raises(PhasemendError, match=r"line 1: .* three numbers"):
        heading(tmp_path / "skl")


@pytest.mark.parametrize(
    ("name", "observer", "agency"),
    [("accents", "Aussendienst", "Buro fur Geodasie"), ("pasted", "Field team", "Survey Office")],
)
def test_accents_and_no_break_spaces(name, observer, agency):
    assert (
        records(heading(shared(f"cases/streams/{name}.skl")))["OBSERVER / AGENCY"] == f"{observer:20}{agency}"
    )


@pytest.mark.parametrize(
    "data",
    [
        f"{'Jürgen Weiß':20}{'Büro':40}OBSERVER / AGENCY".encode("cp1252"),
        unicodedata.normalize("NFD", f"{'Jürgen Weiß':20}{'Büro':40}OBSERVER / AGENCY").encode(),
        f"\u200b{'Jürgen Weiß':20}{'Büro':40}OBSERVER / AGENCY".encode(),
        "Jürgen Weiß".encode().ljust(20) + "Büro".encode().ljust(40) + b"OBSERVER / AGENCY",
    ],
    ids=["windows", "decomposed", "zero-width", "padded-by-bytes"],
)
def test_transliteration_keeps_the_columns(tmp_path, data):
    (tmp_path / "skl").write_bytes(data)
    assert records(heading(tmp_path / "skl"))["OBSERVER / AGENCY"] == f"{'Jurgen Weiss':20}Buro"
