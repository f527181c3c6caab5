"""A value that a stream repeats, and whose change is believed only once it is confirmed."""

from dataclasses import dataclass
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


@dataclass(slots=True)
class Confirmed(Generic[_Value]):
    """A new value must come twice running, unless it is the first, or the first after a pause in the data."""

    value: _Value | None = None
    rival: _Value | None = None
    after_pause: bool = False

    def hear(self, value: _Value) -> bool:
        """True if this replaces another value."""
        before = self.value
        if before is None or self.after_pause or value == self.rival:
            self.value = value
        self.rival, self.after_pause = None if value == self.value else value, False
        return before is not None and self.value != before
