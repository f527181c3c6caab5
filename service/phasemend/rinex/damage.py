"""What a reader says about bad lines, and how much it puts up with."""

from collections import Counter
from collections.abc import Callable

from phasemend.errors import PhasemendError

MAX_FILLER_BYTES = 64 << 20  # zeros and the like; a crash or a preallocated log leaves far fewer
MAX_IDLE_LINES = 100_000
MAX_REPEATED_EPOCHS = 10_000
MAX_REPEATED_EPHEMERIDES = 100_000
MAX_JOINED_FILES = 1_000  # each starts a program
WASTE_PER_USEFUL = 10
REPEATS_PER_EPOCH = 50  # a logger that saves its last day every hour has each epoch 24 times
NAMED_LOSSES = 20  # of each kind


class WasteLimit:
    """Refuses input that is nearly all waste, which a few compressed megabytes can hold gigabytes of."""

    def __init__(self, limit: int, what: str, per_useful: int = WASTE_PER_USEFUL) -> None:
        self.useful = self.wasted = 0
        self._limit, self._what, self._per_useful = limit, what, per_useful

    def waste(self, count: int = 1) -> None:
        """Count some, and raise past the limit."""
        self.wasted += count
        if self.wasted > self._limit + self._per_useful * self.useful:
            raise PhasemendError(f"over the limit of {self._limit:,} {self._what}")


def repeated_epochs() -> WasteLimit:
    """For epochs that have come before."""
    return WasteLimit(MAX_REPEATED_EPOCHS, "repeated epochs", REPEATS_PER_EPOCH)


def check_filler(size: int, what: str) -> None:
    """Refuse more than `MAX_FILLER_BYTES` that hold nothing."""
    if size > MAX_FILLER_BYTES:
        raise PhasemendError(f"over the limit of {MAX_FILLER_BYTES >> 20} MB of {what}")


def naming(number: int, why: str, text: bytes | str) -> str:
    """A message that names a line."""
    shown = text.decode("latin-1") if isinstance(text, bytes) else text
    return f"line {number}: {why}: {shown.strip()[:60]!a}"


class LineWarnings:
    """One file's warnings. The first few of each kind name their lines, and `finish` counts the rest."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.warn = warn
        self._counts: Counter[str] = Counter()
        self._unnamed: dict[str, tuple[int, int]] = {}

    def lost(self, number: int, why: str, text: bytes | str) -> None:
        """Something was left out or not used."""
        self._note(number, why, text, NAMED_LOSSES)

    def mended(self, number: int, why: str, text: bytes | str) -> None:
        """Something was read in spite of its form."""
        self._note(number, why, text, 1)

    def finish(self) -> None:
        """Call at the end of the file."""
        for why, (count, number) in self._unnamed.items():
            self.warn(f"{count:,} more, up to line {number}: {why}")

    def _note(self, number: int, why: str, text: bytes | str, named: int) -> None:
        self._counts[why] += 1
        if self._counts[why] <= named:
            self.warn(naming(number, why, text))
        else:
            self._unnamed[why] = (self._counts[why] - named, number)
