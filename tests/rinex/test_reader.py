import math
import random
from itertools import islice

import hatanaka
import numpy as np
import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.signals import SATELLITE_INDEX, C
from phasemend.gnss.time import NS, from_calendar, to_calendar
from phasemend.rinex.reader import ObservationReader
from tests.rinex.samples import (
    POSITION,
    REAL_FILES,
    START,
    epoch2,
    epoch3,
    event2,
    event3,
    header,
    line,
    read,
    read_all,
    rows,
    slow_parse,
    type_records,
)
from tests.shared import data

L1_M = C / 1575.42e6
GPS = {"G": "C1C L1C D1C S1C C2W L2W"}
VALUES = [21e6, (110e6, " 7"), -1500.25, 45.5, 21e6 + 2, 86e6]


def gps_file(*seconds, **options):
    return header(GPS, **options) + "".join(epoch3(t, {"G01": VALUES, "G02": VALUES}) for t in seconds)


def seconds_of(epochs):
    return [(epoch.time_ns - from_calendar(START)) / NS for epoch in epochs]


def same(ours, theirs):
    def plain(epochs):
        return [(e.time_ns, repr(e.observations.tolist())) for e in epochs]

    return plain(ours) == plain(theirs)


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files_equal_a_plain_parse(name):
    text = hatanaka.decompress(data(name).read_bytes())
    epochs = read(text)
    rinex2 = float(text[:9]) < 3
    expected = slow_parse(text if rinex2 else b"\n>".join(text.split(b"\n>", 201)[:201]), every=7)
    assert len(epochs) == (len(expected) if rinex2 else text.count(b"\n>"))
    for epoch, (time, values) in islice(zip(epochs, expected.items(), strict=False), 0, None, 7):
        assert to_calendar(epoch.time_ns) == time
        found = {}
        for (satellite, signal), row in rows(epoch).items():
            band = signal[0] if rinex2 else signal
            found[satellite, ("P" if rinex2 and signal[1] == "W" else "C") + band] = row["code_m"]
            if not math.isnan(row["phase_m"]):
                found[satellite, "L" + band] = row["phase_m"] * row["frequency_hz"] / C
                assert row["lost_lock"] == values[satellite, "L" + band].lli & 1
        found = {key: number for key, number in found.items() if not math.isnan(number)}
        wanted = {key: value.number for key, value in values.items() if key[1][0] in "CPL"}
        for (satellite, signal), row in rows(epoch).items():
            if math.isnan(row["frequency_hz"]):
                assert satellite[0] == "R"  # its channel is not known yet
                wanted.pop((satellite, "L" + signal), None)
        assert found.keys() == wanted.keys()
        assert not [key for key in found if abs(found[key] - wanted[key]) > 1e-5]


def test_units():
    row = rows(read(gps_file(0))[0])["G01", "1C"]
    assert (row["code_m"], row["cn0_dbhz"], row["lock_ms"]) == (21e6, 45.5, -1)
    assert (row["phase_m"], row["rate_m_s"]) == pytest.approx((110e6 * L1_M, 1500.25 * L1_M), rel=1e-14)


def test_blank_zero_and_starred_fields_are_missing():
    text = header(GPS) + epoch3(0, {"G01": [0.0, 110e6, None, 0.0, 7777.0, 0.0], "G02": [], "G03": [0.0] * 6})
    found = rows(read(text.replace("      7777.000", "*" * 14))[0])
    assert list(found) == [("G01", "1C")]
    assert np.isnan([found["G01", "1C"][name] for name in ("code_m", "rate_m_s", "cn0_dbhz")]).all()


@pytest.mark.parametrize("lli", range(8))
def test_loss_of_lock_bits(lli):
    row = rows(read(header(GPS) + epoch3(0, {"G01": [21e6, (110e6, str(lli))]}))[0])["G01", "1C"]
    assert (row["lost_lock"], row["half_cycle"]) == (bool(lli & 1), bool(lli & 2))


def test_strength_indicator_serves_where_there_is_no_strength():
    epoch = read(header({"G": "C1C L1C"}) + epoch3(0, {"G01": [21e6, (110e6, " 7")]}))[0]
    assert epoch.observations["cn0_dbhz"] == 45


def test_rinex2_second_codes_get_rows_of_their_own():
    values = [110e6, 86e6, 21e6, 21e6 + 1, 21e6 + 2, 21e6 + 3]
    text = header("L1 L2 C1 P1 P2 C2") + epoch2(0, {"  1": values, "R 7": values})
    found = rows(read(text, channels={SATELLITE_INDEX["R07"]: 5})[0])
    for satellite, signals in (("G01", ["1C", "1W", "2W", "2X"]), ("R07", ["1C", "1P", "2P", "2C"])):
        assert [found[satellite, signal]["code_m"] - 21e6 for signal in signals] == [0, 1, 2, 3]
        assert [math.isnan(found[satellite, signal]["phase_m"]) for signal in signals] == [False, True] * 2


@pytest.mark.parametrize(("types", "values"), [("L1 P1", [110e6, 21e6]), ("L1 C1 P1", [110e6, None, 21e6])])
def test_rinex2_phase_goes_with_the_code_that_is_there(types, values):
    for epoch in read(header(types) + epoch2(0, {"G01": values}) + epoch2(30, {"G01": values})):
        assert epoch.signals == ["1W"]
        assert np.isfinite(epoch.observations[["code_m", "phase_m"]].tolist()).all()


def test_rinex2_long_lists_and_blank_continuation_lines():
    satellites = {f"G{n:02}": [21e6 + n, 110e6, *[None] * 8, 86e6] for n in range(1, 26)}
    epoch = read(header("C1 L1 D1 S1 P1 P2 C2 D2 S2 C5 L2") + epoch2(0, satellites))[0]
    assert len(epoch.observations) == 50
    assert rows(epoch)["G25", "1C"]["code_m"] == 21e6 + 25


@pytest.mark.parametrize(("strength", "expected"), [(48.0, 48.0), (220.0, math.nan), (22.0, math.nan)])
def test_rinex2_strengths_in_other_units_are_not_taken_for_dbhz(strength, expected):
    epoch = read(header("C1 S1") + epoch2(0, {"G01": [21e6, strength]}))[0]
    np.testing.assert_equal(epoch.observations["cn0_dbhz"], expected)


def test_wavelength_factors():
    factors = line("     1     2", "WAVELENGTH FACT L1/2") + line(
        "     1     1     1   G 3", "WAVELENGTH FACT L1/2"
    )
    satellites = {
        "G01": [1e8, 8e7],
        "G02": [1e8, (8e7, "2")],
        "G03": [1e8, 8e7],
        "G04": [(1e8, "2"), (8e7, "4")],
    }
    found = rows(read(header("L1 L2", factors) + epoch2(0, satellites))[0])
    assert [key for key, row in found.items() if row["half_cycle"]] == [
        ("G01", "2W"),
        ("G04", "1C"),
        ("G04", "2W"),
    ]
    assert found["G01", "2W"]["phase_m"] == found["G03", "2W"]["phase_m"]


@pytest.mark.parametrize(
    ("version", "types", "signal", "mhz"),
    [
        (3.02, "L1I", "2I", 1561.098),
        (3.02, "L1X", "2X", 1561.098),
        (3.01, "L2I", "2I", 1561.098),
        (3.04, "L1I", "2I", 1561.098),
        (3.03, "L1X L2I", "1X", 1575.42),
        (3.04, "L1X", "1X", 1575.42),
    ],
)
def test_beidou_band_1(version, types, signal, mhz):
    epoch = read(header({"C": types}, version=version) + epoch3(0, {"C11": [1e8]}))[0]
    assert (epoch.signals, epoch.observations["frequency_hz"][0]) == ([signal], pytest.approx(mhz * 1e6))


def test_glonass_channels_come_from_the_header_then_from_outside_and_are_never_guessed():
    text = header({"R": "C1C L1C"}, line("  1 R01 -4", "GLONASS SLOT / FRQ #"))
    text += epoch3(0, {name: [2e7, 1e8] for name in ("R01", "R02", "R03")})
    found = read(text, channels={SATELLITE_INDEX["R01"]: 1, SATELLITE_INDEX["R02"]: 6})[0].observations
    np.testing.assert_equal(found["frequency_hz"], [1599.75e6, 1605.375e6, math.nan])
    assert found["phase_m"][2] == pytest.approx(1e8 * C / 1602e6)


def test_scale_factors():
    three = header(
        {"G": "C1C L1C", "E": "C1C"},
        line("G   10   1 L1C", "SYS / SCALE FACTOR"),
        line("E  100", "SYS / SCALE FACTOR"),
    )
    found = read(three + epoch3(0, {"G01": [2e7, 1e9], "E01": [2e9]}))[0].observations
    assert (found["code_m"].tolist(), found["phase_m"][0]) == ([2e7, 2e7], pytest.approx(1e8 * L1_M))
    two = header("C1 L1", line("    10     1    L1", "OBS SCALE FACTOR")) + epoch2(0, {"G01": [2e7, 1e9]})
    assert read(two)[0].observations["phase_m"][0] == found["phase_m"][0]


@pytest.mark.parametrize(
    ("system", "stated", "ahead_s"),
    [
        ("M", "GPS", 0),
        ("M", "GAL", 0),
        ("M", "BDT", 14),
        ("M", "GLO", 18),
        ("R", "", 18),
        ("C", "", 14),
        ("G", "", 0),
    ],
)
def test_time_systems(system, stated, ahead_s):
    assert seconds_of(read(gps_file(0.25, system=system, time_system=stated))) == [ahead_s + 0.25]


def test_unknown_satellites_and_types_are_passed_over():
    text = header({"G": "X1  C1C I1  L1C"}) + epoch3(
        0, {"G01": [3.0, 2e7, 1.0, 1e8], "G99": [1.0], "L01": [1.0], "E01": [1.0]}
    )
    assert [(key, row["code_m"]) for key, row in rows(read(text)[0]).items()] == [(("G01", "1C"), 2e7)]


def test_power_failure_loses_every_lock():
    assert read(header(GPS) + epoch3(0, {"G01": VALUES}, flag=1))[0].observations["lost_lock"].all()


@pytest.mark.parametrize(
    ("epoch", "event", "types", "swapped"),
    [(epoch3, event3, {"G": "C1C L1C"}, {"G": "L1C C1C"}), (epoch2, event2, "C1 L1", "L1 C1")],
)
def test_event_records(epoch, event, types, swapped):
    elsewhere = line("  4027881.6000   406998.5000  4919498.9000", "APPROX POSITION XYZ")
    items, reader, warnings = read_all(
        header(types)
        + epoch(0, {"G01": [2e7, 1e8]})
        + event(4, line("> 2024 05 06 00 00  1.0000000  0  1", "COMMENT"), type_records(swapped))
        + event(5)
        + epoch(0, {"G01": [3.0, None]}, flag=6)
        + epoch(30, {"G01": [1e8, 2e7]})
        + event(2)
        + epoch(60, {"G01": [1e8, 2e7]})
        + event(3, line("NEXT", "MARKER NAME"), elsewhere)
        + epoch(90, {"G01": [1e8, 2e7]})
    )
    epochs = [item for item in items if isinstance(item, Epoch)]
    assert [e.observations["code_m"].tolist() for e in epochs] == [[2e7]] * 4
    assert [[event.what for event in e.events] for e in epochs] == [[]] * 4
    assert (reader.header.marker, reader.position_m[1], warnings) == ("NEXT", 406998.5, [])


def test_a_new_site_that_the_antenna_was_not_carried_to_is_another_station():
    site = f"{'>':31}3  1\n" + line("NEXT", "MARKER NAME")
    epochs = read(gps_file(0, 30) + site + epoch3(60, {"G01": [2e7, 1e8]}))
    assert [[event.what for event in e.events] for e in epochs] == [[], [], ["station_id"]]


@pytest.mark.parametrize("stray_s", [45, 150, 10_800])
def test_one_stray_time_tag_costs_one_epoch(stray_s):
    items, _, warnings = read_all(gps_file(0, 30, 60, stray_s, 120, 150))
    epochs = [item for item in items if isinstance(item, Epoch)]
    assert seconds_of(epochs) == [0, 30, 60, 120, 150] and not any(epoch.events for epoch in epochs)
    assert len(warnings) == 1 and "whose time does not fit" in warnings[0]


def test_a_hole_or_two_do_not_change_the_interval():
    epochs = read(gps_file(0, 5, 10, 15, 25, 35, 40))
    assert [epoch.interval_ns / 1e9 for epoch in epochs] == [0] + [5] * 6


@pytest.mark.parametrize("position", [(0, 0, 0), (48.1, 11.5, 550), (4027.8, 306.9, 4919.4)])
def test_a_placeholder_is_no_position(position):
    assert read_all(gps_file(0, position=position))[1].position_m is None


def test_consecutive_files_are_one_series():
    nearby = (POSITION[0] + 3, *POSITION[1:])
    items, reader, warnings = read_all(
        gps_file(0, 30, 60), gps_file(30, 60, 90, marker="test00DEU", position=nearby)
    )
    epochs = [item for item in items if isinstance(item, Epoch)]
    assert seconds_of(epochs) == [0, 30, 60, 90]
    assert not any(epoch.events for epoch in epochs)
    assert (reader.position_m, warnings) == (POSITION, ["left out 2 repeated epochs, from line 8 on"])
    assert same(read(gps_file(0, 30) + gps_file(60, 90)), epochs)


def test_another_station_or_an_earlier_time_breaks_the_series():
    far = (POSITION[0] + 500, *POSITION[1:])
    epochs = read(gps_file(0, 60, 30), gps_file(30, marker="ELSE"), gps_file(60, marker="ELSE", position=far))
    assert [[event.what for event in e.events] for e in epochs] == [
        [],
        [],
        ["time"],
        ["station_id"],
        ["position"],
    ]


SAVED = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "cr": lambda text: text.replace(b"\n", b"\r"),
    "crlf twice": lambda text: text.replace(b"\n", b"\r\r\n"),
    "padded": lambda text: b"".join(line.ljust(110) + b"\n" for line in text.splitlines()),
    "no last line end": lambda text: text.rstrip(),
    "blank lines": lambda text: b"\n" + text.replace(b"\n>", b"\n\n>") + b"\n \n",
    "dos end": lambda text: text + b"\x1a",
    "latin-1": lambda text: text.replace(b"SOME RECEIVER", "RÉCEPTEUR \x85 É".encode("latin-1")),
    "utf-8 by characters": lambda text: text.replace(b"TEST", "TÉßT".encode()),
    "utf-8 by bytes": lambda text: text.replace(b"TEST  ", "TÉßT".encode()),
}


@pytest.mark.parametrize("change", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(change):
    text = gps_file(0, 30, 60).encode()
    saved = change(text)
    for size in (1, 7, len(saved)):
        reader = ObservationReader({}, pytest.fail)
        items = reader.read(saved[at : at + size] for at in range(0, len(saved), size))
        assert same([item for item in items if isinstance(item, Epoch)], read(text))
        assert reader.header.marker in ("TEST", "TÉßT")


@pytest.mark.parametrize(("epoch", "types"), [(epoch3, GPS), (epoch2, "C1 L1 D1 S1 P2 L2")])
def test_a_file_cut_anywhere_gives_its_whole_epochs_and_a_warning(epoch, types):
    parts = [header(types), *(epoch(t, {"G01": VALUES, "G02": VALUES}) for t in (0, 30, 60))]
    text, whole = "".join(parts), len("".join(parts[:3]))
    for cut in range(whole + 2, len(text) - 1):
        items, _, warnings = read_all(text[:cut])
        assert same(items[1:], read(text)[:2]), cut
        assert len(warnings) == 1
        assert "cut short" in warnings[0]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (gps_file(0, version=5.0), "version 5 is not supported"),
        (gps_file(0).replace("OBSERVATION DATA", "NAVIGATION DATA "), "--nav"),
        (gps_file(0).replace("OBSERVATION DATA", "METEOROLOGICAL  "), "no observations"),
        (gps_file(0).replace("END OF HEADER", "COMMENT"), "before END OF HEADER"),
        (header({}), "no observation types"),
        (header(GPS, line("", "COMMENT") * 10_001), "first 10000 lines"),
    ],
    ids=range(6),
)
def test_unusable_files(text, why):
    with pytest.raises(PhasemendError, match=why):
        read(text)


@pytest.mark.parametrize(("epoch", "types"), [(epoch3, GPS), (epoch2, "C1 L1 D1 S1 P2 L2")])
def test_damage_never_raises_anything_else(epoch, types):
    chance = random.Random(1)
    text = (header(types) + "".join(epoch(t, {"G01": VALUES, "R02": VALUES}) for t in (0, 30))).encode()
    refused = 0
    for _ in range(600):
        damaged = bytearray(text)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(damaged))
            damaged[at : at + chance.choice([0, 1, 1, 20])] = bytes([chance.choice(b"09 .-\n\r>G\xff\x00")])
        try:
            for found in read(bytes(damaged)):
                assert (found.observations["satellite"] >= 0).all()
        except PhasemendError as error:
            assert str(error).isprintable()
            refused += 1
    assert 0 < refused < 150
