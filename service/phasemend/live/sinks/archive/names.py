"""IGS long file names, as in RINEX 3.05, table A1."""

import math
import re
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from string import ascii_uppercase, digits
from typing import NamedTuple, Self

from phasemend.gnss.time import NS, NS_PER_MS, to_calendar

SPANS_S = {"15m": 900, "1h": 3600, "1d": 86_400}
OBSERVATIONS, NAVIGATION = "MO", "MN"
TAG_TOLERANCE_NS = 20 * NS_PER_MS  # some receivers' time tags follow their own clock

_LONG_NAME = re.compile(r"[A-Z0-9]{4}\d\d[A-Z]{3}")
_SYMBOLS = digits + ascii_uppercase


def site_ids(station: str, country: str) -> Iterator[str]:
    """Nine characters for a station: the natural ones, then others for when those are taken."""
    plain = re.sub("[^A-Z0-9]", "", station.upper())
    natural = plain[:9] if _LONG_NAME.match(station.upper()) else f"{plain[:4]:X<4}00{country}"
    yield natural
    yield from (f"{natural[:5]}{receiver}{natural[6:]}" for receiver in range(1, 10))
    for number in count(zlib.crc32(station.encode())):
        site = "".join(_SYMBOLS[number // len(_SYMBOLS) ** k % len(_SYMBOLS)] for k in range(4))
        yield f"{site}00{natural[6:]}"


def rate_label(interval_s: float | None) -> str:
    """Such as 05Z, 30S or 02M; 00U for any that the names cannot express."""
    if interval_s:
        for unit, number in (
            ("H", interval_s / 3600),
            ("M", interval_s / 60),
            ("S", interval_s),
            ("Z", 1 / interval_s),
        ):
            if math.isclose(number, round(number)) and 1 <= round(number) <= 99:
                return f"{round(number):02}{unit}"
    return "00U"


class Period(NamedTuple):
    """The stretch of time that one file covers."""

    start_ns: int
    span: str  # one of `SPANS_S`
    product: str  # `OBSERVATIONS`, which includes the raw bytes, or `NAVIGATION`

    @classmethod
    def holding(cls, time_ns: int, span: str, product: str) -> Self:
        span_ns = SPANS_S[span] * NS
        return cls((time_ns + TAG_TOLERANCE_NS // 2) // span_ns * span_ns, span, product)

    @property
    def times_ns(self) -> range:
        """The time tags that belong to it."""
        first_ns = self.start_ns - TAG_TOLERANCE_NS // 2
        return range(first_ns, first_ns + SPANS_S[self.span] * NS)

    def stem(self, site_id: str) -> str:
        """The start of its files' names."""
        return f"{site_id}_S_{to_calendar(self.start_ns):%Y%j%H%M}_{self.span.upper():0>3}"


def folder_of(pattern: str, station: str, start_ns: int) -> Path:
    start = to_calendar(start_ns)
    for name, text in (("year", f"{start:%Y}"), ("day", f"{start:%j}"), ("station", station)):
        pattern = pattern.replace(f"{{{name}}}", text)
    return Path(pattern)
