"""A station is tended only when something is due."""

from tests.live.streams import simulated
from tests.live.watched import CONFIG, Clock, Watched


def test_a_quiet_station_rests_until_it_holds_frames_or_changes_its_state(monkeypatch):
    Clock(monkeypatch)
    pipeline, data = Watched().pipeline, simulated().bytes(0, 3)
    pipeline.decode(data, 0.0)
    pipeline.tend(0.0)
    assert 1 < pipeline.due_at <= CONFIG.status_period_s
    pipeline.set_state("disconnected")
    assert pipeline.due_at <= 0
    pipeline.tend(0.0)
    pipeline.decode(simulated().bytes(3, 4)[:-1], 1.0)
    assert pipeline.station.holding
    assert pipeline.station.frames == pipeline.counts["frames"]
    assert pipeline.due_at == pipeline.frame_at == 1.0


def test_an_outlet_that_names_no_time_is_tended_in_every_round(monkeypatch):
    class Tended(Watched):
        def tend(self, now):
            pass

    Clock(monkeypatch)
    pipeline = Tended().pipeline
    pipeline.tend(0.5)
    assert pipeline.due_at == 0.5
