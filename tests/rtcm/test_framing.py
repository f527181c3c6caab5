import numpy as np
import pytest
from pyrtcm import calc_crc24q

from phasemend.rtcm.framing import crc24
from tests.rtcm.frames import TOW, frame, msm, new_stream, relay

GOOD = [msm(1074, TOW + 1000 * i) for i in range(4)]


def through(data):
    stream = new_stream()
    return b"".join(epoch.rtcm for epoch in relay(stream, data)), stream.counts


def test_crc_equals_pyrtcm_at_every_length():
    data = np.random.default_rng(1).integers(0, 256, 40, np.uint8)
    for end in range(41):
        assert crc24(data, 0, end) == calc_crc24q(data[:end].tobytes())


@pytest.mark.parametrize(
    "noise", [b"\xd3", b"\xd3\x03\xff", b"\xd3\x00\x20", b"$GNGGA,1*5C\r\n", b"\xd3" * 50]
)
def test_noise_hides_no_good_frame(noise):
    out, counts = through(noise.join([b"", *GOOD, b""]))
    assert out == b"".join(GOOD)
    assert counts["skipped_bytes"] == 5 * len(noise)


@pytest.mark.parametrize("damaged", [GOOD[1][:20] + b"\xff" + GOOD[1][21:], GOOD[1][:-4], GOOD[1][:3]])
def test_a_corrupt_or_truncated_frame_is_counted_and_skipped(damaged):
    out, counts = through(GOOD[0] + damaged + GOOD[2] + GOOD[3])
    assert out == GOOD[0] + GOOD[2] + GOOD[3]
    assert (counts["frames"], counts["crc_errors"]) == (3, 1)


def test_tiny_unknown_and_longest_frames_pass_in_order():
    others = [frame(b""), frame(b"\x43"), frame(b"\xff\xf0" + bytes(1021))]
    data = b"".join([*others, GOOD[0], frame(b"\xfe\x80abc", reserved=5), GOOD[1]])
    assert through(data)[0] == data


def test_a_stream_without_epochs_is_not_held_without_bound():
    data = frame(b"\xff\xf0" + bytes(1000)) * 100 + frame(b"") * 1000
    stream = new_stream()
    released = b"".join(epoch.rtcm for epoch in relay(stream, data, final=False))
    assert len(data) - len(released) < 17_000
    assert released + relay(stream, b"")[0].rtcm == data
