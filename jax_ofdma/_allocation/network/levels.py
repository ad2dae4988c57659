"""The coarse search: each cell in turn takes its best powers from a list, while the others hold.

A step judges every level by the whole network's objective, with each cell's owners chosen anew. It
can so switch a cell off where a small step would only lose.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._xla.loops import choose, repeat, repeat_while
from .budgets import bracket_demand
from .links import Links, best_of_cell

_LEVELS_DB = (-30, -20, -15, -10, -5, -2.5, 0, 2.5, 5, 10)  # over even power
_MOST_SWEEPS, _LEAST_RISE = 10, 1e-3


def _levels(subcarriers: int) -> np.ndarray:
    """Shares of the budget, in rising order."""
    shares = np.minimum(10 ** (np.array(_LEVELS_DB) / 10) / subcarriers, 1)
    return np.unique([0, *shares, 1])


def _best_powers(power: Array, value: Array) -> tuple[Array, Array]:
    """Choose a row of `power` `[L, K]` on each subcarrier. Return `[K]` the powers and values."""

    def demand(price: Array) -> Array:
        return jnp.take_along_axis(power, (value - price[None] * power).argmax(0)[None], 0)[0]

    # Row 0 sends nothing.
    highest = jnp.where(power > 0, (value - value[:1]) / power, 0).max().reshape(1)
    less, more = bracket_demand(demand, 2 * highest)
    # Subcarriers that are alike change at the same price, so only some of them may get more.
    chosen = jnp.where(jnp.cumsum(more - less) <= 1 + 1e-6 - less.sum(), more, less)
    return chosen, jnp.where(power == chosen[None], value, 0).max(0)


def _step(links: Links, cell: Array, index: Array, power: Array) -> tuple[Array, Array]:
    """The powers after the cell `index` has chosen, and the objective then."""
    cells, subcarriers = power.shape
    others = power.at[index].set(0)
    noise, is_own = links.noise(others), (cell == index)[:, None]

    def values(level: Array) -> Array:
        louder = noise.plus(links.gain[index] * level[None], links.error_share[index])
        return links.values(jnp.where(is_own, level[None], others[cell]), louder)

    listed = jnp.asarray(_levels(subcarriers), power.dtype)[:, None]
    trials = jnp.concatenate([jnp.tile(listed, subcarriers), power[index][None]])
    value = best_of_cell(jax.vmap(values, out_axes=1)(trials), cell, cells).sum(0)
    found, held = _best_powers(trials, value), (trials[-1], value[-1])
    chosen, reached = choose((found[1] - held[1]).sum() >= 0, found, held)
    return power.at[index].set(chosen), reached.sum()


def search(links: Links, cell: Array, power: Array) -> tuple[Array, Array]:
    """Sweep over the cells from `power` `[C, K]` on. Return the powers and their objective."""

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, value = repeat(lambda i, x: _step(links, cell, i, x[0]), state[:2], len(state[0]))
        return power, value, state[1]

    zero = jnp.zeros((), power.dtype)
    (power, value, _), _ = repeat_while(
        lambda state: state[1] > state[2] * (1 + _LEAST_RISE),
        sweep,
        (power, zero, zero - 1),
        _MOST_SWEEPS,
    )
    return power, value


def starts(cells: int, subcarriers: int) -> np.ndarray:
    """`[starts, C, K]` even power, and cells that take turns on the subcarriers."""
    found = []
    for reuse in range(1, min(cells, 3) + 1):
        is_on = (np.arange(cells)[:, None] - np.arange(subcarriers)) % reuse == 0
        found.append(is_on / np.maximum(is_on.sum(1, keepdims=True), 1))
    return np.stack(found)
