import io

import pytest
from pyrtcm import RTCMReader

from phasemend import Station
from phasemend.rtcm.restart_locks import restart_locks
from tests.rtcm.frames import TOW, Cell, gps_legacy, msm, parsed
from tests.shared import data

LEGACY_LOCKS = ("DF013", "DF019", "DF043", "DF049")


def fields(rtcm):
    """By pyrtcm, which also checks every CRC."""
    messages = [message for _, message in RTCMReader(io.BytesIO(rtcm), quitonerror=2)]
    return {
        (i, k): v for i, message in enumerate(messages) for k, v in vars(message).items() if k[:2] == "DF"
    }


@pytest.mark.parametrize(
    ("name", "copies"), [("two-levels-two-clocks", 2), ("beidou3-split-msm4", 1), ("navic-split-messages", 1)]
)
def test_only_the_lock_times_of_the_named_signals_change_in_every_copy(name, copies):
    epochs = Station().feed(data(f"odd/{name}.rtcm3").read_bytes()[:20_000])
    epoch = max(epochs, key=lambda epoch: len(epoch.observations))
    rows = epoch.observations[epoch.observations["lock_ms"] > 0][::3]
    keys = rows[["satellite", "signal"]].tolist()
    before, after = fields(epoch.rtcm), fields(restart_locks(epoch.rtcm, keys, range(4096)))
    changed = [key for key in before if before[key] != after[key] and key[1][:5] not in LEGACY_LOCKS]
    assert len(changed) == copies * len(keys) > 10
    assert all(key[1].startswith(("DF402", "DF407")) and after[key] == 0 for key in changed)


def test_a_legacy_copy_restarts_too_and_so_can_the_whole_satellite():
    data = gps_legacy(TOW) + msm(1074, TOW, [Cell(), Cell(signal=10), Cell(2)])
    (epoch,) = Station().feed(data)
    keys = epoch.observations[["satellite", "signal"]][1:2].tolist()
    for whole, expected in ((False, [127, 0, 15, 0, 15]), (True, [0, 0, 0, 0, 15])):
        old, new = parsed(restart_locks(data, keys, range(4096), whole_satellites=whole))
        assert expected == [old.DF013_01, old.DF019_01, new.DF402_01, new.DF402_02, new.DF402_03]


def test_the_messages_of_another_station_are_left_alone():
    data, station = msm(1074, TOW, [Cell()]), Station()
    (epoch,) = station.feed(data)
    keys = epoch.observations[["satellite", "signal"]].tolist()
    assert restart_locks(data, keys, station.checked_ids) != data
    assert restart_locks(data, keys, [station.station_id + 1]) == data
