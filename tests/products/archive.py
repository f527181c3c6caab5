"""The real recordings on which tests and benchmarks measure the products, and the measures."""

import csv
from functools import cache

import numpy as np

from phasemend.gnss.combinations import divergence_free, ionosphere_free
from phasemend.gnss.signals import SIGNAL_INDEX
from phasemend.products.accumulator import Products
from phasemend.products.circular import wrap
from phasemend.products.smoothing import FORMS, WINDOW_EPOCHS
from phasemend.recording import open_recording
from phasemend.reports.survey import about_arc_means
from phasemend.settings import Settings
from tests.shared import data

# Name: folder, observation files, navigation files.
FILES = {
    "TLSE": ("rinex/tlse-1s", "TLSE*", "BRDC*"),
    "AGGO": ("rinex/aggo-1s", "AGGO*", "NAV*"),
    "3034": ("rinex/static-and-moving-1s", "3034*O", "*P"),
    "UPC2": ("rinex/clock-jump-1s", "UPC*", "brdc*"),
    "SEPT": ("rinex/static-and-moving-1s", "SEPT*O", "*P"),
    "ESBC": ("rinex/esbc-30s", "*_MO.*", "*_MN.*"),
    "NYA1": ("rinex/polar-30s", "*_MO.*", "*N.rnx*"),
    "AMC2": ("rinex/storm-2003-30s", "amc2*", "brdc303*"),
    "GARL": ("rinex/storm-2003-30s", "garl*", "brdc*"),
    "GARL 303": ("rinex/storm-2003-30s", "garl303*", "brdc303*"),
    "BELE": ("hard/belem-30s", "BELE*", "BRDC*"),
    "canopy": ("hard/forest", "canopy*", "nav*"),
    "open": ("hard/forest", "open*", "nav*"),
    "PolaRx5": ("scored", "polarx5*", None),
    "NetR9": ("scored", "netr9*", None),
}


def paths(name):
    """The observation files and the navigation files."""
    folder, observations, navigation = FILES[name]
    return sorted(data(folder).glob(observations)), sorted(
        data(folder).glob(navigation)
    ) if navigation else []


def recording(name):
    observations, nav = paths(name)
    return open_recording(observations, nav=nav)


@cache
def products(name):
    found = Products(sessions_kept=None)
    for epoch in recording(name).cleaned(Settings()):
        found.add(epoch)
    return found


def cycles(solution, system):
    return {name: value["cycles"] for name, value in solution["satellites"].items() if name[0] == system}


def cnes_cycles():
    """With the sign of MW, which is the opposite of theirs."""
    with data("rinex/esbc-30s/cnes-gps-wide-lane.csv").open() as file:
        return {row["satellite"]: -float(row["cycles"]) for row in csv.DictReader(file)}


def disagreement(first, second):
    """The number of satellites in both, and the RMS of their differences after a common offset."""
    differences = np.array([first[name] - second[name] for name in first if name in second])
    offset = np.angle(np.exp(2j * np.pi * differences).sum()) / (2 * np.pi)
    return len(differences), float(wrap(differences - offset).std())


def smoothing_errors_m(name):
    """Per form, the errors of raw and smoothed C1, or C1/P2, wherever the filter's window is full.

    The truth is the phase combination that has the code's ionosphere, levelled to the code over its arc.
    """
    filters = [Products(smoothing=form, biases=False) for form in FORMS]
    series = []
    for epoch in recording(name).cleaned(Settings()):
        rows, smoothed = epoch.observations, [products.add(epoch) for products in filters]
        second = {rows["satellite"][i]: i for i in np.flatnonzero(rows["signal"] == SIGNAL_INDEX["2W"])}
        for i, arc, _ in zip(*filters[0].multipath(), strict=True):
            if rows["signal"][i] == SIGNAL_INDEX["1C"]:
                both = rows[[i, second[rows["satellite"][i]]]]
                f1, f2 = both["frequency_hz"]
                free = divergence_free(*both["phase_m"], f1, f2)
                combined = ionosphere_free(*both["phase_m"], f1, f2)
                codes = both["code_m"][0], ionosphere_free(*both["code_m"], f1, f2)
                series.append((arc, free, combined, *codes, *(values[i] for values in smoothed)))
    table = np.array(series)
    table = table[np.isfinite(table).all(axis=1)]
    arcs, free, combined, code, combined_code, *smoothed = table[np.argsort(table[:, 0], kind="stable")].T
    full = np.arange(len(arcs)) - np.searchsorted(arcs, arcs) >= WINDOW_EPOCHS
    errors = {}
    for form, values, raw, phase in zip(
        FORMS, smoothed, (code, code, combined_code), (free, free, combined), strict=True
    ):
        noise = about_arc_means(raw - phase, arcs)
        errors[form] = noise[full], (values - raw + noise)[full]
    return errors


def rms(values):
    return float(np.sqrt(np.mean(values**2)))
