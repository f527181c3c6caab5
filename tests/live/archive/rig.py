"""Recordings that cross a period's end, and the archive without the service around it."""

import gzip
import logging
from contextlib import asynccontextmanager
from datetime import date, datetime
from functools import cache
from types import SimpleNamespace

import hatanaka

from phasemend import Settings, Station
from phasemend.gnss.time import from_calendar
from phasemend.lab.simulator import Encoder, Scenario, faults, simulate
from phasemend.live.process.sharding import Shard
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.sink import ArchiveSink
from tests.rinex.samples import slow_parse

DAY = date(2025, 6, 4)
START = datetime(2025, 6, 4, 9, 57, 30)
FIRST, SECOND = (f"SITE00DEU_S_2025155{start}_15M_01S_MO.crx.gz" for start in ("0945", "1000"))


@cache
def stream():
    """Each epoch's bytes. GLONASS L1 comes after the file's first piece, and GPS has a half-cycle slip."""
    trouble = (faults.SilentSlips(), faults.Slip(163, (0.5, 0), ("G",)))
    scenario = Scenario(start_ns=from_calendar(START), duration_s=240, systems="GR", bands=2, faults=trouble)
    encoder, parts = Encoder(scenario.position_m), []
    for t, sample in enumerate(simulate(scenario)):
        rows = sample.epoch.observations
        if t < 110:
            sample.epoch.observations = rows[
                [
                    name != "1C" or s[0] != "R"
                    for s, name in zip(sample.epoch.satellites, sample.epoch.signals, strict=True)
                ]
            ]
        parts.append(encoder.encode(sample))
    return parts


def values(*paths):
    """{second since the start: {(satellite, type): Value}}"""
    texts = (hatanaka.decompress(path.read_bytes()) for path in paths)
    return {(time - START).seconds: some for text in texts for time, some in slow_parse(text).items()}


def archived(folder):
    return values(*sorted(folder.rglob("*.crx.gz")))


def header_of(path):
    return gzip.decompress(path.read_bytes()).decode().partition("END OF HEADER")[0]


def flags(some):
    return {key for key, value in some.items() if key[1][0] == "L" and value.lli & 1}


class Feeder:
    """One station, which keeps its arcs from one run of the archive to the next."""

    def __init__(self, name="SITE00DEU0", day=DAY):
        self.name, self.station, self.log = name, Station(date=day), logging.getLogger("station")
        self.config = SimpleNamespace(settings=Settings(), source=SimpleNamespace(scheme="file"))
        self.outlet = None

    def feed(self, parts):
        for data in parts:
            if self.outlet:
                self.outlet.received(data)
            for epoch in self.station.feed(data):
                if self.outlet:
                    self.outlet.epoch(epoch, 0)

    @property
    def status(self):
        self.outlet.tend(0)
        return self.outlet.status()["archive"]


@asynccontextmanager
async def archive(folder, *feeders, succeeds=True, **options):
    sink = ArchiveSink(ArchiveOptions(dir=folder, **options), None, Shard())
    for feeder in feeders:
        feeder.outlet = sink.open(feeder)
    try:
        yield sink
    finally:
        for feeder in feeders:
            feeder.outlet.close()
        stopped = await sink.stop(90)
    assert stopped == succeeds
