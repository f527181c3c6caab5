"""A recording's five-minute windows of ROTI as CSV, as a sentence and as a table."""

from collections import Counter
from collections.abc import Iterator, Sequence

from phasemend.gnss.time import NS, WEEK_NS, time_fields, to_calendar
from phasemend.products.ionosphere import LEVELS, level, named, station_roti
from phasemend.products.step_products import Window
from phasemend.reports.table import Table, moment, number, percent

WINDOW_MINUTES = 5


def csv_lines(windows: Sequence[Window]) -> Iterator[str]:
    """The header, then a line for each satellite and window. What is unknown is empty."""
    yield ",".join(["gps_time", *named(windows[0].rows)[0], "gps_seconds"])
    for start_ns, week_known, rows in windows:
        start = to_calendar(start_ns).isoformat() if week_known else ""
        for row in named(rows):
            cells = (row | {"signals": " ".join(row["signals"])}).values()
            texts = ("" if cell != cell else str(cell) for cell in cells)
            yield ",".join([start, *texts, str(start_ns % WEEK_NS // NS)])


def headline(windows: Sequence[Window]) -> str:
    """How much there is, and the station's worst window."""
    text = f"{sum(len(window.rows) for window in windows):,} values of ROTI in {len(windows):,} windows."
    worst = max(windows, key=lambda window: station_roti(window.rows) or 0)
    if (roti := station_roti(worst.rows)) is None:
        return text
    when = moment(time_fields(worst.start_ns, worst.week_known))
    return f"{text} The station's highest was {roti:.2f} TECU/min ({level(roti)}), at {when} GPS time."


def by_level(windows: Sequence[Window]) -> Table:
    station = Counter(level(station_roti(window.rows)) for window in windows)
    satellites = Counter(level(roti) for window in windows for roti in window.rows["roti_tecu_min"].tolist())
    rows = [
        [
            name,
            f"{low:g}",
            number(WINDOW_MINUTES * station[name]),
            percent(satellites[name], satellites.total()),
        ]
        for low, name in reversed(LEVELS)
    ]
    return Table("By level", ("level", "from TECU/min", "station, minutes", "satellites, %"), rows)
