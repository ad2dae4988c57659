"""Learn schedulers for the coded cell, against tuned rules.

`python -m experiments.learning` lowers the bits that miss a deadline. With the argument `delay`, it
lowers the mean delay.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

USERS, LINK = 8, jo.CodedLink(11)
SEEDS, DROPS, SLOTS, TEST_BATCHES, AGES = 3, 32, 800, 3, 64
Layers = dict[str, Array]


def drop(key: Array, loads: Any, deadline: int | None) -> jo.CodedScheduler:
    """Users from 0 to 25 dB and 3 to 60 km/h, whose traffic suits their channels.

    Each offers load/M of Shannon's rate on the whole band, at 3 dB below its mean SNR.
    """
    snr_db, speed_kmh, load = (
        jax.random.uniform(each, shape, minval=ends[0], maxval=ends[1])
        for each, shape, ends in zip(
            jax.random.split(key, 3), (USERS, USERS, ()), ((0, 25), (3, 60), loads), strict=True
        )
    )
    channel = jo.Channel(
        snr_db=snr_db,
        speed_kmh=speed_kmh,
        profile=jo.tdl("C", 100),
        numerology=jo.Numerology.nr(5, 30),
        pilots=jo.Pilots(14, history=4, feedback_delay=56, period=10),
    )
    alone = LINK.prbs * LINK.elements_per_prb * jnp.log2(1 + 10 ** (snr_db / 10) / 2)
    traffic = jo.Traffic(load * alone / USERS, 0.25, burst_slots=10.0, deadline_slots=deadline)
    return jo.CodedScheduler(channel, channel.budget, LINK, traffic, harq=jo.HARQ(), method="quick")


def mean_rate(state: jo.SlotState) -> Array:
    """`[M]` in bit/s/Hz, at each user's mean SNR."""
    return jnp.log2(1 + 1 / state.forecast.noise_power[:, 0])


def work(state: jo.SlotState) -> Array:
    """`[M]` about the slots that each queue would take on the whole band."""
    return state.queue / (1000 * mean_rate(state))


def oldest(state: jo.SlotState) -> Array:
    """`[M]` the age of each queue's first bit, counted from 1."""
    ages = jnp.arange(1.0, state.queue_by_age.shape[1] + 1)
    return jnp.maximum(((state.queue_by_age > 0) * ages).max(1), 1)


def slots_left(state: jo.SlotState) -> Array:
    """`[M]` the slots in which each queue's first bit can still be sent."""
    return state.queue_by_age.shape[1] + 1 - oldest(state)


def needed_share(state: jo.SlotState) -> Array:
    """`[M]` about the share of the band that would send each bit evenly until its deadline."""
    left = jnp.arange(state.queue_by_age.shape[1], 0.0, -1)
    return state.queue_by_age @ (1 / left) / (1000 * mean_rate(state))


def linear(coefficients: Array, state: jo.SlotState) -> Array:
    """Log-weights that are linear in features, three of which also count how busy the cell is."""
    csi, usual, needed = state.csi, mean_rate(state), needed_share(state)
    now = jnp.log2(1 + csi.cnr + 0.4 * csi.error).mean(1)
    main = jnp.stack([oldest(state) / 8, 1.5 * jnp.log(usual), 2 * jnp.log((now + 0.05) / usual)])
    others = [
        jnp.log(0.01 + needed),
        jnp.log(0.05 + work(state)),
        jnp.sign(state.queue_by_age[:, 0]),  # whether the burst goes on
        2 * csi.error.sum(1) / (csi.cnr + csi.error).sum(1),
        2 / slots_left(state),
        jnp.sign(state.retransmitting),
    ]
    busy = 2 * jnp.tanh(2 * needed.sum()) - 1
    return jax.nn.softmax(coefficients @ jnp.concatenate([main, busy * main, jnp.stack(others)]))


def new_layers(seed: int, width: int = 16) -> Layers:
    """The last two start at 0, so that all users begin with the same weight."""
    keys = jax.random.split(jax.random.key(seed), 3)
    shapes = {"first": (8, width), "own": (width, width), "others": (width, width)}
    layers = {
        name: jax.random.normal(key, shape) / shape[0] ** 0.5
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }
    return layers | {"biases": jnp.zeros((2, width)), "head": jnp.zeros(width + 8)}


def network(layers: Layers, state: jo.SlotState) -> Array:
    """One small network for all users, whose second layer also sees the users who are waiting."""
    csi, usual, queue = state.csi, mean_rate(state), work(state)
    rates, fullness = jnp.log2(1 + csi.cnr + 0.4 * csi.error), queue / (queue + 1.5)
    columns = [
        jnp.log(0.05 + queue) / 1.5,
        3 * fullness - 1,
        2 * jnp.log(usual) - 3,
        2 * jnp.log((rates.mean(1) + 0.05) / usual),
        2 * rates.std(1) - 1,
        3 * csi.error.sum(1) / (csi.cnr + csi.error).sum(1) - 1.5,
        jnp.log(0.1 + state.average_rate / (150 * usual)),
        jnp.sign(state.retransmitting),
    ]
    features = jnp.stack(columns, 1)
    own = jnp.tanh(features @ layers["first"] + layers["biases"][0])
    mixed = own @ layers["own"] + fullness @ own / 2 @ layers["others"] + layers["biases"][1]
    return jax.nn.softmax(jnp.concatenate([jnp.tanh(mixed), features], 1) @ layers["head"])


def exponential_rule(state: jo.SlotState, scale: Array) -> Array:
    """The logarithm of the weights of EXP/PF, before they are divided by a rate."""
    waiting, urgency = state.queue > 0, scale * oldest(state)
    mean = (urgency * waiting).sum() / jnp.maximum(waiting.sum(), 1)
    return (urgency - mean) / (1 + jnp.sqrt(mean))


def present_rate_rule(state: jo.SlotState, half_queue: Array, exponent: Array) -> Array:
    """The logarithm of the weights of `queue_over_rate`."""
    return jnp.log(jo.queue_over_rate(state, half_queue, exponent) + 1e-30)


def over_mean_rate(log_weights: Callable[..., Array]) -> Callable[..., Array]:
    """Give a rule a second setting: the power of the mean rate by which it is divided."""
    return lambda state, a, b: log_weights(state, a) - b * jnp.log(mean_rate(state))


# The logarithm of each rule's weights, and the middle and the factor of its first setting's grid.
Rules = dict[str, tuple[Callable[..., Array], float, float]]
RULES: Rules = {
    "max-weight": (over_mean_rate(lambda s, a: a * jnp.log(work(s) + 1e-6)), 0.3, 1.5),
    "log rule": (over_mean_rate(lambda s, a: jnp.log(jnp.log(1.1 + a * work(s)))), 3.0, 3.0),
    "saturating": (over_mean_rate(lambda s, a: -jnp.log1p(a / (work(s) + 1e-6))), 1.0, 2.0),
    "queue_over_rate": (present_rate_rule, 400.0, 2.0),
    "M-LWDF": (over_mean_rate(lambda s, a: a * jnp.log(oldest(s))), 0.3, 1.5),
    "EXP/PF": (over_mean_rate(exponential_rule), 0.05, 2.0),
    "oldest first": (lambda s, a, b: oldest(s), 0.0, 0.0),
    "shortest queue first": (lambda s, a, b: -5 * jnp.log(s.queue + 1), 0.0, 0.0),
}
DEADLINE_RULES: Rules = RULES | {
    "time left": (over_mean_rate(lambda s, a: -a * jnp.log(slots_left(s))), 0.5, 1.5),
    "needed rate": (over_mean_rate(lambda s, a: a * jnp.log(needed_share(s) + 1e-6)), 0.3, 1.5),
}


class Goal(NamedTuple):
    """What is lowered, in which cells, and by which policy."""

    title: str
    deadline: int | None
    training_loads: tuple[float, float]
    test_loads: tuple[float, float]
    policy: Callable[[Any, jo.SlotState], Array]
    start: Callable[[int], Any]  # the first parameters, from a seed
    method: str
    learning_rate: float
    steps: int

    @property
    def rules(self) -> Rules:
        """The rivals."""
        return DEADLINE_RULES if self.deadline else RULES


def older_and_slower_first(seed: int) -> Array:
    """Coefficients for `linear` that are near EXP/PF, whatever the seed."""
    return jnp.zeros(12).at[:2].set(jnp.array([0.6, -0.6]))


GOALS = {
    "dropped": Goal(
        *("% of bits dropped", 20, (0.4, 0.52), (0.35, 0.57)),
        *(linear, older_and_slower_first, "perturb", 0.04, 400),
    ),
    "delay": Goal(
        *("delay in slots", None, (0.48, 0.6), (0.42, 0.65)),
        *(network, new_layers, "backpropagate", 0.02, 200),
    ),
}


@functools.partial(jax.jit, static_argnums=0)
def costs(goal: Goal, seed: int, loads: Array, learned: Any, index: int, settings: Array) -> Array:
    """`[DROPS]` the goal's figure under rule `index`, or after the last rule, under its policy."""

    def of_rule(log_weights: Callable[..., Array], state: jo.SlotState) -> Array:
        found = jnp.where(state.queue > 0, log_weights(state, *settings), -1e30)
        return jnp.exp(jnp.maximum(found - found.max(), -40))

    policies = [functools.partial(of_rule, rule[0]) for rule in goal.rules.values()]
    policies.append(functools.partial(goal.policy, learned))

    def run(keys: Array) -> Array:
        cell = drop(keys[0], loads, goal.deadline)
        policy = functools.partial(lax.switch, index, policies)
        found = cell.measure(keys[1], policy, SLOTS, delay_slots=AGES)
        return 100 * found.dropped_share if goal.deadline else found.mean_delay

    return jax.vmap(run)(jax.random.split(jax.random.key(seed), (DROPS, 2)))


def tune(goal: Goal, index: int, middle: float, factor: float) -> np.ndarray:
    """Step to the best neighbour on a grid of a rule's settings, until none is better."""

    def settings(place: tuple[int, ...]) -> np.ndarray:
        return np.array([middle * factor ** place[0], 0.25 * place[1]])

    @functools.cache
    def measure(place: tuple[int, ...]) -> float:
        loads = np.array(goal.training_loads)
        return float(costs(goal, 100, loads, goal.start(0), index, settings(place)).mean())

    best, last = (0, 1), None
    while factor and best != last:
        last, best = best, min(itertools.product(*((i, i - 1, i + 1) for i in best)), key=measure)
    return settings(best)


def train(goal: Goal, seed: int) -> Any:
    """Train one policy, and print how long that took."""
    start, rate = time.process_time(), optax.cosine_decay_schedule(goal.learning_rate, goal.steps)
    result = jo.train(
        lambda key: drop(key, goal.training_loads, goal.deadline),
        goal.policy,
        goal.start(seed),
        optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate)),
        loss="dropped" if goal.deadline else "delay",
        method=goal.method,
        steps=goal.steps,
        slots=128,
        spread=0.15,
        seed=seed,
    )
    print(f"{goal.method}, seed {seed}: {time.process_time() - start:.0f} s of CPU", flush=True)
    return result.parameters


def run(goal: Goal) -> None:
    """Train and tune on the same loads, then test on other drops and loads."""
    trained = {f"learned, seed {seed}": train(goal, seed) for seed in range(SEEDS)}
    if goal.deadline:
        trained["before training"] = goal.start(0)
    schemes = {}
    for index, (name, (_, middle, factor)) in enumerate(goal.rules.items()):
        best = tune(goal, index, middle, factor)
        label = f"{name}, {best[0]:.3g}, {best[1]:g}" if factor else name
        schemes[label] = (goal.start(0), index, best)
    schemes |= {name: (x, len(goal.rules), np.zeros(2)) for name, x in trained.items()}

    for load in goal.test_loads:
        loads, seeds = np.full(2, load), range(200, 200 + TEST_BATCHES)
        found = {
            name: np.ravel([costs(goal, seed, loads, *scheme) for seed in seeds])
            for name, scheme in schemes.items()
        }
        best = min(list(found.values())[: len(goal.rules)], key=np.mean)
        rows = []
        for name, each in found.items():
            ratio, width = ratio_of_means(each, best)
            rows.append([name, f"{each.mean():.3g}", f"{ratio - 1:+.1%} ± {width:.1%}"])
        print_table(f"Load {load}", ["policy", goal.title, "over the best rule"], rows)


if __name__ == "__main__":
    run(GOALS[sys.argv[1] if sys.argv[1:] else "dropped"])
