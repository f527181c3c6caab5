"""Text as people save it: with or without a byte-order mark, in UTF-8, UTF-16, UTF-32 or a code page."""

import codecs

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def declared_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, or None if they read as ASCII.

    The text is taken to start with an ASCII character, so that a zero there means UTF-16 without a mark.
    """
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    if 0 in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return None


def decode_text(data: bytes, code_page: str = "cp1252") -> str:
    """A whole file, with "\\n" between its lines. Bytes that make no character become U+FFFD.

    `code_page` is assumed for a file that declares no encoding and is not UTF-8.
    """
    if encoding := declared_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode(code_page, "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a second mark, and the end-of-file character of DOS
    return text.replace("\r\n", "\n").replace("\r", "\n")
