"""The service under random troubles, and the proof that each known way to a jump would be caught."""

import logging
import math

import pytest

from phasemend.live import pipeline
from phasemend.live.sinks import continuity
from phasemend.live.sinks.archive import outlet
from phasemend.live.sinks.caster.readers import AbsentClients
from phasemend.live.sinks.continuity import Reader
from phasemend.live.sinks.mqtt.claims import Claims
from phasemend.live.sinks.mqtt.tenure import Tenure
from phasemend.rtcm.timeline import Timeline, Verdict
from tests.simulation import troubles
from tests.simulation.sequences import Step, play

SEQUENCES, AT_A_TIME = 240, 20


@pytest.fixture(autouse=True)
def _quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("first", range(0, SEQUENCES, AT_A_TIME))
def test_no_reader_sees_a_jump_or_a_needless_flag_and_every_loss_is_counted(first):
    assert [broken for seed in range(first, first + AT_A_TIME) for broken in play(seed)] == []
