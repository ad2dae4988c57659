"""An argument with fewer axes counts as broadcast, although implicit rank promotion is an error."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

pytestmark = pytest.mark.logic

FULL = (2, 3, 4)
SHAPES = [(4,), (3, 1), FULL]
GAINS = jnp.asarray(np.random.default_rng(0).normal(size=(*FULL, 2)) @ [1, 1j])


def from_estimate(error, noise, mask):
    return jo.CSI.from_estimate(GAINS, error, noise, mask=mask > 0.3)


def from_least_squares(error, noise, power, correlation):
    return jo.CSI.from_least_squares(
        GAINS, error, noise, channel_power=power, correlation=correlation
    )


def forecast(noise, mask):
    return jo.Forecast(GAINS, GAINS[0, ..., None], noise, mask > 0.3).csi


def array_forecast(noise, mask):
    factors = GAINS[0, ..., None], GAINS[0, :, :2, None]
    return jo.ArrayForecast(jnp.stack([GAINS, 2 * GAINS], -1), *factors, noise, mask > 0.3).csi


def forecast_from_pilots(noise, mask):
    return jo.forecast_from_pilots(GAINS, noise, mask=mask > 0.3)


def arguments_of(function):
    """Values from 0.1 to 1, in each combination of the shapes."""
    random = np.random.default_rng(1)
    for shapes in itertools.product(SHAPES, repeat=function.__code__.co_argcount):
        yield [jnp.asarray(random.uniform(0.1, 1, shape)) for shape in shapes]


@pytest.mark.parametrize("function", [from_estimate, from_least_squares, forecast, array_forecast])
def test_the_csi_is_that_of_broadcast_arguments(function):
    for arguments in arguments_of(function):
        found = function(*arguments)
        wanted = function(*(np.broadcast_to(x, FULL) for x in arguments))
        assert_allclose([found.cnr, found.error], [wanted.cnr, wanted.error], rtol=1e-5)


def test_pilots_take_a_noise_power_and_a_mask_of_any_rank():
    for arguments in arguments_of(forecast_from_pilots):
        assert jax.eval_shape(forecast_from_pilots, *arguments).h_hat.shape == FULL


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match=r"do not broadcast: cnr \(2,\), backoff_db \(4,\)"):
        jo.fading_inversion(np.ones(FULL), 1.0, backoff_db=np.ones(4))
    with pytest.raises(ValueError, match=r"must be numbers, not of shape \(4,\): use vmap"):
        jo.golden_section(jnp.square, -1.0, np.ones(4))
