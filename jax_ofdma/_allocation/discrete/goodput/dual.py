"""Find the price at which the options with the largest surplus spend the budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._numerics.line_search import golden_section
from ...._xla.fusion import inside_loop, materialise
from ...._xla.loops import choose, repeat_while
from ...._xla.reductions import best_row, largest, pick, total
from ...problem import Problem
from ..dual import Relaxation, Tangent, crossing
from ..objective import Levels
from .options import LEAST_LOG_PRICE, Options

_TOLERANCE = 2e-4  # of the dual value; the powers are balanced afterwards
_MAX_STEPS = 40
_SNR_GAP = 4.0  # roughly what uncoded QAM loses against Shannon's rate, for a first guess


class _Search(NamedTuple):
    """The state of the search for the price."""

    under: Tangent  # the last choice that fits the budget
    over: Tangent  # the last that does not; it has no power until one is found
    log_price: Array  # where to look next
    stride: Array  # the step of `log_price` while the price is not yet bracketed
    done: Array


def _best_options(options: Options, log_price: Array) -> Tangent:
    surplus = inside_loop(options, log_price).surplus(log_price)
    per_user = materialise(largest(surplus))
    user = best_row(per_user)
    level = best_row(jax.vmap(pick, (0, None))(surplus, user))
    row = jnp.where(largest(per_user) > 0, 1 + level * len(per_user) + user, 0)
    choice = options.choice(row, log_price)
    return Tangent(row, total(choice.power), total(choice.value))


def _highest_log_price(options: Options) -> Array:
    """The logarithm of the price above which nothing is sent."""
    return largest(largest(largest(options.log_break_even - LEAST_LOG_PRICE))) + LEAST_LOG_PRICE


def cutting_planes(problem: Problem, options: Options) -> Relaxation:
    """Bracket the price, then look where the tangents from both sides cross."""
    subcarriers = problem.gain.shape[1]
    marginal = problem.weights[:, None] * problem.gain / (_SNR_GAP * subcarriers + problem.gain)
    guess = jnp.log(1.3 * total(largest(marginal)))

    def step(search: _Search) -> _Search:
        new = _best_options(options, search.log_price)
        is_over = new.power > 1
        under, over = choose(is_over, (search.under, new), (new, search.over))
        dual = new.value + jnp.exp(search.log_price) * (1 - new.power)
        between = crossing(under, over)
        done = dual - (under.value + between * (1 - under.power)) <= _TOLERANCE * dual
        stride = jnp.clip(0.7 * jnp.abs(jnp.log(new.power)) + 0.03, 2 * search.stride, 4)
        upward = jnp.where(under.power > 0, jnp.inf, search.log_price + stride)
        following = jnp.where(
            over.power > 0, jnp.minimum(jnp.log(between), upward), search.log_price - stride
        )
        following = jnp.maximum(following, LEAST_LOG_PRICE)
        return _Search(under, over, jnp.where(done, search.log_price, following), stride, done)

    zero, highest = jnp.zeros_like(guess), _highest_log_price(options)
    idle = Tangent(jnp.zeros(subcarriers, jnp.int32), zero, zero)
    first = jnp.maximum(jnp.minimum(guess, highest - 0.3), LEAST_LOG_PRICE)
    start = _Search(idle, idle, first, zero, highest <= LEAST_LOG_PRICE)
    search, steps = repeat_while(lambda search: ~search.done, step, start, _MAX_STEPS)
    over = jnp.where(search.over.power > 0, search.over.row, search.under.row)
    return Relaxation(jnp.exp(search.log_price), search.under.row, over, steps)


def golden_search(problem: Problem, options: Options) -> Relaxation:
    """Minimise the dual by golden section, as the paper does, in the logarithm of the price."""

    def dual(log_price: Array) -> Array:
        return jnp.exp(log_price) + total(largest(largest(options.surplus(log_price))))

    highest = jnp.minimum(
        _highest_log_price(options), jnp.log(total(largest(largest(options.top_value))))
    )
    highest = jnp.maximum(highest, LEAST_LOG_PRICE)
    log_price, steps = golden_section(dual, highest - 14, highest + 0.1)
    under, over = (_best_options(options, log_price + shift).row for shift in (3e-3, -3e-3))
    return Relaxation(jnp.exp(log_price), under, over, steps)


def upper_bound(
    problem: Problem, levels: Levels, options: Options, price: Array, surplus: Array
) -> Array:
    """The dual value, raised by the fit's error and by the bits that arrive with no power."""
    index = jnp.arange(len(levels.table.bits), dtype=jnp.int32)[:, None, None]
    curve = levels.curve_of(index)
    surplus += options.top_value * levels.curves.fit_error[curve]
    without_power = (
        problem.weights[None, :, None]
        * levels.table.bits[index]
        * levels.curves.success_without_power[curve]
    )
    surplus = jnp.maximum(surplus, 0) + jnp.where(options.top_value > 0, without_power, 0)
    return price + total(largest(largest(materialise(surplus))))
