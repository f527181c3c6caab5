import bz2
import codecs
import gzip
import io
import tempfile
import threading
from pathlib import Path

import hatanaka
import ncompress
import pytest

from phasemend.errors import PhasemendError
from phasemend.rinex.pack import format_of, packed
from phasemend.rinex.unpack import CHUNK_BYTES, TruncatedError, unpack
from tests.rinex.samples import epoch3, header

TEXT = (
    header({"G": "C1C L1C"}, marker="TÉST")
    + "".join(
        epoch3(t, {f"G{n:02}": [2e7 + t**3 % 997, 1e8 + n * t] for n in range(1, 9)}) for t in range(900)
    )
).encode("latin-1")
UNICODE = TEXT.decode("latin-1")
PACKERS = {
    "plain": lambda text: text,
    "gzip": gzip.compress,
    "gzip members": lambda text: gzip.compress(text[:999]) + gzip.compress(text[999:]) + bytes(20),
    "bzip2": bz2.compress,
    "compress": ncompress.compress,
    "hatanaka": hatanaka.rnx2crx,
    "hatanaka crlf": lambda text: hatanaka.rnx2crx(text).replace(b"\n", b"\r\n"),
    "hatanaka gzip": lambda text: gzip.compress(hatanaka.rnx2crx(text)),
    "hatanaka compress": lambda text: ncompress.compress(hatanaka.rnx2crx(text)),
    "utf-8 mark": lambda _: UNICODE.encode("utf-8-sig"),
    "utf-16": lambda _: UNICODE.encode("utf-16"),
    "utf-16 unmarked": lambda _: UNICODE.encode("utf-16-be"),
}


def opened(data, size=4099):
    return unpack(data[at : at + size] for at in range(0, len(data), size))


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
@pytest.mark.parametrize("size", [33, 1 << 20])
def test_every_wrapping_is_recognised_by_content(pack, size):
    content, chunks = opened(pack(TEXT), size)
    assert (content, b"".join(chunks)) == ("rinex", TEXT)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, ncompress.compress])
def test_chunks_stay_small_however_well_the_data_packs(pack):
    sizes = [len(chunk) for chunk in opened(pack(bytes(5_000_000)))[1]]
    assert (sum(sizes), max(sizes) <= CHUNK_BYTES + 400) == (5_000_000, True)


@pytest.mark.parametrize("name", ["gzip", "hatanaka", "hatanaka gzip"])
def test_what_comes_before_a_cut_is_delivered(name):
    data, got = PACKERS[name](TEXT), []
    with pytest.raises(TruncatedError):
        for chunk in opened(data[: len(data) * 2 // 3])[1]:
            got.append(chunk)
    assert len(b"".join(got)) > len(TEXT) / 3
    assert TEXT.startswith(b"".join(got))


@pytest.mark.parametrize("name", ["gzip", "bzip2", "compress", "hatanaka"])
def test_damage_is_named(name):
    data = PACKERS[name](TEXT)
    with pytest.raises(PhasemendError, match="damaged"):
        list(opened(data[:1200] + b"\xff" * 40 + data[1500:])[1])


def test_other_content():
    assert opened(b"")[0] == opened(gzip.compress(b""))[0] == "empty"
    for data in (b"\xd3\x00\x13", codecs.BOM_UTF16_LE + b"\xd3\x00\x13" * 200):
        content, chunks = opened(data)
        assert (content, b"".join(chunks)) == ("other", data)
    with pytest.raises(PhasemendError, match="zip archive"):
        opened(b"PK\x03\x04....")
    nested = TEXT
    for _ in range(5):
        nested = gzip.compress(nested)
    with pytest.raises(PhasemendError, match="layers"):
        opened(nested)


def test_stopping_early_ends_the_workers():
    before = set(threading.enumerate())
    _, chunks = opened(PACKERS["hatanaka compress"](TEXT + TEXT[TEXT.index(b">") :] * 20))
    next(chunks)
    chunks.close()
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    "name", ["a.rnx", "a.rnx.gz", "a.24o.Z", "A.CRX.GZ", "a.24d", "a.24D.Z", "a.crx.bz2"]
)
def test_output_is_compressed_as_its_name_says(name):
    file = io.BytesIO()
    with packed(file, name) as content:
        content.write(TEXT)
    data = file.getvalue()
    outer = {"gz": gzip, "z": ncompress, "bz2": bz2}.get(name.lower().split(".")[-1])
    inner = outer.decompress(data) if outer else data
    assert (b"CRINEX" in inner[:80]) == (name.lower().split(".")[1] in ("crx", "24d"))
    assert (hatanaka.decompress(data), format_of(name)) == (TEXT, "rinex")


def test_a_failure_of_hatanaka_compression_is_reported():
    with pytest.raises(PhasemendError, match="Hatanaka"), packed(io.BytesIO(), "a.crx") as content:
        content.write(b"no RINEX\n" * 100_000)


def test_a_full_disk_under_hatanaka_compression_is_an_error(monkeypatch):
    files = iter([Path("/dev/full").open("r+b", buffering=0)])  # noqa: SIM115
    make = tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: next(files, None) or make())
    with pytest.raises(OSError, match="No space"), packed(io.BytesIO(), "a.crx") as content:
        content.write(TEXT)
