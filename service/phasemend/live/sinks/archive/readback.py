"""The archive's own RINEX files as journal entries again, so that a published period can be continued.

This reads only the text that the archive writes, and changes no value in it.
"""

import math
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import islice, takewhile

import numpy as np

from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SATELLITE_INDEX, SIGNAL_INDEX, C, carrier_hz
from phasemend.gnss.time import NS, from_calendar
from phasemend.live.sinks.archive.journal import Entry, EntryKind, description_entry
from phasemend.rinex.damage import LineWarnings
from phasemend.rinex.epoch_line import NEW_SITE
from phasemend.rinex.fields import FIELD, HALF_CYCLE, LOST_LOCK, NUMBER
from phasemend.rinex.header import LAST_LABEL, Header, split_record
from phasemend.rinex.rows import ROW
from phasemend.rinex.site import Site

READ_BACK = -1  # the `arc_id` of these phases, whose flags are already in `lost_lock`


def observation_entries(lines: Iterator[bytes]) -> Iterator[Entry]:
    head = list(takewhile(lambda line: split_record(line)[1] != LAST_LABEL, lines))
    header, records = Header.parse(head, 1, LineWarnings(lambda _: None)), _by_label(head)
    interval_s = float(records["INTERVAL"][0]) if "INTERVAL" in records else None
    profile = (
        named[1] if (named := re.search(r"\((\w+) profile\)", "".join(records.get("COMMENT", ())))) else ""
    )
    yield description_entry(Site.of_records(records), interval_s, profile)
    for line in lines:
        flag, body = int(line[31:32]), list(islice(lines, int(line[32:35])))
        if flag:
            records = ({} if flag == NEW_SITE else records) | _by_label(body)
            yield from [Entry(EntryKind.NEW_SITE)] * (flag == NEW_SITE)
            yield description_entry(Site.of_records(records), interval_s, profile)
        else:
            year, month, day, hour, minute = map(int, line[1:18].split())
            time_ns = from_calendar(datetime(year, month, day, hour, minute)) + round(float(line[18:29]) * NS)
            rows = [row for text in body for row in _rows(text.rstrip(), header)]
            yield Entry(EntryKind.EPOCH, time_ns, np.array(rows, ROW).tobytes())


def navigation_entries(lines: Iterator[bytes]) -> Iterator[Entry]:
    text = b"".join(lines).partition(f"{LAST_LABEL}\n".encode())[2]
    return (
        Entry(EntryKind.NAVIGATION_RECORD, 0, record) for record in re.findall(rb"\S.*\n(?: .*\n)*", text)
    )


def _by_label(lines: Iterable[bytes]) -> dict[str, list[str]]:
    records: dict[str, list[str]] = {}
    for content, label in map(split_record, lines):
        records.setdefault(label, []).append(content)
    return records


def _rows(line: bytes, header: Header) -> Iterator[tuple[float, ...]]:
    """In the order of `ROW`'s fields."""
    satellite = SATELLITE_INDEX[line[:3].decode()]
    signals: dict[str, dict[str, bytes]] = {}
    for at, name in zip(range(3, len(line), FIELD), header.types[chr(line[0])], strict=False):
        if (field := line[at : at + FIELD]).strip():
            signals.setdefault(name[1:], {})[name[0]] = field
    for name, fields in signals.items():
        signal = SIGNAL_INDEX[name]
        frequency_hz = carrier_hz(satellite // PER_SYSTEM, signal // PER_BAND, header.channels.get(satellite))
        code_m, cycles, doppler_hz, cn0_dbhz = (
            float(fields[kind][:NUMBER]) if kind in fields else math.nan for kind in "CLDS"
        )
        lli, wavelength_m = int(fields.get("L", b"")[NUMBER:].strip() or 0), C / frequency_hz
        measured = (frequency_hz, code_m, cycles * wavelength_m, -doppler_hz * wavelength_m)
        yield (*measured, READ_BACK, cn0_dbhz, satellite, signal, lli & LOST_LOCK, lli & HALF_CYCLE)
