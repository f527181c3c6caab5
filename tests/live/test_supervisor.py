"""No background task dies in silence."""

import asyncio

import pytest

from phasemend import PhasemendError
from phasemend.live import station_list
from phasemend.live.process import supervisor
from phasemend.live.process.turns import cancel
from tests.live.harness import free_port, get, scrape, service, until


@pytest.fixture(autouse=True)
def _quick_restarts(monkeypatch):
    monkeypatch.setattr(supervisor, "RESTART_MIN_S", 0.001)


async def fail():
    raise KeyError("a bug")


async def test_a_job_is_started_again_until_it_returns(caplog):
    errors = [KeyError("a bug"), PhasemendError("it ended with status 3")]

    async def job():
        if errors:
            raise errors.pop(0)

    await supervisor.keep_running("the job", job)
    assert [(record.getMessage(), bool(record.exc_info)) for record in caplog.records] == [
        ("the job failed unexpectedly; restarting it", True),
        ("the job failed: it ended with status 3; restarting it", False),
    ]
    assert supervisor.failures() == supervisor.TaskFailures(count=2, dead=set())


async def test_stopping_is_no_failure_and_a_job_that_fails_as_it_stops_is_not_started_again():
    async def clumsy():
        try:
            await asyncio.Event().wait()
        finally:
            await fail()

    tasks = [supervisor.start("calm", asyncio.sleep(99)), supervisor.keep_running("clumsy", clumsy)]
    await asyncio.sleep(0)
    await cancel(tasks)
    assert supervisor.failures() == supervisor.TaskFailures(count=1, dead=set())


async def test_healthz_fails_only_for_a_task_that_stays_dead(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(station_list, "fetch_table", lambda *_: fail())
    nobody = f"127.0.0.1:{free_port()}"
    async with service(mosquitto.url, [], source_tables=[f"ntrip://{nobody}"]) as running:
        await until(lambda: caplog.text.count("following a source table failed") >= 2)
        assert await get(running.http, "/healthz") == (200, "ok\n")
        assert (await scrape(running.http))("task_failures_total") >= 2
        await asyncio.wait([supervisor.start("the job", fail())])
        assert await get(running.http, "/healthz") == (503, "failed and not started again: the job\n")
