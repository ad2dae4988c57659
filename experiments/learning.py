"""Learn a scheduler through the soft allocator: `python -m experiments.learning`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

SUBCARRIERS, LOAD = 24, 1.1
CELLS, HORIZON, STEPS, EPISODE = 16, 128, 200, 10  # an episode is 10 horizons
SEEDS = 3
TUNING_CELLS, TEST_CELLS, SLOTS = 80, 200, 1500
Layers = list[tuple[Array, Array]]


def random_cells(seed: int, count: int, users: int, profile: str) -> jo.Scheduler:
    """Cells stacked on a leading axis, with users from 0 to 20 dB and 3 to 250 km/h.

    Each user offers LOAD/M of the ergodic rate that it would have with the band to itself.
    """
    rng = np.random.default_rng(seed)
    snr_db, speed_kmh = rng.uniform(0, 20, (count, users)), rng.uniform(3, 250, (count, users))
    alone = SUBCARRIERS * np.asarray(jo.expected_rate(0.0, 10 ** (snr_db / 10), 1.0))
    numerology = jo.Numerology(SUBCARRIERS)
    cells = [
        jo.Scheduler(
            jo.Channel(snr_db=snr, speed_kmh=speed, profile=profile, numerology=numerology),
            float(SUBCARRIERS),
            jo.Traffic(LOAD * rate / users, activity=0.25, burst_slots=5.0),
        )
        for snr, speed, rate in zip(snr_db, speed_kmh, alone, strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.array(leaves), *cells)


def new_layers(key: Array, width: int = 24) -> Layers:
    """A per-user encoder, a layer that also sees all users' mean, and a head that starts at 0."""
    shapes = [(5, width), (2 * width, width), (width, 1)]
    return [
        (jax.random.normal(each, shape) / shape[0] ** 0.5 * (shape[1] > 1), jnp.zeros(shape[1]))
        for each, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    ]


def learned(layers: Layers, state: jo.SlotState) -> Array:
    """Factors on the weights of `queue_over_rate`, from one small network that all users share."""
    rates = jnp.log2(1 + state.csi.cnr + state.csi.error)
    rate = rates.mean(1)
    queue = state.queue / SUBCARRIERS
    features = [
        jnp.log(0.05 + queue),
        jnp.log(0.05 + queue / rate),
        jnp.log(rate),
        rates.std(1),
        jnp.log(0.05 + state.average_rate / SUBCARRIERS),
    ]
    own = jnp.tanh(jnp.stack(features, 1) / 2 @ layers[0][0] + layers[0][1])
    waiting = (state.queue > 0).astype(own.dtype)
    others = jnp.broadcast_to(waiting @ own / jnp.maximum(waiting.sum(), 1), own.shape)
    hidden = jnp.tanh(jnp.concatenate([own, others], 1) @ layers[1][0] + layers[1][1])
    return jo.queue_over_rate(state) * jnp.exp((hidden @ layers[2][0] + layers[2][1])[:, 0])


def train() -> Iterator[Layers]:
    """Minimise the queues by truncated backpropagation through time, once for each seed."""
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(8e-3, STEPS))
    )

    def rollout(
        layers: Layers, cell: jo.Scheduler, state: jo.SlotState, key: Array
    ) -> tuple[Array, jo.SlotState]:
        def slot(state: jo.SlotState, key: Array) -> tuple[jo.SlotState, Array]:
            state, info = cell.step(key, state, learned(layers, lax.stop_gradient(state)))
            return state, info.reward

        state, rewards = lax.scan(slot, state, jax.random.split(key, HORIZON))
        return -rewards.mean() / cell.traffic.mean_rate.sum(), state

    @jax.jit
    def update(
        layers: Layers, moments: Any, cells: jo.Scheduler, states: jo.SlotState, key: Array
    ) -> tuple[Any, ...]:
        def loss(layers: Layers) -> tuple[Array, jo.SlotState]:
            delays, following = jax.vmap(functools.partial(rollout, layers))(
                cells, states, jax.random.split(key, CELLS)
            )
            return delays.mean(), following

        gradient, states = jax.grad(loss, has_aux=True)(layers)
        changes, moments = optimiser.update(gradient, moments)
        return optax.apply_updates(layers, changes), moments, states

    start = jax.jit(jax.vmap(jo.Scheduler.init))
    for seed in range(SEEDS):
        layers_key, key = jax.random.split(jax.random.key(seed))
        layers = new_layers(layers_key)
        moments = optimiser.init(layers)
        for step, step_key in enumerate(jax.random.split(key, STEPS)):
            if step % EPISODE == 0:
                cells = random_cells(seed * STEPS + step, CELLS, 4, "vehicular_a")
                cells = dataclasses.replace(cells, temperature=np.full(CELLS, 0.3))
                states = start(cells, jax.random.split(jax.random.fold_in(step_key, CELLS), CELLS))
            layers, moments, states = update(layers, moments, cells, states, step_key)
        yield layers


@jax.jit
def evaluate(
    cells: jo.Scheduler, seed: int, layers: Layers, index: int, first: float, second: float
) -> tuple[Array, Array]:
    """Each cell's mean delay and throughput under policy `index`, given up to two settings."""
    policies: list[Callable[[jo.SlotState], Array]] = [
        lambda state: learned(layers, state),
        lambda state: jo.queue_over_rate(state, first, second),
        lambda state: jo.max_weight(state, first),
    ]

    def run(cell: jo.Scheduler, key: Array) -> jo.ScheduleReport:
        return cell.run(key, lambda state: lax.switch(index, policies, state), SLOTS)

    report = jax.vmap(run)(cells, jax.random.split(jax.random.key(seed), len(cells.budget)))
    return report.mean_delay, report.throughput.sum(1)


def tune(delay: Callable[..., Any], grids: list[list[float]]) -> list[float]:
    """From the middle of each grid, step to better neighbours until there is none."""

    @functools.cache
    def measure(place: tuple[int, ...]) -> float:
        return float(delay(*(grid[i] for grid, i in zip(grids, place, strict=True))))

    best, last = tuple(len(grid) // 2 for grid in grids), None
    while best != last:
        near = (range(max(i - 1, 0), min(i + 2, len(x))) for x, i in zip(grids, best, strict=True))
        last, best = best, min(itertools.product(*near), key=measure)
    return [grid[i] for grid, i in zip(grids, best, strict=True)]


def compare(trained: list[Layers], users: int, profile: str) -> None:
    """Print every policy's figures, with the hard allocator on the same unseen draws."""
    # The baselines are tuned on the test's own profile and user count, but other cells and seeds.
    tuning = random_cells(10_001, TUNING_CELLS, users, profile)
    unseen = random_cells(10_012, TEST_CELLS, users, profile)
    half_queues, exponents = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0], [0.2, 0.4, 0.6, 0.8, 1.0]
    baselines = {
        "queue_over_rate, half_queue {:g}, exponent {:g}": [half_queues, exponents],
        "max_weight, exponent {:g}": [[0.2, 0.35, 0.5, 0.7, 1.0, 1.5], [0.0]],
    }

    def delay(index: int, *settings: float) -> Array:
        return evaluate(tuning, 10_003, trained[0], index, *settings)[0].mean()

    found = {}
    for index, (name, grids) in enumerate(baselines.items(), 1):
        best = tune(functools.partial(delay, index), grids)
        found[name.format(*best)] = evaluate(unseen, 10_014, trained[0], index, *best)
    for seed, layers in enumerate(trained):
        found[f"learned, seed {seed}"] = evaluate(unseen, 10_014, layers, 0, 0.0, 0.0)

    rows, rule = [], next(iter(found.values()))
    for name, figures in found.items():
        changes = (ratio_of_means(*pair) for pair in zip(figures, rule, strict=True))
        shown = [f"{ratio - 1:+.2%} ± {width:.2%}" for ratio, width in changes]
        rows.append([name, *(f"{x.mean():.2f}" for x in figures), *shown])
    header = ["policy", "delay", "throughput", "delay over the first", "throughput over it"]
    print_table(f"{users} users, {profile}", header, rows)


def run() -> None:
    """Train, test, and report."""
    trained = list(train())
    for users, profile in ((4, "etu"), (8, "pedestrian_b")):
        compare(trained, users, profile)


if __name__ == "__main__":
    run()
