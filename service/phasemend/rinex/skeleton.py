"""A skeleton: the part of a RINEX header that an operator keeps for a station."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

from phasemend.errors import PhasemendError
from phasemend.files.text import decode_text
from phasemend.rinex.header import LAST_LABEL, plain_ascii
from phasemend.rinex.unpack import read_chunks, unpack

MAX_SKELETON_BYTES = 1 << 16

Skeleton: TypeAlias = Mapping[str, Sequence[str]]
"""The contents of header records, by label."""

MARKER, RECEIVER, ANTENNA = "MARKER NAME", "REC # / TYPE / VERS", "ANT # / TYPE"
POSITION, DELTA, OBSERVER = "APPROX POSITION XYZ", "ANTENNA: DELTA H/E/N", "OBSERVER / AGENCY"
GLONASS_BIASES = "GLONASS COD/PHS/BIS"
STATION_LABELS = (  # in the order of a header
    "COMMENT", MARKER, "MARKER NUMBER", "MARKER TYPE", OBSERVER, RECEIVER, ANTENNA, POSITION, DELTA,
    "ANTENNA: DELTA X/Y/Z", "ANTENNA: PHASECENTER", "ANTENNA: B.SIGHT XYZ", "ANTENNA: ZERODIR AZI",
    "ANTENNA: ZERODIR XYZ", "CENTER OF MASS: XYZ", "DOI", "LICENSE OF USE", "STATION INFORMATION",
    GLONASS_BIASES,
)  # fmt: skip

_FIELD_STARTS = {OBSERVER: (0, 20), RECEIVER: (0, 20, 40), ANTENNA: (0, 20)}
_LABEL_PATTERNS = {  # in any case and with any spacing
    label: re.compile(r"\s*".join(map(re.escape, label.split())) + r"\s*$", re.IGNORECASE)
    for label in STATION_LABELS
}
_DATA_LABEL = re.compile(  # records that describe a file's data, and are made from it
    r"RINEX|PGM /|SYS /|TYPES OF OBS|INTERVAL|TIME OF|GLONASS SLOT|LEAP SEC|# OF|SIGNAL STRENGTH|WAVELENGTH"
    r"|RCV CLOCK|SCALE FACTOR",
    re.IGNORECASE,
)


def read_skeleton(path: str | Path, warn: Callable[[str], None]) -> Skeleton:
    """A RINEX header, whole or in part. An observation file will do."""
    skeleton: dict[str, list[str]] = {}
    unread = []
    try:
        for number, line in enumerate(_header_lines(Path(path)), 1):
            label, content = _station_record(line)
            if label in (POSITION, DELTA) and content.strip() and not vector_of(content):
                raise PhasemendError(f"line {number}: {label} takes three numbers, not {content.strip()!a}")
            if label:
                skeleton.setdefault(label, []).append(content)
            elif line.strip() and not _DATA_LABEL.search(plain_ascii(line)):
                unread.append(number)
        if not skeleton:
            raise PhasemendError(f"it holds no RINEX header record about a station, such as {MARKER}")
    except PhasemendError as error:
        raise PhasemendError(f"{path}: {error}") from None
    if unread:
        others = f", and so were {len(unread) - 1} more" if unread[1:] else ""
        warn(f"{path}: line {unread[0]} has no known RINEX label and was left out{others}")
    return skeleton


def vector_of(content: str) -> tuple[float, float, float] | None:
    """The three numbers of a record, apart or in their columns."""
    for words in (content.split(), [content[:14], content[14:28], content[28:42]]):
        with suppress(ValueError):
            x, y, z = map(float, words)
            return (x, y, z) if math.hypot(x, y, z) < 1e8 else None
    return None


def _header_lines(path: Path) -> list[str]:
    data = b""
    with closing(unpack(read_chunks(path.open("rb", buffering=0)))[1]) as chunks:
        for chunk in chunks:
            if LAST_LABEL.encode() in (data := data + chunk):
                break
            if len(data) > MAX_SKELETON_BYTES:
                raise PhasemendError(f"no {LAST_LABEL} in its first {MAX_SKELETON_BYTES >> 10} kB")
    text = "".join(c for c in decode_text(data) if unicodedata.category(c) != "Cf")  # these take no column
    lines = re.split(r"END\sOF\sHEADER", text)[0].split("\n")
    return [line.expandtabs() for line in lines]


def _station_record(line: str) -> tuple[str, str]:
    """The label, or none, and the content in ASCII with each field in its columns."""
    found = [(m.start(), label) for label, pattern in _LABEL_PATTERNS.items() if (m := pattern.search(line))]
    if not found:
        return "", ""
    end, label = min(found)
    edges = (*_FIELD_STARTS.get(label, (0,)), 60)
    content, encoded = unicodedata.normalize("NFC", line[:end]), line[:end].encode()
    if len(content) < len(encoded) == 60:  # the writer counted bytes as columns
        fields = [encoded[start:stop].decode(errors="ignore").lstrip() for start, stop in pairwise(edges)]
    else:
        fields = [content[start:stop] for start, stop in pairwise(edges)]
    widths = (stop - start for start, stop in pairwise(edges))
    return label, "".join(f"{plain_ascii(text):{n}.{n}}" for text, n in zip(fields, widths, strict=True))
