import pytest

from phasemend.live.sinks.stream_end import ending_of


@pytest.mark.parametrize(
    ("error", "facts", "ending"),
    [
        (None, "we_ended", "read all"),
        (None, "we_ended backed_up", "read all"),
        (None, "we_ended aborted", "stalled"),
        (TimeoutError(), "we_ended", "stalled"),
        (ConnectionResetError(), "we_ended", "reset"),
        (ConnectionResetError(), "we_ended backed_up", "stalled"),
        (ConnectionResetError(), "", "reset"),
        (None, "", "hung up"),
        (None, "backed_up", "stalled"),
    ],
)
def test_only_a_peer_that_answers_our_end_has_read_everything(error, facts, ending):
    known = {name: name in facts for name in ("we_ended", "aborted", "backed_up")}
    assert ending_of(error, **known) == ending
