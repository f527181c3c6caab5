"""The header records that describe a station: from its stream, and from its skeleton."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

from phasemend.gnss.geodesy import FLATTENING
from phasemend.rinex.header import plain_ascii
from phasemend.rinex.skeleton import (
    ANTENNA,
    DELTA,
    GLONASS_BIASES,
    MARKER,
    OBSERVER,
    POSITION,
    RECEIVER,
    STATION_LABELS,
    Skeleton,
    vector_of,
)

Preference = Literal["stream", "skeleton"]

_BIASED_CODES = ("C1C", "C1P", "C2C", "C2P")  # in the order of message 1230
_BIAS_COLUMNS = 13
_COMPARED = {  # what stream and skeleton can disagree on
    "receiver": "receiver",
    "receiver_version": "receiver firmware",
    "receiver_serial": "receiver serial number",
    "antenna": "antenna",
    "antenna_serial": "antenna serial number",
    "antenna_height_m": "antenna height",
}


class Site(NamedTuple):
    """What is known of a station; None for what is not. The position is the antenna's, not the marker's."""

    position_m: Sequence[float] | None = None
    antenna_height_m: float | None = None
    antenna: str | None = None
    antenna_serial: str | None = None
    receiver: str | None = None
    receiver_version: str | None = None
    receiver_serial: str | None = None
    glonass_biases_m: Sequence[float | None] | None = None

    @classmethod
    def of(cls, description: object) -> Self:
        """From anything with these attributes."""
        return cls._make(getattr(description, name) for name in cls._fields)

    @classmethod
    def of_records(cls, records: Skeleton) -> Self:
        """What header records say."""

        def text(label: str, field: int) -> str | None:
            return _first(records, label)[20 * field : 20 * field + 20].strip() or None

        delta_m, marker_m = vector_of(_first(records, DELTA)), vector_of(_first(records, POSITION))
        return cls(
            shifted_m(marker_m, *delta_m or (0, 0, 0)) if marker_m and any(marker_m) else None,
            (delta_m and delta_m[0]) or None,
            text(ANTENNA, 1),
            text(ANTENNA, 0),
            text(RECEIVER, 1),
            text(RECEIVER, 2),
            text(RECEIVER, 0),
            _biases_m(_first(records, GLONASS_BIASES)),
        )

    def completed(self, other: "Site") -> "Site":
        """With what only `other` knows."""
        return Site._make(b if a is None else a for a, b in zip(self, other, strict=True))

    def contradicts(self, other: "Site") -> bool:
        """Whether the two know different equipment. Positions are not compared: a moving base has many."""
        return any(
            a is not None and b is not None and _comparable(a) != _comparable(b)
            for a, b in zip(self[1:], other[1:], strict=True)
        )


class Heading(NamedTuple):
    """What the operator adds to a header."""

    marker: str  # serves if the skeleton names none
    comments: Sequence[str] = ()
    skeleton: Skeleton = {}
    prefer: Preference = "stream"

    def records(self, told: Site) -> dict[str, Sequence[str]]:
        """The contents of the station's records by label, in the order of a header."""
        skeleton, stated = self.skeleton, Site.of_records(self.skeleton)._replace(position_m=None)
        told = _without_zero_height(told)
        site = told.completed(stated) if self.prefer == "stream" else stated.completed(told)
        delta_m = (site.antenna_height_m or 0.0, *(vector_of(_first(skeleton, DELTA)) or (0, 0, 0))[1:])
        if site.position_m:  # readers add the antenna's offset to the header's position
            marker_m = shifted_m(site.position_m, *(-part for part in delta_m))
        else:
            marker_m = vector_of(_first(skeleton, POSITION)) or (0, 0, 0)
        made = {
            MARKER: _first(skeleton, MARKER).strip() or self.marker,
            OBSERVER: _first(skeleton, OBSERVER),
            RECEIVER: _in_columns(site.receiver_serial, site.receiver, site.receiver_version),
            ANTENNA: _in_columns(site.antenna_serial, _with_radome(site.antenna)),
            POSITION: "".join(f"{part:14.4f}" for part in marker_m),
            DELTA: "".join(f"{part:14.4f}" for part in delta_m),
            GLONASS_BIASES: _bias_record(site.glonass_biases_m),
        }
        return {
            label: [made[label]] if label in made else skeleton[label]
            for label in STATION_LABELS
            if label in made or label in skeleton
        }

    def disagreements(self, told: Site) -> list[str]:
        """A sentence for each thing that stream and skeleton both state, and differently."""
        told, stated = _without_zero_height(told), Site.of_records(self.skeleton)
        return [
            f"the stream gives the {words} as {_shown(ours)} and the skeleton as {_shown(theirs)}; "
            f"RINEX headers follow the {self.prefer}"
            for name, words in _COMPARED.items()
            if (ours := getattr(told, name)) is not None
            and (theirs := getattr(stated, name)) is not None
            and _comparable(ours) != _comparable(theirs)
        ]


def _first(records: Mapping[str, Sequence[str]], label: str) -> str:
    return records[label][0] if records.get(label) else ""


def _without_zero_height(site: Site) -> Site:
    """Senders that do not know the height give zero."""
    return site._replace(antenna_height_m=site.antenna_height_m or None)


def _comparable(value: Any) -> object:
    """A value as far as a header tells it from another."""
    if isinstance(value, str):
        return plain_ascii(value)[:20].upper().split()
    return round(value, 4) if isinstance(value, int | float) else _bias_record(value)


def _shown(value: str | float) -> str:
    return f'"{" ".join(value.split())}"' if isinstance(value, str) else f"{value:.4f} m"


def _in_columns(*texts: str | None) -> str:
    return "".join(f"{plain_ascii(text or ''):20.20}" for text in texts)


def _with_radome(antenna: str | None) -> str | None:
    """Antenna calibrations are looked up with the radome in the last four of 20 columns."""
    model, _, radome = (antenna or "").rstrip().rpartition(" ")
    return f"{model.rstrip():16}{radome}" if len(radome) == 4 and 0 < len(model.strip()) < 16 else antenna


def _bias_record(biases_m: Sequence[float | None] | None) -> str:
    """RINEX leaves blank what is not known."""
    return "".join(
        " " * _BIAS_COLUMNS if bias_m is None else f" {code} {bias_m:8.3f}"
        for code, bias_m in zip(_BIASED_CODES, biases_m or (), strict=False)
    )


def _biases_m(content: str) -> tuple[float | None, ...] | None:
    words, found = content.split(), {}
    for code, value in pairwise(words):
        with suppress(ValueError):
            found[code] = float(value)
    biases_m = tuple(found.get(code) for code in _BIASED_CODES)
    return biases_m if any(bias_m is not None for bias_m in biases_m) else None


def shifted_m(point_m: Sequence[float], up_m: float, east_m: float, north_m: float) -> tuple[float, ...]:
    """An ECEF point, moved by a header's antenna offset."""
    x, y, z = point_m
    latitude, longitude = math.atan2(z, math.hypot(x, y) * (1 - FLATTENING) ** 2), math.atan2(y, x)
    outward_m = up_m * math.cos(latitude) - north_m * math.sin(latitude)
    return (
        x + outward_m * math.cos(longitude) - east_m * math.sin(longitude),
        y + outward_m * math.sin(longitude) + east_m * math.cos(longitude),
        z + up_m * math.sin(latitude) + north_m * math.cos(latitude),
    )
