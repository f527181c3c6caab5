"""`phasemend clean` with RINEX on either side."""

import gzip
import json
import re
import subprocess
import sys
import tracemalloc

import hatanaka
import numpy as np
import pytest

from phasemend.cli import main
from phasemend.gnss.geodesy import local
from phasemend.gnss.signals import C
from phasemend.lab.simulator import Encoder, Scenario, faults, record, simulate
from tests.rinex.samples import epoch2, epoch3, header, navigation_beside, read, read_all, slow_parse
from tests.shared import data, recordings, tool

QUIET = Scenario(duration_s=120, systems="G", bands=2, mask_deg=15)


def slipped(*slips):
    return Scenario(**{**vars(QUIET), "faults": slips})


def clean(*arguments):
    return main(["clean", *map(str, arguments)])


def without_comments(path):
    return "".join(row for row in path.read_text().splitlines(keepends=True) if "COMMENT" not in row)


def as_rinex(scenario, version=3):
    """The header and each epoch's text. Phases have no ambiguity but for the slips."""
    types, epoch = ({"G": "C1C L1C C2W L2W"}, epoch3) if version == 3 else ("C1 L1 P2 L2", epoch2)
    parts = [header(types, position=scenario.position_m)]
    for t, sample in enumerate(simulate(scenario)):
        satellites = {}
        for name, row in zip(sample.epoch.satellites, sample.epoch.observations, strict=True):
            cycles = round(row["phase_m"] * row["frequency_hz"] / C, 3)
            announced = t and row["lock_ms"] < 1000
            satellites.setdefault(name, []).extend([row["code_m"], (cycles, "1" if announced else "0")])
        parts.append(epoch(t, satellites))
    return parts


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def first_satellite():
    return (next(iter(simulate(QUIET))).epoch.satellites[0],)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("announced", [False, True])
def test_a_repaired_file_is_the_file_without_the_slip(folder, version, announced):
    truth = "".join(as_rinex(QUIET, version))
    text = "".join(as_rinex(slipped(faults.InjectedSlip(70, (9, 7), first_satellite(), announced)), version))
    assert text != truth
    (folder / "IN.24O").write_text(text)
    assert clean("IN.24O", "-o", "OUT.24O", "--events", "events", "--state", "state") == 0
    assert without_comments(folder / "OUT.24O") == truth
    assert "PHASES CHANGED BY phasemend" in (folder / "OUT.24O").read_text().split("END OF HEADER")[0]
    (event,) = map(json.loads, (folder / "events").read_text().splitlines())
    assert (event["station"], event["cycles"], event["gps_time"]) == (
        "TEST",
        [9, 7],
        "2024-05-06T00:01:10.000",
    )


def test_a_half_cycle_slip_gets_its_loss_of_lock_bit(folder):
    (folder / "in").write_text(
        "".join(as_rinex(slipped(faults.InjectedSlip(70, (0.5, 0), first_satellite()))))
    )
    assert clean("in", "-o", "out") == 0
    before, after = (list(slow_parse((folder / name).read_bytes()).values()) for name in ("in", "out"))
    key = (*first_satellite(), "L1C")
    assert after[70][key] == (before[70][key].number, 1)
    assert [epoch[key].lli for epoch in after].count(1) == 1


def test_corrections_carry_across_files_given_in_any_order(folder, capsys):
    head, *epochs = as_rinex(slipped(faults.InjectedSlip(70, (9, 7), first_satellite())))
    (folder / "b.rnx").write_text(head + "".join(epochs[:91]))
    (folder / "a.crx.gz").write_bytes(gzip.compress(hatanaka.rnx2crx((head + "".join(epochs[90:])).encode())))
    (folder / "cleaned").mkdir()
    assert clean("a.crx.gz", "b.rnx", "-o", "joined") == clean("a.crx.gz", "b.rnx", "-o", "cleaned") == 0
    assert "a.crx.gz: left out 1 repeated epoch" in capsys.readouterr().err
    truth = slow_parse("".join(as_rinex(QUIET)).encode())
    joined, end = slow_parse((folder / "joined").read_bytes()), max(truth)
    assert joined | {end: truth[end]} == truth and joined[end][*first_satellite(), "L1C"].lli == 1
    first, second = (
        slow_parse(hatanaka.decompress(folder / "cleaned" / name)) for name in ("b.rnx", "a.crx.gz")
    )
    assert (len(first), first | second) == (91, joined)


def test_stray_blank_lines_and_a_missing_last_line_end_do_not_stop_hatanaka_output(folder):
    parts = as_rinex(QUIET)[:9]
    (folder / "in").write_text("\n".join(parts).rstrip(), newline="\r\n")
    assert clean("in", "-o", "out.crx") == 0
    assert slow_parse(hatanaka.decompress(folder / "out.crx")) == slow_parse("".join(parts).encode())


def test_what_rinex_output_cannot_hold_is_reported(capsys):
    assert clean(data("odd/station-changes.rtcm3"), "-o", "out.rnx", "-q") == 0
    assert "signal observations are not in the RINEX output" in capsys.readouterr().err


def test_through_pipes():
    text = "".join(as_rinex(QUIET)).encode()
    command = [sys.executable, "-m", "phasemend", "clean", "-", "-o", "-"]
    done = subprocess.run(
        command, input=gzip.compress(hatanaka.rnx2crx(text)), capture_output=True, check=True
    )
    assert slow_parse(done.stdout) == slow_parse(text)
    assert done.stderr.startswith(b"TEST: 120 epochs")


def test_a_cut_file_gives_its_whole_epochs_and_a_bad_line_costs_nothing(folder, capsys):
    parts = as_rinex(QUIET)
    (folder / "cut").write_text("".join(parts)[:-100])
    assert clean("cut", "-o", "out", "-q") == 0
    assert without_comments(folder / "out") == "".join(parts[:-1])
    assert "warning: cut: cut short at line" in capsys.readouterr().err
    (folder / "bad").write_text("".join([*parts[:50], "oops\n", *parts[50:]]))
    assert clean("bad", "-o", "new", "-q") == 0
    number = "".join(parts[:50]).count("\n") + 1
    assert f"warning: bad: line {number}: left out a line" in capsys.readouterr().err
    assert without_comments(folder / "new") == "".join(parts)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in -o out.rtcm3", "cannot be written out as RTCM"),
        ("in stream -o out", "stream: not RINEX, as the other inputs are"),
        ("bare -o out", "holds no whole epoch"),
        ("stream -o out --nav in", "in: this is not a RINEX navigation file"),
        ("stream -o out.rnx", "give --date"),
        ("in -o absent/", "no directory"),
    ],
)
def test_refusals(folder, capsys, arguments, cause):
    (folder / "in").write_text(header("C1") + epoch2(0, {"G01": [2e7]}))
    (folder / "bare").write_text(header("C1"))
    (folder / "stream").write_bytes(record(Scenario(duration_s=3, faults=(faults.NoEphemerides(),))))
    assert clean(*arguments.split()) == 1
    assert cause in capsys.readouterr().err
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize("form", ["single-frequency", "divergence-free", "ionosphere-free"])
def test_smoothing_replaces_the_codes_alone(folder, form):
    (folder / "in").write_text("".join(as_rinex(QUIET)))
    assert clean("in", "-o", "out", "--smooth", form, "--smooth-window", 50) == 0
    assert f"CODES SMOOTHED: {form}, 50 epochs" in (folder / "out").read_text()
    raw, smooth = (
        np.array([e.observations[:1] for e in read((folder / n).read_text())[60:]]) for n in ("in", "out")
    )
    assert np.array_equal(raw["phase_m"], smooth["phase_m"])
    raw_noise, smooth_noise = (np.diff(x["code_m"] - x["phase_m"], axis=0).std() for x in (raw, smooth))
    assert smooth_noise < raw_noise / 5


@pytest.mark.whole_pass
def test_memory_does_not_grow_with_the_number_of_epochs(folder):
    def peak(duration_s):
        text = "".join(as_rinex(Scenario(**{**vars(QUIET), "duration_s": duration_s}))).encode()
        (folder / "in").write_bytes(gzip.compress(hatanaka.rnx2crx(text)))
        tracemalloc.start()
        try:
            assert clean("in", "-o", "out.crx.gz", "--events", "events") == 0
            return tracemalloc.get_traced_memory()[1], len(text)
        finally:
            tracemalloc.stop()

    (folder / "in").write_text("".join(as_rinex(QUIET)))
    clean("in", "-o", "out.crx.gz", "--events", "events")  # imports and kernels
    (short, short_bytes), (long, long_bytes) = peak(2400), peak(7200)  # the shorter fills every buffer
    assert long - short < (long_bytes - short_bytes) / 5


def convbin(path, day):
    command = [
        tool("convbin"),
        "-r",
        "rtcm3",
        "-tr",
        day.replace("-", "/"),
        "12:00:00",
        "-v",
        "3.04",
        "-f",
        "6",
    ]
    subprocess.run([*command, "-od", "-os", "-o", "theirs", path], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("name", "day"),
    [
        (None, "2025-06-04"),
        ("scored/polarx5-msm7.rtcm3", "2018-07-14"),
        ("scored/netr9-msm4.rtcm3", "2018-07-14"),
    ],
)
def test_rtcm_written_as_rinex_equals_what_convbin_makes_of_the_cleaned_stream(folder, name, day):
    trouble = (faults.SilentSlips(), faults.InjectedSlip(50, (0.5, 0, 0), ("E",)))
    (folder / "in").write_bytes(
        data(name).read_bytes()[:250_000] if name else record(Scenario(duration_s=90, faults=trouble))
    )
    assert clean("in", "-o", "cleaned.rtcm3") == clean("in", "-o", "ours.rnx", "--date", day) == 0
    convbin("cleaned.rtcm3", day)
    ours, theirs = (slow_parse((folder / name).read_bytes()) for name in ("ours.rnx", "theirs"))
    assert list(ours)[: len(theirs)] == list(theirs)
    assert len(ours) - len(theirs) <= 1  # convbin drops an unfinished last epoch
    last_seen, compared = {}, 0
    for index, (time, values) in enumerate(theirs.items()):
        assert {key for key in values if key[1][0] != "D"} <= set(ours[time])
        for key in values.keys() & ours[time].keys():
            # Both round the last digit, and in MSM4 a repaired phase is rounded to 0.003 cycle as well.
            limit = 0.0026 if key[1][0] == "L" else 0.0011
            assert abs(ours[time][key].number - values[key].number) < limit, (time, key)
            if key[1][0] == "L":
                if last_seen.get(key) == index - 1 and index > 1:
                    assert ours[time][key].lli == values[key].lli & 3, (time, key)
                last_seen[key] = index
            compared += 1
    assert compared > 0.99 * sum(map(len, theirs.values()))
    ours_at, theirs_at = (
        read_all((folder / name).read_bytes())[1].position_m for name in ("ours.rnx", "theirs")
    )
    height_m = float(re.search(r"(\S+)(?: +\S+){2} +ANTENNA: DELTA", (folder / "ours.rnx").read_text())[1])
    offset_m = local(
        *ours_at, *np.subtract(theirs_at, ours_at)
    )  # convbin gives the antenna, and we the marker
    assert offset_m == pytest.approx((0, 0, height_m), abs=3e-4)


def test_a_date_that_the_stream_tells_late_serves_for_its_first_epochs(folder):
    stream = data("scored/polarx5-msm7.rtcm3").read_bytes()[:150_000]
    (folder / "in").write_bytes(stream)
    assert clean("in", "-o", "learned.rnx") == clean("in", "-o", "given.rnx", "--date", "2018-07-14") == 0
    assert list(slow_parse((folder / "learned.rnx").read_bytes())) == list(
        slow_parse((folder / "given.rnx").read_bytes())
    )


def test_a_change_of_station_becomes_a_new_site_record(folder):
    elsewhere = (QUIET.position_m[0] + 5000, *QUIET.position_m[1:])
    encoders = [Encoder(QUIET.position_m, station_id=1), Encoder(elsewhere, station_id=2)]
    (folder / "in").write_bytes(b"".join(encoders[t >= 30].encode(s) for t, s in enumerate(simulate(QUIET))))
    assert clean("in", "-o", "out.rnx", "--date", "2025-06-04", "--name", "two\nlines") == 0
    text = (folder / "out.rnx").read_text()
    items, reader, _ = read_all(text)
    assert items[0].header.marker == "two?lines"
    assert f"{QUIET.position_m[0]:14.4f}" in text.split("END OF HEADER")[0]
    assert reader.position_m == pytest.approx(elsewhere, abs=1e-3)
    assert [t for t, epoch in enumerate(read(text)) if epoch.events] == [30]


@pytest.mark.parametrize(
    "name", recordings("rinex/rinex4/*MO*") + recordings("rinex/*/amc2*") + recordings("rinex/*/SEPT*O")
)
def test_in_real_files_only_phases_change_by_whole_cycles_and_as_the_events_say(folder, name):
    nav = [word for path in navigation_beside(name) for word in ("--nav", path)]
    assert clean(data(name), "-o", "out", "--events", "events", *nav) == 0
    before, after = hatanaka.decompress(data(name).read_bytes()), (folder / "out").read_bytes()
    assert after.startswith(before.split(b"END OF HEADER")[0][:-60] + b"PHASES CHANGED BY")
    repairs = {
        (event["gps_time"], event["satellite"], signal[0], cycles)
        for event in map(json.loads, (folder / "events").read_text().splitlines())
        if event["type"] == "slip"
        for signal, cycles in zip(event["signals"], event["cycles"], strict=True)
    }
    corrections = {}
    for (time, old), new in zip(slow_parse(before).items(), slow_parse(after).values(), strict=True):
        assert old.keys() == new.keys()
        for key, value in old.items():
            if key[1][0] != "L":
                assert new[key] == value
                continue
            correction = round(value.number - new[key].number, 3)
            assert (correction % 1, new[key].lli & 6) == (0, value.lli & 6)
            if (step := correction - corrections.get(key, 0)) and not new[key].lli & 1:
                assert (time.isoformat(timespec="milliseconds"), key[0], key[1][1], step) in repairs
            corrections[key] = correction
