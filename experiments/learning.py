"""Learn a scheduler through the soft allocator: `python -m experiments.learning`."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jax_ofdma as jo

from .report import print_table, ratio_of_means

SUBCARRIERS, LOAD = 24, 1.1
CELLS, HORIZON, STEPS, EPISODE = 32, 128, 360, 10  # an episode is 10 horizons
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
    shapes = [(4, width), (2 * width, width), (width, 1)]
    return [
        (jax.random.normal(each, shape) / shape[0] ** 0.5 * (shape[1] > 1), jnp.zeros(shape[1]))
        for each, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    ]


def learned(layers: Layers, state: jo.SlotState) -> Array:
    """The same small network for every user, so it serves any number of them."""
    mean_cnr = state.csi.cnr + state.csi.error
    rate = jnp.log2(1 + mean_cnr).mean(1)
    queue = state.queue / SUBCARRIERS
    features = [
        jnp.log(0.05 + queue),
        jnp.log(0.05 + queue / rate),
        jnp.log(rate),
        jnp.log(0.05 + state.average_rate / SUBCARRIERS),
    ]
    own = jnp.tanh(jnp.stack(features, 1) / 2 @ layers[0][0] + layers[0][1])
    waiting = (state.queue > 0).astype(own.dtype)
    others = jnp.broadcast_to(waiting @ own / jnp.maximum(waiting.sum(), 1), own.shape)
    hidden = jnp.tanh(jnp.concatenate([own, others], 1) @ layers[1][0] + layers[1][1])
    return jax.nn.softmax((hidden @ layers[2][0] + layers[2][1])[:, 0])


def train() -> Layers:
    """Minimise the queues by truncated backpropagation through time."""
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

    layers, start = new_layers(jax.random.key(0)), jax.jit(jax.vmap(jo.Scheduler.init))
    moments = optimiser.init(layers)
    for step, key in enumerate(jax.random.split(jax.random.key(1), STEPS)):
        if step % EPISODE == 0:
            cells = dataclasses.replace(
                random_cells(step, CELLS, 4, "vehicular_a"), temperature=np.full(CELLS, 0.3)
            )
            states = start(cells, jax.random.split(jax.random.fold_in(key, CELLS), CELLS))
        layers, moments, states = update(layers, moments, cells, states, key)
    return layers


def compare(layers: Layers, users: int, profile: str) -> dict[str, tuple[Array, Array]]:
    """Each cell's mean delay and throughput, with the hard allocator on the same unseen draws."""
    policies: list[Callable[..., Array]] = [
        lambda state, _: learned(layers, state),
        jo.proportional_fair,
        jo.max_weight,
    ]

    @jax.jit
    def evaluate(
        cells: jo.Scheduler, seed: int, index: int, exponent: float, averaging: float
    ) -> tuple[Array, Array]:
        def run(cell: jo.Scheduler, key: Array) -> jo.ScheduleReport:
            cell = dataclasses.replace(cell, averaging_slots=averaging)
            return cell.run(key, lambda state: lax.switch(index, policies, state, exponent), SLOTS)

        report = jax.vmap(run)(cells, jax.random.split(jax.random.key(seed), len(cells.budget)))
        return report.mean_delay, report.throughput.sum(1)

    # The baselines are tuned on the test's own profile and user count, but other cells and seeds.
    tuning = random_cells(10_001, TUNING_CELLS, users, profile)
    unseen = random_cells(10_012, TEST_CELLS, users, profile)
    grids = {
        "proportional fair": itertools.product([1], (0.0, 0.4, 0.7, 1.0), (3.0, 300.0)),
        "max-weight": itertools.product([2], (0.2, 0.35, 0.5, 0.7, 1.0, 1.5), [50.0]),
    }
    found = {"learned": evaluate(unseen, 10_014, 0, 0.0, 50.0)}
    for name, grid in grids.items():
        best = min(grid, key=lambda setting: evaluate(tuning, 10_003, *setting)[0].mean())
        memory = f", {best[2]:g} slots" if best[0] == 1 else ""
        found[f"{name} (exponent {best[1]:g}{memory})"] = evaluate(unseen, 10_014, *best)
    return found


def run() -> None:
    """Train, test, and report."""
    start = time.perf_counter()
    layers = train()
    rows = []
    for users, profile in ((4, "etu"), (8, "pedestrian_b")):
        found = compare(layers, users, profile)
        for index, (name, figures) in enumerate(found.items()):
            changes = (
                ratio_of_means(*pair) for pair in zip(found["learned"], figures, strict=True)
            )
            shown = [f"{ratio - 1:+.2%} ± {width:.2%}" if index else "" for ratio, width in changes]
            rows.append(
                [f"{users}, {profile}", name, *(f"{x.mean():.2f}" for x in figures), *shown]
            )
    header = [
        "users, profile",
        "policy",
        "delay",
        "throughput",
        "learned: delay",
        "learned: throughput",
    ]
    print_table(f"After {time.perf_counter() - start:.0f} s", header, rows)


if __name__ == "__main__":
    run()
