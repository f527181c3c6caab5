"""Where one station's cleaned epochs go: its MQTT topics and its mountpoint."""

import math
from typing import Protocol

import numpy as np

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import Slip
from phasemend.gnss.geodesy import FLATTENING
from phasemend.gnss.jit import Array
from phasemend.live.config import StationConfig, Topic
from phasemend.live.mqtt.outbox import Channel, Observation
from phasemend.live.mqtt.payloads import ObsEncoder, to_json
from phasemend.live.mqtt.publisher import Publisher
from phasemend.live.mqtt.restarts import keys_of, restart_in_obs, restart_in_rtcm

RETAINED: tuple[Topic, ...] = ("status", "quality", "biases")


class Mountpoints(Protocol):
    """The caster, or a worker's way to it."""

    def send(self, mountpoint: str, data: bytes) -> None: ...
    def place(self, mountpoint: str, latitude_deg: float, longitude_deg: float) -> None: ...


class Outputs:
    def __init__(self, config: StationConfig, publisher: Publisher, caster: Mountpoints | None) -> None:
        self._name, self._topics, self._publisher, self._caster = (
            config.name,
            config.topics,
            publisher,
            caster,
        )
        self._base = f"{publisher.prefix}/{config.name}/"
        self._rtcm = Channel(f"{self._base}rtcm", restart_in_rtcm) if "rtcm" in config.topics else None
        self._obs = Channel(f"{self._base}obs", restart_in_obs) if "obs" in config.topics else None
        self._encoder = ObsEncoder(config.name, config.smoothing)

    @property
    def owes_restarts(self) -> bool:
        """Subscribers may have missed a flag, and have not yet been given it again."""
        return any(channel and channel.missed for channel in (self._rtcm, self._obs))

    def epoch(self, epoch: Epoch, smoothed_code_m: Array | None, now: float) -> None:
        rows, publisher = epoch.observations, self._publisher
        keys = keys_of(rows)
        phases, restarts = keys[np.isfinite(rows["phase_m"])].tobytes(), keys[rows["lost_lock"]].tobytes()
        if self._rtcm and epoch.rtcm:
            publisher.observation(Observation(self._rtcm, epoch.rtcm, phases, restarts, now))
        if self._caster:
            self._caster.send(self._name, epoch.rtcm)
        if self._obs and len(rows):
            payload = self._encoder.encode(epoch, smoothed_code_m)
            publisher.observation(Observation(self._obs, payload, phases, restarts, now))
        for event in epoch.events:
            topic = "slips" if isinstance(event, Slip) else "events"
            if topic in self._topics:
                publisher.event(self._base + topic, to_json(event.to_dict(self._name)))

    def retain(self, topic: Topic, document: object) -> None:
        if topic in self._topics:
            self._publisher.retain(self._base + topic, to_json(document))

    def clear_retained(self) -> None:
        for topic in RETAINED:
            if topic in self._topics:
                self._publisher.retain(self._base + topic, b"")

    def place(self, position_m: tuple[float, float, float] | None) -> None:
        if self._caster and position_m:
            x, y, z = position_m
            latitude = math.atan2(z, math.hypot(x, y) * (1 - FLATTENING) ** 2)  # exact on the ellipsoid
            self._caster.place(self._name, math.degrees(latitude), math.degrees(math.atan2(y, x)))
