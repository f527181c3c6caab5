"""One bad line or epoch costs no more than itself, is named, and leaves standard text."""

import gzip
import io
import random
import re

import hatanaka
import pytest

from phasemend.gnss.epoch import Epoch
from phasemend.rinex.writer import ObservationWriter
from tests.rinex.samples import epoch2, epoch3, event2, event3, header, line, read, read_all, slow_parse
from tests.shared import shared

TYPES = {3: {"G": "C1C L1C D1C S1C C2W L2W"}, 2: "C1 L1 D1 S1 P2 L2"}
NAMES = [f"G{n:02}" for n in range(1, 15)]


def epoch(version, t, names=NAMES):
    def values(n):
        return [21e6 + n + t, (110e6 + 7 * n + t + 0.125, "17"), -1500.25, 45.5, 21e6 + n, 86e6 + n + t]

    return (epoch2 if version == 2 else epoch3)(t, {name: values(int(name[1:])) for name in names})


def written(text):
    """What comes out, which must need no mending and survive Hatanaka compression; and the warnings."""
    items, _, warnings = read_all(text)
    file, writer = io.BytesIO(), ObservationWriter()
    for item in items:
        writer.write(file, item)
    assert read_all(file.getvalue())[2] == []
    values = slow_parse(file.getvalue())
    assert slow_parse(hatanaka.crx2rnx(hatanaka.rnx2crx(file.getvalue()))) == values
    assert len(values) == sum(isinstance(item, Epoch) for item in items)
    return flat(values), warnings


def flat(values):
    return {(time.second, *key): value for time, some in values.items() for key, value in some.items()}


def check(version, edit, lost=None, named=True):
    """`edit` changes the text of the epoch at 1 s. `lost` picks what may be missing from it."""
    head, parts = header(TYPES[version]), [epoch(version, t) for t in range(4)]
    truth = flat(slow_parse((head + "".join(parts)).encode()))
    middle = edit(parts[1])
    assert middle != parts[1]
    values, warnings = written(head + parts[0] + middle + "".join(parts[2:]))
    gone = re.compile(lost or "nothing")
    assert values == {
        key: value for key, value in truth.items() if not (key[0] == 1 and gone.match(" ".join(key[1:])))
    }
    first = (head + parts[0]).count("\n") + 1
    numbers = [int(re.search(r"line (\d+)", warning)[1]) for warning in warnings]
    assert bool(numbers) == named
    assert all(first <= number <= first + middle.count("\n") for number in numbers)


def swap(old, new):
    return lambda text: text.replace(old, new, 1)


def on_lines(edit):
    return lambda text: "".join(edit(text.splitlines(keepends=True)))


BOTH = {
    "flag one blank short": (swap("0  0 14", "0 0 14"), None),
    "count one blank short": (swap("  0 14", "  0 14".replace(" 14", "  14")), None),
    "short seconds": (swap("1.0000000", "1.000"), None),
    "count too small": (swap("  0 14", "  0 13"), None),
    "count too large": (swap("  0 14", "  0 15"), None),
    "two decimals": (swap("  21000004.000", "   21000004.00"), None),
    "four decimals": (swap("  21000004.000", " 21000004.0000"), None),
    "flush left": (swap("  21000004.000", "21000004.0    "), None),
    "exponent": (swap("  21000004.000", " 2.1000004E+07"), None),
    "decimal comma": (swap("21000004.000", "21000004,000"), None),
    "line shifted left": (swap("  21000004.000", " 21000004.000"), None),
    "line shifted right": (swap("  21000004.000", "   21000004.000"), None),
    "letter in a value": (swap("21000004.000", "2100x004.000"), "G03 C1"),
    "zeros in a value": (swap("21000004.000", "21\0\0\00004.000".ljust(12, "0")[:12]), "G03 C1"),
    "nan": (swap("21000004.000", "         NaN"), "G03 C1"),
    "value cut": (swap("86000004.000", "8600"), "G03 L2"),
    "a value too many": (swap("86000004.000", "86000004.000           1.000"), None),
    "line twice": (on_lines(lambda rows: rows[:5] + rows[4:]), None),
    "junk inside": (on_lines(lambda rows: [*rows[:4], "$GPGGA,oops\n", *rows[4:]]), None),
    "junk after": (lambda text: text + "oops\n", None),
    "comment without its event": (lambda text: text + line("hello", "COMMENT"), None),
    "no such day": (lambda text: re.sub(r"[ 0]5 [ 0]6", " 2 30", text, count=1), "G"),
    "zeros before": (lambda text: "\0" * 70_000 + text, None),
    "endless line": (lambda text: text + "x" * 200_000 + "\n", None),
    "twice": (lambda text: text + text, None),
}
RINEX3 = {
    "no mark": (swap(">", "?"), None),
    "two-digit year": (swap("2024", "24"), None),
    "clock out of place": (swap("  0 14", "  0 14  0.000123"), None),
    "small letter": (swap("G03", "g03"), None),
    "indented": (swap("G03", " G03"), None),
    "unreadable name": (swap("G03", "G?3"), "G03"),
    "system without types": (swap("G03", "E03"), "G03"),
    "line lost": (on_lines(lambda rows: rows[:3] + rows[4:]), "G03"),
    "epoch line lost": (on_lines(lambda rows: rows[1:]), "G"),
    "logger restarts in mid-line": (lambda text: text[: text.index("G12") + 9], "G1[234]"),
    "hole": (lambda text: text[: text.index("G12")] + "\0" * 512 + text[text.index("G13") + 9 :], "G1[234]"),
    "bands in separate blocks": (
        lambda text: (
            re.sub(r"(?m)^(G.{66}).*", r"\1", text) + re.sub(r"(?m)^(G..).{64}", r"\1" + " " * 64, text)
        ),
        None,
    ),
}
RINEX2 = {
    "unreadable name": (swap("G03", "G?3"), "G03"),
    "list not indented": (swap(" " * 32 + "G13", "G13"), None),
    "line lost": (on_lines(lambda rows: rows[:4] + rows[5:]), "G"),
}


@pytest.mark.parametrize(
    ("version", "edit", "lost"),
    [
        pytest.param(version, *case, id=f"{version} {name}")
        for version, own in ((2, RINEX2), (3, RINEX3))
        for name, case in (BOTH | own).items()
    ],
)
def test_damage_is_named_and_costs_only_itself(version, edit, lost):
    check(version, edit, lost)


@pytest.mark.parametrize("version", [2, 3])
def test_blocks_and_blank_lines_need_no_word(version):
    check(version, lambda _: epoch(version, 1, NAMES[:5]) + epoch(version, 1, NAMES[5:]), named=False)
    check(version, lambda text: text.replace("\n", "\n\n"), named=False)


@pytest.mark.parametrize(("version", "event"), [(2, event2), (3, event3)])
@pytest.mark.parametrize("count", ["  1", "  5"])
def test_an_event_with_the_wrong_count(version, event, count):
    check(version, lambda text: text + event(4, line("a", "COMMENT") * 2).replace("4  2", "4" + count))


def test_a_repair_lands_in_the_right_block():
    items = read_all(header(TYPES[3]) + epoch(3, 0, NAMES[:5]) + epoch(3, 0, NAMES[5:]))[0]
    items[1].observations["correction_cycles"][-2] = 3
    file = io.BytesIO()
    ObservationWriter().write(file, items[1])
    expected = epoch(3, 0, NAMES[:5]) + epoch(3, 0, NAMES[5:]).replace("110000098.125", "110000095.125")
    assert file.getvalue().decode() == expected


def test_a_stretch_that_is_written_again_does_not_break_the_series():
    items, _, warnings = read_all(header(TYPES[3]) + "".join(epoch(3, t) for t in (0, 1, 2, 3, 1, 2, 3, 4)))
    assert [item.events for item in items[1:]] == [()] * 5
    assert warnings == ["left out 3 repeated epochs, from line 68 on"]


def test_a_wild_time_tag_is_passed_on_and_named():
    items, _, warnings = read_all(header(TYPES[3]) + "".join(epoch(3, t) for t in (0, 3601, 2, 3)))
    assert (len(items[1:]), [warning[:23] for warning in warnings]) == (4, ["line 38: time goes back"])


HEADERS = {
    "title above": lambda text: "Station log, May\n" + text,
    "first blanks trimmed": str.lstrip,
    "too many types announced": swap("G    6", "G    7"),
    "too few types announced": swap("G    6", "G    5"),
    "count unreadable": swap("G    6", "G    x"),
    "label to the left": swap("  SYS / #", "SYS / #"),
    "end to the left": swap(" " * 60 + "END", "END"),
    "unknown time system": swap("     GPS", "     XYZ"),
    "bad scale": swap(" " * 60 + "END", line("G    x", "SYS / SCALE FACTOR") + " " * 60 + "END"),
}


@pytest.mark.parametrize("edit", HEADERS.values(), ids=HEADERS)
def test_a_bad_header_record_does_not_cost_the_file(edit):
    text = header(TYPES[3]) + epoch(3, 0) + epoch(3, 1)
    items, _, warnings = read_all(edit(text))
    assert [item.observations.tobytes() for item in items[1:]] == [
        e.observations.tobytes() for e in read(text)
    ]
    assert [warning[:5] for warning in warnings] == ["line "]


@pytest.mark.parametrize("version", [2, 3])
def test_cat_of_a_file_without_its_last_line_end(version):
    first, second = (header(TYPES[version]) + epoch(version, t) for t in (0, 1))
    assert [e.text for e in read(first.rstrip() + second)] == [e.text for e in read(first + second)]


@pytest.mark.parametrize("version", [2, 3])
def test_random_damage_spares_the_epochs_around_it(version):
    chance = random.Random(version)
    head, parts = header(TYPES[version]).encode(), [epoch(version, t, NAMES[:3]).encode() for t in range(5)]
    for _ in range(400):
        damaged = bytearray(parts[2])
        at = chance.randrange(len(damaged))
        damaged[at : at + chance.choice([0, 1, 1, 20])] = bytes([chance.choice(b"09 .-\n\r>G\xff\x00")])
        texts = [e.text for e in read(head + b"".join([*parts[:2], damaged, *parts[3:]]))]
        assert (texts[0], texts[-2:]) == (parts[0], parts[3:]), damaged


@pytest.mark.parametrize(
    ("name", "epochs", "lines"),
    [("epoch-in-several-blocks", 20, 940), ("epoch-flag-shifted", 10, 180), ("satellite-twice", 10, 180)],
)
def test_reported_files(name, epochs, lines):
    found = read(gzip.decompress(shared(f"cases/{name}.rnx.gz").read_bytes()))
    assert (len(found), sum(len(re.findall(rb"\n[A-Z]", e.text)) for e in found)) == (epochs, lines)
