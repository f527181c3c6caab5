"""The tables of docs/evidence.md on RTK users, real relocks, motion and simulated trouble."""

from collections import Counter
from functools import partial

import numpy as np

from phasemend.reports.table import Table
from tests.benchmarks.documents import publish
from tests.shared import ROOT
from tests.validation import at_rest, moving, plot, real, relocks, rover, rtk, sway
from tests.validation.cases import BANDS, CASES, SPOILERS, days, partial_repair

PICTURE = ROOT / "docs/images/rtk.png"
SEEDS = (11,)  # not the tests' own
HARMLESS = 0.9  # the share continuous from which a trouble without a silent jump needs no row of its own
RTK_ROWS = (
    ("GPS L1", None, "none"),
    ("GPS L1", None, "blackouts"),
    ("GPS L1", 1, "blackouts and slips"),
    ("GPS L1+L2", None, "none"),
    ("GPS L1+L2", None, "blackouts and slips"),
    ("GPS, Galileo, BeiDou, two bands", None, "blackouts and slips"),
)


def _pair(values):
    return " / ".join(map(str, values))


def _percent(share):
    """Rounded down, so that 100 % means all."""
    return f"{np.floor(share * 1000 + 1e-9) / 10:g} %"


def _share(runs):
    return sum(v.continuous * v.faults for v in runs) / sum(v.faults for v in runs)


def _total(runs, verdict):
    return sum(v.count(getattr(v, verdict)) for v in runs)


def _verdicts(counts):
    share = _percent(counts["continuous"] / counts["faults"])
    return f"{counts['faults']:,}", share, counts["missed"], counts["wrong"] + counts["stray"]


def relock_table():
    yield "Bands", "Relocks", "Repaired", "Checked", "Steps before", "Steps after", "Largest after, cycles"
    for bands in (None, 1):
        sides = [relocks.measure(bands, orbits) for orbits in (True, False)]
        yield (
            bands or "all",
            sides[0].restarts,
            _pair(side.bridged for side in sides),
            _pair(len(side.steps) for side in sides),
            _pair((side.raw_steps > relocks.STEP_CYCLES).sum() for side in sides),
            _pair((side.steps > relocks.STEP_CYCLES).sum() for side in sides),
            _pair(f"{side.steps.max():.2f}" for side in sides),
        )


def rtk_table():
    yield "User", "Trouble", "Fix rate", "Wrong fixes", "RMS error, m"
    base = real.stream(real.POLARX5)
    for user, bands, trouble in RTK_ROWS:
        rover, faults = rtk.disturbed(rtk.TROUBLES[trouble], bands)
        sides = rtk.solve(rover, user), rtk.solve(real.clean(rover), user, real.clean(base))
        yield (
            f"{user}, one-band rover" if bands else user,
            trouble,
            _pair(_percent(side.fix_rate) for side in sides),
            _pair(side.wrong_fixes for side in sides),
            _pair(f"{side.rms_m:.3f}" for side in sides),
        )
        if (user, trouble) == ("GPS L1+L2", "blackouts and slips"):
            on_gps = sum(satellite[0] == "G" for _, satellite in faults["paper"])
            slips, blackouts = len(faults["paper"]), len(sides[0].refix_s)
            title = (
                "Kinematic RTK (RTKLIB, GPS L1+L2, 70 m) under stress. Injected into the rover:\n"
                f"{slips:,} silent slips ({on_gps} on GPS) and {blackouts} blackouts"
            )
            plot.draw(PICTURE, title, dict(zip(("Raw", "Cleaned by phasemend"), sides, strict=True)))


def sway_table():
    yield "Bands", "Satellites", "Faults", "Continuous", "Missed", "Wrong", "Alarms"
    for bands in (2, 1):
        scores = [sway.score(name, bands) for name in sway.RECORDINGS]
        every, with_orbit = (sum(counts, Counter()) for counts in zip(*scores, strict=True))
        yield bands, "with an orbit", *_verdicts(with_orbit), ""
        yield bands, "all", *_verdicts(every), f"{1e4 * every['alarms'] / every['epochs']:.1f}"


def event_table():
    yield "Measure", "Result"
    setups = [(name, bands) for name in sway.RECORDINGS for bands in (2, 1)]
    survival_mm = 1e3 * max(sway.survival_m(*setup) for setup in setups)
    yield "Largest error of the path fitted to the output phases", f"{survival_mm:.1f} mm"
    for amplitude_m in (1.0, 0.2):
        runs = [sway.announcements(*setup, amplitude_m) for setup in setups]
        errors_cm = 100 * np.concatenate([np.reshape(run.errors_m, (-1, 3)) for run in runs])
        level, up = np.hypot(*errors_cm.T[:2]), np.abs(errors_cm[:, 2])
        yield (
            f"{sum(run.episodes for run in runs)} episodes of {amplitude_m:g} m",
            f"{sum(run.events for run in runs)} events; {len(errors_cm)} episodes `started` within "
            f"{max(s for run in runs for s in run.start_delays_s):.0f} s and `stopped` within "
            f"{max(s for run in runs for s in run.stop_delays_s):.0f} s",
        )
        yield (
            "Error of their displacement, RMS / largest",
            "horizontal {:.1f} / {:.1f} cm, vertical {:.1f} / {:.1f} cm".format(
                *(value for errors in (level, up) for value in (np.sqrt(np.mean(errors**2)), errors.max()))
            ),
        )
    static = {path.name: at_rest.measure(path) for path in at_rest.paths()}
    with_orbits = sum(count > 0 for _, count, _ in static.values())
    false = ", ".join(f"{len(events)} in `{name}`" for name, (*_, events) in static.items() if events)
    yield (
        f"False events in {len(static)} static files, {with_orbits} of them with orbits",
        false or "none",
    )


def moving_table():
    sides = rover.repairs(), moving.repairs()
    own = rover.injected()
    silent = Counter(own, faults=own["injected"], continuous=own["correct"]), moving.injected(moving.SILENT)

    def injected(counts):
        return "{}: {} continuous, {} missed, {} wrong".format(*_verdicts(counts))

    yield "Measure", "Geodetic", "Low-cost"
    yield "Real relocks", *(f"{side.restarts:,}" for side in sides)
    yield "Real relocks and slips repaired / checked", *(_pair((s.count, len(s.steps))) for s in sides)
    yield "Largest step left, cycles", *(f"{side.steps.max():.2f}" for side in sides)
    yield "Silent slips injected", *map(injected, silent)
    yield "Relocks, gaps and blackouts injected", "", injected(moving.injected(moving.ANNOUNCED))
    for user in rover.USERS:
        fixes = _pair(len(rover.fixes(user, cleaned)) for cleaned in (False, True))
        yield f"RTKLIB's fixes, raw / cleaned: {user}", fixes, ""


def trouble_table():
    """Every case is run. Those that leave no mark share the last row."""
    yield "Trouble", "Wrong", "Missed", "Continuous", "Afterwards"
    harmless = {}
    for name, case in CASES.items():
        runs = [
            [case.run(seed, *setup) for setup in case.setups() if setup[0] == bands for seed in SEEDS]
            for bands in BANDS
        ]
        calm = [[verdicts.between(case.calm_s) for verdicts in own] for own in runs]
        shares = [list(map(_share, period)) for period in (runs, calm)]
        if min(shares[0]) >= HARMLESS and not any(_total(own, "jumped") for own in runs):
            harmless[name] = shares
            continue
        counts = (_pair(_total(own, kind) for own in runs) for kind in ("wrong", "missed"))
        yield name, *counts, *(_pair(map(_percent, own)) for own in shares)
    if harmless:
        worst = np.min(list(harmless.values()), axis=0)
        none = _pair([0] * len(BANDS))
        yield f"the worst of the other {len(harmless)}", none, none, *(_pair(map(_percent, w)) for w in worst)


def partial_table():
    yield "Spoilt by", "Bands", "Sound signals continuous", "Spoilt signal continuous", "Wrong", "Missed"
    for spoiler in SPOILERS:
        for bands in (3, 2):
            runs = (partial_repair(spoiler, seed, bands, o) for seed in SEEDS for o in (True, False))
            sound, spoilt = zip(*runs, strict=True)
            shares = (_percent(_share(signals)) for signals in (sound, spoilt))
            yield spoiler, bands, *shares, *(_total(sound + spoilt, kind) for kind in ("wrong", "missed"))


def week_table():
    yield "Bands", "Orbits", "Faults", "Wrong", "Missed", "Continuous", "Alarms"
    for bands, orbits in ((3, True), (2, False)):
        week, *ends = days(7, SEEDS[0], bands, orbits)
        yield (
            bands,
            "yes" if orbits else "no",
            f"{week.faults:,}",
            *(_total([week], kind) for kind in ("wrong", "missed")),
            _pair(_percent(day.continuous) for day in ends),
            _pair(f"{day.alarms:.1f}" for day in ends),
        )


TABLES = {
    "relocks": relock_table,
    "rtk": rtk_table,
    "sway": sway_table,
    "events": event_table,
    "moving": moving_table,
    "troubles": trouble_table,
    "partial": partial_table,
    "week": week_table,
}


def _as_table(rows):
    header, *cells = ([str(cell) for cell in row] for row in rows())
    return Table("", header, cells)


if __name__ == "__main__":
    publish(__doc__, {("evidence.md", name): partial(_as_table, rows) for name, rows in TABLES.items()})
