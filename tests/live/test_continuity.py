"""The record of what a reader has, and the caster port's memory of its clients."""

import asyncio
import math
import time

import numpy as np
import pytest

from phasemend.gnss.epoch import ARC_TIME_BITS, NO_ARC
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.caster.readers import AbsentClients
from phasemend.live.sinks.continuity import Arcs, Reader
from tests.live.harness import service, until

ROVER = ("M", "192.0.2.1", "me", "NTRIP rover")


def arc(signal, began_ms):
    return (signal << ARC_TIME_BITS) + began_ms


def epoch(second, *ids, flagged=(), kept=True):
    return Arcs(second, np.array(ids, np.int64).tobytes(), np.array(flagged, np.int64).tobytes(), kept)


def test_a_missed_flag_waits_for_its_signal_and_is_given_once():
    reader = Reader(np.array([arc(1, 0), arc(2, 0)]))
    assert list(reader.missed(epoch(7, arc(1, 5), NO_ARC))) == [(0, 1)]
    assert not reader.missed(epoch(8, arc(1, 5), NO_ARC))
    assert list(reader.missed(epoch(9000, arc(1, 5), arc(2, 5)))) == [(0, 2)]
    assert not reader.missed(epoch(9001, arc(1, 5), arc(2, 9001), flagged=[arc(2, 9001)]))


def test_a_flag_goes_on_each_part_of_its_epoch_and_is_not_spent_on_a_repeat():
    reader = Reader()
    assert reader.missed(epoch(6, arc(1, 5), kept=False))
    assert reader.missed(epoch(7, arc(1, 5))) and reader.missed(epoch(7, arc(1, 5), kept=False))
    assert not reader.missed(epoch(8, arc(1, 5)))


def test_clients_that_look_alike_get_what_either_has_missed():
    absent = AbsentClients()
    absent.add(ROVER, Reader(np.array([arc(1, 0), arc(2, 0)]), time.monotonic()))
    absent.add(ROVER, Reader(np.array([arc(1, 0), arc(2, 5)]), time.monotonic()))
    had = [absent.take(ROVER, -math.inf).arc_ids.tolist() for _ in range(3)]
    assert had == [[arc(1, 0)], [arc(1, 0)], []]


def test_saved_clients_are_used_once_and_a_damaged_file_only_makes_them_unknown(tmp_path):
    absent, path = AbsentClients(), tmp_path / "clients"
    absent.add(ROVER, Reader(np.array([arc(1, 0)]), time.monotonic()))
    absent.save(path, {"M": -math.inf})
    content = path.read_bytes()
    for saved, expected in ((content, [arc(1, 0)]), (None, []), (content[:-9], [])):
        if saved:
            path.write_bytes(saved)
        (later := AbsentClients()).restore(path)
        assert later.take(ROVER, -math.inf).arc_ids.tolist() == expected


async def answer(caster):
    reader, writer = await asyncio.open_connection(*caster.endpoint)
    writer.write(b"GET /M HTTP/1.0\r\n\r\n")
    line = await reader.readline()
    writer.close()
    return line.decode()


async def test_a_standby_turns_clients_away_until_it_takes_over(mosquitto, caplog):
    async with Caster() as source:
        source.add("M")
        first = await service(mosquitto.url, [source.url("M")], mqtt={"instance": "a"}).__aenter__()
        await until(lambda: source.listeners("M"))
        async with service(mosquitto.url, [source.url("M")], caster={"listen": "127.0.0.1:0"}) as second:
            port = second.hubs["caster"].caster
            await until(lambda: second.runner.pipelines["M"].state == "standby")
            assert "503" in await answer(port) and b"STR;M" not in port.source_table()
            await first.__aexit__()
            await until(lambda: second.runner.pipelines["M"].state == "waiting")
            assert "200" in await answer(port) and "stands by for M" in caplog.text
            port.starting = True
            assert "503" in await answer(port) and "the service is starting" in caplog.text


def test_a_twin_that_left_long_ago_does_not_count():
    absent = AbsentClients()
    absent.add(ROVER, Reader(np.array([arc(1, 0)]), time.monotonic() - 1000))
    absent.add(ROVER, Reader(np.array([arc(1, 5)]), time.monotonic()))
    assert absent.take(ROVER, -math.inf).arc_ids.tolist() == [arc(1, 5)]


@pytest.mark.parametrize(("ending", "kept"), [("hung up", 1), ("reset", 0), ("stalled", 0)])
def test_a_peer_that_closes_in_good_order_has_read_a_slow_streams_older_flags(ending, kept):
    reader = Reader()
    reader.missed(epoch(1, arc(1, 0)), 500)
    reader.leave(time.monotonic() + 600, 20_000, 0, ending)
    assert len(reader.arc_ids) == kept
