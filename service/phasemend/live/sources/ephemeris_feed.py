"""A source that is read only for its broadcast ephemerides."""

from collections.abc import Callable
from itertools import chain

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.live.config.keys import StationConfig
from phasemend.live.sources.feed import Feed
from phasemend.rtcm import Stream


class EphemerisFeed(Feed):
    def __init__(
        self, config: StationConfig, ephemerides: Ephemerides, take: Callable[[bytes], None]
    ) -> None:
        """`take` is given the frames that have been read."""
        super().__init__(config)
        self._ephemerides, self._take = ephemerides, take
        self._start()

    def _start(self) -> None:
        self._stream = Stream(self._ephemerides, self.config.date)

    def decode(self, data: bytes, now: float) -> list[Epoch]:
        try:
            frames = self._stream.counts["frames"]
            for epoch in chain(self._stream.feed(data), self._stream.flush()):  # reading fills the store
                self._stream.patch(epoch)
                self._take(epoch.rtcm)
            if self._stream.counts["frames"] != frames:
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
