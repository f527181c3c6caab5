"""The stations' lines of /metrics, written by the process that runs them, a few stations at a time.

prometheus-client would hold the interpreter, and every epoch, for about a second at 2,000 stations.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from phasemend.live.monitor.location import location_deg
from phasemend.live.monitor.tally import recent_displacement_m
from phasemend.live.sinks.mqtt.topics import SignalQuality

PREFIX = "phasemend_"

_Facts = dict[str, Any]  # the `status` payload and its counts, with `silent_s` and `quality`
_Samples = Callable[[_Facts], Iterable[tuple[str, float | None]]]  # more labels, and the value
_QUANTILES = (("0.5", "p50"), ("0.95", "p95"), ("0.99", "p99"))


class StationFigures(NamedTuple):
    status: dict[str, Any]
    silent_s: float
    quality: Sequence[SignalQuality] = ()


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def _quality(column: int) -> _Samples:
    return lambda facts: [(f',system="{row[0]}",signal="{row[1]}"', row[column]) for row in facts["quality"]]


def _state(facts: _Facts) -> Iterable[tuple[str, float]]:
    return ((f',state="{facts["state"]}"', 1),)


def _info(facts: _Facts) -> Iterable[tuple[str, float]]:
    return ((f',receiver="{_escaped(facts["receiver"] or "")}",profile="{facts["profile"]}"', 1),)


def _latencies(facts: _Facts) -> Iterable[tuple[str, float]]:
    latency_s = facts["arrival_latency_s"]
    return [(f',quantile="{label}"', latency_s[key]) for label, key in _QUANTILES] if latency_s else ()


def _slips(facts: _Facts) -> Iterable[tuple[str, float]]:
    return [
        (f',system="{system}",outcome="{outcome}"', count)
        for system, outcomes in facts["slips"].items()
        for outcome, count in outcomes.items()
    ]


def _detectors(facts: _Facts) -> Iterable[tuple[str, float]]:
    return [(f',detector="{name}"', count) for name, count in facts["detectors"].items()]


def _pushes(facts: _Facts) -> Iterable[tuple[str, float]]:
    return {
        f',target="{_escaped(push["target"])}"': int(push["connected"] and not push["problem"])
        for push in facts.get("pushes", ())
    }.items()


def _archive_up(facts: _Facts) -> Iterable[tuple[str, float]]:
    return (("", int(not facts["archive"]["problem"])),) if "archive" in facts else ()


def _archive_lost(facts: _Facts) -> Iterable[tuple[str, float]]:
    return (("", facts["archive"]["lost_epochs"]),) if "archive" in facts else ()


# The name, its help, and either the key of its one value or the function that gives its samples.
_METRICS: tuple[tuple[str, str, str | _Samples], ...] = (
    ("station_up", "1 while valid frames arrive", "up"),
    ("station_state", "The state of the connection", _state),
    ("station_info", "The receiver and the profile", _info),
    ("station_notices", "Faults found in the data, which the status names", "notice_count"),
    ("last_epoch_age_seconds", "Since the last epoch, or the start", "silent_s"),
    ("stream_latency_seconds", "From the last epoch's time to its arrival", "latency_s"),
    ("arrival_latency_seconds", "Quantiles of the latest epochs' latency", _latencies),
    ("satellites", "Satellites in the last epoch", "satellites"),
    ("signals", "Signals in the last epoch", "signals"),
    ("connection_failures_total", "Connections that failed or ended", "connection_failures"),
    ("outages_total", "Breaks in the series of epochs", "outages"),
    ("station_restarts_total", "Restarts after an internal error", "restarts"),
    ("received_bytes_total", "Bytes from the source", "bytes"),
    ("skipped_bytes_total", "Bytes outside valid frames", "skipped_bytes"),
    ("frames_total", "Valid RTCM 3 frames", "frames"),
    ("crc_errors_total", "Frames with a bad CRC", "crc_errors"),
    ("malformed_frames_total", "Frames with a good CRC and impossible content", "malformed_frames"),
    ("epochs_total", "Epochs", "epochs"),
    ("expected_epochs_total", "Epochs that should have come", "expected_epochs"),
    ("observed_signals_total", "Signals, summed over epochs", "observed_signals"),
    ("unchecked_signals_total", "Signals forwarded without a check", "unchecked_signals"),
    ("slips_total", "Slip events, one per satellite", _slips),
    ("detector_firings_total", "Slip events in which a detector fired", _detectors),
    ("code_outliers_total", "Code outliers", "code_outliers"),
    ("clock_jumps_total", "Millisecond jumps of the receiver's clock", "clock_jumps"),
    ("station_changes_total", "Changes that restarted every arc", "station_changes"),
    ("station_moving", "1 while the antenna moves", "moving"),
    ("displacement_meters", "Of the last motion, while that is recent", "displacement_m"),
    ("self_check_failure_ratio", "Share of real relocks that would be repaired wrongly", "failure_share"),
    (
        "repairs_suspended_from_gap_seconds",
        "The self-check has stopped repairs of such gaps",
        "suspended_from_gap_s",
    ),
    ("roti_tecu_per_minute", "How disturbed the ionosphere is: the station's ROTI", "roti_tecu_min"),
    ("position_offset_meters", "From the announced to the estimated position", "position_offset_m"),
    (
        "position_wrong",
        "1 while the antenna is surely beyond the limit from where it is announced",
        "position_wrong",
    ),
    ("station_latitude_degrees", "For maps: as estimated, or else as announced", "latitude_deg"),
    ("station_longitude_degrees", "For maps: as estimated, or else as announced", "longitude_deg"),
    ("push_up", "1 while the caster takes the cleaned stream", _pushes),
    ("archive_up", "1 while the archive works", _archive_up),
    ("archive_lost_epochs_total", "Epochs left out of the archive", _archive_lost),
    ("multipath_rms_meters", "Code multipath over the quality window", _quality(2)),
    ("cn0_dbhz", "Mean C/N0 over the quality window", _quality(3)),
    ("completeness_ratio", "Share of the expected observations in the quality window", _quality(4)),
)


def _heading(name: str, about: str, samples: str | _Samples) -> bytes:
    kind = "summary" if samples is _latencies else "counter" if name.endswith("_total") else "gauge"
    return f"# HELP {PREFIX}{name} {about}\n# TYPE {PREFIX}{name} {kind}\n".encode()


HEADINGS = tuple(_heading(*metric) for metric in _METRICS)


def _facts(station: StationFigures) -> _Facts:
    status = station.status
    position, (latitude_deg, longitude_deg) = status.get("position") or {}, location_deg(status)
    return {
        **status["counts"],
        **status["self_check"],
        **status,
        "moving": int(status["moving"]),
        "displacement_m": recent_displacement_m(status),
        "roti_tecu_min": (status.get("ionosphere") or {}).get("roti_tecu_min"),
        "position_offset_m": position.get("distance_m"),
        "position_wrong": int(position["wrong"]) if position.get("announced_m") else None,
        "latitude_deg": latitude_deg,
        "longitude_deg": longitude_deg,
        "observed_signals": status["counts"]["signals"],
        "notice_count": len(status["notices"]),
        "up": int(status["state"] == "streaming"),
        "silent_s": round(station.silent_s, 3),
        "quality": station.quality,
    }


def station_lines(stations: Iterable[StationFigures]) -> list[bytes]:
    """For each of `HEADINGS`, the lines of these stations.

    A standby has only its state: the other series are those of the copy that publishes the station.
    Station names need no escaping, as the configuration allows only safe ones.
    """
    everyone = [(station.status["station"], _facts(station)) for station in stations]
    active = [(name, facts) for name, facts in everyone if facts["state"] != "standby"]
    texts = []
    for metric, _, samples in _METRICS:
        start = f'{PREFIX}{metric}{{station="'
        if isinstance(samples, str):
            lines = [
                f'{start}{name}"}} {value}\n'
                for name, facts in active
                if (value := facts[samples]) is not None
            ]
        else:
            lines = [
                f'{start}{name}"{labels}}} {value}\n'
                for name, facts in (everyone if samples is _state else active)
                for labels, value in samples(facts)
                if value is not None
            ]
        texts.append("".join(lines).encode(errors="replace"))
    return texts
