"""One line of `phasemend check --connect`."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    verdict: Literal["ok", "FAILED", "unknown"]
    subject: str
    detail: str
