"""A source that is read only for its broadcast ephemerides."""

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.live.config import StationConfig
from phasemend.live.feed import Feed
from phasemend.station import Station


class EphemerisFeed(Feed):
    def __init__(self, config: StationConfig, ephemerides: Ephemerides) -> None:
        super().__init__(config)
        self._ephemerides = ephemerides
        self._start()

    def _start(self) -> None:
        self._station = Station(ephemerides=self._ephemerides, date=self.config.date)

    def decode(self, data: bytes, now: float) -> list[Epoch]:
        try:
            frames = self._station.counts["frames"]
            self._station.feed(data)
            self._station.flush()
            if self._station.counts["frames"] != frames:
                self.frame_at = now
        except Exception:
            self.log.exception("restarting the ephemeris source after an internal error")
            self._start()
        return []

    def finish(self) -> list[Epoch]:
        self._start()
        return []

    def deliver(self, epoch: Epoch, arrived_at: float) -> None:
        """There are none to deliver."""
