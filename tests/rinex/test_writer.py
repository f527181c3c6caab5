import io
import math

import hatanaka
import pytest

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import CONTINUOUS, REPAIRED, Epoch
from phasemend.rinex.writer import ObservationWriter
from tests.rinex.samples import REAL_FILES, epoch2, epoch3, event3, header, line, read, read_all, type_records
from tests.shared import data

GPS = {"G": "C1C L1C"}


def rewritten(*texts, changes=(), **options):
    """`changes` holds, epoch by epoch, the columns that an engine would have set."""
    file, writer, changes = io.BytesIO(), ObservationWriter(**options), iter(changes)
    for item in read_all(*texts)[0]:
        if isinstance(item, Epoch):
            for name, value in next(changes, {}).items():
                item.observations[name] = value
        writer.write(file, item)
    return file.getvalue().decode("latin-1")


def phases(*values, types=GPS, extra="", start=0):
    epoch = epoch2 if isinstance(types, str) else epoch3
    return header(types, extra) + "".join(epoch(t, {"G01": [2e7, v]}) for t, v in enumerate(values, start))


def repair(cycles, total=None):
    return {
        "outcome": REPAIRED,
        "slip_cycles": cycles,
        "correction_cycles": total or cycles,
        "lost_lock": False,
    }


def carry(total):
    return {"outcome": CONTINUOUS, "correction_cycles": total}


@pytest.mark.parametrize("name", REAL_FILES)
def test_untouched_real_files_come_out_byte_for_byte(name):
    text = hatanaka.decompress(data(name).read_bytes())
    assert rewritten(text).encode("latin-1") == text


@pytest.mark.parametrize("types", [GPS, "C1 L1"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_repairs_and_flags(types, end):
    before = phases(1e8 + 0.001, (1e8 + 9.002, "57"), (1e8 + 9.003, " 7"), 1e8, (1e8, "47"), types=types)
    after = phases(
        1e8 + 0.001, (1e8 + 0.002, "47"), (1e8 + 0.003, " 7"), (1e8, "1"), (1e8, "57"), types=types
    )
    changes = [{}, repair(9), carry(9), {"lost_lock": True}, {"lost_lock": True}]
    assert rewritten(before.replace("\n", end), changes=changes) == after.replace("\n", end)


def test_flags_are_added_to_several_trimmed_lines():
    def text(phase):
        return header(GPS) + epoch3(0, {"G01": [2e7, phase], "G02": [2e7, phase]})

    assert rewritten(text(1e8).rstrip(), changes=[{"lost_lock": True}]) == text((1e8, "1"))


@pytest.mark.parametrize(
    ("value", "cycles"), [(2.25, 3), (-0.5, -1), (0.5, 1), (-1e8, 899_999_999), (5.0, -9_999_999_994)]
)
def test_signs_and_widths(value, cycles):
    assert rewritten(phases(value), changes=[repair(cycles)]) == phases(value - cycles)


def test_a_scaled_phase_is_repaired_in_whole_cycles():
    scale = line("G   10   1 L1C", "SYS / SCALE FACTOR")
    assert rewritten(phases(1e9, extra=scale), changes=[repair(2)]) == phases(1e9 - 20, extra=scale)


@pytest.mark.parametrize("awkward", [5.0, -999_999_999.0])
def test_a_correction_that_cannot_be_written_is_flagged_on_both_sides(awkward):
    changes = [repair(5), carry(5), carry(5), carry(5)]
    after = phases(1.0, (awkward, "1"), (3.0, "1"), 4.0)
    assert rewritten(phases(6.0, awkward, 8.0, 9.0), changes=changes) == after


def test_a_dropped_correction_is_never_silent():
    assert rewritten(phases(6.0, 7.0), changes=[repair(5), {}]) == phases(1.0, (7.0, "1"))


def test_codes_can_be_replaced_or_blanked_and_the_header_says_so():
    text = rewritten(
        phases(1.0, 2.0), changes=[{"code_m": 2e7 + 0.1236}, {"code_m": math.nan}], comments=["NOTE"]
    )
    body = epoch3(0, {"G01": [2e7 + 0.124, 1.0]}) + epoch3(1, {"G01": [None, 2.0]})
    assert text == header(GPS, line("NOTE", "COMMENT")) + body


def test_joined_files_have_one_header_and_read_back_alike():
    totals = line("     1", "# OF SATELLITES")
    first = phases(1.0, extra=totals).rstrip()
    second = header({"G": "L1C C1C"}, totals) + epoch3(1, {"G01": [2.0, 2e7]})
    third = header({"G": "L1C C1C"}, marker="ELSE") + epoch3(2, {"G01": [3.0, 2e7]})
    joined = rewritten(first, second, third, joining=True)
    assert joined == (
        phases(1.0)
        + event3(4, type_records({"G": "L1C C1C"}))
        + epoch3(1, {"G01": [2.0, 2e7]})
        + event3(3, line("ELSE", "MARKER NAME"))
        + epoch3(2, {"G01": [3.0, 2e7]})
    )
    assert [e.observations["code_m"][0] for e in read(joined)] == [2e7] * 3


def test_joining_restores_types_that_changed_inside_a_file():
    first = phases(1.0) + event3(4, type_records({"G": "L1C C1C"})) + epoch3(1, {"G01": [2.0, 2e7]})
    joined = rewritten(first, phases(3.0, start=2), joining=True)
    assert [e.observations["code_m"][0] for e in read(joined)] == [2e7] * 3


@pytest.mark.parametrize(
    "second",
    [
        phases(2.0, types="C1 L1", start=1),
        phases(2.0, start=1).replace("     GPS", "     BDT"),
        phases(2.0, start=1, extra=line("G   10", "SYS / SCALE FACTOR")),
    ],
    ids=["version", "time", "scale"],
)
def test_files_that_do_not_fit_are_not_joined(second):
    with pytest.raises(PhasemendError, match="cannot be joined"):
        rewritten(phases(1.0), second, joining=True)
