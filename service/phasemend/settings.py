"""Every threshold that a user can set, with its unit and its default."""

import math
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any, Literal, Self

from phasemend.errors import PhasemendError

PROFILES = ("default", "paper")
DETECTIONS = ("qc", "lc", "both")
ESTIMATORS = ("ils", "bootstrap", "round")


def _choice(default: str | None, choices: tuple[str, ...], about: str) -> Any:
    return field(default=default, metadata={"choices": choices, "about": about})


def _number(default: float | None, low: float, high: float, about: str) -> Any:
    return field(default=default, metadata={"range": (low, high), "about": about})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How the engine detects and repairs. None stands for the profile's own value."""

    profile: Literal["default", "paper"] = _choice("default", PROFILES, "the model of the observations")
    detection: Literal["qc", "lc", "both"] | None = _choice(
        None,
        DETECTIONS,
        "what starts an integer search: LOM (`paper`), the combinations, or both (`default`)",
    )
    estimator: Literal["ils", "bootstrap", "round"] = _choice(
        "ils", ESTIMATORS, "`paper` only; the last two are not validated and exist for comparison"
    )
    mask_deg: float | None = _number(
        None, -90, 90, "lower satellites pass unchecked; `paper` 5, `default` none"
    )
    max_gap_s: float = _number(150.0, 0, 600, "a longer gap restarts the arc")
    lom_alpha: float = _number(0.001, 1e-9, 0.1, "false-alarm rate of the LOM test and the w-test")

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is None and item.default is None:
                continue
            if "choices" in item.metadata:
                if value not in item.metadata["choices"]:
                    choices = ", ".join(item.metadata["choices"])
                    raise PhasemendError(f"{item.name} must be one of {choices}, not {value!r}")
                continue
            low, high = item.metadata["range"]
            whole = item.type is int
            kinds = (int,) if whole else (int, float)
            if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
                noun = "a whole number" if whole else "a number"
                span = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
                raise PhasemendError(f"{item.name} must be {noun} {span}, not {value!r}")

    @classmethod
    def from_mapping(cls, values: dict[str, Any]) -> Self:
        """Build from a table of a config file, naming the nearest key for a misspelt one."""
        names = [item.name for item in fields(cls)]
        for key in values:
            if key not in names:
                nearest = get_close_matches(key, names, n=1, cutoff=0)[0]
                raise PhasemendError(f"unknown setting {key!r}; did you mean {nearest!r}?")
        return cls(**values)
