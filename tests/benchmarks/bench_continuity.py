"""What the continuity rule adds to an epoch's CPU: one reader's record, beside `Station.feed`."""

import time

from phasemend import Station
from phasemend.live.sinks.continuity import Arcs, Reader
from phasemend.live.sinks.mqtt.tenure import Tenure
from phasemend.rtcm.frames import bursts
from phasemend.station import warm_up
from tests.benchmarks.documents import heading, row
from tests.shared import SCORED, data

REPEATS = 5


def cpu_s(pieces):
    """Of cleaning, and of the rule."""
    station, began_s = Station(fresh_locks=True), time.process_time()
    epochs = [epoch for piece in pieces for epoch in station.feed(piece)]
    cleaned_s = time.process_time()
    arcs, reader, tenure = Arcs(), Reader(), Tenure(contested=True)
    for epoch in epochs:
        tenure.may_send(time.monotonic())
        arcs = arcs.followed_by(epoch, station)
        reader.missed(arcs, time.monotonic())
    return cleaned_s - began_s, time.process_time() - cleaned_s


def main():
    warm_up(["default"])
    heading("Recording", "Cleaning, per epoch", "The rule", "Added")
    for name in SCORED:
        pieces = bursts(data(name).read_bytes())
        cleaning_s, rule_s = map(min, zip(*(cpu_s(pieces) for _ in range(REPEATS)), strict=True))
        each = (f"{seconds / len(pieces) * 1e6:.1f} µs" for seconds in (cleaning_s, rule_s))
        row(name, *each, f"{rule_s / cleaning_s:.1%}")


if __name__ == "__main__":
    main()
