"""Headers, navigation files, and what other programs make of the archive's files."""

import gzip
import re
import subprocess
import warnings
from datetime import date

import hatanaka
import pytest

from phasemend import Station
from phasemend.cli import main
from phasemend.gnss.time import DAY_S, NS, WEEK_NS, to_calendar
from phasemend.live.sinks.archive.ephemerides import ephemeris_frames
from phasemend.live.sinks.archive.navigation import navigation_record
from tests.live.archive.rig import Feeder, archive, header_of, phases, values
from tests.rinex.samples import line, slow_parse
from tests.shared import data, shared, tool

DAY = date(2018, 7, 15)


def rtklib(folder, *words):
    done = subprocess.run([tool(words[0]), *map(str, words[1:])], cwd=folder, check=True, capture_output=True)
    return done.stdout.decode()


async def replayed(folder, raw, day=DAY, **options):
    async with archive(folder, feeder := Feeder("MOBS00AUS0", day), **options):
        feeder.replay(raw)
    return feeder


@pytest.fixture
async def real(tmp_path):
    """An observation file and a navigation file, with `in.rtcm3` beside them."""
    (tmp_path / "in.rtcm3").write_bytes(raw := data("scored/netr9-msm4.rtcm3").read_bytes()[:100_000])
    feeder = await replayed(tmp_path, raw)
    (observations,), (navigation,) = feeder.finals(), feeder.finals("navigation")
    assert navigation == "MOBS00AUS_S_20181950000_01D_MN.rnx.gz"
    return tmp_path / observations, tmp_path / navigation


async def test_rtklib_reads_the_files_and_solves_with_each_system(tmp_path, real):
    (tmp_path / "a.rnx").write_bytes(hatanaka.decompress(real[0]))
    rtklib(tmp_path, "convbin", "-r", "rinex", "-v", "3.04", "-o", "back.rnx", "a.rnx")
    assert len(slow_parse((tmp_path / "back.rnx").read_bytes())) == len(values(real[0])) > 50
    (tmp_path / "a.nav").write_bytes(gzip.decompress(real[1].read_bytes()))
    for systems in ("G", "R", "E", "C"):
        fixes = rtklib(
            tmp_path, "rnx2rtkp", "-p", 0, "-m", 5, "-e", "-sys", systems, "a.rnx", "a.nav"
        ).splitlines()
        places = [[float(word) for word in row.split()[2:5]] for row in fixes if not row.startswith("%")]
        assert places == [pytest.approx([-4467083, 2683019, -3667013], abs=30)] * len(places), systems
        assert len(places) > 0.95 * len(values(real[0])), systems


async def test_georinex_and_pygnss_tec_read_every_phase(real):
    georinex, tec = pytest.importorskip("georinex"), pytest.importorskip("gnss_tec")
    expected = [{key[0] for key in phases(some) if key[1] == "L1C"} for some in values(real[0]).values()]
    rows = tec.read_rinex_obs(real[0], real[1])[1].collect()
    assert rows["L1C"].drop_nulls().drop_nans().len() == sum(map(len, expected))
    with warnings.catch_warnings(action="ignore"):
        table = georinex.load(real[0], use="G", meas=["L1C"])
        orbits = georinex.load(real[1], use=["G", "R"])
    assert int(table["L1C"].count()) == sum(name[0] == "G" for some in expected for name in some)
    assert {name for name in expected[0] if name[0] in "GR"} <= set(orbits.sv.values)


def navigation_values(text):
    """By satellite, time and, for Galileo, the kind of message."""
    found = {}
    for record in re.findall(r"\S.*\n(?: .*\n)*", text.partition("END OF HEADER")[2].partition("\n")[2]):
        numbers = [float(word.replace("D", "E")) for word in re.findall(r"-?\d?\.\d+[DE][-+]\d\d", record)]
        found[record[:23], record[0] == "E" and numbers[20]] = numbers
    return found


@pytest.mark.parametrize(
    ("name", "systems"),
    [("scored/netr9-msm4.rtcm3", "CEGR"), ("odd/navic-split-messages.rtcm3", "CEGIJR")],
)
async def test_the_ephemerides_equal_those_of_convbin(tmp_path, name, systems):
    (tmp_path / "in.rtcm3").write_bytes(raw := data(name).read_bytes()[:100_000])
    (path,) = (await replayed(tmp_path, raw, None)).finals("navigation")
    now = to_calendar(Station().feed(raw)[-1].time_ns)
    ours = navigation_values(gzip.decompress((tmp_path / path).read_bytes()).decode())
    rtklib(
        tmp_path,
        "convbin",
        "-r",
        "rtcm3",
        "-tr",
        f"{now:%Y/%m/%d}",
        f"{now:%X}",
        "-v",
        "3.04",
        "-n",
        "n",
        "in.rtcm3",
    )
    theirs = navigation_values((tmp_path / "n").read_text())
    theirs.pop(("I04 2022 12 15 01 05 20", False), None)  # two days from its reception
    assert ("".join(sorted({key[0][0] for key in ours})), ours.keys()) == (systems, theirs.keys())
    for key, numbers in ours.items():
        compared = 15 if key[0][0] == "R" else 27  # not the time of reception, nor what 3.05 added
        assert numbers[:compared] == pytest.approx(theirs[key][:compared], rel=1e-10, abs=0), key


def test_a_stale_ephemeris_is_left_out():
    epochs = Station(date=DAY).feed(data("scored/netr9-msm4.rtcm3").read_bytes()[:100_000])
    frames, time_ns = list(ephemeris_frames(b"".join(e.rtcm for e in epochs))), epochs[-1].time_ns
    assert {navigation_record(frame, time_ns)[:1] for frame in frames} == {b"G", b"R", b"E", b"C"}
    for late_ns in (DAY_S * NS, 4 * WEEK_NS):
        assert not any(navigation_record(frame, time_ns + late_ns) for frame in frames)


async def test_a_station_without_ephemerides_gets_those_of_the_other_streams(tmp_path):
    raw = data("scored/netr9-msm4.rtcm3").read_bytes()[:100_000]
    raw = bare = b"".join(epoch.rtcm for epoch in Station().feed(raw))
    for frame in ephemeris_frames(raw):
        bare = bare.replace(frame, b"")
    async with archive(tmp_path, feeder := Feeder("BARE", DAY)) as sink:
        sink.ephemerides(raw)
        feeder.replay(bare)
    (path,) = feeder.finals("navigation")
    assert len(navigation_values(gzip.decompress((tmp_path / path).read_bytes()).decode())) > 30


def station_records(text):
    """The header's, then those of each event: its epoch line, and {label: words}."""
    parts = re.split(r"(?m)^(>.{30}[34]).*\n", text.decode())
    found = [
        {label.strip(): content.split() for content, label in re.findall(r"(?m)^(.{60})([A-Z].*)", part)}
        for part in parts[::2]
    ]
    return found[0], list(zip(parts[1::2], found[1:], strict=True))


@pytest.fixture(params=["clean", "archive", "archive, continued"])
def written(request, tmp_path):
    async def write(case):
        source = shared(f"cases/streams/{case}.rtcm3")
        if request.param == "clean":
            assert (
                main(["clean", str(source), "-o", str(tmp_path / "out.rnx"), "--date", str(DAY), "-q"]) == 0
            )
            return (tmp_path / "out.rnx").read_bytes()
        raw = source.read_bytes()
        for part in [raw[:-5000]] * (request.param != "archive") + [raw]:
            (path,) = (await replayed(tmp_path, part)).finals()
        return hatanaka.decompress(tmp_path / path)

    return write


async def test_another_base_gets_its_own_equipment(written):
    header, ((start, site),) = station_records(await written("base-switch"))
    assert (header["ANT # / TYPE"], start) == (
        ["A0001", "TRM59800.00", "NONE"],
        "> 2018 07 15 00 01 59.0000000  3",
    )
    assert site["ANT # / TYPE"] == ["A0002", "LEIAR25.R4", "LEIT"]
    assert site["REC # / TYPE / VERS"] == ["R0002", "SEPT", "POLARX5", "5.2.0"]


async def test_a_new_antenna_gets_header_records_in_the_data(written):
    header, ((start, changed),) = station_records(await written("antenna-swap"))
    assert (header["ANT # / TYPE"][1], header["ANTENNA: DELTA H/E/N"][0]) == ("TRM59800.00", "0.1000")
    assert " ".join(header["GLONASS COD/PHS/BIS"]) == "C1C 19.060 C1P 19.060 C2C 19.060 C2P 19.060"
    assert start == "> 2018 07 15 00 06 59.0000000  4"
    assert (changed["ANT # / TYPE"][1], changed["ANTENNA: DELTA H/E/N"][0]) == ("LEIAR25.R4", "0.2500")
    assert changed["REC # / TYPE / VERS"][-1] == "5.45"


async def test_signals_that_rinex_cannot_name_are_counted_and_said(tmp_path, caplog):
    feeder = await replayed(tmp_path, shared("cases/streams/b2b.rtcm3").read_bytes(), None)
    assert feeder.status["left_out_observations"] == 1794
    assert "1,794 signal observations are not in the RINEX output" in caplog.text


@pytest.mark.parametrize(("prefer", "antenna"), [("stream", "TRM59800.00"), ("skeleton", "ASH701945C_M")])
async def test_where_stream_and_skeleton_disagree_a_notice_says_which_wins(
    tmp_path, caplog, capsys, prefer, antenna
):
    (skeleton := tmp_path / "skl").write_text(line(f"{'':20}ASH701945C_M    NONE", "ANT # / TYPE"))
    (source := tmp_path / "in").write_bytes(shared("cases/streams/antenna-swap.rtcm3").read_bytes()[:20_000])
    feeder = await replayed(tmp_path, source.read_bytes(), skeleton_file=skeleton, prefer=prefer)
    notice = (
        'the stream gives the antenna as "TRM59800.00 NONE" and the skeleton as "ASH701945C_M NONE"; '
        f"RINEX headers follow the {prefer}"
    )
    assert (feeder.outlet.status()["notices"], caplog.text.count(notice)) == ([notice], 1)
    out = tmp_path / "out.rnx.gz"
    words = ["--date", str(DAY), "--skeleton", str(skeleton), "--prefer", prefer]
    assert main(["clean", str(source), "-o", str(out), *words]) == 0
    assert notice in capsys.readouterr().err
    for path in (out, tmp_path / feeder.finals()[0]):
        assert f"{'A0001':20}{antenna}" in header_of(path)
