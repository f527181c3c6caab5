"""Notices that say why signals keep passing unchecked."""

from phasemend.rtcm import decode

_START = "Phases keep passing unchecked, because "
NOTICES = {
    decode.CAME_LATE: _START + "their messages come after their epoch has been sent on. Either the sender"
    " marks the wrong message as an epoch's last, or something on the way holds the end of each epoch back"
    " for longer than `flush_after_s` allows.",
    decode.WRONG_TAG: _START + "one system's time tags do not fit those of the others.",
    decode.OUT_OF_ORDER: _START + "their epochs are repeats, or have time tags that are out of order.",
    decode.NOT_MSM4_TO_7: _START
    + "they come only in legacy messages or MSM1-3. Set the receiver to send MSM4-7.",
    decode.UNKNOWN_SIGNALS: _START + "their MSM signal ids have no agreed frequency.",
}
# A cause gains points each time it is seen, and loses one each time it is not.
_GAIN, _RAISED, _MOST = 10, 100, 300


class UncheckedCauses:
    """A notice stands until its cause has used up its points."""

    def __init__(self) -> None:
        self.points: dict[int, int] = {}
        self._raised: set[int] = set()

    def note(self, causes: int) -> None:
        """Take the causes of one batch."""
        for cause in NOTICES:
            if causes & cause:
                self.points[cause] = min(self.points.get(cause, 0) + _GAIN, _MOST)
                if self.points[cause] >= _RAISED:
                    self._raised.add(cause)
            elif self.points.get(cause, 0) > 1:
                self.points[cause] -= 1
            else:
                self.points.pop(cause, None)
                self._raised.discard(cause)

    @property
    def notices(self) -> list[str]:
        """Those that stand."""
        return [NOTICES[cause] for cause in sorted(self._raised)]
