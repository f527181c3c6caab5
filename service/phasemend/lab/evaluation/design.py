"""What an experiment injects, and the configurations that it compares. Light enough for `--help`."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any, Self

from phasemend.errors import PhasemendError
from phasemend.settings import DETECTIONS, ESTIMATORS, PROFILES, Settings

PAPER_VECTORS = ((1, 1, 1), (0, 1, 0), (9, 7, 0))
MOST_BANDS = 6
MOST_VECTORS = 16
LARGEST_SLIP_CYCLES = 1_000_000

# Per choice of bands: how many a satellite keeps (None: every signal), and how many a slip needs.
BANDS = {"single": (1, 1), "dual": (2, 2), "triple": (3, 3), "all": (None, 2)}

STANDARD = (
    *(
        f"paper/{bands}/{method}"
        for bands in ("dual", "triple")
        for method in ("lc/ils", "qc/ils", "qc/bootstrap", "qc/round")
    ),
    "default/dual",
    "default/triple",
    "default/all",
)


@dataclass(frozen=True, kw_only=True)
class Design:
    """Each vector has a run of its own, with its slips at the same epochs as the others'."""

    vectors: tuple[tuple[int, ...], ...] = PAPER_VECTORS
    period_s: float = 300.0
    settle_epochs: int = 30
    together: bool = False
    seed: int = 0
    min_elevation_deg: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.period_s < math.inf:
            raise PhasemendError(f"the period must be a positive number of seconds, not {self.period_s:g}")
        if self.settle_epochs < 1:
            raise PhasemendError(f"a signal must settle for at least 1 epoch, not {self.settle_epochs}")
        if self.seed < 0:
            raise PhasemendError(f"the seed must not be negative, and is {self.seed}")
        if len(self.vectors) > MOST_VECTORS:
            raise PhasemendError(f"at most {MOST_VECTORS} slip vectors fit in one experiment")


def parse_vector(text: str) -> tuple[int, ...]:
    """`9,7,0`, also as papers print it: `(9, 7, 0)` or `[9 7 0]`."""
    parts = re.split(r"[,\s]+", text.replace("−", "-").strip(" ()[]"))
    if len(parts) > MOST_BANDS or not all(re.fullmatch(r"[+-]?[0-9]{1,9}", part) for part in parts):
        raise PhasemendError(f"a slip vector is 1 to {MOST_BANDS} whole numbers such as 9,7,0, not {text!r}")
    vector = tuple(map(int, parts))
    if not 0 < max(map(abs, vector)) <= LARGEST_SLIP_CYCLES:
        raise PhasemendError(f"a slip vector needs a slip of 1 to {LARGEST_SLIP_CYCLES} cycles, not {text!r}")
    return vector


@dataclass(frozen=True)
class Configuration:
    """Engine settings and the bands that the engine is shown."""

    bands: str
    settings: Settings

    @classmethod
    def parse(cls, text: str, base: Settings) -> Self:
        """Words such as `paper/dual/lc`, in any order. What is not named is as in `base`, on all bands."""
        kinds = {"profile": PROFILES, "bands": tuple(BANDS), "detection": DETECTIONS, "estimator": ESTIMATORS}
        chosen: dict[str, Any] = {}
        for word in re.split(r"[/,\s]+", text.strip().lower()):
            kind = next((kind for kind, words in kinds.items() if word in words), None)
            if kind is None:
                known = "; ".join(", ".join(words) for words in kinds.values())
                raise PhasemendError(f"unknown word {word!r} in configuration {text!r}; choose from {known}")
            if chosen.setdefault(kind, word) != word:
                raise PhasemendError(f"configuration {text!r} names both {chosen[kind]} and {word}")
        bands = chosen.pop("bands", "all")
        settings = replace(base, **chosen)
        if settings.profile != "paper" and settings.estimator != "ils":
            raise PhasemendError(f"only the paper profile has the estimator {settings.estimator}")
        return cls(bands, settings)

    @property
    def detection(self) -> str:
        """The profile's own, unless another was chosen."""
        return self.settings.detection or ("qc" if self.settings.profile == "paper" else "both")

    @property
    def name(self) -> str:
        """The inverse of `parse`."""
        words = [self.settings.profile, self.bands]
        if self.settings.profile == "paper":
            words += [self.detection, self.settings.estimator]
        elif self.settings.detection:
            words.append(self.detection)
        return "/".join(words)
