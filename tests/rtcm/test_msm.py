import math

import numpy as np
import pytest
from pyrtcm import RTCMMessage

from phasemend.gnss.epoch import blank_observations
from phasemend.gnss.signals import SIGNAL_NAMES, C
from phasemend.jit import kernel
from phasemend.rtcm import msm as codec
from phasemend.rtcm.bits import SLACK
from tests.rtcm.frames import (
    GLONASS_TAG,
    METRES_PER_MS,
    TOW,
    Cell,
    frame,
    glonass_legacy,
    msm,
    new_stream,
    number_of,
    relay,
    split,
)
from tests.shared import data, recordings, whole_passes

PRN_OFFSET = {3: 119, 4: 192}  # pyrtcm gives SBAS and QZSS their PRNs


@kernel
def decode(octets, bits, level, layouts, rows):
    """Every cell of one message, through the product's kernels."""
    layout = layouts[0]
    if codec.count_cells(octets, 0, bits, level) < 0:
        return 0
    codec.lay_out(octets, 0, level, layout)
    for cell in range(layout.cells):
        i = layout.cell_satellite[cell]
        range_m, rate_m_s = codec.read_satellite(octets, layout, i)
        codec.read_cell(octets, layout, cell, range_m, rate_m_s, rows[cell])
        rows[cell].lock_ms = codec.raw(octets, layout, codec.LOCK, cell)
        rows[cell].slip_cycles = codec.glonass_channel(octets, layout, i) + 7 if level % 2 else 0
        rows[cell].satellite, rows[cell].signal = layout.satellites[i], layout.cell_signal[cell]
    return layout.cells


def by_pyrtcm(payload, system, level):
    """Per cell: satellite and signal as pyrtcm names them, then the values."""
    f = vars(RTCMMessage(payload=payload))
    code, phase, lock, cn0 = (
        ("DF405", "DF406", "DF407", "DF408") if level >= 6 else ("DF400", "DF401", "DF402", "DF403")
    )
    order = [f[f"PRN_{i + 1:02}"] for i in range(f["NSat"])]
    for k in (f"{i + 1:02}" for i in range(f["NCell"])):
        s = f"{order.index(f[f'CELLPRN_{k}']) + 1:02}"
        rough_ms = math.nan if f[f"DF397_{s}"] == 255 else f[f"DF397_{s}"] + f[f"DF398_{s}"]
        code_ms = math.nan if f[f"{code}_{k}"] == -(2**-10) else f[f"{code}_{k}"]
        phase_ms = math.nan if f[f"{phase}_{k}"] == -(2**-8) else f[f"{phase}_{k}"]
        rate, info = math.nan, 0
        if level % 2:
            info = f[f"DF419_{s}" if system == 1 else f"ExtSatInfo_{s}"]
            if f[f"DF399_{s}"] != -8192 and round(f[f"DF404_{k}"] * 1e4) != -16384:
                rate = f[f"DF399_{s}"] + f[f"DF404_{k}"]
        values = [(rough_ms + fine) * METRES_PER_MS for fine in (code_ms, phase_ms)]
        yield (
            f[f"CELLPRN_{k}"],
            f[f"CELLSIG_{k}"],
            (*values, rate, f[f"{cn0}_{k}"] or math.nan, f[f"{lock}_{k}"], f[f"DF420_{k}"], info),
        )


@pytest.mark.parametrize("every", [37, *whole_passes(1)])
@pytest.mark.parametrize("name", [name for name in recordings("*/*.rtcm3") if "legacy-only" not in name])
def test_every_field_equals_pyrtcm(name, every):
    """pyrtcm is slow. The short pass gives it a sample, and each message with a new set of cells."""
    layouts, rows, ours, theirs = np.zeros(1, codec.LAYOUT), blank_observations(64), [], []
    columns = ["code_m", "phase_m", "rate_m_s", "cn0_dbhz", "lock_ms", "half_cycle", "slip_cycles"]
    seen = set()
    for number, one in enumerate(split(data(name).read_bytes())):
        system, level = divmod(number_of(one) - 1070, 10)
        if not (0 <= system < 7 and 4 <= level <= 7):
            continue
        count = decode(
            np.frombuffer(one[3:] + bytes(SLACK), np.uint8), 8 * (len(one) - 6), level, layouts, rows
        )
        names = rows[:count][["satellite", "signal"]].tolist()
        if (system, level, *names) in seen and number % every:
            continue
        seen.add((system, level, *names))
        ours += rows[:count][columns].tolist()
        for (satellite, position), (prn, code, values) in zip(
            names, by_pyrtcm(one[3:-3], system, level), strict=True
        ):
            assert not prn.isdigit() or int(prn) == satellite + 1 + PRN_OFFSET.get(system, 0)
            signal = codec.SIGNAL_OF[system, position]
            assert signal < 0 or SIGNAL_NAMES[signal] == code
            theirs.append(values)
    assert ours
    np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol=0, atol=1e-6)


def rows_of(data, **options):
    return relay(new_stream(**options), data)[-1].observations


def test_a_sparse_mask_attaches_values_to_the_right_signals():
    cells = [Cell(3, 2, code=10), Cell(3, 23, code=20), Cell(9, 10, code=30), Cell(64, 32, code=40)]
    (epoch,) = relay(new_stream(), msm(1074, TOW, cells, padding=30))
    assert list(zip(epoch.satellites, epoch.signals, strict=True)) == [
        ("G03", "1C"),
        ("G03", "5Q"),
        ("G09", "2W"),
        ("G64", "1X"),
    ]
    assert epoch.observations["code_m"] == pytest.approx(
        [(70.5 + n * 2**-24) * METRES_PER_MS for n in (10, 20, 30, 40)], abs=1e-6
    )


def test_no_value_markers_are_not_numbers_and_zero_is_one():
    rows = rows_of(
        msm(1077, TOW, [Cell(1, code=-(2**19), phase=0), Cell(2, code=0, phase=-(2**23))], rough_rate=-8192)
    )
    assert np.isnan(rows["code_m"]).tolist() == [True, False]
    assert np.isnan(rows["phase_m"]).tolist() == [False, True]
    assert np.isnan(rows["rate_m_s"]).all()
    rows = rows_of(msm(1074, TOW, whole=255))
    assert np.isnan([rows["code_m"], rows["phase_m"]]).all()


def test_a_message_shorter_than_its_masks_is_left_out_but_still_ends_the_epoch():
    stream, first = new_stream(), msm(1074, TOW, more=True)
    (epoch,) = relay(stream, first + frame(msm(1127, TOW - 14_000)[3:-6]), final=False)
    assert (epoch.rtcm, stream.counts["malformed_frames"]) == (first, 1)


def test_a_mask_of_more_than_64_cells_is_refused():
    stream = new_stream()
    relay(stream, msm(1074, TOW, [Cell(i + 1, (2, 10, 23)[i % 3]) for i in range(22)]))
    assert stream.counts["malformed_frames"] == 1


@pytest.mark.parametrize(
    ("before", "number", "options", "channel"),
    [
        (b"", 1084, {}, None),
        (b"", 1087, {}, 5),
        (glonass_legacy(GLONASS_TAG % 2**27, -3), 1084, {}, -3),
        (b"", 1084, {"glonass_channels": {64: 2}}, 2),
    ],
)
def test_glonass_channels_are_learned_and_never_assumed(before, number, options, channel):
    (frequency_hz,) = rows_of(before + msm(number, GLONASS_TAG, info=12), **options)["frequency_hz"]
    assert math.isnan(frequency_hz) if channel is None else frequency_hz == 1602e6 + channel * 562_500


def test_beidou_band_two_is_b1i():
    rows = rows_of(msm(1124, TOW, [Cell(signal=2), Cell(signal=31)]))
    assert C / rows["frequency_hz"] == pytest.approx([0.192039, 0.190294], abs=1e-6)


@pytest.mark.parametrize(
    "message", [msm(1084, GLONASS_TAG, [Cell(signal=18)]), msm(1071, TOW), msm(1073, TOW)]
)
def test_unknown_signals_and_low_levels_pass_as_unchecked(message):
    stream = new_stream()
    (epoch,) = relay(stream, message)
    assert (epoch.rtcm, len(epoch.observations), stream.counts["unchecked_signals"]) == (message, 0, 1)
