"""The few lines that `clean` prints about what it did, and about what it could not check."""

from collections import Counter

import numpy as np

from phasemend.gnss.epoch import UNCHECKED, Epoch
from phasemend.gnss.events import Slip
from phasemend.gnss.signals import GLONASS, PER_SYSTEM
from phasemend.recording import Recording
from phasemend.rinex.layout import ABSENT
from phasemend.settings import Settings


class Summary:
    """Counts as the epochs go by. For RTCM the station has counted the signals already."""

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording = recording
        self._paper = settings.profile == "paper"
        self._rinex = recording.format == "rinex"
        self._counts: Counter[str] = Counter()

    def add(self, epoch: Epoch) -> None:
        """Take a cleaned epoch."""
        counts, rows = self._counts, epoch.observations
        for event in epoch.events:
            counts[event.outcome if isinstance(event, Slip) else event.type] += 1
        if self._rinex:
            phases = epoch.places["phase"] != ABSENT  # type: ignore[attr-defined]
            unchecked = phases & (rows["outcome"] == UNCHECKED)
            counts["epochs"] += 1
            counts["signals"] += int(np.count_nonzero(phases))
            counts["unchecked_signals"] += int(np.count_nonzero(unchecked))
            if unchecked.any():
                fdma = (rows["satellite"] // PER_SYSTEM == GLONASS) & np.isnan(rows["frequency_hz"])
                counts["without_channel"] += int(np.count_nonzero(fdma & unchecked))
        if self._paper or (self._rinex and not counts["with_elevation"]):
            checked, blind = rows["outcome"] != UNCHECKED, np.isnan(rows["elevation_deg"])
            counts["with_elevation"] += int(np.count_nonzero(checked & ~blind))
            counts["without_elevation"] += int(np.count_nonzero(checked & blind))

    def lines(self, *, with_nav: bool) -> list[str]:
        """Call once the recording has been gone through."""
        counts = self._counts + Counter(self._recording.counts)
        others = _listed(
            counts,
            clock_jump="clock jump",
            code_outlier="code outlier",
            station_change="station change",
            equipment_change="equipment change",
        )
        epochs, signals = (
            _counted(counts["epochs"], "epoch"),
            _counted(counts["signals"], "signal observation"),
        )
        lines = [
            f"{self._recording.name}: {epochs}, {signals}",
            f"slips: {counts['repaired']:,} repaired, {counts['flagged']:,} flagged"
            + (others and f"; {others}"),
        ]
        if unchecked := counts["unchecked_signals"]:
            if not self._rinex:
                why = "MSM1-3, legacy messages, no phase, no known wavelength, or below the mask"
            elif counts["without_channel"]:
                why = f"{counts['without_channel']:,} had no GLONASS channel yet; --nav or --channel gives it"
            else:
                why = "no known wavelength, or below the mask"
            lines.append(f"unchecked: {_counted(unchecked, 'signal observation')} ({why})")
        if damage := _listed(counts, crc_errors="CRC error", malformed_frames="malformed frame"):
            lines.append(f"damage: {damage}")
        if counts["skipped_bytes"]:
            lines.append(f"left out: {_counted(counts['skipped_bytes'], 'byte')} outside any valid frame")
        if self._paper and (blind := counts["without_elevation"]):
            share = (
                f"{blind:,} of {blind + counts['with_elevation']:,}" if counts["with_elevation"] else "all"
            )
            lines.append(f"weighted by C/N0: {share} checked observations, which had no elevation")
        if self._rinex and not counts["with_elevation"]:
            why = "the navigation files do not cover this data" if with_nav else "give --nav for more repairs"
            lines.append(f"no orbits were used: {why}")
        return lines


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _listed(counts: Counter[str], **nouns: str) -> str:
    return ", ".join(_counted(counts[key], noun) for key, noun in nouns.items() if counts[key])
