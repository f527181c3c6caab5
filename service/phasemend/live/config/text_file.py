"""Small text files as people save them: with a byte-order mark, in UTF-16, with any line ending."""

import codecs
from pathlib import Path

from phasemend.errors import PhasemendError

MAX_BYTES = 16 << 20

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    if 0 in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def read_text(path: Path) -> str:
    """The file's text, with "\\n" between lines."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PhasemendError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise PhasemendError(f"{path} is larger than {MAX_BYTES >> 20} MiB")
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\ufffd" in text:  # a legacy code page: harmless in a comment, a guess anywhere else
        for number, line in enumerate(text.split("\n"), 1):
            before, damaged, _ = line.partition("\ufffd")
            code, comment, _ = before.rpartition("#")
            if damaged and not (comment and (code.count('"') + code.count("'")) % 2 == 0):
                raise PhasemendError(f"{path}: line {number} is not UTF-8 text; save the file as UTF-8")
    return text
