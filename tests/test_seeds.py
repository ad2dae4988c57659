"""What a seed draws is a promise to users. These numbers come from the release 2c34271."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

pytestmark = pytest.mark.logic

KEY, CARRIER, LINK = jax.random.key(0), jo.Numerology.nr(5, 30), jo.CodedLink(11)
CHANNEL = jo.Channel(
    snr_db=[5, 15, 25],
    speed_kmh=[60, 30, 3],
    profile=jo.tdl("A", 200),
    numerology=CARRIER,
    pilots=jo.Pilots(14, feedback_delay=56, period=5),
)


def assert_near(found, pinned):
    assert_allclose(np.asarray(found), pinned, rtol=1e-4, atol=1e-4)


def first_slots(cell, weights, slots):
    def step(state, key):
        return cell.step(key, state, np.float32(weights))

    return jax.jit(lambda: jax.lax.scan(step, cell.init(KEY), jax.random.split(KEY, slots))[1])()


def test_the_samplers():
    draw, path = jax.device_get((CHANNEL.sample(KEY, 2), CHANNEL.sample_path(KEY, 50)))
    assert_near(draw.h[1, :, 3], [0.88066 - 0.19254j, 0.1722 + 0.56238j, 0.67115 - 0.62542j])
    assert_near(draw.h_hat[1, :, 3], [0.27633 + 0.11989j, 0.30764 + 0.59264j, 0.63292 - 0.65491j])
    assert_near(path.h[-1, :, 3], [-0.31474 + 0.04398j, -0.50185 - 0.55027j, -0.39125 + 0.52143j])
    assert_near(path.h_hat[-1, :, 3], [0.19839 + 0.05569j, -0.34115 - 0.72183j, -0.44164 + 0.551j])
    cnr = CHANNEL.forecast(path.h_hat[0], 0).sample(KEY, 2)
    assert_near(cnr[1, :, 3], [0.89614, 4.51718, 558.3602])
    pilots = CHANNEL.observe(KEY, path.h[0])
    assert_near(pilots[:, 3], [-0.73793 + 0.84247j, 0.11783 - 0.42988j, -1.06226 - 0.72275j])
    assert_near(jo.Site().drop(KEY, 3, CARRIER).snr_db, [46.58883, 53.24714, 37.81878])


def test_the_first_slots_of_a_scheduler():
    cell = jo.Scheduler(CHANNEL, 11.0, jo.Traffic(np.array([30.0, 40, 50]), 0.7))
    info = first_slots(cell, [4, 2, 1], 4)
    assert_near(
        info.served[1:, :2], [[22.37375, 6.86362], [13.99565, 27.36139], [5.39484, 45.4449]]
    )
    assert_array_equal(info.arrived > 0, [[1, 1, 0], [0, 1, 0], [0, 1, 0], [0, 1, 1]])


def test_the_first_slots_of_a_coded_scheduler():  # before any ACK has come back
    traffic = jo.Traffic(np.array([3000.0, 4000, 5000]), 0.7)
    cell = jo.CodedScheduler(CHANNEL, 11.0, LINK, traffic, olla=jo.OLLA(0.5), ack_delay=8)
    info = first_slots(cell, [6, 2, 1], 6)
    assert_near(info.served.T[:2], [[0, 2472, 1813.714, 0, 0, 0], [0, 0, 0, 0, 0, 7168]])
    assert_array_equal(
        info.allocation.mcs.T[:2], [[-1, 8, 8, -1, -1, -1], [-1, 20, 17, 17, 17, 17]]
    )

    info = first_slots(jo.CodedScheduler(CHANNEL, 11.0, LINK, ack_delay=8), [6, 2, 1], 6)
    assert_array_equal(info.served[:3], [[0, 0, 11016], [0, 0, 10504], [432, 0, 9224]])
    assert_array_equal(info.allocation.mcs[:3], [[-1, -1, 25], [-1, -1, 24], [5, -1, 26]])
