"""The ionosphere report: ROTI over time, by satellite, and at the pierce points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import FuncFormatter

from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.gnss.time import WEEK_NS
from phasemend.jit import Array
from phasemend.products.ionosphere import SHELL_HEIGHT_M, STATION_FROM_DEG, station_roti
from phasemend.products.step_products import Window
from phasemend.reports import ionosphere_tables
from phasemend.reports.combinations import time_axis, times
from phasemend.reports.page import FAINT, Section, blank_figure, for_phone, plotted, render_page, tabulated

_UNIT = "ROTI (TECU/min)"
_BOUNDS = (0, 0.25, 0.5, 1, 3, 5, 8)
_COLOURS = ListedColormap(["#d5dde8", "#9db7d9", "#5b8bc9", "#f0b030", "#e0601e", "#8f1030"])


def _coloured(axes: Axes, x: Array, y: Array, rows: Array, **marks: Any) -> None:
    """The highest values are drawn last."""
    order = np.argsort(rows["roti_tecu_min"])
    scale: dict[str, Any] = {"cmap": _COLOURS, "norm": BoundaryNorm(_BOUNDS, _COLOURS.N)}
    dots = axes.scatter(
        x[order], y[order], c=rows["roti_tecu_min"][order], lw=0, rasterized=True, **scale, **marks
    )
    axes.figure.colorbar(dots, location="top", label=_UNIT, ticks=_BOUNDS[:-1], aspect=40, format="%g")


def _over_time(windows: Sequence[Window], starts: Array, when: Array, rows: Array, dated: bool) -> Section:
    figure = blank_figure(3.4)
    axes = figure.add_subplot()
    axes.plot(
        when,
        rows["roti_tecu_min"],
        ".",
        markersize=3,
        mew=0,
        color=FAINT,
        rasterized=True,
        label="satellites",
    )
    station = np.array([station_roti(window.rows) for window in windows], float)
    axes.plot(starts, station, ".-", markersize=3, linewidth=1, color="#2563c9", label="station")
    axes.set(ylabel=_UNIT, ylim=(0, max(1.1, axes.get_ylim()[1])))
    figure.legend(ncols=2, markerscale=2, loc="outside upper center")
    time_axis(axes, dated)
    remark = (
        "ROTI is the standard deviation, over five minutes, of the rate of slant TEC. The station's is the"
        f" upper quartile of its satellites above {STATION_FROM_DEG:g}°."
    )
    return plotted("ROTI over time", remark, figure)


def _by_satellite(when: Array, rows: Array, dated: bool) -> Section:
    satellites, places = np.unique(rows["satellite"], return_inverse=True)
    figure = blank_figure(1.6 + 0.11 * len(satellites))
    axes = figure.add_subplot()
    _coloured(axes, when, places, rows, marker="s", s=12 if for_phone() else 28)
    axes.set_yticks(range(len(satellites)), [SATELLITE_NAMES[i] for i in satellites], size=7)
    axes.set_ylim(len(satellites), -1)
    axes.grid(False, axis="y")
    time_axis(axes, dated)
    return plotted("ROTI by satellite", "", figure)


def _pierce_points(rows: Array) -> Section:
    title, rows = "ROTI at the pierce points", rows[np.isfinite(rows["pierce_latitude_deg"])]
    if not len(rows):
        return Section(title, "Not drawn: pierce points need ephemerides (--nav).")
    middle_deg = rows["pierce_longitude_deg"][rows["elevation_deg"].argmax()]
    longitudes_deg = (rows["pierce_longitude_deg"] - middle_deg + 180) % 360 - 180 + middle_deg
    figure = blank_figure(4.2 if for_phone() else 6.5)
    axes = figure.add_subplot()
    _coloured(axes, longitudes_deg, rows["pierce_latitude_deg"], rows, s=6 if for_phone() else 14)
    axes.set(xlabel="longitude (°)", ylabel="latitude (°)")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda degrees, _: f"{(degrees + 180) % 360 - 180:g}"))
    remark = f"Where each line of sight crosses a height of {SHELL_HEIGHT_M / 1000:g} km."
    return plotted(title, remark, figure)


def render(station: str, windows: Sequence[Window]) -> str:
    """Of a recording that is dated only in part, the plots show that part."""
    dated = any(window.week_known for window in windows)
    shown = [window for window in windows if window.week_known == dated]
    starts_ns = np.array([window.start_ns for window in shown])
    starts = times(starts_ns if dated else starts_ns - starts_ns[0] // WEEK_NS * WEEK_NS, dated)
    when = np.repeat(starts, [len(window.rows) for window in shown])
    rows = np.concatenate([window.rows for window in shown])

    def sections() -> list[Section]:
        return [
            _over_time(shown, starts, when, rows, dated),
            tabulated(ionosphere_tables.by_level(windows)),
            _pierce_points(rows),
            _by_satellite(when, rows, dated),
        ]

    return render_page(f"The ionosphere over {station}", ionosphere_tables.headline(windows), sections)
