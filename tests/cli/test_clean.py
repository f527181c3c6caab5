"""`phasemend clean` on RTCM, and its handling of files and arguments."""

import gzip
import json
import os
import pty
import random
import select
import signal
import subprocess
import sys
import termios
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from phasemend import Station
from phasemend.cli import _outputs, _terminal, main
from phasemend.cli.clean import SMOOTHING_FORMS
from phasemend.lab.simulator import Encoder, Scenario, faults, record, simulate
from phasemend.products.smoothing import FORMS

QUIET = Scenario(duration_s=90)
SLIPPED = Scenario(duration_s=90, faults=(faults.InjectedSlip(60, (3, 2, 1), ("G",)),))
COMMAND = [sys.executable, "-m", "phasemend", "clean"]
DEADLINE_S = 300


@pytest.fixture(scope="module")
def stream():
    return record(SLIPPED)


@pytest.fixture
def folder(tmp_path, monkeypatch, stream):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.rtcm3").write_bytes(stream)
    return tmp_path


def clean(arguments):
    return main(["clean", *arguments.split()])


def by_the_library(stream):
    station = Station()
    return b"".join(epoch.rtcm for epoch in station.feed(stream) + station.finish())


def test_slips_are_repaired_and_reported(folder, capsys):
    assert clean("in.rtcm3 -o out --events events.jsonl") == 0
    ours, truth = (
        Station().feed(data)[-1].observations for data in ((folder / "out").read_bytes(), record(QUIET))
    )
    np.testing.assert_allclose(ours["phase_m"], truth["phase_m"], rtol=0, atol=0.002)
    events = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    repaired = [e for e in events if e["type"] == "slip" and e["outcome"] == "repaired"]
    assert len(repaired) >= 5
    assert {(e["station"], e["satellite"][0], e["cycles"][0]) for e in repaired} == {("in", "G", 3)}
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("in: 90 epochs, ")
    assert f"slips: {len(repaired)} repaired" in printed.err


def test_compressed_pieces_cut_inside_a_frame_are_one_series(folder, stream, capsys):
    (folder / "a").write_bytes(gzip.compress(stream[:30_001]))
    (folder / "b").write_bytes(stream[30_001:])
    assert clean("a b -o out.rtcm3.gz -q --state state") == 0
    assert gzip.decompress((folder / "out.rtcm3.gz").read_bytes()) == by_the_library(stream)
    assert capsys.readouterr().err == ""


def test_damage_is_counted_and_the_good_frames_survive(folder, capsys):
    encoder = Encoder(QUIET.position_m)
    epochs = [encoder.encode(sample) for sample in simulate(Scenario(duration_s=6))]
    broken = epochs[1][:40] + b"\xff" * 400
    (folder / "in.rtcm3").write_bytes(
        b"junk" + b"".join(epochs[:3]) + broken + b"".join(epochs[3:]) + broken[:30]
    )
    assert clean("in.rtcm3 -o out") == 0
    assert (folder / "out").read_bytes() == b"".join(epochs)
    printed = capsys.readouterr().err
    assert "CRC error" in printed
    assert "474 bytes outside any valid frame" in printed


def test_the_summary_says_what_paper_did_without_elevations(folder, capsys):
    (folder / "blind").write_bytes(b"".join(map(Encoder(None).encode, simulate(QUIET))))
    dark = (replace(sample, ephemerides=()) for sample in simulate(QUIET))
    (folder / "dark").write_bytes(b"".join(map(Encoder(None).encode, dark)))
    assert clean("dark -o out --profile paper") == 0
    assert "weighted by C/N0: all" in capsys.readouterr().err
    assert (
        clean("blind -o out --profile paper --set mask_deg=30 --position {} {} {}".format(*QUIET.position_m))
        == 0
    )
    printed = capsys.readouterr().err
    assert "C/N0: all" not in printed
    assert "unchecked: " in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("empty -o out", "empty: it is empty"),
        ("text -o out --events e", "text: not RINEX, and not RTCM 3"),
        ("noise -o out", "first megabyte"),
        ("in.rtcm3 text -o out --events e", "text: not RINEX, and not RTCM 3"),
        ("absent -o out", "absent: No such file"),
        (". -o out", "is a directory"),
        ("in.rtcm3 -o nowhere/out", "cannot write nowhere/out"),
        ("in.rtcm3 -o in.rtcm3", "would overwrite the input"),
        ("in.rtcm3 -o soft", "would overwrite the input"),
        ("in.rtcm3 -o hard", "would overwrite the input"),
        ("in.rtcm3 -o .", "would overwrite the input"),
        ("in.rtcm3 -o new --events soft", "would overwrite the input"),
        ("in.rtcm3 -o text --nav text", "would overwrite the input"),
        ("in.rtcm3 -o new --events ./new", "two outputs"),
        ("in.rtcm3 -o - --events -", "two outputs"),
        ("in.rtcm3 in.rtcm3 -o out", "given twice"),
        ("in.rtcm3 -o out --nav text", "not a RINEX navigation file"),
        ("in.rtcm3 -o out --date 6/5/2024", "such as 2024-05-06"),
        ("in.rtcm3 -o out --position 48 11 550", "ECEF"),
        ("in.rtcm3 -o out --position nan 0 0", "ECEF"),
        ("in.rtcm3 -o out --channel G01=1", "R07=5"),
        ("in.rtcm3 -o out --set mask=5", "did you mean 'mask_deg'"),
        ("in.rtcm3 -o out --set mask_deg=high", "must be a number"),
        ("in.rtcm3 -o out --set mask_deg", "KEY=VALUE"),
        ("in.rtcm3 -o out --smooth divergence-free", "needs RINEX output"),
        ("in.rtcm3 -o out --smooth-window 5", "needs --smooth"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(folder, capfd, arguments, cause):
    noise = random.Random(0).randbytes(1_200_000) if "noise" in arguments else b""
    for name, content in {"empty": b"", "text": b"hello\n" * 99, "noise": noise, "out": b"precious"}.items():
        (folder / name).write_bytes(content)
    (folder / "soft").symlink_to("in.rtcm3")
    (folder / "hard").hardlink_to("in.rtcm3")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert clean(arguments) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert cause in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_redirections_cannot_overwrite_the_input_either(folder, stream):
    with (folder / "in.rtcm3").open("r+b") as file:
        for arguments, redirect in ((["-", "-o", "in.rtcm3"], "stdin"), (["in.rtcm3", "-o", "-"], "stdout")):
            done = subprocess.run([*COMMAND, *arguments], stderr=subprocess.PIPE, **{redirect: file})
            assert (done.returncode, b"would overwrite" in done.stderr) == (1, True)
    assert (folder / "in.rtcm3").read_bytes() == stream


def test_an_existing_output_keeps_its_link_and_mode_and_devices_are_written_to(folder):
    (folder / "real").touch(mode=0o640)
    (folder / "link").symlink_to("real")
    assert clean(f"in.rtcm3 -o link --events {os.devnull}") == 0
    assert (folder / "link").is_symlink()
    assert (folder / "real").stat().st_mode & 0o777 == 0o640
    assert (folder / "real").stat().st_size > 0


def test_a_pipe_gets_each_epoch_before_the_next_is_sent():
    encoder = Encoder(QUIET.position_m)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*COMMAND, "-", "-o", "-", "-q"], **pipes) as process:
        for sample in simulate(Scenario(duration_s=4)):
            sent, received = encoder.encode(sample), b""
            process.stdin.write(sent)
            while len(received) < len(sent):
                assert select.select([process.stdout], [], [], DEADLINE_S)[0]
                received += process.stdout.read(1 << 16) or pytest.fail("it stopped")
            assert received == sent
    assert process.returncode == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_an_interrupted_run_leaves_nothing(folder, stream, number):
    def restore_signal():  # a shell starts background jobs with SIGINT ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*COMMAND, "-", "-o", "out"], preexec_fn=restore_signal, **pipes) as process:
        process.stdin.write(stream[:20_000])
        deadline = time.monotonic() + DEADLINE_S
        while not any(path.stat().st_size for path in folder.glob(".out.*")):
            assert time.monotonic() < deadline
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(number)
        assert (process.wait(DEADLINE_S), process.stderr.read()) == (128 + number, b"")
    assert [path.name for path in folder.iterdir()] == ["in.rtcm3"]


def test_a_signal_whose_exception_is_swallowed_comes_again():
    with pytest.raises(SystemExit, match="143"), _outputs._unwinding_on_sigterm():
        with suppress(SystemExit):
            signal.raise_signal(signal.SIGTERM)
        time.sleep(DEADLINE_S)


def test_long_work_on_a_terminal_shows_a_bar(folder, monkeypatch):
    monkeypatch.setattr(_terminal, "PROGRESS_AFTER_S", 0)
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with os.fdopen(terminal, "w") as stderr, os.fdopen(screen, "rb", buffering=0) as shown:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stderr)
            assert clean("in.rtcm3 -o out") == 0
        text = b""
        while b"slips:" not in text:
            text += shown.read(4096)
    assert b"%|" in text


def test_the_help_offers_the_forms_that_exist():
    assert SMOOTHING_FORMS == FORMS
