"""The allocator of a network, and its derivative from the optimality conditions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI
from ..._xla.reductions import ratio
from .. import driver
from ..continuous.allocate import allocate_continuous
from ..continuous.pairs import BITS_PER_NAT
from ..problem import per_user
from ..result import NetworkAllocation
from . import levels, pricing
from .links import Links
from .problem import Inputs, Problem, gather, normalise
from .rates import expected_rates

_SLACK = 1e-4  # a cell that leaves less of its budget has spent it


def _is_spent(power: Array) -> Array:
    return power.sum(1) > 1 - _SLACK


def _fields(problem: Problem, owners: Links, user: Array, power: Array) -> dict[str, Array]:
    """The real fields of the result, from powers as shares of the budgets."""
    rate = jnp.where(user >= 0, expected_rates(owners, power), 0) * BITS_PER_NAT
    user_rate = per_user(rate.ravel(), user.ravel(), len(problem.weights))
    objective = (problem.weights * user_rate).sum() * problem.weight_unit
    worth = (power * jax.grad(owners.value)(power)).sum(1) * problem.weight_unit * BITS_PER_NAT
    is_priced = _is_spent(power) & (worth > 0)
    multiplier = jnp.where(is_priced, ratio(worth, jnp.where(is_priced, problem.budgets, 1)), 0)
    return {
        "power": power * problem.budgets[:, None],
        "rate": rate,
        "user_rate": user_rate,
        "objective": jnp.where(problem.status == 0, objective, jnp.nan),
        "multiplier": jnp.where(problem.status == 0, multiplier, jnp.nan),
    }


def _search(problem: Problem, links: Links) -> tuple[Array, Array, Array]:
    """`[C, K]` the owners and their shares of the budgets, and the steps that were taken."""
    cells, _, subcarriers = problem.gain.shape
    if cells == 1 and problem.max_rate is None:  # the paper's problem, which its dual solves
        error = problem.gain * problem.error_share
        csi = CSI(jnp.maximum(problem.gain - error, 0), error)
        found = allocate_continuous(csi, 1.0, problem.weights)
        return found.user, found.power, found.iterations[0]
    starts = jnp.asarray(levels.starts(cells, subcarriers), problem.gain.dtype)
    powers, values = lax.map(functools.partial(levels.search, links, problem.cell), starts)
    power, steps = pricing.climb(links, problem.cell, powers[values.argmax()])
    user = jnp.where(power > 0, pricing.choose_owners(links, problem.cell, power), -1)
    return user, jnp.where(user >= 0, power, 0), steps


def _following_optimum(owners: Links, power: Array) -> Array:
    """`power`, with the derivative that keeps the Lagrangian's slope at 0 and the budgets spent.

    In the relative changes z of the powers p, that is H z + δ(slope) = p ν on each subcarrier, and
    Σₖ p z = 0 in each cell that spends its budget. H is the Hessian, and ν the change of λ.
    """

    def slope(owners: Links, change: Array) -> Array:
        return jax.grad(lambda z: owners.value(power * (1 + z)))(change)

    zeros, unit = jnp.zeros_like(power), jnp.eye(len(power), dtype=power.dtype)
    held = functools.partial(slope, lax.stop_gradient(owners))
    # Subcarriers do not interact, so one derivative gives a cell's column on all of them.
    hessian = lax.map(lambda cell: jax.jvp(held, (zeros,), (zeros + cell[:, None],))[1], unit).T
    moved = slope(owners, zeros)
    damping = jnp.finfo(power.dtype).eps * 8 * lax.stop_gradient(owners.value(power)) / power.size
    diagonal = jnp.where((power > 0) & (damping > 0), damping, 1)
    inverse = jnp.linalg.inv(hessian - diagonal.T[:, None] * unit[None])  # [K, C, C]

    solve = functools.partial(jnp.einsum, "kij,jk->ik", inverse, precision="highest")
    spent = jnp.where(_is_spent(power)[:, None], power, 0)
    free = -solve(moved - lax.stop_gradient(moved))
    coupling = jnp.einsum("ik,kij,jk->ij", spent, inverse, spent, precision="highest")
    coupling += jnp.where(_is_spent(power)[:, None], 0, unit)
    rise = jnp.linalg.solve(coupling, -(spent * free).sum(1))
    return power * (1 + free + solve(spent * rise[:, None]))


class _Solver:
    def working_pairs(self, pairs: int, settings: None) -> int:
        return 32 * pairs

    def solve(self, inputs: Inputs, settings: None) -> tuple[NetworkAllocation, Array]:
        problem = normalise(inputs)
        links = Links.to_users(problem)
        user, power, steps = _search(problem, links)
        max_snr = jnp.full((), jnp.inf, power.dtype) if inputs.max_snr is None else inputs.max_snr
        fields = _fields(problem, links.to_owners(user), user, power)
        others = {"max_snr": max_snr, "iterations": steps, "status": problem.status}
        return NetworkAllocation(user=user, **fields, **others), power

    def linearise(
        self, inputs: Inputs, settings: None, result: NetworkAllocation, power: Array
    ) -> dict[str, Array]:
        """Hold the owners, and which subcarriers are idle."""
        problem = normalise(inputs)
        owners = Links.to_users(problem).to_owners(result.user)
        fields = _fields(problem, owners, result.user, _following_optimum(owners, power))
        return fields if inputs.max_snr is None else fields | {"max_snr": inputs.max_snr}


_SOLVER = _Solver()


def allocate_network(
    csi: CSI, cell: Any, budget: Any, weights: Any = None, max_snr: Any = None
) -> NetworkAllocation:
    """Choose owners and powers in C cells that share their subcarriers, for the most expected rate.

    Let u be the owner of subcarrier k in cell c, γⱼ the true CNR from cell j to u, and E the mean
    over the errors of all those links, which are independent. The problem is::

        maximise    Σ_c Σₖ w_u · E log₂(1 + min(SINR, max_snr))
        where       SINR = p_ck·γ_c / (1 + Σ_{j≠c} p_jk·γⱼ)
        subject to  Σₖ p_ck ≤ budget_c   for each c

    It is not convex, so the result is a good local optimum, and has no bound. With one cell and no
    `max_snr`, it is that of `allocate_continuous`.

    Args:
        csi: `[..., C, M, K]` the link from each cell to each user. If only a link's mean is known,
            give a `cnr` of 0 and that mean as its `error`. A masked link carries nothing.
        cell: `[..., M]` the cell that serves each user, or -1 for none.
        budget: `[..., C]` each cell's total power, or one number for all. Some may be left.
        weights: `[..., M]` what a bit is worth for each user; 1/M by default.
        max_snr: `[...]` the linear SINR above which a rate stops growing, or None.

    Returns:
        A `NetworkAllocation`.

    >>> gains = [[[90.0], [80.0]], [[70.0], [60.0]]]  # each user hears both cells
    >>> print(allocate_network(CSI(gains), cell=[0, 1], budget=1.0).user)
    [[ 0]
     [-1]]
    """
    return driver.run(_SOLVER, gather(csi, cell, budget, weights, max_snr))
