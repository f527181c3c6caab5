"""The service under random troubles, and the proof that each known way to a jump would be caught."""

import asyncio
import logging
import math

import pytest

from phasemend import Station
from phasemend.live import pipeline
from phasemend.live.sinks.continuity import Reader
from phasemend.live.sinks.mqtt import topics
from phasemend.live.sinks.mqtt.claims import Claims
from phasemend.live.sinks.mqtt.tenure import Tenure
from phasemend.rinex.rows import RowEncoder
from phasemend.rtcm.timeline import Timeline, Verdict
from tests.shared import whole_passes
from tests.simulation import troubles
from tests.simulation.sequences import Step, play

SEQUENCES, AT_A_TIME = 240, 20
FIRST_SEEDS = range(0, SEQUENCES, AT_A_TIME)


@pytest.fixture(autouse=True)
def _quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("first", [*FIRST_SEEDS[:6], *whole_passes(*FIRST_SEEDS[6:])])
def test_no_reader_sees_a_jump_or_a_needless_flag_and_every_loss_is_counted(first):
    assert [broken for seed in range(first, first + AT_A_TIME) for broken in play(seed)] == []


def assume_that_unknown_readers_have_everything(patch):
    missed = Reader.missed

    def trusting(self, arcs, position=0):
        unknown = not len(self.arc_ids)
        signals = missed(self, arcs, position)
        return () if unknown else signals

    patch.setattr(Reader, "missed", trusting)


def assume_that_all_was_read(patch):
    patch.setattr(Reader, "lose", lambda *_, **__: None)


def confirm_nothing_across_connections(patch):
    lose = Reader.lose
    patch.setattr(Reader, "lose", lambda self, after, **_: lose(self, after))


def trust_the_election(patch):
    patch.setattr(Tenure, "sole_since", lambda *_: -math.inf)


def restart_arcs_on_a_repeat(patch):
    judge = Timeline.judge

    def believing(self, time_ms, *more):
        return Verdict.NEW_SERIES if time_ms < self.last_ms else judge(self, time_ms, *more)

    patch.setattr(Timeline, "judge", believing)
    patch.setattr(Timeline, "hidden_since_ms", lambda *_: None)


def flag_only_the_first_epoch_after_a_start(patch):
    clean = Station._clean

    def unflagging(self, epochs):
        for epoch in (epochs := clean(self, epochs)):
            known = vars(self).setdefault("known", set())
            for row in epoch.observations if known else ():
                row["lost_lock"] &= (row["satellite"], row["signal"]) in known
            known.update(epoch.observations[["satellite", "signal"]].tolist())
        return epochs

    patch.setattr(Station, "_clean", unflagging)
    patch.setattr(topics, "flag_obs", lambda payload, *_: payload)


def archive_by_flags_alone(patch):
    encode = RowEncoder.__call__

    def without_arcs(self, observations):
        observations = observations.copy()
        observations["arc_id"] = 0
        return encode(self, observations)

    patch.setattr(RowEncoder, "__call__", without_arcs)


def trust_a_greeting(patch):
    patch.setattr(pipeline, "GREETING_AGE_S", 0)


def take_a_missing_marker_for_proof(patch):
    patch.setattr(Claims, "_vouched_for", lambda *_: True)


async def archive_leaves_out_phases(world, copy, seconds):
    """As it does with GLONASS while the channels are unknown."""
    encode = RowEncoder.__call__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RowEncoder, "__call__", lambda self, observations: encode(self, observations[:2]))
        await asyncio.sleep(seconds)


async def archive_switched(world, copy, seconds):
    world.outputs = {"archive"}
    await troubles.output_switched(world, copy, seconds)


async def all_clients_away(world, copy, seconds):
    for client in world.clients:
        client.away = True
    await asyncio.sleep(seconds)
    for client in world.clients:
        client.away = False


async def holder_loses_the_broker(world, copy, seconds):
    copy.route.cut("refused", broker_notices=True)
    world.doubts.append((world.second, world.second + seconds))
    await asyncio.sleep(seconds)
    copy.route.state = "open"


async def crash_during_a_gap(world, copy, seconds):
    """While a satellite is out of sight."""
    counts = [len(phases) for phases in world.truth.phases_m]
    await asyncio.sleep(next(at for at in range(20, len(counts)) if max(counts[at : at + 3]) < counts[0]))
    await troubles.crash(world, copy, 0)


ROUTES = {
    "a source repeats its buffer": (restart_arcs_on_a_repeat, [Step(60, troubles.repeated_epochs, "a", 20)]),
    "a client returns after a crash": (
        assume_that_unknown_readers_have_everything,
        [Step(49, all_clients_away, "a", 8), Step(50, troubles.crash)],
    ),
    "a signal is in a gap at a start": (
        flag_only_the_first_epoch_after_a_start,
        [Step(0, crash_during_a_gap)],
    ),
    "the archive leaves out a flagged phase": (
        archive_by_flags_alone,
        [Step(49, archive_leaves_out_phases, "a", 8), Step(50, troubles.crash)],
    ),
    "a push stalls before a restart": (
        assume_that_all_was_read,
        [Step(30, troubles.push_stall, "a", 35), Step(45, troubles.restart), Step(60, troubles.push_outage)],
    ),
    "a run without the archive": (archive_by_flags_alone, [Step(20, archive_switched, "a", 60)]),
    "two copies push": (
        trust_the_election,
        [Step(5, troubles.second_copy), Step(40, holder_loses_the_broker, "a", 35)],
    ),
    "a caster keeps hanging up": (confirm_nothing_across_connections, [Step(10, troubles.push_hang_ups)]),
    "a source greets a new run with old epochs": (trust_a_greeting, [Step(50, troubles.crash)]),
    "the broker forgets a takeover": (
        take_a_missing_marker_for_proof,
        [
            Step(5, troubles.second_copy),
            Step(40, holder_loses_the_broker, "a", 21),
            Step(55, troubles.crash, "b", 400),
            Step(58, troubles.broker_restart, "a", 1),
        ],
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_known_fault_is_caught_when_its_mend_is_taken_out(route, monkeypatch):
    take_out, steps = ROUTES[route]
    choices = {"stream": 1, "flag_scope": "signal", "archive": "archive" in route, "newest_source_wins": True}
    choices |= {"persistent": False, "allows_markers": True, "greeting_epochs": 15 * ("greets" in route)}
    assert play(1, steps, **choices) == []
    take_out(monkeypatch)
    broken = play(1, steps, **choices)
    assert broken and ("for nothing" if "hanging up" in route else " jumps ") in broken[0]


def restarts_after(steps, **choices):
    """By output, the seconds at which most signals restart; and the copies that published on the broker."""
    worlds = []

    async def look(world, copy, seconds):
        worlds.append(world)

    choices = {"allows_markers": True, "greeting_epochs": 0, "newest_source_wins": False} | choices
    assert play(1, [Step(0, look), *steps], **choices) == []
    (world,) = worlds
    seconds = {oracle.name: [second for _, _, second in oracle.losses] for oracle in world.oracles}
    most = len(world.truth.phases_m[0]) / 2
    restarts = {name: sorted({at for at in ats if ats.count(at) > most}) for name, ats in seconds.items()}
    return restarts, {
        run.copy.name for run in world.runs if run.fleet.publisher.observations.counts.published
    }


@pytest.mark.parametrize("persistent", [True, False])
def test_a_copy_that_starts_while_the_broker_is_away_displaces_nobody(persistent):
    steps = [Step(30, troubles.broker_restart, "a", 10), Step(33, troubles.second_copy)]
    restarts, publishers = restarts_after(steps, persistent=persistent)
    assert publishers == {"a"} and restarts["rtcm topic"] == restarts["push"] == []


def test_a_push_that_fails_at_a_stop_costs_the_other_outputs_nothing():
    restarts, _ = restarts_after([Step(0, troubles.push_outage, "a", 70), Step(50, troubles.restart, "a", 4)])
    assert not any(restarts.values())
    assert restarts_after([Step(50, troubles.lost_state, "a", 4)])[0]["rtcm topic"], "so the check can fail"
