"""The goodput allocator, and its derivative from the optimality conditions."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ...._xla.reductions import pick, total
from ...._xla.selective import only_where
from ...problem import Inputs, normalise, owned_pairs, per_user, summarise
from ...result import DiscreteAllocation
from ..dual import share_ties
from ..knapsack import describe_choice
from ..objective import Levels
from ..table import cast
from . import dual, refine
from .options import Options, expected_goodput, fractions

_ACCEPTED_GAP = {"fast": 3e-3, "exact": 0.0}  # above it, a problem gets the wide search


@dataclasses.dataclass(frozen=True)
class GoodputSolver:
    """A `driver.Solver` for the most weighted bits in packets without an error."""

    method: str

    def working_pairs(self, pairs: int, levels: Levels) -> int:
        return pairs * len(levels.table.bits) + 256

    def solve(self, inputs: Inputs, levels: Levels) -> tuple[DiscreteAllocation, Array]:
        levels = cast(levels, inputs.cnr.dtype)
        problem = normalise(inputs, levels.status)
        options = Options.of(problem, levels)
        search = dual.golden_search if self.method == "paper" else dual.cutting_planes
        relaxation = search(problem, options)
        log_price = jnp.log(relaxation.price)
        surplus = options.surplus(log_price)
        bound = dual.upper_bound(problem, levels, options, relaxation.price, surplus)
        row = share_ties(
            *(options.choice(x, log_price) for x in (relaxation.under, relaxation.over))
        ).row
        row = jnp.where(row.any(), row, relaxation.over)
        if self.method != "paper":
            (row,) = refine.promising_rows(options, surplus, row, log_price, moves=6, count=1)
        found = refine.balance(problem, levels, options, row, log_price)
        usable = (options.top_value > 0).any()
        if self.method != "paper":
            accepted = total(found.choice.value) * (1 + _ACCEPTED_GAP[self.method])
            found, other_bound = only_where(
                usable & (bound > accepted),
                refine.search_widely,
                (problem, levels, options, found),
                (found, bound),
                group=lambda size: size // 128,
            )
            bound = jnp.minimum(bound, other_bound)

        fields = describe_choice(problem, levels.table, found.choice)
        bound, price = (jnp.where(usable, x, 0) for x in (bound, jnp.exp(found.log_price)))
        fields |= summarise(problem, fields["user_rate"], bound, price, relaxation.steps)
        return DiscreteAllocation(**fields), found.log_price

    def linearise(
        self, inputs: Inputs, levels: Levels, result: DiscreteAllocation, log_price: Array
    ) -> dict[str, Array]:
        """Hold owners and levels fixed, and move the price so that the budget is still met."""
        levels = cast(levels, inputs.cnr.dtype)
        problem = owned_pairs(inputs, result.user, result.status)
        active, index = result.user >= 0, jnp.maximum(result.level - 1, 0)
        weight = jnp.where(active, pick(problem.weights[:, None], jnp.maximum(result.user, 0)), 0)
        own = Options.at(levels, index, weight, problem.gain, problem.error_share)
        _, elasticity = lax.stop_gradient(refine.power_and_elasticity(own, log_price))
        spent = total(own.at_best_power(log_price, may_shrink=True).power)
        held = lax.stop_gradient(spent)
        log_price += fractions(spent - held, held) / elasticity

        power = own.at_best_power(log_price, may_shrink=True).power
        power = fractions(power, total(power))
        rate = jnp.where(
            active, expected_goodput(levels, index, problem.gain, problem.error_share, power), 0
        )
        user_rate = per_user(rate, result.user, len(problem.weights))
        price = jnp.where(active.any(), jnp.exp(log_price), 0)
        summary = summarise(problem, user_rate, jnp.zeros_like(price), price, result.iterations)
        return {
            "power": power * problem.budget,
            "rate": rate,
            "user_rate": user_rate,
            "objective": summary["objective"],
            "bound": summary["objective"],
            "multiplier": summary["multiplier"],
        }
