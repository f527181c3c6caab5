import pytest

from phasemend.gnss.ephemeris import KEPT, Ephemerides, blank_ephemeris
from phasemend.gnss.signals import SATELLITES
from phasemend.gnss.time import NS


def record(toe_s, bias_s=0.0, reference_s=float("nan")):
    one = blank_ephemeris(5)
    one["toe_s"], one["clock"][0], one["reference_s"] = toe_s, bias_s, reference_s
    return one


def held(store):
    return sorted((one["toe_s"], one["clock"][0]) for one in store.table[5] if one["present"])


def test_the_last_record_of_a_toe_wins_even_if_it_was_added_before():
    store, first, second = Ephemerides(), record(7200, 1), record(7200, 2)
    for one in (first, second, first, first, second):
        store.add(one)
        assert held(store) == [(7200, one["clock"][0])]


def test_a_record_that_was_pushed_out_is_taken_again():
    store, records = Ephemerides(), [record(toe_s) for toe_s in range(KEPT + 1)]
    for one in records:
        store.add(one)
    assert [toe_s for toe_s, _ in held(store)] == [1, 2, 3, 4]
    store.add(records[0])
    assert [toe_s for toe_s, _ in held(store)] == [0, 2, 3, 4]


def test_a_record_that_a_navigation_file_has_overwritten_is_taken_again():
    store, streamed = Ephemerides([record(0, reference_s=0)]), record(7200)
    store.add(streamed)
    store.advance(NS)
    assert held(store) == [(0, 0)]
    store.add(streamed)
    assert held(store) == [(0, 0), (7200, 0)]


@pytest.mark.parametrize("satellite", [-1, SATELLITES])
def test_a_satellite_outside_the_table_never_reaches_the_kernel(satellite):
    with pytest.raises(IndexError, match="no satellite"):
        Ephemerides().add(blank_ephemeris(satellite))
