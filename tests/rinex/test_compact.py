"""Compact RINEX: version 3.1, and files that are not whole."""

import io

import hatanaka
import pytest

from phasemend.errors import PhasemendError
from phasemend.rinex.pack import packed
from phasemend.rinex.unpack import unpack
from tests.rinex.samples import epoch3, event3, header, line, read, read_all

HEAD = header({"G": "C1C L1C"}, version=4.02)
TAILS = [f"{'.000123000000':>21} 12345", f"{'.000124000000':>21} 12345", f"{'12395':>27}", f"{'00007':>27}"]
EPOCHS = [
    epoch3(t, {"G01": [2e7 + t, 1e8 + t]}).replace("\n", tail + "\n", 1) for t, tail in enumerate(TAILS)
]
TEXT = (HEAD + "".join(EPOCHS[:3]) + event3(4, line("> note", "COMMENT")) + EPOCHS[3]).encode()
# As the format has it: the picoseconds follow the clock, as a text difference that survives events.
BODY = f"""\
> 2024 05 06 00 00  0.0000000  0  1      G01
3&123000000 12345
3&20000000000 3&100000000000 &&&&
                    1
1000000
1000 1000
                    2
    9
0 0
{event3(4, line("> note", "COMMENT"))}> 2024 05 06 00 00  3.0000000  0  1      G01
 00007
3&20000003000 3&100000003000 &&&&
"""
COMPACT = line(f"{'3.1':20}COMPACT RINEX FORMAT", "CRINEX VERS   / TYPE") + line("", "CRINEX PROG / DATE")
COMPACT = (COMPACT + HEAD + BODY).encode()
PLAIN = (HEAD + "".join(epoch3(t, {"G01": [2e7 + t**3, 1e8 + t**4]}) for t in range(9))).encode()


def opened(data, size=1 << 16):
    return unpack(data[at : at + size] for at in range(0, len(data), size))[1]


@pytest.mark.parametrize("size", [7, 1 << 16])
def test_version_3_1_is_read_with_its_picoseconds(size):
    assert b"".join(opened(COMPACT, size)) == TEXT


def test_picoseconds_are_written_as_version_3_1():
    file = io.BytesIO()
    with packed(file, "a.crx") as content:
        content.writelines(TEXT[at : at + 50] for at in range(0, len(TEXT), 50))
    assert file.getvalue().startswith(b"3.1 ")
    assert file.getvalue().endswith((HEAD + BODY).encode())


def test_an_unknown_version_is_named():
    with pytest.raises(PhasemendError, match=r"Compact RINEX version '3\.2'"):
        list(opened(b"3.2" + COMPACT[3:]))


SAVED = {
    "no last line end": lambda data: data[:-1],
    "crlf without the last": lambda data: data.replace(b"\n", b"\r\n")[:-2],
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "blank lines around": lambda data: b"\n" + data + b"\n\n",
    "zeros after": lambda data: data + bytes(100_000),
}


@pytest.mark.parametrize("change", SAVED.values(), ids=SAVED)
def test_compact_files_as_people_save_them(change):
    items, _, warnings = read_all(opened(change(hatanaka.rnx2crx(PLAIN))))
    assert ([item.text.rstrip() for item in items[1:]], warnings) == (
        [e.text.rstrip() for e in read(PLAIN)],
        [],
    )


def test_a_last_line_that_lacks_values_is_cut():
    items, _, warnings = read_all(opened(hatanaka.rnx2crx(PLAIN).rpartition(b" ")[0]))
    assert (len(items[1:]), "cut short" in warnings[0]) == (8, True)


def test_damage_costs_the_epochs_until_the_arcs_start_anew():
    lines = hatanaka.rnx2crx(PLAIN, reinit_every_nth=5).splitlines(keepends=True)
    lines[18] = b"?" * 40 + b"\n"
    items, _, warnings = read_all(opened(b"".join(lines)))
    texts = [item.text for item in items if hasattr(item, "text")]
    assert texts == [e.text for t, e in enumerate(read(PLAIN)) if t not in (3, 4)]
    assert "damaged" in warnings[0]
    assert "19" in warnings[0]


@pytest.mark.parametrize("size", [1, 37, 1 << 16])
def test_joined_compact_files_keep_their_own_headers(size):
    parts = [
        (header({"G": types}) + epoch3(t, {"G01": [2e7, 1e8]})).encode()
        for t, types in enumerate(["C1C L1C", "C2W L2W", "C5Q L5Q"])
    ]
    compact = [hatanaka.rnx2crx(part) for part in parts]
    joined = b"".join(compact)
    _, chunks = unpack(joined[k : k + size] for k in range(0, len(joined), size))
    assert b"".join(chunks) == b"".join(map(hatanaka.crx2rnx, compact))


def test_endless_joined_compact_files_are_refused(monkeypatch):
    monkeypatch.setattr("phasemend.rinex.unpack.MAX_JOINED_FILES", 3)
    with pytest.raises(PhasemendError, match="limit of 3 joined"):
        list(unpack(hatanaka.rnx2crx(PLAIN) for _ in range(5))[1])
