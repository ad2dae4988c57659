"""The BER promise, with simulated bits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jax_ofdma as jo
from evaluation import modem


def test_the_modem_has_the_textbook_ber():
    h, bits, power = (
        jnp.array([0.6 + 0.8j, -1j, 1]),
        jnp.array([2.0, 4, 0]),
        jnp.array([4.0, 20, 0]),
    )
    wrong = np.asarray(modem.count_errors(jax.random.key(0), h, 1.0, power, bits, 400_000))
    sixteen = (3 * norm.sf(2) + 2 * norm.sf(6) - norm.sf(10)) / 4
    assert_allclose(wrong / 400_000, [2 * norm.sf(2), 4 * sixteen, 0], rtol=0.03)


@pytest.mark.slow
def test_counted_bits_meet_the_target_where_fading_inversion_does_not():
    channel, keys = jo.Channel(speed_kmh=250), jax.random.split(jax.random.key(0), 2001)
    draw = jax.vmap(functools.partial(channel.sample_path, slots=2))(keys[1:])
    naive = jo.CSI(draw.csi.cnr, 0 * draw.csi.error)
    (model, counted), (naive_model, naive_counted) = (
        modem.bers(channel, draw, jo.allocate_discrete(csi, 33.0), keys[0])
        for csi in (draw.csi, naive)
    )
    assert abs(model[0] - 1e-3) < 1.5 * model[1] < 2e-4
    assert 4e-4 < counted[0] < 1e-3
    assert min(naive_model[0], naive_counted[0]) > 2e-3


def exact_gray_ber(bits, snr):
    """Of a rectangular constellation, from the chance of every decision on each axis."""
    sides = [2 ** (bits // 2), 2 ** (bits - bits // 2)]
    scale = np.sqrt(6 * snr / sum(side**2 - 1 for side in sides))  # half a step, over the noise
    wrong = 0
    for side in sides:
        sent, heard = np.indices((side, side))
        near = (2 * abs(sent - heard) - 1) * scale
        beyond = np.where((heard == 0) | (heard == side - 1), 0, norm.sf(near + 2 * scale))
        flipped = np.bitwise_count((sent ^ sent >> 1) ^ (heard ^ heard >> 1))
        wrong += ((norm.sf(near) - beyond) * flipped).sum() / side
    return wrong / bits


@pytest.mark.parametrize("target", [1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
def test_every_qam_order_holds_the_exact_ber_on_a_known_channel(target):
    table = jo.RateTable.qam([2**bits for bits in range(1, 13)], ber=target)
    found = np.array([exact_gray_ber(i + 1, snr) for i, snr in enumerate(table.threshold)])
    assert ((0.2 * target < found) & (found < 1.01 * target)).all(), found / target
