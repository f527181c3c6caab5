"""Every threshold that a user can set, with its unit and its default."""

import math
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any, Literal, Self

from phasemend.errors import PhasemendError

PROFILES = ("default", "paper")
DETECTIONS = ("qc", "lc", "both")
ESTIMATORS = ("ils", "bootstrap", "round")
FLAG_SCOPES = ("signal", "satellite")
PAPER_FAILURE_RATES = (0.01, 0.001)  # those for which its ratio test has critical values
MAX_GF_WINDOW = 12
MAX_DEGREE = 3


def _choice(default: object, choices: tuple[object, ...], about: str) -> Any:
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
    max_gap_s: float = _number(
        330.0, 1, 900, "a slip in a longer gap is not mended; slower data passes unchecked"
    )
    flag_scope: Literal["signal", "satellite"] = _choice(
        "signal", FLAG_SCOPES, "what a flag restarts in RTCM; BNC sees only `satellite`"
    )
    lom_alpha: float = _number(0.001, 1e-9, 0.1, "false-alarm rate of the LOM test and the w-test")
    failure_rate: float | None = _number(
        None,
        1e-6,
        0.01,
        "`default` lets one repair risk 0.3 of it, and has 0.001; `paper`'s ratio test has 0.01",
    )

    min_epochs: int = _number(10, 5, 10_000, "`default`: epochs to learn a signal's noise before any repair")
    min_margin: float = _number(
        14.0, 10, math.inf, "`default`: χ² by which the second-best integers must lose"
    )

    phase_sigma_m: float = _number(0.0015, 1e-4, 0.1, "`paper`: a and b in σ² = a² + b²/sinⁿ(elevation)")
    elevation_power: int = _number(1, 1, 2, "`paper`: n in that formula")
    code_phase_ratio: float = _number(100.0, 1, 10_000, "`paper`: σ of a code over σ of its phase")
    ionosphere_sigma_m: float = _number(0.002, 1e-4, 1, "`paper`: σ of the predicted ionosphere after 1 s")

    lc_gap_s: float = _number(60.0, 1, 300, "gap after which the MW and polynomial detectors fire")
    mw_sigmas: float = _number(4.0, 1, 100, "MW detector: threshold over the running σ")
    mw_min_cycles: float = _number(0.5, 0, 1000, "lower bound of that threshold, in wide-lane cycles")
    mw_max_cycles: float = _number(1000.0, 0.1, 1000, "upper bound of that threshold")
    mw_window: int = _number(300, 2, 10**9, "epochs over which the MW σ is kept")
    gf_window: int = _number(7, 3, MAX_GF_WINDOW, "GF detector: epochs in the polynomial")
    gf_threshold_m: float = _number(0.08, 0.001, 10, "its threshold for long steps; half that for short ones")
    sf_degree: int = _number(2, 0, MAX_DEGREE, "single-frequency polynomial: degree")
    sf_window: int = _number(100, 10, 10_000, "epochs that both single-frequency detectors remember")
    sf_sigmas: float = _number(5.0, 1, 100, "their threshold over the running σ")
    sf_gap_s: float = _number(15.0, 1, 300, "gap after which the single-frequency mean detector fires")
    difference_sigmas: float = _number(4.0, 1, 100, "threshold of ΔMW, ΔEMW and ΔGF over their own noise")

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is None and item.default is None:
                continue
            if "choices" in item.metadata:
                if value not in item.metadata["choices"]:
                    choices = ", ".join(map(str, item.metadata["choices"]))
                    raise PhasemendError(f"{item.name} must be one of {choices}, not {value!r}")
                continue
            low, high = item.metadata["range"]
            whole = item.type is int
            kinds = (int,) if whole else (int, float)
            if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
                noun = "a whole number" if whole else "a number"
                span = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
                raise PhasemendError(f"{item.name} must be {noun} {span}, not {value!r}")
        if self.profile == "paper" and self.failure_rate not in (None, *PAPER_FAILURE_RATES):
            raise PhasemendError(
                f"with the paper profile, failure_rate must be 0.01 or 0.001, not {self.failure_rate!r}"
            )

    @classmethod
    def from_mapping(cls, values: dict[str, Any]) -> Self:
        """Build from a table of a config file, naming the nearest key for a misspelt one."""
        names = [item.name for item in fields(cls)]
        for key in values:
            if key not in names:
                nearest = get_close_matches(key, names, n=1, cutoff=0)[0]
                raise PhasemendError(f"unknown setting {key!r}; did you mean {nearest!r}?")
        return cls(**values)
