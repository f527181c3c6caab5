"""GPS time, kept as integer nanoseconds since 1980-01-06."""

from bisect import bisect_right
from datetime import date, datetime, timedelta

NS = 1_000_000_000
NS_PER_MS = 1_000_000
DAY_S = 86_400
WEEK_S = 7 * DAY_S
WEEK_NS = WEEK_S * NS
BEIDOU_BEHIND_GPS_S = 14
MOSCOW_AHEAD_OF_UTC_S = 3 * 3600

_ORIGIN = datetime(1980, 1, 6)
_LEAP_MONTHS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7), (1993, 7),
    (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1),
)  # fmt: skip
LEAP_SECONDS = len(_LEAP_MONTHS)  # GPS − UTC since the last of them


def from_calendar(moment: date) -> int:
    """The time of a date or naive datetime that is read on the GPS scale."""
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment - _ORIGIN) // timedelta(microseconds=1) * 1000


def to_calendar(time_ns: int) -> datetime:
    """A naive datetime on the GPS scale."""
    return _ORIGIN + timedelta(microseconds=time_ns // 1000)


_LEAPS_NS = [from_calendar(date(y, m, 1)) + (i + 1) * NS for i, (y, m) in enumerate(_LEAP_MONTHS)]


def leap_seconds(time_ns: int) -> int:
    """GPS − UTC at that time."""
    return bisect_right(_LEAPS_NS, time_ns)


def from_unix(seconds: float) -> int:
    """The GPS time of a present-day `time.time()` value."""
    return round((seconds - 315_964_800 + LEAP_SECONDS) * NS)


def whole_weeks_ns(step_ns: int) -> int:
    """The whole weeks that are nearest to a step. Times leap by those when a stream reveals its date."""
    return (step_ns + WEEK_NS // 2) // WEEK_NS * WEEK_NS


def time_fields(time_ns: int, week_known: bool) -> dict[str, object]:
    """The time keys of every JSON payload. A stream alone tells only the time of week."""
    week, rest_ns = divmod(time_ns, WEEK_NS)
    return {
        "gps_time": to_calendar(time_ns).isoformat(timespec="milliseconds") if week_known else None,
        "gps_week": week if week_known else None,
        "gps_seconds": rest_ns / NS,
    }
