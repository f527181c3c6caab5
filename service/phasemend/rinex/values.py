"""A line of values that the kernels refuse, put into its columns."""

import re

from phasemend.rinex.damage import LineWarnings
from phasemend.rinex.fields import FIELD, NUMBER

MAX_SHIFT = 3  # columns, from one value to the next

_BLANK = b" " * FIELD
_STANDARD = re.compile(rb"(?:(?:(?=.{10}\.) *-?\d*\.\d{3}| {14})[ \d]{2})*")
_SHIFTED = re.compile(rb" *([-+]?\d*\.\d{3})([ \d]{2})")
_FREE = re.compile(rb" *[-+]?(?:\d*[.,]\d+(?:[EeDd][-+]?\d\d?)? *|\d+\.?)")  # a cut number is not flush right
_LONG = re.compile(rb" *-?\d*\.\d{4,}")
_AS_PYTHON = bytes.maketrans(b"Dd,", b"EE.")


def tidy_values(text: bytes, count: int, number: int, notes: LineWarnings) -> bytes:
    """At most `count` values in standard form. What is no number becomes blank."""
    padded = _padded(text.rstrip())
    if len(padded) <= count * FIELD and _STANDARD.fullmatch(padded):
        return text
    padded = _padded(text.rstrip().expandtabs())
    cells = [padded[at : at + FIELD] for at in range(0, len(padded), FIELD)]
    more_decimals = all(cell.isspace() or _LONG.fullmatch(cell[:NUMBER]) for cell in cells)
    found = (None if more_decimals else _realigned(padded)) or [(c[:NUMBER], c[NUMBER:]) for c in cells]
    fields = [_field(value, marks) for value, marks in found[:count]]
    if None in fields:
        notes.lost(number, "left out a value that is not a number", found[fields.index(None)][0])
    elif len(found) <= count:
        notes.mended(number, "read values that are not in their columns", text)
    if len(found) > count:
        notes.lost(number, "left out values beyond the header's types", b"".join(found[count]))
    return b"".join(field or _BLANK for field in fields).rstrip()


def merged_values(first: bytes, second: bytes) -> bytes:
    """Two standard lines of one satellite. The second fills the blanks of the first."""
    width = len(_padded(max(first, second, key=len)))
    first, second = first.ljust(width), second.ljust(width)
    return b"".join(
        (first if first[at : at + NUMBER].strip(b" 0.") else second)[at : at + FIELD]
        for at in range(0, width, FIELD)
    ).rstrip()


def _padded(text: bytes) -> bytes:
    return text + b" " * (-len(text) % FIELD)


def _realigned(text: bytes) -> list[tuple[bytes, bytes]] | None:
    """The values and their indicators, if only blanks were lost or added between them."""
    found: list[tuple[bytes, bytes]] = []
    text, at, shift = text.rstrip() + b"  ", 0, 0
    while text[at:].strip():
        if not (value := _SHIFTED.match(text, at)):
            return None
        column = round((value.end(1) - NUMBER - shift) / FIELD)
        shift, before = value.end(1) - NUMBER - column * FIELD, shift
        if abs(shift - before) > MAX_SHIFT or column < len(found) or text[value.end() :][:1] == b".":
            return None
        if value[2][1:].isdigit() and text[value.end() :][:1].isdigit():  # it may be the next value's digit
            return None
        found += [(b"", b"")] * (column - len(found)) + [(value[1], value[2])]
        at = value.end()
    return found


def _field(value: bytes, marks: bytes) -> bytes | None:
    if not value.strip(b" *"):
        return _BLANK
    if not _FREE.fullmatch(value):
        return None
    field = b"%14.3f" % float(value.translate(_AS_PYTHON)) + re.sub(rb"\D", b" ", marks)
    return field if len(field) == FIELD else None
