import gzip
from datetime import date

import ncompress
import pytest

from phasemend.errors import PhasemendError
from phasemend.products.dcb import MAX_BYTES, read_p1_c1

HEAD = """\
CODE'S MONTHLY GNSS P1-C1 DCB SOLUTION, YEAR 2020, MONTH 06      04-JUL-20 06:46
--------------------------------------------------------------------------------

DIFFERENTIAL (P1-C1) CODE BIASES FOR SATELLITES AND RECEIVERS:

PRN / STATION NAME        VALUE (NS)  RMS (NS)
***   ****************    *****.***   *****.***
"""
ROWS = """\
G01                           1.250       0.005
G12                          -2.004       0.002
R03                           0.000       0.010
G     ABCD 12345M001          7.962       0.035
"""
FILE = HEAD + ROWS
EXPECTED = {"G01": 1.25, "G12": -2.004, "R03": 0.0}


def read(tmp_path, content):
    path = tmp_path / "P1C12006.DCB"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_p1_c1(str(path))


def columns(separator):
    return "".join(separator.join(line.split()) + "\n" for line in ROWS.splitlines())


@pytest.mark.parametrize(
    "content",
    [
        FILE,
        FILE.replace("\n", "\r\n"),
        FILE.replace("\n", "\r"),
        FILE.rstrip(),
        FILE.lower(),
        FILE.replace("G01", "G 1").replace("-2.004", "−2.004"),
        FILE.encode("utf-8-sig"),
        FILE.encode("utf-16"),
        ("# für Zürich\n" + FILE).encode("latin-1"),
        gzip.compress(FILE.encode()),
        ncompress.compress(FILE.encode()),
        ROWS.encode("utf-8-sig"),
        HEAD + columns("\t"),
        HEAD + columns(","),
        HEAD + columns(";").replace(".", ","),
        HEAD + ROWS.replace("\n", "  2020 06 01 00 00 00  2020 07 01 00 00 00\n"),
        FILE + FILE.replace("P1-C1", "P1-P2").replace("1.250", "9.999"),
    ],
    ids=range(17),
)
def test_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content).ns == EXPECTED


def test_the_date_is_read_from_either_title(tmp_path):
    assert read(tmp_path, FILE).day == date(2020, 6, 15)
    assert read(tmp_path, FILE.replace("YEAR 2020, MONTH 06", "ENDING DAY 033, 2021")).day == date(2021, 2, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not a DCB file"),
        (bytes(range(256)) * 20, "not a DCB file"),
        (FILE.replace("P1-C1", "P1-P2"), "holds P1-P2 biases"),
        ("%=BIA 1.00 COD", "Bias-SINEX"),
        (FILE.replace("1.250", "1.2x0"), "line 8: '1.2X0'"),
        (FILE.replace("1.250", "1250"), "line 8"),
        (FILE.replace("1.250", "     "), "line 8"),
        (FILE + "G12", "line 12"),
        (FILE + "G12   0.5   0.1", "line 12: a second, different bias for G12"),
        (gzip.compress(b" " * (MAX_BYTES + 1)), "over 4 MB"),
        (gzip.compress(FILE.encode())[:-30], "P1C12006.DCB"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(PhasemendError, match=message):
        read(tmp_path, content)
