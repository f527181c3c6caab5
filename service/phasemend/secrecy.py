"""Keeping passwords out of everything that is printed, logged or published."""

import html
import re
from base64 import b64encode
from collections.abc import Callable, Collection
from urllib.parse import unquote, unquote_plus

HIDDEN = "***"

_LOGIN = re.compile(r"\b([A-Za-z]{2,16}:/+[^\s:/]{0,256}):\S{0,1024}@")  # a `Path` keeps one of the slashes
_BASIC = re.compile(r"\b(Basic\s+)(?!realm|auth)[\w+/%=-]+", re.IGNORECASE)  # perhaps cut short
_ESCAPE = re.compile(r"\\(?:x([0-9a-fA-F]{2})|u([0-9a-fA-F]{4})|([^\w]))")
_DISTINCT = re.compile(r"(?=.*[^A-Za-z])(?=.*[^0-9]).{8,}", re.DOTALL)  # neither a word nor a number

_secrets: set[str] = set()
_distinct: set[str] = set()


def remember(user: str, password: str) -> None:
    """Have this password hidden from now on, in this process."""
    if not password:
        return
    plain = password.encode(errors="surrogateescape")
    login = user.encode(errors="surrogateescape") + b":" + plain
    encoded = [plain.hex(), *(b64encode(data).decode().rstrip("=") for data in (plain, login))]
    forms = {password, f":{password}@", *(form for form in encoded if len(form) >= 6)}
    _secrets.update(form.lower() for form in forms)
    _distinct.update(form.lower() for form in forms if _DISTINCT.fullmatch(form) or form == f":{password}@")


def forget() -> None:
    _secrets.clear()
    _distinct.clear()


def scrub(text: str) -> str:
    """For a peer's words, before they are shortened: every known password goes, however it is encoded."""
    return _BASIC.sub(rf"\1{HIDDEN}", _hide(text, _secrets))


def guard(text: str) -> str:
    """For our own lines. A password such as `caster` stays there: blanking the word would give it away."""
    return _hide(text, _distinct)


def _hide(text: str, secrets: Collection[str]) -> str:
    text = _replace(text, secrets)
    for first in _DECODERS:
        for second in (str, *_DECODERS) if first(text) != text else ():
            decoded = second(first(text))
            if (hidden := _replace(decoded, secrets)) != decoded:
                text = hidden
    return _LOGIN.sub(rf"\1:{HIDDEN}@", text)


def _replace(text: str, secrets: Collection[str]) -> str:
    lower = text.lower()
    for secret in sorted((secret for secret in secrets if secret in lower), key=len, reverse=True):
        hidden = f":{HIDDEN}@" if secret[0] + secret[-1] == ":@" else HIDDEN
        text = re.sub(re.escape(secret), hidden, text, flags=re.IGNORECASE)
    return text


def _unescape(text: str) -> str:
    """As JSON and `repr` escape."""
    return _ESCAPE.sub(lambda match: match[3] or chr(int(match[1] or match[2], 16)), text)


def _as_utf8(text: str) -> str:
    """HTTP's bytes are read as Latin-1."""
    return text.encode("latin-1", errors="backslashreplace").decode(errors="replace")


_DECODERS: tuple[Callable[[str], str], ...] = (unquote, unquote_plus, html.unescape, _unescape, _as_utf8)
