"""A slow, obvious RTCM 3 writer and reader for byte-level tests. It shares no code with the product."""

from dataclasses import dataclass

import anycrc
from pyrtcm import RTCMMessage

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.rtcm import Stream

METRES_PER_MS = 299_792.458
L1_M, L2_M = 299.792458 / 1575.42, 299.792458 / 1227.6
TOW = 318_945_000
GLONASS_TAG = 3 << 27 | 70_527_000  # the same instant

crc24q = anycrc.Model("CRC24-LTE-A").calc  # the same CRC by another name


def frame(payload, reserved=0):
    head = b"\xd3" + (reserved << 10 | len(payload)).to_bytes(2, "big") + payload
    return head + crc24q(head).to_bytes(3, "big")


def pack(fields):
    bits = "".join(f"{value % (1 << width):0{width}b}" for width, value in fields if width)
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8, "big")


@dataclass(frozen=True)
class Cell:
    """Raw counts, as they stand in the message."""

    satellite: int = 1
    signal: int = 2
    code: int = 100
    phase: int = 2000
    lock: int = 15
    half: int = 0


def msm(number, tag, cells=(Cell(),), more=False, station=1, whole=70, info=7, rough_rate=0, padding=0):
    level = number % 10
    cells = sorted(cells, key=lambda cell: (cell.satellite, cell.signal))
    satellites, signals = sorted({c.satellite for c in cells}), sorted({c.signal for c in cells})
    present = {(c.satellite, c.signal) for c in cells}
    rates, extended = level in (5, 7), level >= 6
    fields = [(12, number), (12, station), (30, tag), (1, more), (18, 0x15555)]
    fields += [(64, sum(1 << 64 - s for s in satellites)), (32, sum(1 << 32 - s for s in signals))]
    fields += [(1, (satellite, signal) in present) for satellite in satellites for signal in signals]
    for field in ((8 * (level > 3), whole), (4 * rates, info), (10, 512), (14 * rates, rough_rate)):
        fields += [field] * len(satellites)
    fields += [((20 if extended else 15) * (level != 2), c.code) for c in cells]
    for name, width in (("phase", 24 if extended else 22), ("lock", 10 if extended else 4), ("half", 1)):
        fields += [(width * (level > 1), getattr(c, name)) for c in cells]
    fields += [(10, 720) if extended else (6 * (level > 3), 45)] * len(cells) + [(15 * rates, 7)] * len(cells)
    return frame(pack(fields) + bytes(padding))


def gps_legacy(tag, l1=1000, l2=2000, lock=127, more=True):
    """A 1004 for G01 with C/A on L1 and Z-tracking on L2."""
    head = [(12, 1004), (12, 1), (30, tag), (1, more), (5, 1), (4, 0)]
    first = [(6, 1), (1, 0), (24, 5000), (20, l1), (7, lock), (8, 70), (8, 180)]
    return frame(pack([*head, *first, (2, 3), (14, 0), (20, l2), (7, lock), (8, 160)]))


def glonass_legacy(tag, channel):
    head = [(12, 1010), (12, 1), (27, tag), (1, 1), (5, 1), (4, 0)]
    return frame(pack([*head, (6, 1), (1, 0), (5, channel + 7), (25, 5000), (20, 0), (7, 127), (15, 0)]))


def position(x_m):
    return frame(
        pack([(12, 1005), (12, 1), (10, 0), (38, round(x_m * 1e4)), (2, 0), (38, 0), (2, 0), (38, 0)])
    )


def split(data):
    """The frames with a good CRC."""
    frames, at = [], 0
    while (at := data.find(b"\xd3", at)) >= 0:
        length = 6 + (int.from_bytes(data[at + 1 : at + 3], "big") & 1023)
        candidate = data[at : at + length]
        good = len(candidate) == length and crc24q(candidate) == 0
        frames += [candidate] * good
        at += length if good else 1
    return frames


def number_of(one):
    return int.from_bytes(one[3:5], "big") >> 4 if len(one) >= 8 else 0


def parsed(data):
    return [RTCMMessage(payload=one[3:-3]) for one in split(data)]


def new_stream(**options):
    return Stream(Ephemerides(), **options)


def relay(stream, data, engine=lambda epoch: None, final=True):
    """The epochs of `data`, patched after `engine` has had them."""
    epochs = []
    for source in (lambda: stream.feed(data), stream.finish)[: 1 + final]:
        for epoch in source():
            engine(epoch)
            stream.patch(epoch)
            epochs.append(epoch)
    return epochs


def edited(data, shift_ms=0, station=None):
    """With other time tags or another station id in its MSMs. GLONASS is not provided for."""
    frames = []
    for one in split(data):
        if 1071 <= number_of(one) <= 1137:
            head = int.from_bytes(one[3:10])  # 12 bits of number, 12 of id, 30 of tag and 2 more
            tag = ((head >> 2 & 2**30 - 1) + shift_ms) % 604_800_000
            ident = head >> 32 & 4095 if station is None else station
            one = frame((head >> 44 << 44 | ident << 32 | tag << 2 | head & 3).to_bytes(7) + one[10:-3])
        frames.append(one)
    return b"".join(frames)
