"""Seeded problems that several test files share."""

import functools

import jax
import numpy as np
import pytest

import jax_ofdma as jo


def paper_problems(count, snr_db=10.0, speed_kmh=120.0, seed=0):
    """Table II's channel, with unequal weights."""
    drawn = jo.Channel(snr_db=snr_db, speed_kmh=speed_kmh).sample(jax.random.key(seed), 100).csi
    csi = jo.CSI(np.asarray(drawn.cnr)[:count], np.asarray(drawn.error)[:count])
    first = np.random.default_rng(seed).uniform(0.1, 0.9, count)
    return csi, np.stack([first, 1 - first], 1).astype("float32")


def wild_problems(count, users, subcarriers, seed=0, dtype="float32"):
    """Users 30 dB apart, with any Ricean factor, and weights that make them compete."""
    rng = np.random.default_rng(seed)
    strength = 10 ** rng.uniform(-0.5, 2.5, (count, users, 1))
    cnr = strength * rng.exponential(size=(count, users, subcarriers))
    error = strength * 10 ** rng.uniform(-4, 0.5, (count, users, 1))
    weights = rng.uniform(0.7, 1.3, (count, users)) / np.log(2 + strength[..., 0])
    return jo.CSI(cnr.astype(dtype), error.astype(dtype)), weights.astype(dtype)


def slow_but(quick, values):
    """The values of a test's parameter, all marked slow but the `quick` ones."""
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in values]


def each_problem(csi, weights):
    return zip(np.asarray(csi.cnr), np.asarray(csi.error), np.asarray(weights), strict=True)


def spent(result):
    return np.asarray(result.power, float).sum(-1)


ALLOCATORS = {
    "continuous": jo.allocate_continuous,
    "continuous-paper": functools.partial(jo.allocate_continuous, method="paper"),
    "discrete": jo.allocate_discrete,
    "discrete-paper": functools.partial(jo.allocate_discrete, method="paper"),
    "discrete-exact": functools.partial(jo.allocate_discrete, method="exact"),
    "goodput": functools.partial(jo.allocate_discrete, objective="goodput"),
    "soft-continuous": functools.partial(jo.soft_allocate_continuous, temperature=0.05),
    "soft-discrete": functools.partial(jo.soft_allocate_discrete, temperature=0.05),
    "soft-goodput": functools.partial(
        jo.soft_allocate_discrete, temperature=0.05, objective="goodput"
    ),
}
