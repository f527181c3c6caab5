"""The text of /metrics, made so slowly and in such small steps that epochs do not wait for it."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from phasemend.live.monitor.process_report import ProcessReport, StationRunner
from phasemend.live.monitor.station_lines import HEADINGS, PREFIX
from phasemend.live.monitor.tally import LATENCY_BOUNDS_S
from phasemend.live.sinks.base import Figure
from phasemend.version import VERSION

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PIECE_BYTES = 1 << 16
# A few stations are written, and then the loop is left alone. More are taken at once only as far as the
# deadline needs it, since an overloaded service must still answer within Prometheus's 10 s.
_FEWEST_STATIONS, _PAUSE_S, _DEADLINE_S = 4, 0.003, 2.5


class ServiceFigures(NamedTuple):
    """What only the main process knows."""

    ready: bool
    reload_succeeded: bool
    workers: int
    worker_restarts: int
    figures: list[Figure]  # of the sinks' hubs and the supervisor


def _family(name: str, about: str, values: float | dict[str, float], label: str = "") -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(PREFIX + name, about, labels=[label] if label else [])
    for key, value in values.items() if isinstance(values, dict) else [("", values)]:
        family.add_metric([key], value)
    return family


class _ProcessMetrics(Collector):
    """Summed over the workers."""

    def __init__(
        self, service: ServiceFigures, reports: Sequence[ProcessReport], own: Iterable[Metric]
    ) -> None:
        """`own` are the main process's figures, if it has workers."""
        self._service, self._reports, self._own = service, reports, own

    def collect(self) -> Iterator[Metric]:
        service, reports = self._service, self._reports
        connected = len(reports) == service.workers and all(report.connected for report in reports)
        failures = sum(report.connection_failures for report in reports)
        sources = {
            name: float(all(other.ephemeris_sources.get(name) for other in reports))
            for report in reports
            for name in report.ephemeris_sources
        }
        yield _family("build_info", "The release", {VERSION: 1}, "version")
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
            families[name].add_sample(PREFIX + name, dict(labels), value)
        return families.values()

    def _latencies(self) -> Metric:
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        counts = [sum(report.latencies.buckets[i] for report in self._reports) for i in range(len(bounds))]
        return HistogramMetricFamily(
            f"{PREFIX}processing_latency_seconds",
            "From reading an epoch's last byte to handing it to the broker's socket or queue",
            buckets=list(zip(bounds, accumulate(counts), strict=True)),
            sum_value=sum(report.latencies.sum_s for report in self._reports),
        )

    def _processes(self) -> Iterable[Metric]:
        families = {family.name: family for family in self._own}
        for report in self._reports:
            if report.worker is None:
                return report.process
            for family in report.process:
                for sample in family.samples:
                    families[family.name].add_sample(
                        sample.name, {"worker": str(report.worker)}, sample.value
                    )
        return families.values()


async def _gather_lines(
    runner: StationRunner, report: ProcessReport, pieces: list[list[bytearray]], due_at: float
) -> None:
    """Add one process's stations to each metric's pieces."""
    names, done, count = report.stations, 0, _FEWEST_STATIONS
    while done < len(names):
        began_at = time.monotonic()
        texts = await runner.station_lines(report.worker, names[done : done + count])
        if texts is None:  # the worker has gone, or hangs
            return
        for metric, text in zip(pieces, texts, strict=True):
            if len(metric[-1]) > _PIECE_BYTES:
                metric.append(bytearray())
            metric[-1] += text
        done += count
        await asyncio.sleep(_PAUSE_S)
        now = time.monotonic()
        rounds = max((due_at - now) / (now - began_at), 1)
        # At most doubled, so that one long wait, as behind a burst of epochs, brings no long step.
        count = min(max(math.ceil((len(names) - done) / rounds), _FEWEST_STATIONS), 2 * count)


async def exposition(service: ServiceFigures, runner: StationRunner) -> Iterator[bytearray]:
    """The text, in pieces that are let go as they are taken."""
    due_at, reports = time.monotonic() + _DEADLINE_S, await runner.reports()
    own = await asyncio.to_thread(PROCESS_COLLECTOR.collect) if service.workers > 1 else ()
    pieces = [[bytearray(generate_latest(_ProcessMetrics(service, reports, own)))]]
    stations = [[bytearray(heading)] for heading in HEADINGS]
    await asyncio.gather(*(_gather_lines(runner, report, stations, due_at) for report in reports))
    return (metric.pop(0) for metric in pieces + stations for _ in range(len(metric)))
