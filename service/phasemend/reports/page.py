"""One HTML page with its plots inside it. Jinja escapes all text, and the page's policy allows no script."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib.resources import files
from typing import NamedTuple

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasemend.reports.table import Table

# The status page's colours.
SYSTEM_COLOURS = {
    "G": "#2563c9", "R": "#9b4a8c", "E": "#0e7c8c", "S": "#5f6b7a",
    "J": "#6a55c8", "C": "#9a6417", "I": "#627514",
}  # fmt: skip
REPAIRED, FLAGGED, FAINT = "#0b7a4b", "#c9252d", "#aab3bf"
WIDTH_IN, PHONE_WIDTH_IN = 10.5, 3.9
PANELS_IN_A_ROW = 3


def _style(width_in: float) -> AbstractContextManager[None]:
    return matplotlib.rc_context(
        {
            "figure.figsize": (width_in, width_in),
            "font.size": 9,
            "axes.titlesize": 10,
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.edgecolor": "#5f6b7a",
            "axes.formatter.useoffset": False,
            "grid.color": "#e4e8ee",
            "legend.frameon": False,
            "legend.fontsize": 8,
            "svg.hashsalt": "phasemend",  # the same data gives the same page
        }
    )


class Section(NamedTuple):
    """A heading with a remark, and a plot or a table."""

    title: str
    remark: str = ""
    image: str | None = None
    table: Table | None = None


def tabulated(table: Table, remark: str = "") -> Section:
    return Section(table.title, remark, table=table)


def plotted(title: str, remark: str, figure: Figure) -> Section:
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=170, metadata={"Date": None})
    return Section(title, remark, "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode())


def for_phone() -> bool:
    """Whether the narrow form of the plots is being drawn."""
    return bool(matplotlib.rcParams["figure.figsize"][0] == PHONE_WIDTH_IN)


def blank_figure(height_in: float) -> Figure:
    return Figure(figsize=(matplotlib.rcParams["figure.figsize"][0], height_in), layout="constrained")


def panels(count: int, *, height_in: float = 2.8) -> tuple[Figure, list[Axes]]:
    """A grid of that many panels."""
    columns = 1 if for_phone() else 2 if count == 4 else min(count, PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    figure = blank_figure(height_in * rows)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def render_page(title: str, lead: str, draw: Callable[[], Sequence[Section]]) -> str:
    """`draw` is called twice, because a plot that is only shrunk to a phone's width cannot be read."""
    with _style(WIDTH_IN):
        wide = draw()
    with _style(PHONE_WIDTH_IN):
        sections = list(zip(wide, (section.image for section in draw()), strict=True))
    source = (files("phasemend.reports") / "page.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(title=title, lead=lead, sections=sections)
