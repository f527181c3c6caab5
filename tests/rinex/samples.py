"""Small RINEX texts, and a slow, obvious parser to check ours against."""

import re
from collections import namedtuple
from datetime import datetime, timedelta

from phasemend.gnss.epoch import Epoch
from phasemend.rinex.reader import ObservationReader
from tests.shared import data, recordings

START = datetime(2024, 5, 6)
POSITION = (4027881.6, 306998.5, 4919498.9)
OBSERVATIONS = r"(crx|\d\d[oO])(\.gz)?$"
REAL_FILES = [name for name in recordings("rinex/*/*") if re.search(OBSERVATIONS + r"|\*", name)]

Value = namedtuple("Value", "number lli")


def navigation_beside(name):
    return [p for p in sorted(data(name).parent.iterdir()) if not re.search(OBSERVATIONS + "|csv$", p.name)]


def line(content, label):
    return f"{content:60}{label}\n"


def type_records(types):
    """RINEX 2 for a string of types, RINEX 3 for a mapping from system letters to such strings."""
    text = ""
    if isinstance(types, str):
        names = types.split()
        for at in range(0, len(names), 9):
            listed = "".join(f"{name:>6}" for name in names[at : at + 9])
            text += line(f"{'' if at else len(names):>6}{listed}", "# / TYPES OF OBSERV")
        return text
    for system, names in ((system, listed.split()) for system, listed in types.items()):
        for at in range(0, len(names), 13):
            start = " " * 6 if at else f"{system}{len(names):5}"
            text += line(f"{start} {' '.join(names[at : at + 13])}", "SYS / # / OBS TYPES")
    return text


def header(types, *extra, version=None, system="M", marker="TEST", position=POSITION, time_system="GPS"):
    version = version or (2.11 if isinstance(types, str) else 3.04)
    return (
        line(f"{version:9.2f}{'':11}{'OBSERVATION DATA':20}{system}", "RINEX VERSION / TYPE")
        + line(marker, "MARKER NAME")
        + line(f"{'1':20}SOME RECEIVER", "REC # / TYPE / VERS")
        + line("".join(f"{part:14.4f}" for part in position), "APPROX POSITION XYZ")
        + type_records(types)
        + line(f"  2024     5     6     0     0    0.0000000     {time_system}", "TIME OF FIRST OBS")
        + "".join(extra)
        + line("", "END OF HEADER")
    )


def field(value):
    """None is blank; a pair is a number and its two indicators."""
    number, marks = value if isinstance(value, tuple) else (value, "")
    return " " * 16 if number is None else f"{number:14.3f}{marks:2}"


def epoch3(seconds, satellites, flag=0):
    t = START + timedelta(seconds=seconds)
    text = f"> {t:%Y %m %d %H %M}{t.second + t.microsecond / 1e6:11.7f}  {flag}{len(satellites):3}\n"
    return text + "".join((s + "".join(map(field, v))).rstrip() + "\n" for s, v in satellites.items())


def epoch2(seconds, satellites, flag=0):
    t, names = START + timedelta(seconds=seconds), list(satellites)
    text = f" {t:%y}{t.month:3}{t.day:3}{t.hour:3}{t.minute:3}{t.second:11.7f}  {flag}{len(names):3}"
    text += ("\n" + " " * 32).join("".join(names[at : at + 12]) for at in range(0, len(names), 12)) + "\n"
    for values in satellites.values():
        text += "".join(
            "".join(map(field, values[at : at + 5])).rstrip() + "\n" for at in range(0, len(values), 5)
        )
    return text


def event3(flag, *records):
    text = "".join(records)
    return f">{'':28}  {flag}{len(text.splitlines()):3}\n{text}"


def event2(flag, *records):
    return event3(flag, *records)[3:]


def read_all(*texts, channels=None):
    """Epochs and passages, the reader, and its warnings."""
    warnings = []
    reader = ObservationReader(channels or {}, warnings.append)
    files = [text.encode("latin-1") if isinstance(text, str) else text for text in texts]
    return (
        [item for file in files for item in reader.read([file] if isinstance(file, bytes) else file)],
        reader,
        warnings,
    )


def read(*texts, **options):
    return [item for item in read_all(*texts, **options)[0] if isinstance(item, Epoch)]


def rows(epoch):
    return dict(zip(zip(epoch.satellites, epoch.signals, strict=True), epoch.observations, strict=True))


def slow_parse(text, every=1):
    """{time: {(satellite, type): Value}} of a tidy file of any version. One epoch in `every` is filled."""
    lines, types, system = iter(text.decode("latin-1").splitlines()), {}, None
    for record in lines:
        if "OBS TYPES" in record[60:]:
            system = record[0].strip() or system
            types.setdefault(system, []).extend(record[6:60].split())
        elif "TYPES OF OBSERV" in record[60:]:
            types.setdefault(None, []).extend(record[6:60].split())
        elif "END OF HEADER" in record:
            break
    epochs = {}
    for first in lines:
        first = " " * 3 + first if None in types else first
        count = int(first[32:35])
        if first[31] not in "01":
            for _ in range(count):
                next(lines)
            continue
        *whole, seconds = first[1:29].split()
        year, *rest = map(int, whole)
        year += 0 if year > 100 else 1900 if year >= 80 else 2000
        values = epochs.setdefault(datetime(year, *rest) + timedelta(seconds=float(seconds)), {})
        if None in types:
            listed = first[35:71] + "".join(next(lines)[32:68] for _ in range((count - 1) // 12))
            names = [listed[3 * i : 3 * i + 3] for i in range(count)]
            records = [n + "".join(next(lines).ljust(80) for _ in types[None][::5]) for n in names]
        else:
            records = [next(lines) for _ in range(count)]
        for record in records if (len(epochs) - 1) % every == 0 else ():
            satellite = f"{record[0].strip() or 'G'}{int(record[1:3]):02}"
            for i, name in enumerate(types.get(None) or types[record[0]]):
                at = 3 + 16 * i
                if number := float(record[at : at + 14].strip() or 0):
                    values[satellite, name] = Value(number, int(record[at + 14 : at + 15].strip() or 0))
    return epochs
