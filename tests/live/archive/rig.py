"""Recordings that cross a period's end, and the archive without the service around it."""

import gzip
import logging
import tempfile
import time
from contextlib import asynccontextmanager, nullcontext
from datetime import date, datetime
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import hatanaka

from phasemend import Settings, Station
from phasemend.cli import main
from phasemend.gnss.time import from_calendar
from phasemend.lab.simulator import Encoder, Scenario, faults, simulate
from phasemend.live.process.sharding import Shard
from phasemend.live.sinks.archive.options import ArchiveOptions
from phasemend.live.sinks.archive.sink import ArchiveSink
from tests.live.archive.inline import inline_archive
from tests.rinex.samples import slow_parse

STORED = Path(__file__).parents[1] / "stored"
DAY = date(2025, 6, 4)
START = datetime(2025, 6, 4, 9, 57, 30)
FIRST, SECOND = (f"SITE00DEU_S_2025155{start}_15M_01S_MO.crx.gz" for start in ("0945", "1000"))


@cache
def stream():
    """Each epoch's bytes. GLONASS L1 comes late, and GPS has a half-cycle slip."""
    trouble = (faults.SilentSlips(), faults.InjectedSlip(163, (0.5, 0), ("G",)))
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


def phases(some):
    return {key for key in some if key[1][0] == "L"}


def all_flagged(some):
    return flags(some) == phases(some)


def numbers(epochs):
    return {t: {key: value.number for key, value in some.items()} for t, some in epochs.items()}


@cache
def cleaned():
    """`stream` by `clean`, but with each signal's first phase flagged, as in a new archive."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "in")).write_bytes(b"".join(stream()))
        assert main(["clean", str(source), "-o", f"{folder}/out.rnx", "--date", "2025-06-04", "-q"]) == 0
        epochs, seen = values(Path(folder, "out.rnx")), set()
    for some in epochs.values():
        some |= {key: some[key]._replace(lli=some[key].lli | 1) for key in phases(some) - seen}
        seen |= phases(some)
    return epochs


def cleaned_at(*ranges):
    return {t: cleaned()[t] for seconds in ranges for t in seconds}


class Feeder:
    """One station, which keeps its arcs from one run of the archive to the next."""

    def __init__(self, name="SITE00DEU0", day=DAY, **station):
        self.name, self.station, self.log = name, Station(date=day, **station), logging.getLogger("station")
        source = SimpleNamespace(scheme="file")
        self.config = SimpleNamespace(settings=Settings(), source=source, share_ephemerides=True)
        self.outlet, self.events, self.waited_s = None, [], 0

    def announce(self, event):
        self.events.append(event.to_dict(self.name))

    def feed(self, parts):
        for data in parts:
            if self.outlet:
                self.outlet.received(data)
            for epoch in self.station.feed(data):
                if self.outlet:
                    self.outlet.epoch(epoch, time.monotonic() + self.waited_s)

    def replay(self, data):
        """A whole recording, to its end."""
        self.feed(data[at : at + 300] for at in range(0, len(data), 300))
        for epoch in self.station.finish():
            self.outlet.epoch(epoch, time.monotonic() + self.waited_s)
        self.outlet.report({"state": "finished"})

    def wait(self, seconds=3):
        """By the outlet's clock only. In three seconds, all that has come is offered to the disk."""
        for _ in range(seconds):
            self.waited_s += 1
            self.outlet.tend(time.monotonic() + self.waited_s)

    def finals(self, content="observations"):
        return [event["path"] for event in self.events if event["content"] == content]

    @property
    def status(self):
        self.outlet.tend(time.monotonic() + self.waited_s)
        return self.outlet.status()["archive"]


def start(folder, *feeders, inline=True, **options):
    """A run that is never stopped is one that was killed."""
    with inline_archive() if inline else nullcontext():
        sink = ArchiveSink(ArchiveOptions(dir=folder, **options), None, Shard())
        for feeder in feeders:
            feeder.outlet, feeder.waited_s = sink.open(feeder), 0
    return sink


@asynccontextmanager
async def archive(folder, *feeders, succeeds=True, **options):
    sink = start(folder, *feeders, **options)
    try:
        yield sink
    finally:
        for feeder in feeders:
            feeder.outlet.close()
        stopped = await sink.stop(90)
    assert stopped == succeeds
