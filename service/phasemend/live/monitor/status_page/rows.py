"""A station as the page shows it, from its `status` payload and its history."""

from collections.abc import Iterator, Mapping
from typing import Any

from phasemend.live.monitor.status_page.history import FLAG_MINUTES, History
from phasemend.live.monitor.tally import recent_displacement_m

FLOOD_FLAGS = 50  # within FLAG_MINUTES: ten a minute, where a sound station has one or two
LATE_S = 10
INCOMPLETE, _ENOUGH_EPOCHS = 0.9, 30

_CONNECTED = ("waiting", "no_frames", "streaming")
_PASSED_ON = (
    "source",
    "receiver",
    "profile",
    "interval_s",
    "arrival_latency_s",
    "outages",
    "outage_s",
    "self_check",
    "last_motion",
)


def summary(status: Mapping[str, Any], history: History) -> dict[str, object]:
    """The station's row in the list."""
    health, age_s = _health(status, history), status["last_epoch_age_s"]
    slips = status["slips"].values()
    return {
        "station": status["station"],
        "health": health,
        "problem": None if health == "ok" else status["problem"],
        "age_s": None if age_s is None else round(age_s, 1),
        "latency_s": status["arrival_latency_s"] and status["arrival_latency_s"]["p50"],
        "completeness": status["completeness"],
        "satellite_count": history.satellites,
        "repaired": sum(outcomes["repaired"] for outcomes in slips),
        "flagged": sum(outcomes["flagged"] for outcomes in slips),
    }


def detail(status: Mapping[str, Any], history: History) -> dict[str, object]:
    """Its row, its facts, its satellites and its events."""
    return {
        **summary(status, history),
        **{key: status[key] for key in _PASSED_ON},
        "warnings": list(_warnings(status, history)),
        "pushes": status.get("pushes", []),
        "archive": status.get("archive"),
        **history.to_dict(),
    }


def _health(status: Mapping[str, Any], history: History) -> str:
    """The first that applies. assets/words.js explains each."""
    state = status["state"]
    for health, applies in (
        ("standby", state == "standby"),
        ("finished", state == "finished" and not status["problem"]),
        ("down", state not in _CONNECTED),
        ("waiting", status["last_epoch"] is None),
        ("stale", status["in_outage"]),
        ("moving", status["moving"]),
        ("flagging", history.recent_flags > FLOOD_FLAGS),
        ("unchecked", not history.checked),
    ):
        if applies:
            return health
    return "warning" if any(_warnings(status, history)) else "ok"


def _warnings(status: Mapping[str, Any], history: History) -> Iterator[str]:
    yield from status["notices"]
    if not status["moving"] and (moved_m := recent_displacement_m(status)) is not None:
        yield f"The antenna has moved, and has come to rest {moved_m:.3f} m from where it was."
    if status["self_check"]["suspended_from_gap_s"] == 0:  # a limit on long gaps is normal at a rough site
        yield "The station's check of its own relocks has stopped all repairs. Slips are flagged."
    if (flags := history.recent_flags) > FLOOD_FLAGS:
        yield f"{flags:,} slips were flagged in the last {FLAG_MINUTES} minutes of data."
    median_s = status["arrival_latency_s"]["p50"] if status["arrival_latency_s"] else 0
    if abs(median_s) > LATE_S and abs(status["latency_s"]) > LATE_S:  # not once a backlog has passed
        when = "late" if median_s > 0 else "early"
        yield f"Epochs arrive {abs(median_s):,.0f} s {when}, if this machine's clock is right."
    share = status["completeness"]
    if share is not None and share < INCOMPLETE and status["expected_epochs"] > _ENOUGH_EPOCHS:
        yield f"{1 - share:.0%} of the last hour's epochs are missing."
    for push in status.get("pushes", ()):
        if push["problem"]:
            yield f"The push to {push['target']} fails: {push['problem']}"
    if (archive := status.get("archive")) and archive["problem"]:
        yield f"The archive fails: {archive['problem']}"
