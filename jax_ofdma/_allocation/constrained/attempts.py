"""Search, round and fill; and do so again while that can improve the allocation.

If the first attempt misses a minimum rate, the second asks for the largest common share of those
rates. If that share is 1 after all, the third starts from that allocation. For efficiency, each
further attempt prices power at the best efficiency so far (Dinkelbach's method). For ratios of
discrete rates, further attempts bisect their factor, and ask for the least power that gives it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.loops import choose, repeat_while
from ..._xla.reductions import total
from ..continuous.pairs import BITS_PER_NAT
from ..discrete.knapsack import owner_and_level
from ..problem import per_user
from .arguments import Task
from .exchange import exchange
from .fill import Assignment, Filling
from .goal import Goal, least_quotient
from .merit import Merit
from .offers import MOST_HEADROOM, ContinuousRates, DiscreteRates, Rates, water_levels
from .rounding import RATE_TOLERANCE, round_shares, with_every_need_held, without_excess
from .search import Dual, Searched, minimise_dual

_MAX_ATTEMPTS = 12
_MOST_RISE, _MOST_RISE_UNDER_A_CAP = 10.0, 0.3  # see `Merit`
_FINEST_FACTOR = 0.005  # the share of the ratios' factor at which its bisection ends
_LEAST_GAIN = 1e-4  # in efficiency, for which another attempt is made


class Outcome(NamedTuple):
    """An allocation of a `Task`."""

    row: Array  # [K] as in a `Knapsack`, like the next two
    rate: Array
    power: Array
    filling: Filling | None  # of continuous rates
    reached: Array  # the share of the minimum rates; -1 if it exceeds a budget
    value: Array


class Found(NamedTuple):
    """The best allocation, and the least bound on `Outcome.value`, with its dual."""

    outcome: Outcome
    bound: Array
    dual: Dual
    steps: Array


def value_of(task: Task, user_rate: Array, power: Array) -> Array:
    """What is maximised: the weighted rate, minus the power, the factor t, or the efficiency."""
    goal = task.goal
    if task.circuit_power is not None:
        return total(goal.weights * user_rate) / (task.circuit_power + power)
    return total(goal.weights * user_rate) - goal.price * power + goal.factor_of(user_rate)


def bound_of(task: Task, dual_bound: Array, dual: Dual, price: Array) -> Array:
    """The bound on `value_of` that a bound of the search gives, for a goal with that `price`."""
    if task.circuit_power is None:
        return jnp.where(task.goal.has_ratios, jnp.exp(dual_bound), dual_bound)
    # The weighted rate at a power p is at most idle + b·p, and p lies from 0 to 1.
    idle, circuit_power = dual_bound - (dual.prices[0] - price), task.circuit_power
    return jnp.maximum(idle / circuit_power, (idle + dual.prices[0]) / (circuit_power + 1))


def _first_price(task: Task) -> Array:
    """For efficiency, half of that of even powers that add up to the circuit's."""
    if task.circuit_power is None:
        return task.goal.price
    power, gain = jnp.minimum(task.circuit_power, 1), task.problem.gain
    nats = total((task.goal.weights[:, None] * jnp.log1p(gain * power / gain.shape[1])).max(0))
    return BITS_PER_NAT * nats / (task.circuit_power + power) / 2


def _allocate(
    task: Task,
    rates: Rates,
    goal: Goal,
    searched: Searched,
    start: Array,
    is_warm: Array,
    most: Array,
) -> Outcome:
    """Turn the dual of `goal` into an allocation. If it `is_warm`, begin with the rows `start`."""
    offers, users, filling = rates.offers(*searched.dual), len(goal.weights), None
    is_continuous, has_cap = isinstance(rates, ContinuousRates), task.cap is not None
    # Where water levels can meet every constraint, a miss needs no stages.
    is_limited = goal.has_needs and (has_cap or goal.is_uplink)
    is_strict = is_warm | (is_continuous and not is_limited)
    # As water rises, subcarriers reach caps that `Merit` cannot see. After a miss, none may rise.
    rise = jnp.where(is_warm, 0, _MOST_RISE_UNDER_A_CAP) if has_cap else jnp.array(_MOST_RISE)
    merit = Merit(goal, searched.dual, searched.temperature, is_continuous, rise)
    row = jnp.where(is_warm, start, round_shares(offers, searched))
    row = exchange(offers, row, merit, is_strict, is_warm)
    if isinstance(rates, ContinuousRates):
        strength = water_levels(*searched.dual)[:, None] * jnp.where(rates.is_usable, rates.gain, 0)
        user = with_every_need_held(row - 1, goal, strength)
        assignment = Assignment.of(rates, user, goal)
        filling = assignment.fill(searched.dual, most)
        row, (rate, power, _) = user + 1, assignment.offers(filling.headroom)
    else:
        row = without_excess(row, offers.as_rows(), goal)
        rate, power, _ = offers.as_rows().take(row)

    user = owner_and_level(row, users)[0]
    user_rate, spent = per_user(rate, user, users), goal.by_budget(per_user(power, user, users))
    reached = least_quotient(user_rate, task.goal.min_rates)
    reached = jnp.where(reached >= 1 - RATE_TOLERANCE, 1, reached)
    if goal.budgets:
        reached = jnp.where((spent <= 1 + 1e-4).all(), reached, -1)
        excess = jnp.maximum(jnp.broadcast_to(spent, (users,)), 1)[jnp.maximum(user, 0)]
        # A concave rate falls by less than its power does, so this never claims too much.
        rate, power = jnp.where(reached < 0, rate / excess, rate), power / excess
    return Outcome(row, rate, power, filling, reached, value_of(task, user_rate, total(power)))


class _Attempts(NamedTuple):
    """The state between two attempts."""

    found: Found
    number: Array
    was_missed: Array  # whether the first attempt missed a minimum rate
    ceiling: Array  # the least factor of the ratios that was not reached
    goes_on: Array


def _attempt(task: Task, rates: Rates, last: _Attempts) -> _Attempts:
    asked, found, best, is_first = task.goal, last.found, last.found.outcome, last.number == 0
    zeros, price = jnp.zeros_like(asked.weights), _first_price(task)
    if task.circuit_power is not None:
        price = jnp.where(is_first, price, best.value)
    is_bisected = asked.has_ratios & isinstance(rates, DiscreteRates)
    asks_share, factor = ~is_first & (best.reached < 1), (best.value + last.ceiling) / 2
    asks_factor = ~is_first & ~asks_share & is_bisected
    terms = choose(asks_share, (zeros, zeros, asked.min_rates, 0 * price), (*asked[:3], price))
    terms = choose(asks_factor, (zeros, asked.needs(factor), zeros, 1 + 0 * price), terms)
    goal = Goal(*terms, *asked[4:])

    searched = minimise_dual(rates, goal, task.problem.gain)
    most = jnp.where(asks_share, 1, MOST_HEADROOM).astype(price.dtype)
    new = _allocate(task, rates, goal, searched, best.row, last.was_missed & ~asks_factor, most)

    is_better = (new.reached > best.reached) | ((new.reached == 1) & (new.value > best.value))
    bound = bound_of(task, searched.bound, searched.bound_dual, price)
    is_tighter = is_first | (~asks_share & ~asks_factor & (bound < found.bound))
    found = Found(
        choose(is_first | is_better, new, best),
        *choose(is_tighter, (bound, searched.bound_dual), (found.bound, found.dual)),
        found.steps + searched.steps,
    )
    has_failed = asks_factor & (found.outcome.value < factor * (1 - RATE_TOLERANCE))
    ceiling = jnp.where(is_first, bound, jnp.where(has_failed, factor, last.ceiling))
    is_reached = found.outcome.reached == 1
    goes_on = jnp.where(is_first, ~is_reached, asks_share & is_reached)
    goes_on |= is_bisected & is_reached & (found.outcome.value < (1 - _FINEST_FACTOR) * ceiling)
    if task.circuit_power is not None:
        has_risen = is_better & (new.value > (1 + _LEAST_GAIN) * best.value)
        goes_on |= is_reached & (is_first | has_risen)
    return _Attempts(found, last.number + 1, last.was_missed | asks_share, ceiling, goes_on)


def best_allocation(task: Task, rates: Rates) -> Found:
    """Solve a task. Users who have no usable subcarrier are left out of its constraints."""
    can_be_served = rates.is_usable.any(1)
    min_rates, ratios = (jnp.where(can_be_served, x, 0) for x in task.goal[1:3])
    task = task._replace(goal=task.goal._replace(min_rates=min_rates, ratios=ratios))
    blank, no = _blank(task, isinstance(rates, ContinuousRates)), jnp.zeros((), bool)
    first = _Attempts(blank, blank.steps, no, blank.bound, ~no)
    attempt = functools.partial(_attempt, task, rates)
    return repeat_while(lambda last: last.goes_on, attempt, first, _MAX_ATTEMPTS)[0].found


def _blank(task: Task, is_continuous: bool) -> Found:
    """Zeros in the shapes of a result."""
    by_user, by_subcarrier = (jnp.zeros_like(x) for x in (task.goal.weights, task.problem.gain[0]))
    zero, by_budget = by_user[0], task.goal.by_budget(by_user)
    filling = Filling(by_user, by_budget, by_user > 0, by_budget > 0) if is_continuous else None
    row = by_subcarrier.astype(jnp.int32)
    outcome = Outcome(row, by_subcarrier, by_subcarrier, filling, zero, zero)
    return Found(outcome, zero, Dual(by_user, by_budget), row[0])
