"""`score` for hard and soft grants."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from .test_coded import COUNT, KEY, LINK, PRBS, USERS, allocate, arrays, owned


@pytest.fixture(scope="module")
def problems():
    return arrays(0.1)


@pytest.fixture(scope="module")
def truth(problems):
    return np.asarray(jo.Forecast(*problems[:2], 1.0).sample(KEY, 1)[0])


@pytest.mark.parametrize("max_bits", [np.inf, 500])
def test_a_grant_delivers_its_bits_with_the_links_chance(problems, truth, max_bits):
    grant = allocate(*problems[:3], 2 * problems[3], problems[4], max_bits=max_bits)
    bler = np.asarray(LINK.bler(grant.mcs, 2 * truth, owned(grant)))
    found = jo.score(grant, truth, link=LINK)
    assert 0 < bler.mean() < 0.5
    assert_allclose(found.bler, bler, atol=1e-4)
    assert_allclose(found.goodput, np.minimum(grant.block_size, max_bits) * (1 - bler), atol=0.5)


def test_a_grant_is_not_scored_on_what_it_was_not_made_for(problems, truth):
    grant = allocate(*problems)
    for cnr, options, cause in [
        (truth[0], {"link": LINK}, "true_cnr has shape"),
        (truth, {"link": jo.CodedLink(PRBS, rbg_size=2, symbols=6)}, "another link"),
        (truth, {"link": LINK, "table": jo.RateTable.qam()}, "no rate table"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jo.score(grant, cnr, **options)
    lost = np.isnan(jo.score(grant, np.where(owned(grant), np.nan, truth), link=LINK).goodput)
    assert (lost == (grant.mcs >= 0)).all()


@pytest.mark.slow
def test_a_soft_grants_score_falls_if_the_forecast_claims_too_much_or_too_little(problems):
    h_hat, factor, _, budget, weights = (np.tile(x, (8,) + (1,) * (x.ndim - 1)) for x in problems)
    truth = jo.Forecast(h_hat, factor, 1.0).sample(KEY, 1)[0]

    def delivered(allocator, gain_db, **options):
        forecast = jo.Forecast(h_hat, factor, 10 ** (-gain_db / 10))
        grant = allocator(forecast, budget, weights, link=LINK, **options)
        return (weights * jo.score(grant, truth, link=LINK).goodput).mean()

    soft = jax.jit(
        jax.value_and_grad(lambda x: delivered(jo.soft_allocate_coded, x, temperature=0.05))
    )
    for gain_db in (-3.0, 3.0):
        value, slope = soft(gain_db)
        behind, here, ahead = (delivered(jo.allocate_coded, gain_db + x) for x in (-1, 0, 1))
        assert slope * gain_db < 0 and 0.5 < slope / ((ahead - behind) / 2) < 2
        assert_allclose(value, here, rtol=0.15)
    assert truth.shape == (8 * COUNT, USERS, PRBS)
