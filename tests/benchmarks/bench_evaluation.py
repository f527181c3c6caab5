"""The tables of docs/evidence.md that repeat the experiment of the ACS paper."""

from functools import cache

from phasemend.gnss.signals import SYSTEM_NAMES, SYSTEMS
from phasemend.lab.evaluation.design import STANDARD, Configuration, Design
from phasemend.lab.evaluation.experiment import evaluate
from phasemend.lab.evaluation.tables import PAPER_WITHIN_HALF_CYCLE
from phasemend.reports.table import Table, number, percent
from phasemend.settings import Settings
from tests.benchmarks.documents import publish
from tests.products.archive import recording

LIKE_THE_PAPERS = ("TLSE", "AGGO", "3034", "PolaRx5", "NetR9")  # static, 1 Hz, several systems
PAPER_MASK_DEG = 5
FAST = Design(period_s=60)  # the 1 Hz files are short

# The ACS paper's tables 6 to 14, summed over its three vectors: injected, detected, correct, wrong.
PUBLISHED = {
    "paper/dual/lc/ils": {
        "G": (4146, 4068, 4038, 0),
        "R": (3426, 2764, 2272, 3),
        "C": (4986, 4720, 4618, 0),
        "E": (4767, 4659, 4612, 0),
        "J": (1377, 1363, 1356, 0),
    },
    "paper/dual/qc/ils": {
        "G": (4146, 4072, 4042, 0),
        "R": (3426, 2795, 2288, 3),
        "C": (4986, 4792, 4689, 0),
        "E": (4767, 4763, 4711, 0),
        "J": (1377, 1366, 1359, 0),
    },
    "paper/triple/lc/ils": {
        "G": (4146, 4146, 4146, 0),
        "C": (4986, 4936, 4934, 0),
        "E": (4767, 4767, 4755, 0),
        "J": (1377, 1377, 1377, 0),
    },
    "paper/triple/qc/ils": {
        "G": (4146, 4146, 4146, 0),
        "C": (4986, 4951, 4949, 0),
        "E": (4767, 4767, 4755, 0),
        "J": (1377, 1377, 1377, 0),
    },
}
PAPER_SYSTEMS = "GRECJ"
KEYS = ("injected", "detected", "correct", "wrong")


@cache
def run(name, names, design):
    result = evaluate(recording(name), [Configuration.parse(text, Settings()) for text in names], design)
    return result | {"configurations": {c["name"]: c for c in result["configurations"]}}


def comparable():
    design = Design(period_s=FAST.period_s, min_elevation_deg=PAPER_MASK_DEG)
    return [run(name, STANDARD, design) for name in LIKE_THE_PAPERS]


def ours(configuration, systems):
    figures = [r["configurations"][configuration]["systems"].get(s) for r in comparable() for s in systems]
    return [sum(own[key] for own in figures if own) for key in KEYS]


def theirs(configuration, systems):
    figures = [PUBLISHED.get(configuration, {}).get(system, (0, 0, 0, 0)) for system in systems]
    return [sum(column) for column in zip(*figures, strict=True)]


def shares(injected, detected, correct, wrong):
    if not injected:
        return ["-"] * 4
    return [number(injected), percent(detected, injected), percent(correct, injected), number(wrong)]


def methods():
    header = ("injected", "detected %", "correct %", "wrong")
    rows = [
        [f"`{name}`", *shares(*ours(name, PAPER_SYSTEMS)), *shares(*theirs(name, PAPER_SYSTEMS))]
        for name in STANDARD
    ]
    return Table("", ("configuration", *header, *(f"published {title}" for title in header)), rows)


def systems():
    rows = []
    for system in PAPER_SYSTEMS:
        rows.append([SYSTEM_NAMES[SYSTEMS.index(system)]])
        for bands in ("dual", "triple"):
            paper = f"paper/{bands}/qc/ils"
            for figures in (theirs(paper, system), ours(paper, system), ours(f"default/{bands}", system)):
                rows[-1].append(percent(figures[2], figures[0]))
    columns = [
        f"{bands}: {who}" for bands in ("dual", "triple") for who in ("published", "`paper`", "`default`")
    ]
    return Table("", ("correct %", *columns), rows)


def spread():
    rows = []
    for system, published in PAPER_WITHIN_HALF_CYCLE.items():
        rows.append([SYSTEM_NAMES[SYSTEMS.index(system)]])
        for name in ("mw", "emw"):
            found = [own for r in comparable() if (own := r["time_differences"].get(system, {}).get(name))]
            within = sum(round(own["within_half_cycle"] * own["count"]) for own in found)
            rows[-1] += [percent(within, sum(own["count"] for own in found)), number(published.get(name), 2)]
    return Table("", ("within half a cycle, %", "ΔMW", "published", "ΔEMW", "published"), rows)


if __name__ == "__main__":
    publish(__doc__, {("evidence.md", f.__name__): f for f in (methods, systems, spread)})
