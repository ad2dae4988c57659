import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from evaluation import reference
from jax_ofdma._numerics.ergodic import integrands
from jax_ofdma._numerics.fitted_rate import rate_remainder
from jax_ofdma._numerics.gamma import gamma_snr
from jax_ofdma._numerics.line_search import golden_section_near
from jax_ofdma._numerics.surplus import surplus_and_snr

CNR, ERROR = np.array([10, 2, 0, 1000.0]), np.array([0.3, 1, 2, 0.01])
RICEAN = np.r_[0, np.logspace(-3, 8, 400)]


@pytest.mark.parametrize("source", [jo, reference])
def test_continuous_reference_values(source):
    rate, power = source.expected_rate(CNR, ERROR, 1.0), source.optimal_power(CNR, ERROR, 0.5)
    assert_allclose(rate, [3.4631885, 1.7846439, 1.3314786, 9.9672263], rtol=1e-6)
    assert_allclose(power, [1.897167, 1.4551021, 1.1205773, 1.999], rtol=2e-6)


def test_discrete_reference_values():
    ours = jo.required_power(CNR, ERROR), jo.average_rate(CNR, ERROR)
    for power, rate in (ours, reference.discrete_options(CNR, ERROR)):
        assert_allclose(power[:, 0], [1.1371372, 52.499341, 186.5625, 0.0099347721], rtol=3e-6)
        expected = [
            [1.4493807, 3.4493794, 5.4493748],
            [4.1482940, 5.6541697, 5.9293208],
            [4.8415922, 5.7252353, 5.9322808],
            [1.0085607, 3.0085607, 5.0085607],
        ]
        assert_allclose(rate, expected, atol=5e-6)


@pytest.mark.parametrize(("cnr", "error", "power"), [(0, 1, 1e6), (3, 1, 1e4), (50, 1, 1e-3)])
def test_expected_rate_against_mpmath(cnr, error, power, float64):
    def integrand(x):
        density = mpmath.exp(-(x + cnr) / error) * mpmath.besseli(
            0, 2 * mpmath.sqrt(cnr * x) / error
        )
        return mpmath.log(1 + power * x, 2) * density / error

    expected = float(mpmath.quad(integrand, [0, 1e-6, 1e-3, 1, 10, 50, 100, 300]))
    assert_allclose(jo.expected_rate(float(cnr), error, power), expected, rtol=1e-11)
    assert_allclose(reference.expected_rate(cnr, error, power), expected, rtol=1e-9)


def test_rate_and_power_at_every_snr_and_ricean_factor():
    cnr, cutoff = RICEAN[::8, None], (1 + RICEAN[::8, None]) * np.logspace(-12, -0.01, 40)
    power = reference.optimal_power(cnr, np.ones_like(cutoff), cutoff)
    rate = reference.expected_rate(cnr, 1, power)
    assert_allclose(jo.optimal_power(cnr, 1, cutoff), power, rtol=5e-5)
    assert_allclose(jo.expected_rate(cnr, 1, power), rate, rtol=2e-6)

    mean = 1 + cnr
    headroom, spread = np.broadcast_arrays(mean / cutoff - 1, 1 / mean)
    surplus, snr = map(np.asarray, surplus_and_snr(jnp.array(headroom), jnp.array(spread)))
    assert_allclose((surplus + power * cutoff) / np.log(2), rate, rtol=6e-6)
    assert_allclose(snr / mean, power, rtol=3e-4)


@pytest.mark.parametrize("spread", [1, 0.5, 0.1, 0.01])
@pytest.mark.parametrize("snr", [1e-2, 1, 30, 1e4])
def test_gamma_approximation_is_the_closed_form(snr, spread):
    shape = 1 / (spread * (2 - spread))
    z = mpmath.mpf(shape / snr)
    closed_form = float(shape / snr * z**shape * mpmath.exp(z) * mpmath.gammainc(-shape, z))
    found = jax.jit(gamma_snr)(jnp.float32(1 / closed_form - 1), jnp.float32(spread))
    assert_allclose(found, snr, rtol=1e-5)


def test_bisection_on_the_gamma_approximation_brackets_its_root():
    snr, spread = np.meshgrid(np.geomspace(1e-12, 1e22, 200), np.linspace(0, 1, 21) ** 2)
    variance, x = np.maximum(spread * (2 - spread), 1e-12), np.exp(np.arange(-80, 4, 0.25))
    exponent = (1 + 1 / variance[..., None]) * np.log1p((snr * variance)[..., None] * x)
    density = x * np.exp(-x)
    marginal, shortfall = (density * np.exp(-exponent)).sum(-1), -np.expm1(-exponent) @ density
    found = jax.jit(gamma_snr)(jnp.float32(shortfall / marginal), jnp.float32(spread))
    assert_allclose(found, snr, rtol=5e-6)


def test_the_fitted_rate_is_the_exact_one():
    snr, spread = np.meshgrid(np.geomspace(1e-12, 1e22, 200), np.linspace(0, 1, 21) ** 2)
    exact = 0.25 * integrands(snr, spread, np.exp(np.arange(-80, 4, 0.25))[:, None, None])[0].sum(0)
    fitted = np.asarray(rate_remainder(jnp.float32(snr), jnp.float32(spread))) + snr / (1 + snr)
    assert_allclose(fitted, exact, rtol=3e-6)


@pytest.mark.parametrize(("error", "largest"), [(0.1, 5e-4), (1.0, 1e-2)])
def test_gamma_power_error_has_the_known_size(error, largest):
    cnr = np.linspace(0, 20, 400)
    difference = jo.optimal_power(cnr, error, 1, method="gamma") - jo.optimal_power(cnr, error, 1)
    assert np.abs(difference).max() == pytest.approx(largest, rel=0.2)


@pytest.mark.parametrize(
    "table",
    [
        jo.RateTable.qam(),
        jo.RateTable.qam([2, 4, 8, 16, 32, 64, 256, 1024], ber=1e-9),
        jo.RateTable.qam([4, 4096], ber=1e-2),
        jo.RateTable([0.5, 1, 1.5, 4], [0.9, 0.5, 0.3, 0.2], [4, 3, 2.5, 0.1], ber=1e-5),
    ],
)
def test_ber_and_rate_at_every_ricean_factor(table):
    power, rate = reference.discrete_options(RICEAN, 1.0, vars(table))
    ours = np.asarray(jo.required_power(RICEAN, 1.0, table), float)
    assert_allclose(
        reference.average_ber(RICEAN[:, None], 1, ours, table.a, table.b), table.ber, rtol=1e-4
    )
    assert_allclose(jo.average_rate(RICEAN, 1.0, table), rate, atol=3e-5)
    assert_allclose(jo.average_ber(RICEAN, 1.0, power[:, 0], table)[:, 0], table.ber, rtol=1e-4)


def test_perfect_csi_is_fading_inversion_at_the_nominal_rate():
    assert_allclose(jo.required_power(4.0, 0.0), jo.RateTable.qam().threshold / 4, rtol=1e-6)
    assert_allclose(jo.average_rate(4.0, 0.0), [2, 4, 6])
    assert_allclose(jo.average_rate(4.0, 1e-20), [1, 3, 5], atol=1e-5)


def test_formulas_at_zero_and_on_bad_values():
    assert jo.expected_rate(0, 0, 1) == jo.expected_rate(1, 1, 0) == jo.optimal_power(0, 0, 1) == 0
    assert np.isinf(jo.required_power(0, 0)).all()
    for value in (jo.expected_rate(-1, 2, 1), jo.optimal_power(-1, 0, 1), jo.average_rate(1, -1)):
        assert np.isnan(value).all()


def test_bisection_solves_many_roots_and_obeys_its_cap():
    targets = jnp.array([0.5, 2.0, 7.0])
    roots, _ = jo.bisect(lambda x: targets - x**2, 0.0, 3.0)
    assert_allclose(roots, np.sqrt(targets), rtol=1e-6)
    assert jo.bisect(jnp.sin, 2.0, 4.0, max_steps=5)[1] == 5
    assert jo.bisect(jnp.sin, 2.0, 4.0, tolerance=0.3)[1] == 3


def test_golden_section_finds_kinks_under_vmap_and_obeys_its_cap():
    kinks = jnp.array([-0.99, 0.2, 3.7])
    found, steps = jax.vmap(lambda c: jo.golden_section(lambda x: abs(x - c), -1.0, 4.0))(kinks)
    assert_allclose(found, kinks, atol=1e-4)
    assert (steps == np.ceil(np.log(5e4) / np.log((1 + 5**0.5) / 2)).astype(int).item() + 1).all()
    assert jo.golden_section(jnp.cos, 0.0, 6.0, max_steps=4)[1] == 4


def test_a_golden_section_from_a_poor_guess_widens_its_bracket():
    def search(guess):
        return golden_section_near(lambda x: abs(x - 1), *jnp.array([-50.0, 50.0]), guess, 0.03)

    found, steps = jax.vmap(search)(jnp.array([1.01, -40, 1e9, np.nan]))
    assert_allclose(found, 1, atol=1e-4)
    assert steps[0] < 20 < steps[1:].min()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "gamma"])
def test_the_optimal_power_has_a_gradient(method):
    point = np.array([2.0, 1.0, 0.5])
    gradient = jax.grad(lambda x: jo.optimal_power(*x, method=method))(point.astype("float32"))
    ahead, behind = (
        reference.optimal_power(*(point + step * np.eye(3)).T) for step in (1e-5, -1e-5)
    )
    # The Gamma approximation's power is itself off by up to 0.01 here.
    assert_allclose(
        gradient, (ahead - behind) / 2e-5, rtol=0.02, atol=1e-4 if method == "exact" else 0.02
    )
