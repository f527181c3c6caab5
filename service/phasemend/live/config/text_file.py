"""A configuration or password file, in which no character may be guessed."""

from pathlib import Path

from phasemend.errors import PhasemendError
from phasemend.files.text import decode_text

MAX_BYTES = 16 << 20


def read_text(path: Path) -> str:
    """The file's text, with "\\n" between lines."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise PhasemendError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise PhasemendError(f"{path} is larger than {MAX_BYTES >> 20} MiB")
    text = decode_text(data, code_page="utf-8")
    if "\ufffd" in text:  # a legacy code page: harmless in a comment, a guess anywhere else
        for number, line in enumerate(text.split("\n"), 1):
            before, damaged, _ = line.partition("\ufffd")
            code, comment, _ = before.rpartition("#")
            if damaged and not (comment and (code.count('"') + code.count("'")) % 2 == 0):
                raise PhasemendError(f"{path}: line {number} is not UTF-8 text; save the file as UTF-8")
    return text
