"""`python -m tests.validation.report [TABLE ...]` prints and rewrites the tables of docs/validation.md."""

import re
import sys

import numpy as np
import pytest

from tests.shared import ROOT
from tests.validation import moving, plot, real, relocks, rtk
from tests.validation.cases import BANDS, CASES, DAY_S, FAST_WEEK, SPOILERS, WEEK, partial_repair

PAGE, PICTURE = ROOT / "docs/validation.md", ROOT / "docs/images/rtk.png"
SEEDS = (11, 12, 13)  # not the tests' own
_YES_NO = {True: "yes", False: "no"}


def _percent(share):
    """Rounded down, so that 100 % means all."""
    return f"{np.floor(share * 1000 + 1e-9) / 10:g} %"


def _share(runs):
    return _percent(sum(v.continuous * v.faults for v in runs) / sum(v.faults for v in runs))


def _total(runs, verdict):
    return sum(v.count(getattr(v, verdict)) for v in runs)


def relock_table():
    yield "Bands", "Orbits", "Restarts", "Bridged", "Checked", "Steps before", "Steps after", "Largest after"
    for bands in (None, 2, 1):
        for orbits in (True, False):
            found = relocks.measure(bands, orbits)
            steps = [(values > relocks.STEP_CYCLES).sum() for values in (found.raw_steps, found.steps)]
            counts = found.restarts, found.bridged, len(found.steps)
            yield bands or "all", _YES_NO[orbits], *counts, *steps, f"{found.steps.max():.2f} cycle"


def rtk_table():
    yield "User", "Trouble", "Stream", "Fix rate", "Wrong fixes", "Fix again, mean / longest", "RMS error"
    for user, bands in [("GPS L1", 1), *((user, None) for user in rtk.USERS)]:
        label = f"{user}, one-band rover" if bands else user
        for trouble, scenarios in rtk.TROUBLES.items():
            rover, base = rtk.disturbed(scenarios, bands), real.stream(real.POLARX5)
            solutions = {
                "raw": rtk.solve(rover, user),
                "cleaned": rtk.solve(real.clean(rover), user, real.clean(base)),
            }
            for name, s in solutions.items():
                wait = f"{s.refix_s.mean():.1f} / {s.refix_s.max()} s" if scenarios else ""
                yield label, trouble, name, _percent(s.fix_rate), s.wrong_fixes, wait, f"{s.rms_m:.3f} m"
            if (user, trouble) == ("GPS L1+L2", "blackouts and slips"):
                title = (
                    "Kinematic RTK (RTKLIB, GPS L1+L2, 70 m) with slips and blackouts injected into the rover"
                )
                plot.draw(
                    PICTURE, title, {"Raw": solutions["raw"], "Cleaned by phasemend": solutions["cleaned"]}
                )


def moving_table():
    found = moving.measure()
    yield "Measure", "Result"
    yield "Real lock restarts", f"{found.restarts:,}"
    yield "Real restarts and slips mended", found.repairs
    yield "Of those, checked", f"{len(found.steps)}, at speeds up to {found.speed_m_s:.0f} m/s"
    yield "Not judged: the unbroken band does not fit either", found.astray
    yield "Largest step left", f"{found.steps.max(initial=0):.2f} cycle"
    for name, verdicts in (("with a lock restart", found.injected), ("silently", found.silent)):
        kinds = ("continuous", "flagged", "missed", "wrong", "stray")
        yield f"Slips injected {name}", ", ".join(f"{verdicts[kind]} {kind}" for kind in kinds)


def trouble_table():
    yield "Trouble", "Bands", "Faults", "Wrong", "Missed", "Continuous", "Afterwards"
    for name, case in CASES.items():
        for bands in BANDS:
            sides = [
                [case.run(seed, *setup) for seed in SEEDS] for setup in case.setups() if setup[0] == bands
            ]
            calm = [[verdicts.between(case.calm_s) for verdicts in runs] for runs in sides]
            yield (
                name if bands == BANDS[0] else "",
                bands,
                f"{sum(verdicts.faults for verdicts in sides[0]):,}",
                *(" / ".join(str(_total(runs, kind)) for runs in sides) for kind in ("wrong", "missed")),
                *(" / ".join(map(_share, period)) for period in (sides, calm)),
            )


def partial_table():
    yield (
        "Spoilt by",
        "Bands",
        "Orbits",
        "Sound signals continuous",
        "Spoilt signal continuous",
        "Silent jumps",
    )
    for spoiler in SPOILERS:
        for bands in (3, 2):
            for orbits in (True, False):
                sound, spoilt = zip(*(partial_repair(spoiler, s, bands, orbits) for s in SEEDS), strict=True)
                jumps = _total(sound + spoilt, "jumped")
                yield spoiler, bands, _YES_NO[orbits], _share(sound), _share(spoilt), jumps


def week_table():
    yield "Data", "Bands", "Orbits", "Faults", "Wrong", "Missed", "Continuous", "Alarms", "Drift"
    runs = [*(("30 s", WEEK, *setup) for setup in WEEK.setups()), ("1 Hz, GPS", FAST_WEEK, 2, False)]
    for label, case, bands, orbits in runs:
        week = case.run(SEEDS[0], bands, orbits)
        days = week.between(0, DAY_S), week.between(6 * DAY_S)
        yield (
            label,
            bands,
            _YES_NO[orbits],
            f"{week.faults:,}",
            *(_total([week], kind) for kind in ("wrong", "missed")),
            " / ".join(_percent(day.continuous) for day in days),
            " / ".join(f"{day.alarms:.1f}" for day in days),
            f"{np.abs(week.step_cycles[~week.flagged & ~week.jumped]).max():.0e} cycle",
        )


TABLES = {
    "relocks": relock_table,
    "rtk": rtk_table,
    "moving": moving_table,
    "troubles": trouble_table,
    "partial": partial_table,
    "week": week_table,
}


def main(names):
    if unknown := set(names) - set(TABLES):
        sys.exit(f"no table {unknown.pop()!r}; there are {', '.join(TABLES)}")
    for name in names or TABLES:
        try:
            head, *rows = TABLES[name]()
        except pytest.skip.Exception as absent:
            print(f"{name}: left as it is, because {absent}\n")
            continue
        table = "".join(f"| {' | '.join(map(str, row))} |\n" for row in (head, ["---"] * len(head), *rows))
        print(f"{name}\n{table}", flush=True)
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)+", rf"\g<1>{table}", page), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
