"""The slopes of the coded loop in each of its inputs, beside finite differences."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_ofdma as jo

LINK, SLOTS = jo.CodedLink(11), 200
CHANNEL = jo.Channel(
    snr_db=[8, 14, 20],
    speed_kmh=30,
    profile=jo.tdl("A", 200),
    numerology=jo.Numerology.nr(5, 30),
    pilots=jo.Pilots(14, feedback_delay=56),
)
CELL = jo.CodedScheduler(CHANNEL, CHANNEL.budget, LINK, method="quick", temperature=0.2)


class Scorer(NamedTuple):
    """Scores PRBs by ln(weight) + `opportunism`·ln(rate), and sends with a margin."""

    favour: Any  # added to the first user's scores
    opportunism: Any
    margin_db: Any

    def init(self, slot: jo.SlotView) -> tuple[()]:
        return ()

    def decide(self, state: Any, slot: jo.SlotView) -> tuple[Any, jo.Decision]:
        log_rate = jnp.log(jnp.log1p(slot.snr))
        usual = log_rate.mean(1, keepdims=True)
        scores = jnp.log(slot.weights + 1e-20)[:, None] + usual
        scores = (scores + self.opportunism * (log_rate - usual)).at[0].add(self.favour)
        user = slot.owners(scores)
        mcs = slot.highest_mcs(user, slot.snr * 10 ** (-self.margin_db / 10))
        return state, jo.Decision(user, mcs, scores=scores)

    def learn(self, state: Any, feedback: jo.Feedback) -> Any:
        return state


def with_our_rule(inputs: Array, key: Array) -> Array:
    """`[M]` the bits per slot, if a weight, the forecast and its error are scaled."""
    favour, forecast_db, error_db = inputs
    path_key, run_key = jax.random.split(key)
    path = CHANNEL.sample_path(path_key, SLOTS + 1)
    known = CHANNEL.forecast(path.h_hat)
    gains = (jnp.asarray(10 ** (x / 20), known.h_hat.dtype) for x in (forecast_db, error_db))
    known = jo.Forecast(
        known.h_hat * next(gains), known.error_factor * next(gains), known.noise_power
    )
    cell = dataclasses.replace(CELL, channel=jo.Trace(known, path.true_cnr))

    def policy(state: jo.SlotState) -> Array:
        return jo.proportional_fair(state).at[0].mul(jnp.exp(favour))

    return cell.run(run_key, policy, SLOTS).throughput


def with_own_rule(inputs: Array, key: Array) -> Array:
    """`[M]` the bits per slot under a `Scorer` with these fields."""
    cell = dataclasses.replace(CELL, rule=Scorer(*inputs), method="full")
    return cell.run(key, jo.proportional_fair, SLOTS).throughput


class Input(NamedTuple):
    """One input of a loop, a value on each side of its best, and the step of the differences."""

    name: str
    low: float
    high: float
    step: float


# Each loop, the inputs' values while another input moves, and the inputs.
LOOPS: dict[str, tuple[Callable[[Array, Array], Array], list[float], list[Input]]] = {
    "ours": (
        with_our_rule,
        [0, 0, 0],
        [
            Input("the logarithm of one user's weight", -1.5, 1.5, 0.4),
            Input("the forecast's power, in dB", -6, 5, 1),
            Input("the error's variance, in dB", -8, 6, 1.5),
        ],
    ),
    "own": (
        with_own_rule,
        [0, 1, 2],
        [
            Input("a constant on one user's scores", -1.5, 1.5, 0.4),
            Input("the scores' factor on a PRB's quality", 0, 6, 0.7),
            Input("a rule's margin, in dB", -2, 6, 1),
        ],
    ),
}


def slopes(loop: str, drops: int) -> Iterator[tuple[str, float, float, float]]:
    """An input's name and value, and the slope of 100·mean ln(rate) by JAX and by differences."""
    rates, usual, inputs = LOOPS[loop]
    keys = jax.random.split(jax.random.key(0), drops)

    @jax.jit
    @jax.value_and_grad
    def fair_rate(place: Array) -> Array:
        return 100 * jnp.log(jax.vmap(rates, (None, 0))(place, keys)).mean()

    for index, (name, *values, step) in enumerate(inputs):
        for value in values:
            places = np.tile(np.array(usual, np.float32), (3, 1))
            places[:, index] = value + np.array([0, step, -step])
            (_, gradient), (ahead, _), (behind, _) = map(fair_rate, places)
            yield name, value, float(gradient[index]), float(ahead - behind) / (2 * step)
