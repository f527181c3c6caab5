import pickle
from dataclasses import replace

import numpy as np
import orjson

from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.signals import UNKNOWN_SIGNAL
from phasemend.products.accumulator import Products, warm_up
from tests.products.sky import Sky


def test_memory_stays_bounded_while_satellites_rise_and_set():
    names = [f"{system}{n:02}" for system in "GEC" for n in range(1, 33)]
    sky = Sky(names, ("1C", "1W", "5Q", "5X"))
    products = Products(smoothing="divergence-free", quality_window_s=3600)
    sizes = []
    for second in range(0, 3 * 86400, 120):
        epoch = sky.at(second)
        epoch.observations = epoch.observations[np.repeat((second / 3600 + np.arange(96)) % 24 < 8, 4)]
        products.add(epoch)
        if second % 86400 == 86280:
            sizes.append(len(pickle.dumps(products)))
    assert sizes[-1] < min(sizes[0] + 200, 60_000)
    assert len(products.biases("A")["sessions"]) == 12


def test_epochs_are_only_read_and_odd_ones_do_no_harm():
    warm_up()
    sky, products = Sky(["G01", "G02", "R03"], ("1C", "2P")), Products(smoothing="ionosphere-free")
    sky.rows["signal"][0], sky.rows["frequency_hz"][4:] = UNKNOWN_SIGNAL, np.nan
    for second in (0, 1, 1, 2, -500, -499, 10**7):
        epoch = sky.at(second)
        before = epoch.observations.tobytes()
        assert np.isfinite(products.add(epoch)).tolist() == [False, False, True, True, False, False]
        assert epoch.observations.tobytes() == before
        assert len(products.add(Epoch(0, blank_observations(0)))) == 0
    assert orjson.loads(orjson.dumps(products.quality("A")))["epochs"] == 6


def test_row_order_does_not_matter():
    sky = Sky(["G01", "G02", "E03"], ("1C", "5Q"))
    plain, shuffled = Products(smoothing="divergence-free"), Products(smoothing="divergence-free")
    for second in range(400):
        epoch, order = sky.at(second), sky.random.permutation(6)
        expected = plain.add(epoch)[order]
        assert (
            shuffled.add(replace(epoch, observations=epoch.observations[order])).tolist() == expected.tolist()
        )
    assert plain.quality("A") == shuffled.quality("A")
    assert plain.biases("A") == shuffled.biases("A")


def test_products_can_be_switched_off():
    sky, products = Sky(["G01", "G02"]), Products(quality=False, biases=False)
    assert all(products.add(sky.at(second)) is None for second in (*range(300), 400))
    assert products.quality("A")["systems"] == products.biases("A")["satellites"] == {}
