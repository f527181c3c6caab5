"""The header records that describe a station: from its stream, and the rest from a skeleton file."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from phasemend.errors import PhasemendError
from phasemend.files.text import decode_text
from phasemend.gnss.geodesy import FLATTENING
from phasemend.rinex.header import LAST_LABEL, record, split_record
from phasemend.rinex.unpack import read_chunks, unpack

MAX_SKELETON_BYTES = 1 << 16

Skeleton: TypeAlias = Mapping[str, Sequence[str]]
"""The contents of header records, by label."""

_MARKER, _RECEIVER, _ANTENNA = "MARKER NAME", "REC # / TYPE / VERS", "ANT # / TYPE"
_POSITION, _DELTA, _OBSERVER = "APPROX POSITION XYZ", "ANTENNA: DELTA H/E/N", "OBSERVER / AGENCY"
GLONASS_BIASES = "GLONASS COD/PHS/BIS"
_SKELETON_LABELS = (  # in the order of a header. The others describe the data, and are made from it
    "COMMENT", _MARKER, "MARKER NUMBER", "MARKER TYPE", _OBSERVER, _RECEIVER, _ANTENNA, _POSITION, _DELTA,
    "ANTENNA: DELTA X/Y/Z", "ANTENNA: PHASECENTER", "ANTENNA: B.SIGHT XYZ", "ANTENNA: ZERODIR AZI",
    "ANTENNA: ZERODIR XYZ", "CENTER OF MASS: XYZ", "DOI", "LICENSE OF USE", "STATION INFORMATION",
    GLONASS_BIASES,
)  # fmt: skip


class Site(NamedTuple):
    """What a stream has told about its station. The position is the antenna's, and not the marker's."""

    position_m: tuple[float, float, float] | None = None
    antenna_height_m: float | None = None
    antenna: str | None = None
    antenna_serial: str | None = None
    receiver: str | None = None
    receiver_version: str | None = None
    receiver_serial: str | None = None

    @classmethod
    def of(cls, description: object) -> "Site":
        """From anything with these attributes."""
        return cls._make(getattr(description, name) for name in cls._fields)


def read_skeleton(path: str | Path) -> Skeleton:
    """A RINEX header, whole or in part. An observation file will do."""
    data = b""
    try:
        with closing(unpack(read_chunks(Path(path).open("rb", buffering=0)))[1]) as chunks:
            for chunk in chunks:
                if LAST_LABEL.encode() in (data := data + chunk):
                    break
                if len(data) > MAX_SKELETON_BYTES:
                    raise PhasemendError(f"no {LAST_LABEL} in its first {MAX_SKELETON_BYTES >> 10} kB")
        skeleton: dict[str, list[str]] = {}
        for number, line in enumerate(decode_text(data).partition(LAST_LABEL)[0].splitlines(), 1):
            content, label = split_record(line.expandtabs().encode())
            if label not in _SKELETON_LABELS:
                label = next((known for known in _SKELETON_LABELS if line.rstrip().endswith(known)), "")
                content = line.rstrip().removesuffix(label).expandtabs()[:60].ljust(60)
            if label in (_POSITION, _DELTA) and content.strip() and not _vector(content):
                raise PhasemendError(f"line {number}: {label} takes three numbers, not {content.strip()!a}")
            if label:
                skeleton.setdefault(label, []).append(content)
        if not skeleton:
            raise PhasemendError(f"it holds no RINEX header record about a station, such as {_MARKER}")
    except PhasemendError as error:
        raise PhasemendError(f"{path}: {error}") from None
    return skeleton


def site_records(marker: str, site: Site, skeleton: Skeleton) -> list[bytes]:
    """The stream's word goes first, field by field. `marker` serves if the skeleton names none."""

    def stated(label: str) -> str:
        return skeleton[label][0] if skeleton.get(label) else ""

    def filled(label: str, *texts: str | None) -> str:
        return "".join(f"{(text or stated(label)[20 * k :])[:20]:20}" for k, text in enumerate(texts))

    up_m, east_m, north_m = _vector(stated(_DELTA)) or (0.0, 0.0, 0.0)
    delta_m = (site.antenna_height_m or up_m, east_m, north_m)
    marker_m = _marker_m(site.position_m, *delta_m) if site.position_m else _vector(stated(_POSITION))
    made = {
        _MARKER: stated(_MARKER).strip() or marker,
        _OBSERVER: stated(_OBSERVER),
        _RECEIVER: filled(_RECEIVER, site.receiver_serial, site.receiver, site.receiver_version),
        _ANTENNA: filled(_ANTENNA, site.antenna_serial, _with_radome(site.antenna)),
        _POSITION: "".join(f"{part:14.4f}" for part in marker_m or (0, 0, 0)),
        _DELTA: "".join(f"{part:14.4f}" for part in delta_m),
    }
    return [
        record(content, label)
        for label in _SKELETON_LABELS
        for content in ([made[label]] if label in made else skeleton.get(label, ()))
        if label != GLONASS_BIASES
    ]


def _with_radome(antenna: str | None) -> str | None:
    """Antenna calibrations are looked up with the radome in the last four of 20 columns."""
    model, _, radome = (antenna or "").rstrip().rpartition(" ")
    return f"{model.rstrip():16}{radome}" if len(radome) == 4 and 0 < len(model.strip()) < 16 else antenna


def _vector(content: str) -> tuple[float, float, float] | None:
    for words in (content.split(), [content[:14], content[14:28], content[28:42]]):
        with suppress(ValueError):
            x, y, z = map(float, words)
            return (x, y, z) if math.hypot(x, y, z) < 1e8 else None
    return None


def _marker_m(antenna_m: Sequence[float], up_m: float, east_m: float, north_m: float) -> tuple[float, ...]:
    """Readers add the antenna's offset to the header's position."""
    x, y, z = antenna_m
    latitude, longitude = math.atan2(z, math.hypot(x, y) * (1 - FLATTENING) ** 2), math.atan2(y, x)
    outward_m = up_m * math.cos(latitude) - north_m * math.sin(latitude)
    return (
        x - outward_m * math.cos(longitude) + east_m * math.sin(longitude),
        y - outward_m * math.sin(longitude) - east_m * math.cos(longitude),
        z - up_m * math.sin(latitude) - north_m * math.cos(latitude),
    )
