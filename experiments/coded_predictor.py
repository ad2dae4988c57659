"""Train a channel predictor through the coded loop: `python -m experiments.coded_predictor`."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

CARRIER = jo.Numerology.nr(5, 30)
LINK = jo.CodedLink(CARRIER.subcarriers)
USERS, SEEDS, BATCH, SLOTS, STEPS = 4, 3, 8, 120, 300
AGES = (4, 6, 8, 10)  # of the pilots that the predictor reads, in slots
Layers = dict[str, Array]


class Recording(NamedTuple):
    """One drop."""

    pilots: Array  # [slots, M, K, ages]
    h: Array  # [slots, M, K]
    noise_power: Array  # [M, 1]


def record(key: Array, slots: int) -> Recording:
    """Users at 0 to 25 dB and 3 to 60 km/h."""
    snr_key, speed_key, path_key, noise_key = jax.random.split(key, 4)
    channel = jo.Channel(
        snr_db=jax.random.uniform(snr_key, (USERS,), maxval=25),
        speed_kmh=jax.random.uniform(speed_key, (USERS,), minval=3, maxval=60),
        profile=jo.tdl("C", 250),
        numerology=CARRIER,
        pilots=jo.Pilots(14),
    )
    h = channel.sample_path(path_key, slots + AGES[-1]).h
    noisy = channel.observe(noise_key, h)
    pilots = jnp.stack([noisy[AGES[-1] - age :][:slots] for age in AGES], -1)
    return Recording(pilots, h[AGES[-1] :], channel.noise_power)


def new_layers(seed: int, width: int = 16) -> Layers:
    """At first, the forecast is about the last pilot, with an error of a tenth of the power."""
    first, last = jax.random.split(jax.random.key(seed))
    return {
        "first": jax.random.normal(first, (len(AGES) + 1, width)) / 2,
        "bias": jnp.zeros(width),
        "last": jax.random.normal(last, (width, len(AGES) + 1)) / 50,
        "usual": jnp.zeros(len(AGES) + 1).at[0].set(0.9).at[-1].set(-1.15),
    }


def predict(layers: Layers, drop: Recording) -> tuple[Array, Array]:
    """ĥ `[slots, M, K]` and its error variance, from a filter that a network sets for each user."""
    products = (drop.pilots * drop.pilots[..., :1].conj()).real.mean(2)
    snr = jnp.broadcast_to(-jnp.log(drop.noise_power) / 2 - 1.5, products[..., :1].shape)
    power, correlations = products[..., :1], products[..., 1:] / products[..., :1]
    features = jnp.concatenate([jnp.log(power), 2 * correlations - 1, snr], -1)
    found = jnp.tanh(features @ layers["first"] + layers["bias"]) @ layers["last"] + layers["usual"]
    return (drop.pilots * found[..., None, :-1]).sum(-1), jnp.exp(2 * found[..., -1:])


def minus_log_likelihood(layers: Layers, key: Array) -> Array:
    """Of the true gains in one drop, under the Gaussian that the predictor claims."""
    drop = record(key, SLOTS)
    h_hat, error = predict(layers, drop)
    return (jnp.abs(drop.h - h_hat) ** 2 / error + jnp.log(error)).mean()


def log_goodput(layers: Layers, key: Array, slots: int, warm_up: int, temperature: Any) -> Array:
    """The mean logarithm of the users' goodput in one drop, with HARQ."""
    record_key, run_key = jax.random.split(key)
    drop = record(record_key, warm_up + slots + 1)
    known = jo.CSI.from_estimate(*predict(layers, drop), drop.noise_power)
    trace = jo.Trace(known, jnp.abs(drop.h) ** 2 / drop.noise_power)
    options = {"harq": jo.HARQ(), "method": "quick", "temperature": temperature}
    cell = jo.CodedScheduler(trace, float(LINK.prbs), LINK, **options)
    return jnp.log(
        cell.run(run_key, jo.proportional_fair, slots, warm_up=warm_up).throughput + 1
    ).mean()


def minus_log_goodput(layers: Layers, key: Array) -> Array:
    """The loss that is backpropagated through the loop."""
    return -log_goodput(layers, key, SLOTS, 0, 0.2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def train(loss: Callable[..., Array], steps: int, layers: Layers, seed: int, rate: float) -> Layers:
    """Adam, on new drops in every step."""
    schedule = optax.cosine_decay_schedule(rate, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))

    def update(carry: tuple[Layers, Any], keys: Array) -> tuple[Any, None]:
        gradient = jax.grad(lambda x: jax.vmap(loss, (None, 0))(x, keys).mean())(carry[0])
        changes, moments = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], changes), moments), None

    keys = jax.random.split(jax.random.key(seed), (steps, BATCH))
    return jax.lax.scan(update, (layers, optimiser.init(layers)), keys)[0][0]


@jax.jit
def goodput(layers: Layers, seed: int) -> Array:
    """The geometric mean over users, in each of 48 drops."""
    keys = jax.random.split(jax.random.key(seed), 48)
    return jnp.exp(jax.vmap(lambda key: log_goodput(layers, key, 500, 200, None))(keys))


def with_tuned_margins(layers: Layers) -> Layers:
    """Training through the loop can also scale ĥ and its error, so the rival may do so too."""

    def scaled(forecast_db: float, error_db: float) -> Layers:
        gain = np.append(np.full(len(AGES), 10 ** (forecast_db / 20)), 1)
        usual = (layers["usual"] * gain).at[-1].add(error_db * np.log(10) / 20)
        return layers | {"last": layers["last"] * gain, "usual": usual}

    rivals = itertools.starmap(scaled, itertools.product((-1, 0, 1), (-6, -4, -2, 0, 2)))
    return max(rivals, key=lambda x: goodput(x, 100).mean())


def run() -> None:
    """Compare predictors of the same form, on drops that none has seen."""
    table: dict[str, list[str]] = {}
    for seed in range(SEEDS):
        start = new_layers(seed)
        likeliest = train(minus_log_likelihood, 5 * STEPS, start, seed, 0.02)
        predictors = {
            "the start": start,
            "likelihood, margins tuned": with_tuned_margins(likeliest),
            "through the loop": train(minus_log_goodput, STEPS, start, seed, 0.02),
            "likelihood, then the loop": train(minus_log_goodput, STEPS, likeliest, seed, 0.005),
        }
        reference = np.ravel([goodput(likeliest, x) for x in (200, 201)])
        for name, layers in predictors.items():
            ratio, width = ratio_of_means(
                np.ravel([goodput(layers, x) for x in (200, 201)]), reference
            )
            table.setdefault(name, []).append(f"{ratio - 1:+.1%} ± {width:.1%}")
    header = ["", *(f"seed {seed}" for seed in range(SEEDS))]
    rows = [[name, *entries] for name, entries in table.items()]
    print_table("Geometric mean goodput, over that of training on the likelihood", header, rows)


if __name__ == "__main__":
    run()
