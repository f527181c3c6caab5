"""The text of /metrics.

prometheus-client writes the process's own metrics. The stations' lines are written here, in turns: at
2,000 stations the library would hold the interpreter, and every epoch, for about a second.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from phasemend.live.monitor.reports import Report, StationReport
from phasemend.live.monitor.tally import LATENCY_BOUNDS_S
from phasemend.live.process.turns import in_turns
from phasemend.live.sinks.base import Figure

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PREFIX = "phasemend_"
_STATIONS_AT_ONCE = 50
_PIECE_BYTES = 1 << 17

_Samples = Callable[[StationReport], Iterable[tuple[str, float | None]]]  # more labels, and the value


class ServiceFigures(NamedTuple):
    """What only the main process knows."""

    ready: bool
    reload_succeeded: bool
    workers: int
    worker_restarts: int
    figures: list[Figure]  # of the sinks' hubs


def _status(key: str) -> _Samples:
    return lambda station: (("", station.status[key]),)


def _count(key: str) -> _Samples:
    return lambda station: (("", station.status["counts"][key]),)


def _quality(column: int) -> _Samples:
    return lambda station: [(f',system="{row[0]}",signal="{row[1]}"', row[column]) for row in station.quality]  # type: ignore[misc]


def _info(station: StationReport) -> Iterable[tuple[str, float]]:
    receiver = (
        (station.status["receiver"] or "").replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    )
    return ((f',receiver="{receiver}",profile="{station.status["profile"]}"', 1),)


def _slips(station: StationReport) -> Iterable[tuple[str, float]]:
    return [
        (f',system="{system}",outcome="{outcome}"', count)
        for system, outcomes in station.status["slips"].items()
        for outcome, count in outcomes.items()
    ]


def _detectors(station: StationReport) -> Iterable[tuple[str, float]]:
    return [(f',detector="{name}"', count) for name, count in station.status["detectors"].items()]


_STATION_METRICS: tuple[tuple[str, str, _Samples], ...] = (
    ("station_up", "1 while valid frames arrive", lambda s: (("", int(s.status["state"] == "streaming")),)),
    ("station_state", "The state of the connection", lambda s: ((f',state="{s.status["state"]}"', 1),)),
    ("station_info", "The receiver and the profile", _info),
    ("last_epoch_age_seconds", "Since the last epoch, or the start", lambda s: (("", round(s.silent_s, 3)),)),
    ("stream_latency_seconds", "From the last epoch's time to its arrival", _status("latency_s")),
    ("satellites", "Satellites in the last epoch", _status("satellites")),
    ("signals", "Signals in the last epoch", _status("signals")),
    ("connection_failures_total", "Connections that failed or ended", _status("connection_failures")),
    ("station_restarts_total", "Restarts after an internal error", _status("restarts")),
    ("received_bytes_total", "Bytes from the source", _count("bytes")),
    ("skipped_bytes_total", "Bytes outside valid frames", _count("skipped_bytes")),
    ("frames_total", "Valid RTCM 3 frames", _count("frames")),
    ("crc_errors_total", "Frames with a bad CRC", _count("crc_errors")),
    ("malformed_frames_total", "Frames with a good CRC and impossible content", _count("malformed_frames")),
    ("epochs_total", "Epochs", _count("epochs")),
    ("observed_signals_total", "Signals, summed over epochs", _count("signals")),
    ("unchecked_signals_total", "Signals forwarded without a check", _count("unchecked_signals")),
    ("slips_total", "Slip events, one per satellite", _slips),
    ("detector_firings_total", "Slip events in which a detector fired", _detectors),
    ("code_outliers_total", "Code outliers", _status("code_outliers")),
    ("clock_jumps_total", "Millisecond jumps of the receiver's clock", _status("clock_jumps")),
    ("station_changes_total", "Changes that restarted every arc", _status("station_changes")),
    ("multipath_rms_meters", "Code multipath over the quality window", _quality(2)),
    ("cn0_dbhz", "Mean C/N0 over the quality window", _quality(3)),
    ("completeness_ratio", "Share of the expected observations in the quality window", _quality(4)),
)


@cache
def _version() -> str:
    try:
        return version("phasemend")
    except PackageNotFoundError:
        return "unknown"


def _family(name: str, about: str, values: float | dict[str, float], label: str = "") -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(_PREFIX + name, about, labels=[label] if label else [])
    for key, value in values.items() if isinstance(values, dict) else [("", values)]:
        family.add_metric([key], value)
    return family


class _ProcessMetrics(Collector):
    """Summed over the workers."""

    def __init__(self, service: ServiceFigures, reports: Sequence[Report]) -> None:
        self._service, self._reports = service, reports

    def collect(self) -> Iterator[Metric]:
        service, reports = self._service, self._reports
        connected = len(reports) == service.workers and all(report.connected for report in reports)
        failures = sum(report.connection_failures for report in reports)
        sources = {
            name: float(all(other.ephemeris_sources.get(name) for other in reports))
            for report in reports
            for name in report.ephemeris_sources
        }
        yield _family("build_info", "The release", {_version(): 1}, "version")
        yield _family("ready", "1 while /readyz answers 200", service.ready)
        yield _family("stations", "Stations in this service", sum(len(report.stations) for report in reports))
        yield _family("config_reload_success", "0 if the last reload was refused", service.reload_succeeded)
        yield _family("workers", "Processes that run stations and answer", len(reports))
        yield _family("worker_restarts_total", "Workers started again", service.worker_restarts)
        yield _family("ephemeris_source_up", "1 while valid frames arrive", sources, "source")
        yield _family("mqtt_connected", "1 while connected to the broker", connected)
        yield _family("mqtt_connection_failures_total", "Connections that failed or ended", failures)
        for name, about, field in (
            ("mqtt_published_total", "Messages given to the broker", "published"),
            ("mqtt_dropped_total", "Messages dropped from a queue", "dropped"),
            ("mqtt_queue_messages", "Messages that wait for the broker", "messages"),
            ("mqtt_queue_bytes", "Memory that they take", "bytes"),
        ):
            queues = ("observations", "events")
            totals = {
                queue: sum(getattr(report.queues[queue], field) for report in reports) for queue in queues
            }
            yield _family(name, about, totals, "queue")
        yield self._latencies()
        yield from self._sinks()
        yield from self._processes()

    def _sinks(self) -> Iterable[Metric]:
        totals: dict[Figure, float] = {}
        for part in (self._service.figures, *(report.figures for report in self._reports)):
            for figure in part:
                series = figure._replace(value=0)
                totals[series] = totals.get(series, 0) + figure.value
        families: dict[str, Metric] = {}
        for (name, about, _, labels), value in totals.items():
            if name not in families:
                families[name] = _family(name, about, {})
            families[name].add_sample(_PREFIX + name, dict(labels), value)
        return families.values()

    def _latencies(self) -> Metric:
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        counts = [sum(report.latencies.buckets[i] for report in self._reports) for i in range(len(bounds))]
        return HistogramMetricFamily(
            f"{_PREFIX}processing_latency_seconds",
            "From reading an epoch's last byte to handing it to the broker's socket or queue",
            buckets=list(zip(bounds, accumulate(counts), strict=True)),
            sum_value=sum(report.latencies.sum_s for report in self._reports),
        )

    def _processes(self) -> Iterable[Metric]:
        families = {family.name: family for family in PROCESS_COLLECTOR.collect()}
        for report in self._reports:
            for family in report.process if report.worker is not None else ():
                for sample in family.samples:
                    families[family.name].add_sample(
                        sample.name, {"worker": str(report.worker)}, sample.value
                    )
        return families.values()


def _station_lines(stations: Sequence[StationReport]) -> Iterator[str]:
    """Station names need no escaping: the configuration allows only safe ones."""
    for name, about, samples in _STATION_METRICS:
        name = _PREFIX + name
        yield f"# HELP {name} {about}\n# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"
        for at in range(0, len(stations), _STATIONS_AT_ONCE):
            yield "".join(
                f'{name}{{station="{station.status["station"]}"{labels}}} {value}\n'
                for station in stations[at : at + _STATIONS_AT_ONCE]
                for labels, value in samples(station)
                if value is not None
            )


async def exposition(service: ServiceFigures, reports: Sequence[Report]) -> list[bytes]:
    """The text, in pieces."""
    pieces = [generate_latest(_ProcessMetrics(service, reports))]
    async for text in in_turns(
        _station_lines([station for report in reports for station in report.stations])
    ):
        if len(pieces[-1]) > _PIECE_BYTES:
            pieces.append(b"")
        pieces[-1] += text.encode(errors="replace")
    return pieces
