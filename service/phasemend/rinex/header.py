"""The header of an observation file, and the header records that can follow inside its data."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field

from phasemend.errors import PhasemendError
from phasemend.gnss.geodesy import Xyz, is_near_ground
from phasemend.gnss.signals import SATELLITE_INDEX, SYSTEMS
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, NS, leap_seconds
from phasemend.rinex.channels import CHANNELS
from phasemend.rinex.damage import LineWarnings, naming
from phasemend.rinex.lines import Lines, line_end
from phasemend.version import VERSION

SAME_SITE_M = 100.0  # the headers of consecutive files often hold slightly different positions
FIRST_LABEL = "RINEX VERSION / TYPE"
LAST_LABEL = "END OF HEADER"
MAX_HEADER_LINES = 10_000

_TIME_SYSTEM_OF = {"R": "GLO", "C": "BDT"}
_BEHIND_GPS_S = {
    "GPS": 0,
    "GAL": 0,
    "QZS": 0,
    "IRN": 0,
    "BDT": BEIDOU_BEHIND_GPS_S,
    "BDS": BEIDOU_BEHIND_GPS_S,
}
_UTC = ("GLO", "UTC")
_MAX_TYPES = 999
_SLOT = re.compile(r"R([ \d]\d|\d) *([+-]? ?\d\d?)(?!\d)")
_LABELS = (  # those that are found out of their columns too
    FIRST_LABEL, LAST_LABEL, "MARKER NAME", "REC # / TYPE / VERS", "ANT # / TYPE", "APPROX POSITION XYZ",
    "LEAP SECONDS", "TIME OF FIRST OBS", "# / TYPES OF OBSERV", "SYS / # / OBS TYPES", "SYS / SCALE FACTOR",
    "OBS SCALE FACTOR", "GLONASS SLOT / FRQ #", "WAVELENGTH FACT L1/2",
)  # fmt: skip
_LABEL_BYTES = tuple(label.encode() for label in _LABELS)


class HeaderCutError(PhasemendError):
    """The file ends inside a header."""


def split_record(line: bytes) -> tuple[str, str]:
    """The 60 columns of content, and the label."""
    line = line.rstrip()
    try:
        text = line.decode()
    except UnicodeDecodeError:
        text = line.decode("latin-1")
    # Writers of UTF-8 pad either to 60 characters or to 60 bytes.
    shift = len(line) - len(text)
    if shift and line[60 : 60 + shift].strip() == line[60 : 60 + shift] and line[59:60] == b" ":
        return text[: 60 - shift].ljust(60), text[60 - shift :].strip()
    return text[:60].ljust(60), text[60:].strip()


def record(content: str, label: str) -> bytes:
    """A header line without its line end. Text from outside cannot leave its 60 columns."""
    return f"{plain_ascii(content)[:60]:60}{label}".encode()


def plain_ascii(text: str) -> str:
    """RINEX allows only printable ASCII, so other letters are transliterated, and the rest become "?"."""
    if not text.isascii():
        from anyascii import anyascii

        text = anyascii(text.replace("\ufffd", "?"))
    return "".join(c if " " <= c <= "~" else "?" for c in text)


def cleaning_comments(profile: str) -> list[str]:
    """What the header of a cleaned file says about that."""
    return [
        f"PHASES CHANGED BY phasemend {VERSION} ({profile} profile)",
        "CYCLE SLIPS REPAIRED BY WHOLE CYCLES, OR FLAGGED IN THE LLI",
    ]


def read_header(first: bytes, lines: Lines, notes: LineWarnings) -> list[bytes]:
    """The lines from `first` to END OF HEADER, with the labels that matter in their columns."""
    found = [_labelled(first, lines.number, notes)]
    while split_record(found[-1])[1][: len(LAST_LABEL)] != LAST_LABEL:
        if len(found) > MAX_HEADER_LINES:
            raise PhasemendError(f"no {LAST_LABEL} in the first {MAX_HEADER_LINES} lines")
        if not (line := lines.next()):
            raise HeaderCutError(f"the file ends at line {lines.number}, before {LAST_LABEL}")
        found.append(_labelled(line, lines.number, notes))
    return found


def first_record(lines: Lines, notes: LineWarnings) -> bytes:
    """The first line of the header. What stands above it is left out."""
    while (line := lines.next_filled()) and FIRST_LABEL.encode() not in line:
        notes.lost(lines.number, "left out a line above the header", line)
        lines.pass_over()
    if not line:
        raise PhasemendError(lines.cause or f"there is no {FIRST_LABEL} record")
    return line


def _labelled(line: bytes, number: int, notes: LineWarnings) -> bytes:
    text = line.rstrip()
    if text[60:].startswith(_LABEL_BYTES) and not text.endswith(_LABEL_BYTES):  # words follow the label
        return (
            text[:60] + next(label for label in _LABEL_BYTES if text.startswith(label, 60)) + line_end(line)
        )
    if not text.endswith(_LABEL_BYTES) or (split_record(line)[1] in _LABELS and text[60:61] != b" "):
        return line
    label = next(label for label in _LABEL_BYTES if text.endswith(label))
    content = text[: -len(label)].expandtabs()
    if not content.isascii() and split_record(line)[1] in _LABELS:
        return line
    if label == FIRST_LABEL.encode() and len(words := content.split(None, 1)) == 2:
        content = words[0].rjust(9).ljust(20) + words[1]
    notes.mended(number, "read a header record whose label is not in its columns", line)
    return content[:60].ljust(60) + label + line_end(line)


def read_version(first: bytes, number: int) -> tuple[float, str, str]:
    """The version, the letter of the file type and the letter of the system."""
    content, label = split_record(first)
    try:
        version = float(content[:9])
    except ValueError:
        version = math.nan
    if label != FIRST_LABEL or math.isnan(version):
        raise PhasemendError(naming(number, f"not a {FIRST_LABEL} record in its columns", first))
    if not 1 <= version < 5:
        raise PhasemendError(f"RINEX version {version:g} is not supported; versions 2, 3 and 4 are")
    return version, content[20].upper(), content[40].upper()


@dataclass
class Header:
    """What the reader needs to know at the present place in a file."""

    version: float
    time_system: str = "GPS"
    marker: str = ""
    receiver: str = ""
    antenna: str = ""
    position_m: Xyz | None = None
    antenna_delta_m: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Up, east and north from the marker."""
    leap_seconds: int | None = None
    types: dict[str, list[str]] = field(default_factory=dict)
    """By system letter. In RINEX 2 all systems share one list."""
    scales: dict[tuple[str, str], int] = field(default_factory=dict)
    """By system letter and type; an empty type stands for all."""
    channels: dict[int, int] = field(default_factory=dict)
    wavelength_factors: dict[int | None, tuple[int, int]] = field(default_factory=dict)
    """RINEX 2, L1 and L2, by satellite; None holds the default."""
    _announced: dict[str, tuple[int, int]] = field(default_factory=dict)  # a count, and its record's place
    _system: str = ""  # of the record that a continuation line continues
    _scale: int = 1

    @classmethod
    def parse(cls, lines: list[bytes], first_number: int, notes: LineWarnings) -> "Header":
        """From the lines that `read_header` gives."""
        version, kind, system = read_version(lines[0], first_number)
        if kind in "NGHLE":
            raise PhasemendError("this is a RINEX navigation file; give it with --nav")
        if kind != "O":
            raise PhasemendError(f"this RINEX file is of type {kind!r} and holds no observations")
        header = cls(version, _TIME_SYSTEM_OF.get(system, "GPS"))
        header.update(lines, first_number, notes)
        if not any(header.types.values()):
            raise PhasemendError("the header lists no observation types")
        return header

    def update(self, lines: list[bytes], first_number: int, notes: LineWarnings) -> None:
        """Take header records. A wrong count of types is put right in `lines`."""
        self._announced = {}
        for place, line in enumerate(lines):
            content, label = split_record(line)
            try:
                self._take(content, label, place)
            except (ValueError, KeyError):
                notes.lost(first_number + place, f"did not use all of a malformed {label} record", content)
        for system, (count, place) in self._announced.items():
            names, line = self.types[system], lines[place]
            if count != len(names):
                why = f"the header announces {count} observation types and lists {len(names)}"
                notes.lost(first_number + place, why, line[:60])
                if self.version < 3 and 0 < count <= _MAX_TYPES:  # it sets the lines that a satellite takes
                    names[:] = (names + [""] * count)[:count]
                elif self.version >= 3:
                    lines[place] = b"%s%5d%s" % (system.encode(), len(names), line[6:])
            del names[_MAX_TYPES:]

    def to_gps_ns(self, tag_ns: int) -> int:
        """An epoch's time tag on the GPS scale."""
        if self.time_system not in _UTC:
            return tag_ns + _BEHIND_GPS_S[self.time_system] * NS
        by_date = leap_seconds(tag_ns + leap_seconds(tag_ns) * NS)
        return tag_ns + max(by_date, self.leap_seconds or 0) * NS

    def _take(self, content: str, label: str, place: int) -> None:
        match label:
            case "MARKER NAME":
                self.marker = content.strip()
            case "REC # / TYPE / VERS":
                self.receiver = content[20:40].strip()
            case "ANT # / TYPE":
                self.antenna = content[20:40].strip()
            case "APPROX POSITION XYZ":
                self.position_m = _position(content)
            case "ANTENNA: DELTA H/E/N":
                with suppress(ValueError):
                    parts = [float(word) for word in content.split()[:3]]
                    if all(map(math.isfinite, parts)):
                        self.antenna_delta_m = (*parts, 0.0, 0.0, 0.0)[:3]
            case "LEAP SECONDS":
                with suppress(ValueError):
                    self.leap_seconds = int(content[:6])
            case "TIME OF FIRST OBS":
                named = re.sub("[^A-Z]", "", content.upper())[:3] or self.time_system
                if named not in (*_BEHIND_GPS_S, *_UTC):
                    raise ValueError
                self.time_system = named
            case "# / TYPES OF OBSERV" if self.version < 3:
                words = content.split()
                if words and words[0].isdigit():
                    self.types = dict.fromkeys(SYSTEMS, [])  # noqa: RUF024 - one list, shared on purpose
                    self._announced = {"G": (int(words.pop(0)), place)}
                self.types["G"] += words
            case "SYS / # / OBS TYPES" if self.version >= 3 and content.strip():
                if first := re.match(r" ?([A-Z])\s+(?:(\d+)|\S\s)?", content):
                    self._system = first[1]
                    self.types[self._system] = []
                    self._announced[self._system] = (int(first[2] or 0), place)
                self.types[self._system] += content[first.end() if first else 0 :].split()
            case "SYS / SCALE FACTOR" if content.strip():
                if content[0] != " ":
                    if int(content[1:6]) < 1:
                        raise ValueError
                    self._system, self._scale = content[0], int(content[1:6])
                for name in content[10:].split() or [""]:
                    self.scales[self._system, name] = self._scale
            case "OBS SCALE FACTOR" if content.strip():
                if (scale := int(content[:6])) < 1:
                    raise ValueError
                self.scales |= {(s, name): scale for s in SYSTEMS for name in content[12:].split() or [""]}
            case "GLONASS SLOT / FRQ #":
                slots = {
                    SATELLITE_INDEX.get(f"R{int(slot):02}"): int(channel.replace(" ", ""))
                    for slot, channel in _SLOT.findall(content.upper())
                }
                good = {s: channel for s, channel in slots.items() if s is not None and channel in CHANNELS}
                self.channels |= good
                if len(good) < content.upper().count("R"):
                    raise ValueError
            case "WAVELENGTH FACT L1/2":
                factors = (int(content[:6].strip() or 1), int(content[6:12].strip() or 1))
                names = [content[at : at + 3] for at in range(21, 60, 6) if content[at : at + 3].strip()]
                for name in names:
                    satellite = SATELLITE_INDEX[(name[0].strip() or "G") + name[1:].replace(" ", "0")]
                    self.wavelength_factors[satellite] = factors
                if not names:
                    self.wavelength_factors[None] = factors


def _position(content: str) -> Xyz | None:
    for words in ([content[:14], content[14:28], content[28:42]], content.split()):
        with suppress(ValueError):
            x, y, z = map(float, words)
            return (x, y, z) if is_near_ground((x, y, z)) else None
    return None


def site_of(marker: str) -> str:
    """Long and short names of one site share their first four letters."""
    return marker[:4].upper()
