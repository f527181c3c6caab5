"""One station's topics, and the products that only they carry."""

import math
import random
import time
from collections.abc import Mapping
from typing import Any

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import Event, Slip
from phasemend.live.config.keys import StationConfig, Topic
from phasemend.live.sinks.base import Origin, Outlet
from phasemend.live.sinks.flagging import flag_obs, flag_rtcm
from phasemend.live.sinks.mqtt.outbox import Channel
from phasemend.live.sinks.mqtt.payloads import ObsEncoder, to_json
from phasemend.live.sinks.mqtt.publisher import Publisher
from phasemend.products.accumulator import Products

RETAINED: tuple[Topic, ...] = ("status", "quality", "biases", "ionosphere")

SignalQuality = tuple[str, str, float | None, float | None, float | None]  # system, signal, MP, C/N0, share


class Topics(Outlet):
    keeps_own_record = True

    def __init__(self, origin: Origin, publisher: Publisher) -> None:
        self.quality: list[SignalQuality] = []
        """Of the last `quality` payload."""
        self._origin, self._publisher = origin, publisher
        self._config = config = origin.config
        self._base = f"{publisher.prefix}/{config.name}/"
        channels = {
            topic: Channel(self._base + topic, origin.reader(f"mqtt {self._base}{topic}"), flag)
            for topic, flag in (("rtcm", flag_rtcm), ("obs", flag_obs))
            if topic in config.topics
        }
        for channel in channels.values():
            channel.reader.arrive(sole_since=-math.inf)  # on the broker, the marker is the proof of that
            publisher.observations.readers.add(channel.reader)
        self._rtcm, self._obs = channels.get("rtcm"), channels.get("obs")
        self._encoder = ObsEncoder(config.name, config.smoothing)
        self._products = _products(config)
        # Random phases spread a network's reports over their periods.
        self._quality_at = time.monotonic() + config.quality_period_s * random.uniform(0.1, 1)
        self._biases_at = time.monotonic() + config.biases_period_s * random.uniform(0.1, 1)

    def status(self) -> Mapping[str, Any]:
        return {"notices": self._publisher.limitations}

    def restarted(self) -> None:
        self._products = _products(self._config)

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        smoothed_code_m = self._products.add(epoch) if self._products else None
        arcs, publisher = self._origin.arcs, self._publisher
        if self._rtcm and epoch.rtcm:
            publisher.epoch(self._rtcm, epoch.rtcm, arcs, arrived_at)
        if self._obs and len(epoch.observations):
            publisher.epoch(self._obs, self._encoder.encode(epoch, smoothed_code_m), arcs, arrived_at)
        for event in epoch.events:
            self.event(event)

    def event(self, event: Event) -> None:
        topic = "slips" if isinstance(event, Slip) else "events"
        if topic in self._config.topics:
            self._publisher.event(self._base + topic, to_json(event.to_dict(self._config.name)))

    def tend(self, now: float) -> float:
        if now >= self._quality_at:
            self._quality_at = now + self._config.quality_period_s
            self._publish_quality()
        if now >= self._biases_at:
            self._biases_at = now + self._config.biases_period_s
            self._publish_biases()
        return min(self._quality_at, self._biases_at)

    def report(self, status: Mapping[str, Any]) -> None:
        if status["state"] == "finished":
            self._publish_quality()
            self._publish_biases()
        self._retain("status", status)

    def publish_ionosphere(self, payload: Mapping[str, Any]) -> None:
        self._retain("ionosphere", payload)

    def clear_retained(self) -> None:
        for topic in RETAINED:
            if topic in self._config.topics:
                self._publisher.retain(self._base + topic, b"")

    def _retain(self, topic: Topic, document: object) -> None:
        if topic in self._config.topics:
            self._publisher.retain(self._base + topic, to_json(document))

    def _publish_quality(self) -> None:
        if self._products and "quality" in self._config.topics:
            quality = self._products.quality(self._config.name)
            if not quality["epochs"]:
                return
            self._retain("quality", quality)
            self.quality = [
                (system["name"], signal, row["multipath_rms_m"], row["cn0_dbhz"], row["completeness"])
                for system in quality["systems"].values()
                for signal, row in system["signals"].items()
            ]

    def _publish_biases(self) -> None:
        if self._products and "biases" in self._config.topics:
            biases = self._products.biases(self._config.name)
            if biases["satellites"]:
                self._retain("biases", biases)


def _products(config: StationConfig) -> Products | None:
    smoothing = config.smoothing if config.smoothing != "off" and "obs" in config.topics else None
    quality, biases = "quality" in config.topics, "biases" in config.topics
    if not (smoothing or quality or biases):
        return None
    return Products(
        smoothing=smoothing,
        window_epochs=config.smoothing_window_epochs,
        quality=quality,
        biases=biases,
        quality_window_s=config.quality_window_s,
    )
