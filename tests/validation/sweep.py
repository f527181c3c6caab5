"""Hunt for failures over many seeds: `python -m tests.validation.sweep FIRST LAST [WORD OF A CASE]`."""

import sys

from tests.validation.cases import CASES


def main(first, last, word=""):
    chosen = [(name, case, *setup) for name, case in CASES.items() if word in name for setup in case.setups()]
    for name, case, bands, orbits in chosen:
        runs = {seed: case.run(seed, bands, orbits) for seed in range(int(first), int(last) + 1)}
        calm = [verdicts.between(case.calm_s) for verdicts in runs.values()]
        print(
            f"{name}, bands={bands}, orbits={orbits}:",
            f"wrong {sum(v.count(v.wrong) for v in runs.values())},",
            f"missed {sum(v.count(v.missed) for v in runs.values())}; worst seed:",
            f"continuous {min(v.continuous for v in runs.values()):.1%},",
            f"afterwards {min(v.continuous for v in calm):.1%} with {max(v.alarms for v in calm):.0f} alarms",
            flush=True,
        )
        for seed, verdicts in runs.items():
            for line in verdicts.describe(verdicts.jumped, limit=1):
                print(f"    seed {seed}: {line}")


if __name__ == "__main__":
    main(*sys.argv[1:])
