"""A station as the page shows it, from its `status` payload and its history."""

from collections.abc import Mapping
from typing import Any

from phasemend.live.monitor.location import location_deg
from phasemend.live.monitor.status_page.health import health, latency_s, outputs, reasons
from phasemend.live.monitor.status_page.history import History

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
_BEST_FIRST = ("idle", "working", "failing")


def summary(status: Mapping[str, Any], history: History) -> dict[str, object]:
    """The station's row in the list."""
    causes = list(dict.fromkeys(reason.cause for reason in reasons(status, history)))
    word, age_s = health(status, history, bool(causes)), status["last_epoch_age_s"]
    problem = None if word == "ok" else status["problem"]
    slips, ionosphere = status["slips"].values(), status.get("ionosphere") or {}
    latitude_deg, longitude_deg = location_deg(status)
    by_state = sorted(outputs(status), key=lambda output: _BEST_FIRST.index(output.state))
    return {
        "station": status["station"],
        "health": word,
        "problem": problem,
        "causes": [problem, *causes] if problem else causes,
        "outputs": {output.kind: output.state for output in by_state},
        "age_s": None if age_s is None else round(age_s, 1),
        "latency_s": latency_s(status),
        "completeness": status["completeness"],
        "satellite_count": history.satellites,
        "repaired": sum(outcomes["repaired"] for outcomes in slips),
        "flagged": sum(outcomes["flagged"] for outcomes in slips),
        "latitude_deg": latitude_deg,
        "longitude_deg": longitude_deg,
        "roti_tecu_min": ionosphere.get("roti_tecu_min"),
        "roti_level": ionosphere.get("level"),
    }


def detail(status: Mapping[str, Any], history: History) -> dict[str, object]:
    """Its row, its facts, its satellites and its events."""
    return {
        **summary(status, history),
        **{key: status[key] for key in _PASSED_ON},
        "warnings": [reason.sentence for reason in reasons(status, history)],
        "output_details": [output._asdict() for output in outputs(status)],
        "pushes": status.get("pushes", []),
        "archive": status.get("archive"),
        "position": status.get("position"),
        **history.to_dict(),
    }
