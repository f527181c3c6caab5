"""Plain or JSON log lines on standard error, with repeats counted instead of written."""

import logging
import sys
import time
from collections.abc import Hashable
from datetime import UTC, datetime

import orjson

from phasemend.live.config.keys import LogConfig
from phasemend.secrecy import guard

REPEAT_S = 300  # the same line is written once in this time
BURST = 30  # and so many lines of one kind, however many stations share the trouble
_REMEMBERED = 10_000


class RepeatFilter(logging.Filter):
    """Holds back repeats, and tells the next line of that kind how many there were.

    A line is about a `station`, a `link`, or both. One marked `recovered` ends their trouble: it is written
    whenever the trouble was, and makes the next trouble news. The log never ends on an outage that is over.
    """

    def __init__(self) -> None:
        super().__init__()
        self._written_at: dict[Hashable, dict[str, float]] = {}  # by subject and line
        self._kinds: dict[Hashable, tuple[float, int, int]] = {}  # window start, written, held back
        self._troubled: set[Hashable] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG or getattr(record, "always", False):
            return True
        now, kind, line = record.created, str(record.msg), record.getMessage()
        subject = (getattr(record, "station", None), getattr(record, "link", None))
        lines = self._written_at.setdefault(subject, {})
        for memory in (self._written_at, self._kinds, lines):
            if len(memory) > _REMEMBERED:
                memory.clear()
        start, written, held = self._kinds.get(kind, (now, 0, 0))
        if not 0 <= now - start < REPEAT_S:
            start, written = now, 0
        if getattr(record, "recovered", False) and subject in self._troubled:
            self._troubled.remove(subject)
            lines.clear()
        elif written >= BURST or 0 <= now - lines.get(line, -REPEAT_S) < REPEAT_S:
            self._kinds[kind] = (start, written, held + 1)
            return False
        self._kinds[kind] = (start, written + 1, 0)
        lines[line] = now
        if record.levelno >= logging.WARNING:
            self._troubled.add(subject)
        record.suppressed = held
        return True


class PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        station, held = getattr(record, "station", None), getattr(record, "suppressed", 0)
        text = (f"{station}: " if station else "") + guard(record.getMessage())
        if not text.isprintable():  # a caster's words must not forge a line or steer the terminal
            text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        line = f"{stamp} {record.levelname:<7} {text}" + (
            f" ({held} similar lines held back)" if held else ""
        )
        return f"{line}\n{guard(self.formatException(record.exc_info))}" if record.exc_info else line


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": guard(record.getMessage()).encode(errors="replace").decode(),
        }
        entry |= {key: value for key in ("station", "suppressed") if (value := getattr(record, key, None))}
        if record.exc_info:
            entry["exception"] = guard(self.formatException(record.exc_info))
        return orjson.dumps(entry).decode()


def configure_logging(config: LogConfig) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter() if config.format == "json" else PlainFormatter())
    handler.addFilter(RepeatFilter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("phasemend").setLevel(config.level.upper())
