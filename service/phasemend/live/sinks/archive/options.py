"""The `[archive]` table."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from phasemend.gnss.time import NS
from phasemend.live.config.table import ConfigTable
from phasemend.live.sinks.archive.names import SPANS_S, folder_of, rate_label


class ArchiveOptions(ConfigTable):
    dir: Path | None = None
    period: Literal["15m", "1h", "1d"] = "15m"
    sampling_s: Annotated[float, Field(ge=0.05, le=3600)] | None = None
    raw: bool = False
    keep_days: Annotated[float, Field(gt=0)] | None = None
    skeleton_file: Path | None = None
    prefer: Literal["stream", "skeleton"] = "stream"
    navigation: bool = True
    country: Annotated[str, Field(pattern="^[A-Z]{3}$")] = "XXX"
    folders: str = ""

    @field_validator("period", mode="before")
    @classmethod
    def _as_in_file_names(cls, period: object) -> object:
        return period.lower().lstrip("0") if isinstance(period, str) else period

    @field_validator("folders")
    @classmethod
    def _below_dir(cls, folders: str) -> str:
        if not re.fullmatch(r"([\w-][\w.-]*(/|$))*", str(folder_of(folders, "A", 0)) if folders else ""):
            raise ValueError("expected folders below dir, which may hold {station}, {year} and {day}")
        return folders

    @model_validator(mode="after")
    def _whole_samples(self) -> Self:
        step_s = self.sampling_s
        if step_s and (
            rate_label(step_s) == rate_label(None) or SPANS_S[self.period] * NS % round(step_s * NS)
        ):
            raise ValueError("sampling_s must divide the period, and be whole minutes, seconds or hertz")
        return self

    def skeleton_of(self, station: str) -> Path | None:
        """Where the pattern names a file for each station, a station need not have one."""
        if self.skeleton_file is None or "{station}" not in str(self.skeleton_file):
            return self.skeleton_file
        path = Path(str(self.skeleton_file).replace("{station}", station))
        return path if path.exists() else None
