"""Other ways to allocate. Each returns `user` and `power`, and assumes perfect CSI."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Decision(NamedTuple):
    """Owners and powers, `[problems, K]`."""

    user: Any
    power: Any


@jax.jit
def plain_jax(cnr: Array, budget: float, weights: Array) -> Decision:
    """Weighted multi-level water-filling, by 24 bisection steps on the log of the water level."""

    def solve(cnr: Array, weights: Array) -> Decision:
        floor, weights = 1 / cnr, weights[:, None]

        def fill(water_level: Array) -> Decision:
            power = jnp.maximum(weights * water_level - floor, 0)
            user = (weights * jnp.log1p(power * cnr) - power / water_level).argmax(0)
            return Decision(user, jnp.take_along_axis(power, user[None], 0)[0])

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            over = fill(middle).power.sum() > budget
            return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

        lowest = (floor / weights).min()
        user, power = fill(
            jax.lax.fori_loop(0, 24, halve, (lowest, lowest + budget / weights.min()))[0]
        )
        return Decision(user, power * (budget / power.sum()))

    return jax.vmap(solve)(cnr, weights)


def place_sionna() -> str:
    """Put Sionna on the kind of device that JAX uses, and return PyTorch's name for that."""
    import sionna.phy
    import torch

    is_cpu = jax.default_backend() == "cpu"
    if not (is_cpu or torch.cuda.is_available()):
        raise RuntimeError("JAX has a GPU, but PyTorch was built without CUDA: install one with it")
    sionna.phy.config.device = "cpu" if is_cpu else "cuda:0"
    return sionna.phy.config.device


def wait_for(tensor: Any) -> None:
    """PyTorch returns before a GPU has finished."""
    import torch

    if tensor.is_cuda:
        torch.cuda.synchronize()


def sionna(cnr: np.ndarray, budget: float) -> Callable[[], Decision]:
    """The best user on each subcarrier, then Sionna's water-filling. It takes no weights."""
    import torch
    from sionna.sys import downlink_fair_power_control

    tensor = torch.tensor(cnr, device=place_sionna())

    @torch.inference_mode()
    def call() -> Decision:
        best, user = tensor.max(1)
        power, _ = downlink_fair_power_control(
            pathloss=1 / best,
            interference_plus_noise=1.0,
            num_allocated_re=1,
            bs_max_power_dbm=float(10 * np.log10(budget) + 30),
            guaranteed_power_ratio=0.0,
        )
        wait_for(power)
        return Decision(user, power)

    return call


def cvxpy(cnr: np.ndarray, budget: float) -> Callable[[], Decision]:
    """The same two steps with CVXPY, whose parametrised problem is compiled once."""
    import cvxpy as cp

    power, gain = cp.Variable(cnr.shape[-1], nonneg=True), cp.Parameter(cnr.shape[-1], nonneg=True)
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.log1p(cp.multiply(gain, power)))), [cp.sum(power) <= budget]
    )

    def solve(best: np.ndarray) -> np.ndarray:
        gain.value = best
        problem.solve(cp.CLARABEL, max_step_fraction=0.9)
        return power.value

    return lambda: Decision(cnr.argmax(1), np.array([solve(best) for best in cnr.max(1)]))


def cvxpy_with_limits(name: str, cnr: np.ndarray, limits: dict[str, Any]) -> Callable[[], float]:
    """The first problem's optimum if users may share a subcarrier, which makes it convex.

    It is parametrised, and so compiled once. Efficiency is one problem too, by Charnes and Cooper's
    change of variables.
    """
    import cvxpy as cp

    gain = cp.Parameter(cnr.shape[1:], nonneg=True)
    share, power = (cp.Variable(gain.shape, nonneg=True) for _ in range(2))
    scale: Any = cp.Variable(nonneg=True) if "circuit_power" in limits else 1
    rate = -cp.sum(cp.rel_entr(share, share + cp.multiply(gain, power)), axis=1) / np.log(2)
    value, factor = cp.sum(rate) / len(cnr[0]), cp.Variable()
    kept = {
        "budget": lambda x: cp.sum(power) <= scale * x,
        "budgets": lambda x: cp.sum(power, axis=1) <= x,
        "min_rates": lambda x: rate >= x,
        "ratios": lambda x: rate >= factor * x,
        "max_power": lambda x: power <= cp.multiply(share, x + 0 * cnr[0]),
        "circuit_power": lambda x: scale * x + cp.sum(power) == x,
    }
    if "ratios" in limits:
        value = factor * limits["ratios"].mean()
    problem = cp.Problem(
        cp.Minimize(cp.sum(power)) if name == "minimise_power" else cp.Maximize(value),
        [cp.sum(share, axis=0) <= scale, *(kept[key](x) for key, x in limits.items())],
    )

    def solve() -> float:
        gain.value = cnr[0].astype(float)
        problem.solve(cp.CLARABEL, max_step_fraction=0.9)
        return problem.value / limits.get("circuit_power", 1)

    return solve
