"""The position's estimate on real days, whole and hour by hour."""

from functools import cache
from types import SimpleNamespace

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.products.phase_steps import Sampler
from phasemend.products.step_products import StepProducts
from phasemend.recording import open_recording
from phasemend.settings import Settings
from tests.shared import data

# RTKLIB's static PPP of the day, with CNES/CLS's final orbits and clocks and the options of referee/user.
ESBC_M = (3582104.9213, 532590.1887, 5232755.3616)
DAYS = {
    "ESBC": ("rinex/esbc-30s", "*MO.crx.gz", "*MN.rnx.gz"),
    "BELE": ("hard/belem-30s", "BELE*", "BRDC*"),
    "NYA1": ("rinex/polar-30s", "*MO.crx.gz", "*N.rnx.gz"),
    "Forest, open": ("hard/forest", "open*", "nav*"),
    "Forest, canopy": ("hard/forest", "canopy*", "nav*"),
    "GARL": ("rinex/storm-2003-30s", "garl301*", "brdc301*"),
    "AMC2": ("rinex/storm-2003-30s", "amc2*", "brdc303*"),
    "COCO": ("rinex/coco-1997-30s", "coco*", "brdc*"),
}


@cache
def day(name):
    """The recording and its samples."""
    folder, observations, nav = DAYS[name]
    recording = open_recording(list(data(folder).glob(observations)), nav=list(data(folder).glob(nav)))
    return recording, list(Sampler().samples(recording.cleaned(Settings())))


def estimates(name, first=0, count=None):
    """One `PositionEstimate`, given again after each of these samples. It is told no position."""
    recording, samples = day(name)
    source = SimpleNamespace(ephemerides=Ephemerides(recording._archive), position_m=None)
    products = StepProducts(ionosphere=False)
    for sample in samples[first:][:count]:
        source.ephemerides.advance(sample.epoch.time_ns)
        products.add(sample, source)
        yield products.position


def hours(name):
    """The estimate from each hour alone."""
    return [list(estimates(name, first, 121))[-1] for first in range(0, len(day(name)[1]) - 119, 120)]
