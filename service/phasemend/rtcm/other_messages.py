"""Reading the messages of a batch that hold no observations, and telling whom they concern."""

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.jit import Array
from phasemend.rtcm import messages
from phasemend.rtcm.channels import GlonassChannels
from phasemend.rtcm.identity import Identity

_CALENDAR = 1013


class OtherMessages:
    """Parsing one message costs as much as cleaning an epoch, so the same bytes are not parsed twice.

    All stations send the same ephemerides, which `messages` remembers for the whole process. What describes
    a site is remembered here, since a shared cache would have to grow with the number of stations.
    """

    __slots__ = ("_channels", "_ephemerides", "_leap_seconds", "_octets", "_site_messages", "_spans")

    def __init__(
        self, batch: Array, ephemerides: Ephemerides, channels: GlonassChannels, leap_seconds: int
    ) -> None:
        self._octets = memoryview(batch["octets"][0])
        self._spans = memoryview(batch["spans"][0].reshape(-1))
        self._ephemerides, self._channels, self._leap_seconds = ephemerides, channels, leap_seconds
        self._site_messages: dict[int, tuple[bytes, messages.Message | None]] = {}  # by number

    def read(self, count: int, identity: Identity, time_ms: int) -> None:
        """The batch has `count` of them, and `time_ms` is the time of its epoch."""
        spans, week = self._spans, identity.week
        for at in range(0, 3 * count, 3):
            number = spans[at + 2]
            if number not in messages.PARSED or (number == _CALENDAR and not week.wants_calendar(time_ms)):
                continue
            frame = self._octets[spans[at] : spans[at + 1]].tobytes()
            last = self._site_messages.get(number)
            if last and last[0] == frame:
                message = last[1]
            else:
                message = messages.parse(frame, self._leap_seconds)
                if number in messages.OF_THE_SITE:
                    self._site_messages[number] = frame, message
            if isinstance(message, messages.EphemerisMessage):
                self._ephemerides.add(message.record)
                if message.channel is not None:
                    self._channels.tell(message.satellite, message.channel)
                week.hear(message)
            elif isinstance(message, messages.Calendar):
                week.hear(message)
            elif message:
                identity.hear(message, number, time_ms)
