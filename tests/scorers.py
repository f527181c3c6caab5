"""The outside scorers on `phasemend clean`, in this process, so that start-up and parsing are paid once."""

import json
import re
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType, SimpleNamespace

import hatanaka

from phasemend.cli import main
from tests.products.archive import paths as tuning_paths
from tests.shared import data, shared
from tests.validation.real import referee as library

# Recordings on which nothing is tuned, under ../shared: observations, and navigation if there is any.
ASIDE = {
    "DGAR": ("aside/dgar0100.24o.gz", "data/hard/belem-30s/BRDC00IGS_R_20240100000_01D_MN.rnx.gz"),
    "WSRA": ("aside/wsra0010.21d.gz", "aside/CBW100NLD_R_20210010000_01D_MN.rnx.gz"),
    "CREU": ("aside/CREU0770.10o.gz", "aside/brdc0770.10n.gz"),
    "LHAZ": ("aside/lhaz0440.16d.Z",),
    "DAEJ": ("aside/daej188a.20o.gz", "aside/daej188a45.20n.gz"),
}
FOREST_ORBITS = "hard/forest/COD0MGXFIN_20250010000_01D_05M_ORB.SP3.gz"


def paths(station):
    """The observation files and the navigation files."""
    if station not in ASIDE:
        return tuning_paths(station)
    observations, *navigation = map(shared, ASIDE[station])
    return [observations], navigation


@dataclass(frozen=True)
class Run:
    """One RINEX file of a station, and how it is cleaned."""

    station: str
    day: int = 0
    hours: tuple[int, int] | None = None
    """From and to, to cut a RINEX 3 file short."""
    orbits: str = ""
    """A pattern that the satellites kept in the navigation data begin with; `none` matches none."""
    max_gap_s: int | None = None

    def observations(self):
        content = hatanaka.decompress(paths(self.station)[0][self.day])
        if not self.hours:
            return content
        header, *epochs = re.split(rb"\n(?=>)", content.rstrip(b"\n"))
        return b"\n".join([header, *(one for one in epochs if int(one[13:15]) in range(*self.hours)), b""])

    def navigation(self):
        files = [hatanaka.decompress(path) for path in paths(self.station)[1]]
        if not self.orbits:
            return files
        kept = []
        for content in files:
            header, *records = re.split(rb"\n(?=[A-Z]\d\d \d{4} )", content.rstrip(b"\n"))
            if records := [one for one in records if re.match(self.orbits.encode(), one)]:
                kept.append(b"\n".join([header, *records, b""]))
        return kept

    def clean(self, content):
        options = ["--set", f"max_gap_s={self.max_gap_s}"] if self.max_gap_s else []
        return clean(content, options, self.navigation())


def clean(content, options, navigation=()):
    """The command's output and its events."""
    with TemporaryDirectory() as folder:
        source, target, events = (Path(folder, name) for name in ("in", "out", "events"))
        source.write_bytes(content)
        words = ["clean", str(source), "-o", str(target), "--events", str(events), "-q", *options]
        for number, records in enumerate(navigation):
            Path(folder, f"nav{number}").write_bytes(records)
            words += ["--nav", str(Path(folder, f"nav{number}"))]
        assert main(words) == 0
        return target.read_bytes(), [json.loads(line) for line in events.read_text().splitlines()]


@cache
def _script(name):
    for needed in ("rinex", "trials", "broadcast"):
        library(needed)
    module = ModuleType(name)
    SourceFileLoader(name, str(shared(f"referee/{name}"))).exec_module(module)
    return module


@lru_cache(maxsize=3)
def _parsed(station, day, hours):
    return library("rinex").Observations(Run(station, day, hours).observations())


@lru_cache(maxsize=1)
def _undisturbed(run):
    rinex = library("rinex")
    cleaned = rinex.Observations(run.clean(run.observations())[0])
    return rinex.on_grid(cleaned, _parsed(run.station, run.day, run.hours))


@cache
def archive(run, scenario="undisturbed"):
    """The counts of the undisturbed file, or a scenario's verdicts by system and for `all`."""
    script, source = _script("archive"), _parsed(run.station, run.day, run.hours)
    if scenario == "undisturbed":
        return script.undisturbed(source, *_undisturbed(run))
    script.clean = lambda _command, content, _nav: script.Observations(run.clean(content)[0])
    arguments = SimpleNamespace(command=None, nav=None, seed=1)
    return defaultdict(Counter, script.trial(source, *_undisturbed(run), scenario, arguments))


@cache
def witness(run):
    """The counts for a run under the trees, and each checked repair's (success rate, whether it is wrong)."""
    script = _script("witness")
    output, events = run.clean(run.observations())
    raw, nearby = (_parsed(station, run.day, run.hours) for station in (run.station, "open"))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # medians of empty rows
        pair = script.Pair(raw, script.Observations(output), nearby, data(FOREST_ORBITS))
        places = list(script.judge(pair))
    rates = {
        (event["gps_time"][:19], event["satellite"], signal): event["success_rate"]
        for event in events
        if event["type"] == "slip"
        for signal in event["signals"]
    }
    checked = [
        (rates.get((place["time"], place["satellite"], place["signal"])), place["verdict"] == "wrong")
        for place in places
        if place["kind"] != "passed" and place["verdict"] != "unknown"
    ]
    return script.summary(pair, places), checked


def steps(run):
    """The real steps that carry no flag, in metres: before cleaning, and after it."""
    script, source = _script("steps"), _parsed(run.station, run.day, run.hours)
    records = library("broadcast").read(paths(run.station)[1])
    sides = (source.phase, source.lost), _undisturbed(run)
    return [[place["step_m"] for place in script.unflagged(source, *side, records)[1]] for side in sides]


def referee(files, scenarios, *, bands="all", profile="default"):
    """Verdicts by scenario, and the counts of `undisturbed`, summed over the recordings."""
    script, totals = _script("referee"), defaultdict(Counter)
    script.clean = lambda _command, stream: script.Recording(clean(stream, ["--profile", profile])[0])
    arguments = SimpleNamespace(command=None, bands=bands, scenarios=scenarios, seed=1)
    for path in files:
        for scenario, counts in script.score(path, arguments).items():
            totals[scenario].update(counts)
    return totals


def long_gaps(path, seeds, failure_rates):
    """The verdicts of `gap60` for each setting, with the wrong repairs that `success_rate` `predicted`."""
    trials, tables = library("trials"), library("recording").Recording
    source, totals = tables(path.read_bytes()), {rate: Counter() for rate in failure_rates}

    def run(stream, truth, rate):
        output, events = clean(stream, ["--set", f"failure_rate={rate}"])
        return trials.Reading(source, tables(output), truth), events

    undisturbed = {rate: run(path.read_bytes(), source.phase, rate)[0] for rate in failure_rates}
    for seed in seeds:
        trial = trials.disturb(source, "gap60", 2, seed)
        given = trials.Reading(source, tables(trial.stream), trial.truth)
        for rate, total in totals.items():
            got, events = run(trial.stream, trial.truth, rate)
            total.update(trials.judge(trial, given, got, undisturbed[rate]))
            bridged = (
                e for e in events if e["type"] == "slip" and e["gap_s"] > 60 and {*e["cycles"]} != {None}
            )
            total["predicted"] += sum(1 - event["success_rate"] for event in bridged)
    return totals
