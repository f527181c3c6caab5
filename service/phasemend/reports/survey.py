"""What the quality report plots: an even sample of the cleaned epochs, and the slips, in bounded memory."""

from functools import cached_property

import numpy as np

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import Slip
from phasemend.gnss.signals import SATELLITE_INDEX
from phasemend.gnss.time import WEEK_NS, whole_weeks_ns
from phasemend.jit import Array
from phasemend.products.accumulator import Products

MOST_EPOCHS = 4096  # beyond this every second one is dropped, again and again
MOST_SLIPS = 20_000

_KEPT = [
    *[(name, "f8") for name in ("frequency_hz", "code_m", "phase_m", "correction_cycles")],
    *[(name, "f4") for name in ("cn0_dbhz", "elevation_deg", "azimuth_deg")],
    *[(name, "i2") for name in ("satellite", "signal")],
]
SAMPLE = np.dtype([*_KEPT, ("time_ns", "i8"), ("arc", "i8"), ("multipath_m", "f4")])  # arc 0: no multipath
MARK = np.dtype(
    [
        ("time_ns", "i8"),
        ("satellite", "i2"),
        ("repaired", "?"),
        ("elevation_deg", "f4"),
        ("azimuth_deg", "f4"),
    ]
)


def about_arc_means(values: Array, arcs: Array) -> Array:
    """Each value less its arc's mean."""
    _, arc, counts = np.unique(arcs, return_inverse=True, return_counts=True)
    return np.asarray(values - (np.bincount(arc, values) / counts)[arc])


class Survey:
    """Feed it every epoch; then read `samples` and `slips`."""

    def __init__(self) -> None:
        self.stride = 1
        self.week_known = False
        """Otherwise times count from the start of the first epoch's week."""
        self._last_ns = 0
        self.slips_dropped = 0
        self._count = 0
        self._samples: list[Array] = []
        self._marks: list[tuple[int, int, bool, float, float]] = []

    def add(self, epoch: Epoch, products: Products) -> None:
        """Call it after `products.add`."""
        rows = epoch.observations
        self._set_time(epoch)
        for event in epoch.events:
            if isinstance(event, Slip) and any(cycles != 0 for cycles in event.cycles):
                self._mark(event, rows)
        if self._count % self.stride == 0:
            sample = np.zeros(len(rows), SAMPLE)
            for name, _ in _KEPT:
                sample[name] = rows[name]
            sample["time_ns"] = self._last_ns
            where, sample_arcs, values_m = products.multipath()
            sample["arc"][where], sample["multipath_m"][where] = sample_arcs, values_m
            self._samples.append(sample)
            if len(self._samples) > MOST_EPOCHS:
                self._samples, self.stride = self._samples[::2], 2 * self.stride
        self._count += 1

    def _set_time(self, epoch: Epoch) -> None:
        """An undated epoch is put in the week that brings it nearest to its neighbours."""
        weeks_ns = whole_weeks_ns(epoch.time_ns - self._last_ns)
        if not epoch.week_known:
            self._last_ns = epoch.time_ns - weeks_ns if self._count else epoch.time_ns % WEEK_NS
            return
        if not self.week_known:
            for sample in self._samples:
                sample["time_ns"] += weeks_ns
            self._marks = [(mark[0] + weeks_ns, *mark[1:]) for mark in self._marks]
        self._last_ns, self.week_known = epoch.time_ns, True

    def _mark(self, slip: Slip, rows: Array) -> None:
        satellite = SATELLITE_INDEX[slip.satellite]
        own = rows[rows["satellite"] == satellite]
        if len(self._marks) == MOST_SLIPS or not len(own):
            self.slips_dropped += 1
            return
        place = own["elevation_deg"][0], own["azimuth_deg"][0]
        self._marks.append((self._last_ns, satellite, slip.outcome == "repaired", *place))

    @cached_property
    def samples(self) -> Array:
        """In order of time, with multipath about each arc's mean. An arc of one sample has none."""
        samples = np.concatenate([np.zeros(0, SAMPLE), *self._samples])
        self._samples = []
        _, arc, counts = np.unique(samples["arc"], return_inverse=True, return_counts=True)
        usable = (samples["arc"] != 0) & (counts[arc] > 1)
        samples["multipath_m"] = np.where(usable, about_arc_means(samples["multipath_m"], arc), np.nan)
        return samples

    @cached_property
    def slips(self) -> Array:
        return np.array(self._marks, MARK)
