"""A station's health in one word, the reasons for it, and the state of each of its outputs."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from phasemend.live.monitor.status_page.history import FLAG_MINUTES, History
from phasemend.live.monitor.tally import recent_displacement_m
from phasemend.products.ionosphere import DISTURBED_TECU_MIN
from phasemend.products.position import offset_in_words

FLOOD_FLAGS = 50  # within FLAG_MINUTES: ten a minute, where a sound station has one or two
LATE_S = 10
INCOMPLETE, _ENOUGH_EPOCHS = 0.9, 30

_CONNECTED = ("waiting", "no_frames", "streaming")


class Reason(NamedTuple):
    cause: str  # a few words, the same for all the stations that share a fault
    sentence: str


class Output(NamedTuple):
    kind: str
    name: str
    state: Literal["working", "failing", "idle"]
    detail: str


def health(status: Mapping[str, Any], history: History, has_reasons: bool) -> str:
    """The first that applies. assets/words.js explains each."""
    state = status["state"]
    for word, applies in (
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
            return word
    return "warning" if has_reasons else "ok"


def latency_s(status: Mapping[str, Any]) -> float | None:
    """The median, unless that only shows a backlog which has passed."""
    if not status["arrival_latency_s"]:
        return None
    median_s, latest_s = float(status["arrival_latency_s"]["p50"]), float(status["latency_s"])
    return latest_s if abs(latest_s) <= LATE_S < abs(median_s) else median_s


def reasons(status: Mapping[str, Any], history: History) -> Iterator[Reason]:
    """What needs attention, apart from the state of the connection."""
    if (flags := history.recent_flags) > FLOOD_FLAGS:
        yield _flagging(flags, (status.get("ionosphere") or {}).get("roti_tecu_min"))
    position = status.get("position")
    misplaced = offset_in_words(position) if position and position["wrong"] else None
    for notice in status["notices"]:
        yield Reason("wrong announced position" if notice == misplaced else notice, notice)
    if not status["moving"] and (moved_m := recent_displacement_m(status)) is not None:
        yield Reason(
            "the antenna has moved",
            f"The antenna has moved, and has come to rest {moved_m:.3f} m from where it was.",
        )
    if status["self_check"]["suspended_from_gap_s"] == 0:  # a limit on long gaps is normal at a rough site
        yield Reason(
            "repairs are suspended",
            "The station's check of its own relocks has stopped all repairs. Slips are flagged.",
        )
    if abs(late_s := latency_s(status) or 0) > LATE_S:
        when = "late" if late_s > 0 else "early"
        yield Reason(
            f"epochs arrive {when}",
            f"Epochs arrive {abs(late_s):,.0f} s {when}, if this machine's clock is right.",
        )
    share = status["completeness"]
    if share is not None and share < INCOMPLETE and status["expected_epochs"] > _ENOUGH_EPOCHS:
        yield Reason("epochs are missing", f"{1 - share:.0%} of the last hour's epochs are missing.")
    for push in status.get("pushes", ()):
        if push["problem"]:
            caster = push["target"].partition("://")[2].partition("/")[0] or push["target"]
            yield Reason(
                f"the push to {caster} fails", f"The push to {push['target']} fails: {push['problem']}"
            )
    if (archive := status.get("archive")) and archive["problem"]:
        yield Reason("the archive fails", f"The archive fails: {archive['problem']}")


def _flagging(flags: int, roti_tecu_min: float | None) -> Reason:
    sentence = f"{flags:,} slips were flagged in the last {FLAG_MINUTES} minutes of data."
    if roti_tecu_min is None or roti_tecu_min < DISTURBED_TECU_MIN:
        return Reason("many slips are flagged", sentence)
    why = f"The ionosphere is disturbed (ROTI {roti_tecu_min:.1f} TECU/min), which is the likely cause."
    return Reason("many flags under a disturbed ionosphere", f"{sentence} {why}")


def outputs(status: Mapping[str, Any]) -> Iterator[Output]:
    """An output that has no fault is idle while the station has nothing to give it."""
    flowing = status["state"] == "streaming" and status["last_epoch"] and not status["in_outage"]

    def output(kind: str, name: str, problem: str | None, busy: object, **counts: int) -> Output:
        detail = ", ".join(f"{what.replace('_', ' ')}: {count:,}" for what, count in counts.items() if count)
        return Output(kind, name, "failing" if problem else "working" if busy else "idle", detail)

    for push in status.get("pushes", ()):
        busy = flowing and push["connected"]
        yield output(
            "push", f"Push to {push['target']}", push["problem"], busy, epochs_lost=push["dropped_epochs"]
        )
    if archive := status.get("archive"):
        yield output(
            "archive",
            "Archive",
            archive["problem"],
            flowing,
            files=archive["files"],
            epochs_lost=archive["lost_epochs"],
        )
