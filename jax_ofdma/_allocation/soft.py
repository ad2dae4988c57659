"""Smooth surrogates: a log-sum-exp in place of each maximum of (18) and (38).

That is the dual of the time-shared problem with an entropy bonus of τ per nat. So with N
options per subcarrier, the objective lies within τK ln N under the dual optimum.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._channel.csi import CSI
from .._numerics.loops import choose, repeat_while
from .._numerics.reductions import exact_total, ratio, total
from .._support.checks import as_real, check_option, check_positive
from . import driver
from .continuous.cells import BITS_PER_NAT, Cells
from .continuous.fast import first_level
from .discrete.allocate import OBJECTIVES, table_status
from .discrete.table import RateTable, cast, resolve, snr_and_rate
from .problem import LEAST_GAIN, Inputs, Problem, gather_inputs, normalise, summarise
from .result import Allocation, SoftAllocation, Status

Hard = TypeVar("Hard", bound=Allocation)

_MAX_STEPS = 80
_DEAREST = 1e12  # budgets; a dearer option has no share at any price that is searched


class _Menu(NamedTuple):
    """The options `[L, M, K]` at one price; continuous rates have L = 1."""

    price: Array
    surplus: Array
    rate: Array
    power: Array
    offered: Array
    may_idle: bool


class _Mix(NamedTuple):
    """Shares of the options, summed over levels: `[M, K]`, but for the scalars."""

    share: Array
    rate: Array
    power: Array
    price: Array
    dual: Array


class _Market(NamedTuple):
    """The menu as a function of a level, with which the power rises."""

    menu: Callable[[Array], _Menu]
    lowest: Array
    guess: Array
    highest: Array


def _continuous_market(problem: Problem, usable: Array) -> _Market:
    cells = Cells.of(problem)

    def menu(level: Array) -> _Menu:
        surplus, rate, power = (x[None] for x in cells.offer(level))
        price = cells.price(level) * BITS_PER_NAT
        return _Menu(price, surplus * BITS_PER_NAT, rate * BITS_PER_NAT, power, usable, False)

    lowest, highest = cells.level_range()
    return _Market(menu, lowest / 2, first_level(cells), highest * len(problem.weights))


def _discrete_market(
    problem: Problem, usable: Array, table: RateTable, objective: str, tau: Array
) -> _Market:
    index = jnp.arange(len(table.bits), dtype=jnp.int32)[:, None, None]
    snr, rate = snr_and_rate(table, index, problem.spread, objective)
    offered = usable & (snr < _DEAREST * problem.gain)
    power = jnp.where(offered, ratio(snr, jnp.where(offered, problem.gain, 1)), 0)
    value = problem.weights[:, None] * rate

    def menu(level: Array) -> _Menu:
        price = ratio(jnp.ones_like(level), level)
        return _Menu(price, value - price * power, rate, power, offered, True)

    # λ times the power spent is at most the soft dual at λ = 0.
    subcarriers = power.shape[-1]
    lowest = 0.5 / (subcarriers * (table.bits[-1] + tau * jnp.log1p(power.size / subcarriers)))
    return _Market(menu, lowest, 8 * lowest, 1e9 * lowest)


def _mix(menu: _Menu, tau: Array) -> _Mix:
    surplus = jnp.where(menu.offered, menu.surplus, 0)
    best = jnp.maximum(surplus.max((0, 1)), 0)
    shift = lax.stop_gradient(best)
    odds = jnp.where(menu.offered, jnp.exp(ratio(surplus - shift, tau)), 0)
    everyone = odds.sum((0, 1)) + (jnp.exp(ratio(-shift, tau)) if menu.may_idle else 0)
    share = odds / jnp.where(everyone > 0, everyone, 1)
    held, rate, power = ((share * x).sum(0) for x in (1, menu.rate, menu.power))
    return _Mix(held, rate, power, menu.price, menu.price + total(best))


def _spent(mix: _Mix) -> Array:
    return total(total(mix.power))


def _clear(market: _Market, tau: Array) -> tuple[Array, Array, Array, Array]:
    """Newton's method in logarithms, kept in a bracket; returns the level, its ends and the steps."""
    precision = 16 * jnp.finfo(tau.dtype).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, level, last_move, _ = state
        spent, slope = jax.jvp(lambda x: _spent(_mix(market.menu(x), tau)), (level,), (level,))
        low, high = choose(spent > 1, (low, level), (level, high))
        move = -jnp.log(spent) * spent / slope
        newton = level * jnp.exp(move)
        trusted = (newton > low) & (newton < high) & (jnp.abs(move) < 0.7 * last_move)
        following = jnp.where(trusted, newton, jnp.sqrt(low) * jnp.sqrt(high))
        balanced = jnp.abs(spent - 1) <= precision
        low, high, following = choose(balanced, (level,) * 3, (low, high, following))
        return (
            low,
            high,
            following,
            jnp.abs(jnp.log(following / level)),
            high > low * (1 + precision),
        )

    guess = jnp.clip(market.guess, market.lowest, market.highest)
    start: tuple[Array, ...] = (
        market.lowest,
        market.highest,
        guess,
        jnp.full_like(guess, jnp.inf),
        jnp.ones((), bool),
    )
    (low, high, level, _, _), steps = repeat_while(lambda state: state[4], step, start, _MAX_STEPS)
    return level, low, high, steps


@dataclasses.dataclass(frozen=True)
class _SoftSolver:
    """A `driver.Solver`; its settings are the temperature and, for discrete rates, the table."""

    objective: str | None

    def working_cells(self, cells: int, settings: Any) -> int:
        return cells * 4

    def _set_up(self, inputs: Inputs, settings: Any) -> tuple[Problem, _Market, Array]:
        temperature, table = settings
        valid = (temperature > 0) & (temperature < jnp.inf)
        status = jnp.where(valid, 0, Status.BAD_TEMPERATURE.value).astype(jnp.int32)
        if table is not None:
            table = cast(table, inputs.cnr.dtype)
            status = jnp.maximum(status, table_status(table))
        problem = normalise(inputs, status)
        # A mean weight that is smooth, and that users of zero weight do not change.
        typical = ratio(
            jnp.maximum(total(problem.weights**2), 1e-3), jnp.maximum(total(problem.weights), 1e-3)
        )
        tau = jnp.where(valid, temperature, 1) * typical
        usable = jnp.broadcast_to(
            (problem.budget > 0) & (problem.weights.max() > 0), problem.gain.shape
        )
        if inputs.mask is not None:
            usable &= inputs.mask
        if self.objective is None:
            return problem, _continuous_market(problem, usable), tau
        return problem, _discrete_market(problem, usable, table, self.objective, tau), tau

    def _fields(self, problem: Problem, mix: _Mix, steps: Array) -> dict[str, Array]:
        user_rate = total(mix.rate)
        usable = (problem.weights[:, None] * problem.gain > LEAST_GAIN).any() & (problem.budget > 0)
        bound, price = (jnp.where(usable, x, 0) for x in (mix.dual, mix.price))
        return {
            "share": mix.share,
            "cell_power": mix.power * problem.budget,
            "power": mix.power.sum(0) * problem.budget,
            "rate": mix.rate.sum(0),
            **summarise(problem, user_rate, bound, price, steps),
        }

    def solve(self, inputs: Inputs, settings: Any) -> tuple[SoftAllocation, tuple[Array, Array]]:
        problem, market, tau = self._set_up(inputs, settings)
        level, low, high, steps = _clear(market, tau)
        # Near zero temperature the power can jump between neighbouring floats: blend the two.
        ends = jax.vmap(lambda x: _mix(market.menu(x), tau))(jnp.stack([low, high]))
        under, over = _spent(ends)
        blend = jnp.clip(jnp.where(over > under, (1 - under) / (over - under), 0), 0, 1)
        mix = jax.tree.map(lambda x: x[0] + blend * (x[1] - x[0]), ends)
        mix = mix._replace(power=mix.power / jnp.maximum(exact_total(mix.power.sum(0)), 1))
        return SoftAllocation(**self._fields(problem, mix, steps)), (level, over > 1 - 1e-4)

    def linearise(
        self, inputs: Inputs, settings: Any, result: SoftAllocation, notes: tuple[Array, Array]
    ) -> dict[str, Array]:
        """Move the level so that the budget, if it binds, is still met."""
        level, binding = notes
        problem, market, tau = self._set_up(inputs, settings)
        mix, per_level = jax.jvp(lambda x: _mix(market.menu(x), tau), (level,), (level,))
        per_level = lax.stop_gradient(per_level)
        spent, slope = _spent(mix), _spent(per_level)
        rise = (lax.stop_gradient(spent) - spent) / jnp.where(binding & (slope > 0), slope, jnp.inf)
        mix = jax.tree.map(lambda x, change: x + rise * change, mix, per_level)
        fields = self._fields(problem, mix, result.iterations)
        return {name: x for name, x in fields.items() if name not in ("iterations", "status")}


def _run(
    objective: str | None,
    csi: CSI,
    budget: Any,
    weights: Any,
    temperature: Any,
    table: RateTable | None,
) -> SoftAllocation:
    inputs = gather_inputs(csi, budget, weights)
    check_positive("temperature", temperature)
    temperature = as_real("temperature", temperature, inputs.cnr.dtype)
    if temperature.ndim:
        raise ValueError(f"temperature must be one number, not of shape {temperature.shape}")
    return driver.run(_SoftSolver(objective), inputs, (temperature, table))


def soft_allocate_continuous(
    csi: CSI, budget: Any, weights: Any = None, *, temperature: Any
) -> SoftAllocation:
    """`allocate_continuous` with soft shares, whose gradients see users trading subcarriers.

    `temperature` is in bit/s/Hz, whatever the units: τ = temperature · Σw²/Σw. The objective
    is at most τK ln M under the dual optimum.
    """
    return _run(None, csi, budget, weights, temperature, None)


def soft_allocate_discrete(
    csi: CSI,
    budget: Any,
    weights: Any = None,
    *,
    temperature: Any,
    table: RateTable | None = None,
    objective: str = "expected",
) -> SoftAllocation:
    """`allocate_discrete` with soft shares of users, levels and idleness.

    `temperature` is as in `soft_allocate_continuous`. The objective is at most τK ln(1 + ML)
    under the optimum of (38).
    """
    check_option("objective", objective, OBJECTIVES)
    return _run(objective, csi, budget, weights, temperature, resolve(table))


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`."""
    return value


with_gradient_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def straight_through(hard: Hard, soft: SoftAllocation) -> Hard:
    """`hard`, whose power, rates, objective and multiplier have the derivatives of `soft`'s."""
    if hard.power.shape != soft.power.shape or hard.user_rate.shape != soft.user_rate.shape:
        raise ValueError("the hard and the soft allocation must be of the same problems")
    hard = lax.stop_gradient(hard)
    names = ("power", "rate", "user_rate", "objective", "multiplier")
    changes: dict[str, Any] = {
        n: with_gradient_of(getattr(hard, n), getattr(soft, n)) for n in names
    }
    return dataclasses.replace(hard, **changes)
