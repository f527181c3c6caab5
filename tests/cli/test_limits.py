"""Gigabytes of nothing, in a few compressed megabytes, are refused at a stated limit."""

import gzip

import hatanaka
import pytest

from phasemend.cli import main
from phasemend.lab.simulator import Scenario, record
from tests.rinex.samples import epoch3, header, line

HEAD = header({"G": "C1C L1C"}).encode()
FIRST, SECOND = (epoch3(t, {"G01": [2e7, 1e8]}).encode() for t in (0, 1))
NAV = (line(f"{'3.04':>9}{'':11}N", "RINEX VERSION / TYPE") + line("", "END OF HEADER")).encode()
RECORD = (
    b"G01 2024 05 04 23 59 44" + b"\n    ".join([b" 1.000000000000E+00" * n for n in (3, *[4] * 7)]) + b"\n"
)


def bomb(start, filling):
    """100 MB."""
    return gzip.compress(start) + gzip.compress(filling * ((4 << 20) // len(filling))) * 25


def stream():
    return record(Scenario(duration_s=5, systems="G"))


BOMBS = {
    "blank lines": (lambda: bomb(HEAD + FIRST, b"\n"), "100,000 blank"),
    "carriage returns": (lambda: bomb(HEAD + FIRST, b"\r"), "100,000 blank"),
    "junk": (lambda: bomb(HEAD + FIRST, b"oops\n"), "100,000 blank"),
    "headers": (lambda: bomb(HEAD + FIRST, HEAD), "100,000 blank"),
    "one epoch": (lambda: bomb(HEAD, FIRST), "10,000 repeated epochs"),
    "two epochs": (lambda: bomb(HEAD, FIRST + SECOND), "10,000 repeated epochs"),
    "whole files": (lambda: bomb(b"", HEAD + FIRST + SECOND), "10,000 repeated epochs"),
    "zeros": (lambda: bomb(HEAD + FIRST, b"\0"), "64 MB of zeros"),
    "zeros in compact": (lambda: bomb(hatanaka.rnx2crx(HEAD + FIRST), b"\0"), "64 MB of zeros"),
    "blank lines in compact": (lambda: bomb(hatanaka.rnx2crx(HEAD + FIRST), b"\n"), "100,000 blank"),
    "zeros after gzip": (lambda: bomb(gzip.compress(HEAD + FIRST), b"\0"), "64 MB of zeros"),
    "zeros after rtcm": (lambda: bomb(stream(), b"\0"), "64 MB of zeros"),
    "rtcm epochs": (lambda: bomb(b"", stream()), "10,000 repeated epochs"),
    "nav records": (lambda: bomb(NAV, RECORD), "100,000 repeated navigation records"),
    "nav blank lines": (lambda: bomb(NAV + RECORD, b"\n"), "100,000 blank"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_the_limit_is_named_and_nothing_is_written(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    make, limit = BOMBS[name]
    (tmp_path / "bomb").write_bytes(make())
    (tmp_path / "good").write_bytes(HEAD + FIRST)
    inputs = ["good", "--nav", "bomb"] if name.startswith("nav") else ["bomb"]
    assert main(["clean", *inputs, "-o", "out"]) == 1
    assert f"phasemend: bomb: over the limit of {limit}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
