"""What a source delivers its bytes to, and the state of that delivery."""

import logging
import math
import time
from abc import ABC, abstractmethod
from typing import Literal

from phasemend.gnss.epoch import Epoch
from phasemend.live.config.keys import StationConfig

log = logging.getLogger(__name__)

State = Literal[
    "connecting",
    "waiting",
    "no_frames",
    "streaming",
    "refused",
    "disconnected",
    "finished",
    "stopped",
    "standby",
]


class Feed(ABC):
    """Times are `time.monotonic()` values."""

    def __init__(self, config: StationConfig) -> None:
        self.config = config
        self.name = config.name
        self.log = logging.LoggerAdapter(log, {"station": config.name})
        self.state: State = "connecting"
        self.problem: str | None = None
        self.failures = 0
        self.holding_back = False  # the source has more, so its silence is no pause in the stream
        self.frame_at = -math.inf  # when the last frame with a good CRC came

    @property
    def interval_s(self) -> float | None:
        """The usual time between epochs, once it is known."""
        return None

    @abstractmethod
    def decode(self, data: bytes, now: float) -> list[Epoch]:
        """Take bytes, and set `frame_at` if they complete a frame. Never raises."""

    @abstractmethod
    def finish(self) -> list[Epoch]:
        """The connection or the file has ended."""

    @abstractmethod
    def deliver(self, epoch: Epoch, arrived_at: float) -> None:
        """Pass on an epoch that `decode` or `finish` returned. Never raises."""

    def drain(self) -> None:
        for epoch in self.finish():
            self.deliver(epoch, time.monotonic())

    def set_state(self, state: State, problem: str | None = None) -> None:
        self.state, self.problem = state, problem
