import json
import logging

from phasemend.live.monitor.logs import BURST, REPEAT_S, JsonFormatter, PlainFormatter, RepeatFilter


def record(text, at_s=1000.0, station="M"):
    return logging.makeLogRecord(
        {
            "msg": "%s",
            "args": (text,),
            "levelno": 30,
            "levelname": "WARNING",
            "created": at_s,
            "station": station,
        }
    )


def test_a_repeat_is_held_back_and_counted():
    limit = RepeatFilter()
    assert [limit.filter(record("down", 1000 + second)) for second in range(4)] == [True, False, False, False]
    later = record("down", 1000 + REPEAT_S)
    assert limit.filter(later) and PlainFormatter().format(later).endswith(
        "M: down (3 similar lines held back)"
    )
    assert limit.filter(record("another cause", 1000 + REPEAT_S))


def test_a_whole_network_failing_is_a_screenful():
    limit = RepeatFilter()
    assert sum(limit.filter(record("down", station=f"S{i}")) for i in range(2000)) == BURST


def test_outside_text_stays_one_line():
    forged = record('a\n2026 ERROR forged\x1b[2J"\udcff')
    assert PlainFormatter().format(forged).isprintable()
    line = JsonFormatter().format(forged)
    assert "\n" not in line and json.loads(line)["station"] == "M"


def test_each_recovery_and_each_new_outage_is_written_until_a_link_flaps():
    limit, written = RepeatFilter(), []
    for second in range(3 * BURST):
        up = record("up", 1000 + second)
        up.msg, up.args, up.levelno, up.recovered = "up", (), logging.INFO, True
        lines = [record("down", 1000 + second), record("down", 1000 + second), up]
        written += [line.getMessage() for line in lines if limit.filter(line)]
    assert written == ["down", "up"] * BURST
