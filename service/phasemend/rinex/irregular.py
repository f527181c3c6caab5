"""An epoch that is not as the standard has it, written anew so that the kernels and every reader take it.

A bad line is never passed on as it is: in an arc that carries a correction, its phase would be a silent jump.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from phasemend.rinex.damage import LineWarnings
from phasemend.rinex.epoch_line import EpochLine, parse_epoch_line
from phasemend.rinex.fields import RINEX2_SATELLITES_PER_LINE, RINEX2_VALUES_PER_LINE
from phasemend.rinex.header import FIRST_LABEL, Header
from phasemend.rinex.lines import HOLE, Lines
from phasemend.rinex.values import merged_values, tidy_values

MAX_SATELLITES = 999
STRAY = "left out a line that is not part of a readable epoch"

_MAX_LINES = 10_000  # of one epoch
_FIRST_LABEL = FIRST_LABEL.encode()
_NAME = re.compile(rb" {0,3}([A-Za-z])([ \d]\d|\d(?= ))|( )([ \d]\d)(?= |$)")
_LISTED = re.compile(rb"([A-Za-z ])([ \d]\d)")
_LIST_LINE = re.compile(rb" {32}[ A-Z][ \d]\d(?![\d.])[^.]*$|\s*(?:[A-Z][ \d]\d)+\s*$")
_VALUES_LINE = re.compile(rb".*\.\d{3}(?!\d{3})|[\s\d*.,+-]*$")
_GLUED = re.compile(rb"> \d{4}(?: [ \d]\d){4}|(?: [ \d]\d){5}[ \d]{3}\.\d{7}  \d|.{60}" + _FIRST_LABEL)

Numbered = list[tuple[int, bytes]]


class SatelliteLines(NamedTuple):
    """One satellite's values in standard form, without line ends."""

    number: int  # of its first line
    name: bytes
    lines: list[bytes]


def begins_record(line: bytes, rinex2: bool) -> bool:
    """Whether an epoch, an event or another file's header begins here."""
    return parse_epoch_line(line, rinex2) is not None or line.startswith(b">") or _FIRST_LABEL in line


def lines_announced(start: EpochLine, header: Header) -> int:
    """How many should follow an epoch line."""
    if header.version >= 3 or start.is_event:
        return start.announced
    return start.announced * _height(header) + max(start.announced - 1, 0) // RINEX2_SATELLITES_PER_LINE


def unglued(line: bytes, lines: Lines) -> bytes:
    """A logger that restarts, or `cat`, may go on in mid-line. The new record is given back to `lines`."""
    found = _GLUED.search(line, 1)
    if not found or not line[: found.start()].strip(b"> \t") or b"COMMENT" in line[found.end() :]:
        return line
    lines.give_back([line[found.start() :]])
    return line[: found.start()] + b"\n"


def gather(lines: Lines, rinex2: bool) -> Numbered:
    """The lines up to the next record."""
    body: Numbered = []
    while len(body) < _MAX_LINES and (line := lines.next()):
        number, line = lines.number, unglued(line, lines)
        if begins_record(line, rinex2):
            if number == lines.number:
                lines.give_back([line])
            break
        body.append((number, line))
    return body


def satellites_of(
    start: EpochLine, number: int, body: Numbered, header: Header, notes: LineWarnings
) -> list[SatelliteLines]:
    """What can be read of the lines that follow the epoch line `number`."""
    # Whatever follows a hole may belong to a later epoch.
    hole = next((k for k, (_, line) in enumerate(body) if HOLE in line), len(body))
    kept = [(n, line.rstrip(b"\r\n")) for n, line in body[:hole]]
    if hole < len(body) and (before := body[hole][1].partition(HOLE)[0]):
        kept.append((body[hole][0], before))
    if header.version < 3:
        found = list(_rinex2(start, number, kept, header, notes))
    else:
        found = _rinex3(start, number, kept, header, notes)
    leave_out(body[hole:], notes)
    return found


def compose(
    start: EpochLine, satellites: Iterable[SatelliteLines], rinex2: bool, notes: LineWarnings
) -> list[bytes]:
    """The lines of a standard epoch, without their ends. Each satellite comes once."""
    once: dict[bytes, SatelliteLines] = {}
    for satellite in satellites:
        key = (satellite.name[:1].strip() or b"G") + satellite.name[1:].replace(b" ", b"0")
        if first := once.get(key):
            why = "a satellite comes twice in this epoch; kept its first values"
            notes.lost(satellite.number, why, satellite.name + satellite.lines[0])
            first.lines[:] = map(merged_values, first.lines, satellite.lines)
        elif len(once) < MAX_SATELLITES:
            once[key] = satellite
    first_line = b"%s%3d" % (start.head, len(once))
    if not rinex2:
        return [first_line + start.tail, *(s.name + s.lines[0] for s in once.values())]
    names, width = b"".join(s.name for s in once.values()), 3 * RINEX2_SATELLITES_PER_LINE
    return [
        (first_line + names[:width].ljust(width) + start.tail).rstrip(),
        *(b" " * 32 + names[at : at + width] for at in range(width, len(names), width)),
        *(line for s in once.values() for line in s.lines),
    ]


def _height(header: Header) -> int:
    return math.ceil(len(header.types["G"]) / RINEX2_VALUES_PER_LINE)


def leave_out(lines: Numbered, notes: LineWarnings) -> None:
    """Name the first and the last of these."""
    if filled := [(number, line) for number, line in lines if line.strip()]:
        (number, line), last = filled[0], filled[-1][0]
        notes.lost(number, STRAY, line.replace(HOLE, b"\0"))
        if last > number:
            notes.lost(last, "left out the lines after that too, up to this one", filled[-1][1])


def _rinex3(
    start: EpochLine, number: int, body: Numbered, header: Header, notes: LineWarnings
) -> list[SatelliteLines]:
    named = [(n, line, _NAME.match(line)) for n, line in body if line.strip()]
    # More lines than announced, with satellites that come again: the next epoch has lost its epoch line.
    different = [line[:3] for line in dict.fromkeys(line for _, line, name in named if name)]
    runs_on = len(named) > start.announced + 1 and len(different) > len({*different}) + 1
    found = []
    for n, line, name in named[: start.announced] if runs_on else named:
        if not name:
            notes.lost(n, STRAY, line)
            continue
        letter, digits = (name[1] or b"G").upper(), (name[2] or name[4]).rjust(2, b"0")
        values = line[max(name.end(), 3) :]
        if line[:3] != letter + digits:
            notes.mended(n, "read a satellite's name that is not in its standard form", line)
        if not (count := len(header.types.get(letter.decode(), ()))):
            notes.lost(n, "left out a satellite of a system that the header has no types for", line)
        else:
            found.append(SatelliteLines(n, letter + digits, [tidy_values(values, count, n, notes)]))
    if runs_on:
        leave_out([(n, line) for n, line, _ in named[start.announced :]], notes)
    elif start.announced not in (len(named), len(found)):
        notes.mended(number, "an epoch has more or fewer satellites than it announces", start.head)
    return found


def _rinex2(
    start: EpochLine, number: int, body: Numbered, header: Header, notes: LineWarnings
) -> Iterator[SatelliteLines]:
    lists, filled = [start.satellites], [k for k, (_, line) in enumerate(body) if line.strip()]
    for k in filled:
        if not _LIST_LINE.match(body[k][1]):
            break
        if not body[k][1][:32].isspace():
            notes.mended(body[k][0], "read a list of satellites that is not in its columns", body[k][1])
        lists.append(body[k][1][32:68] if body[k][1][:32].isspace() else body[k][1].strip())
    body = body[filled[len(lists) - 2] + 1 :] if len(lists) > 1 else body
    names = [name for listed in lists for name in _names(listed.rstrip())]
    names = names[: max(start.announced, sum(1 for name in names if _LISTED.fullmatch(name)))]
    height, count = _height(header), len(header.types["G"])
    if (rows := _fitted(body, len(names) * height, notes)) is None:
        notes.lost(number, "left out an epoch whose lines do not match its satellites", start.head)
        return
    if len(names) != start.announced:
        notes.mended(number, "an epoch has more or fewer satellites than it announces", start.head)
    for k, name in enumerate(names):
        own = rows[k * height : (k + 1) * height]
        if not _LISTED.fullmatch(name):
            notes.lost(own[0][0], "left out the values of a satellite with an unreadable name", name)
            continue
        widths = (min(count - at, RINEX2_VALUES_PER_LINE) for at in range(0, count, RINEX2_VALUES_PER_LINE))
        tidied = [tidy_values(line, width, n, notes) for (n, line), width in zip(own, widths, strict=True)]
        yield SatelliteLines(own[0][0], name.upper(), tidied)


def _names(listed: bytes) -> list[bytes]:
    if re.fullmatch(rb"(?:\s*[A-Z][ \d]\d)+", listed):
        return re.findall(rb"[A-Z][ \d]\d", listed)
    return [listed[at : at + 3] for at in range(0, min(len(listed), 3 * RINEX2_SATELLITES_PER_LINE), 3)]


def _fitted(body: Numbered, wanted: int, notes: LineWarnings) -> Numbered | None:
    """RINEX 2 tells a satellite's lines only by their place, so there must be just the right number."""

    def fits(rows: Numbered) -> bool:
        return len(rows) >= wanted and not any(line.strip() for _, line in rows[wanted:])

    filled = [row for row in body if row[1].strip()]
    if len(filled) == wanted:
        return filled
    if len(body) > 2 * wanted - 1 and not any(line.strip() for _, line in body[::2]):  # double spacing
        body = body[1::2]
    values = [row for row in body if _VALUES_LINE.match(row[1])]
    unrepeated = [
        row for k, row in enumerate(body) if not (k and row[1].strip() and row[1] == body[k - 1][1])
    ]
    candidates = [body, values, unrepeated]
    if len(body) > wanted and not _VALUES_LINE.match(body[wanted][1]):  # the next epoch line is damaged
        candidates.append(body[:wanted])
    for rows in candidates:
        if fits(rows):
            leave_out(sorted({*body} - {*rows}), notes)
            return rows[:wanted]
    return None
