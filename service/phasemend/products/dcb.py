"""Reading P1-C1 differential code biases in the format of CODE (Bernese DCB files)."""

import re
from contextlib import closing, suppress
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from phasemend.errors import PhasemendError
from phasemend.files.text import decode_text
from phasemend.rinex.unpack import read_chunks, unpack

MAX_BYTES = 4 << 20  # a month's file with every IGS receiver has 40 kB
LARGEST_NS = 50.0  # real ones are within ±5 ns
_RMS_COLUMN = 38

_KIND = re.compile(r"\b([PC][1-8]) ?- ?([PC][1-8])\b")
_SATELLITE = re.compile(r"([A-Z])(\d\d?| \d(?!\d))(?:[\s;,]+(.*))?")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?")
_MONTH = re.compile(r"YEAR (\d{4}),?\s*MONTH\s+(\d\d?)")
_DAY = re.compile(r"\bD(?:AY)?\s*(\d{1,3}),\s*(\d{4})")


class CodeBiases(NamedTuple):
    """P1 − C1 per satellite."""

    ns: dict[str, float]
    day: date | None  # within the span that they were solved for


def read_p1_c1(path: str) -> CodeBiases:
    """The satellites' values from a file, which may be compressed and may hold other kinds of bias too."""
    try:
        data = bytearray()
        with closing(unpack(read_chunks(Path(path).open("rb", buffering=0)))[1]) as chunks:
            for chunk in chunks:
                data += chunk
                if len(data) > MAX_BYTES:
                    raise PhasemendError(f"over {MAX_BYTES >> 20} MB, so not a DCB file")
        return parse_p1_c1(decode_text(bytes(data)))
    except PhasemendError as error:
        raise PhasemendError(f"{path}: {error}") from None


def parse_p1_c1(text: str) -> CodeBiases:
    """Rows belong to the kind of bias that a heading last named, or to P1-C1 if none did."""
    text = text.upper().replace("−", "-").replace("–", "-").replace("\xa0", " ").replace('"', "")
    if text.lstrip().startswith("%=BIA"):
        raise PhasemendError("this is Bias-SINEX; give CODE's P1C1yymm.DCB")
    biases: dict[str, float] = {}
    kind, others = "P1-C1", []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        row = _SATELLITE.fullmatch(line.strip(" \t\x1a;,"))
        if not row:
            if named := _KIND.search(line):
                kind = "-".join(named.groups())
                others += [kind] * (kind != "P1-C1")
            continue
        if kind != "P1-C1":
            continue
        name, value = f"{row[1]}{int(row[2]):02}", _first_value(row[3] or "")
        if line.startswith(name) and line[3:_RMS_COLUMN].isspace():  # a blank value: that was the RMS
            value = ""
        if not _NUMBER.fullmatch(value) or abs(float(value)) > LARGEST_NS:
            raise PhasemendError(
                f"line {number}: {value[:20]!r} is not a P1-C1 bias of {name} in nanoseconds"
            )
        if biases.setdefault(name, float(value)) != float(value):
            raise PhasemendError(
                f"line {number}: a second, different bias for {name}; give one period's file"
            )
    if not biases and others:
        raise PhasemendError(f"it holds {others[0]} biases, and P1-C1 ones are needed (P1C1yymm.DCB)")
    if not biases:
        raise PhasemendError("not a DCB file: it has no line such as `G01   1.496   0.005`")
    return CodeBiases(biases, _day(text[:400]))


def _first_value(columns: str) -> str:
    """A comma is a decimal one, unless the row has decimal points and so was saved as CSV."""
    if "." in columns:
        return re.split(r"[\s;,]+", columns)[0]
    return re.split(r"[\s;]+", columns)[0].replace(",", ".")


def _day(title: str) -> date | None:
    with suppress(ValueError, OverflowError):
        if found := _MONTH.search(title):
            return date(int(found[1]), int(found[2]), 15)
        if found := _DAY.search(title):
            return date(int(found[2]), 1, 1) + timedelta(int(found[1]) - 1)
    return None
