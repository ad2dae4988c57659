"""Two hints that keep XLA's CPU kernels vectorised. Neither changes a value."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .loops import per_device

Tree = TypeVar("Tree")


def _barrier(values: Tree) -> Tree:
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(per_device(values))
    # Older versions drop barriers before they fuse, but keep a loop that never runs.
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(
        lambda state: state[0], lax.optimization_barrier, per_device((never, values))
    )[1]


@jax.custom_jvp
@jax.jit
def materialise(values: Tree) -> Tree:
    """On a CPU, compute `values` once, into memory.

    Otherwise XLA copies their arithmetic into every kernel that reads them, and if that is a
    reduction, compiles it as scalar code.
    """
    return lax.platform_dependent(values, cpu=_barrier, default=per_device)


materialise.defjvp(lambda primals, tangents: (materialise(*primals), *tangents))


def materialise_together(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`materialise` two arrays that share their arithmetic: a CPU kernel has only one output."""
    both = materialise(lax.complex(first, second))
    return both.real, both.imag


def inside_loop(constants: Tree, variable: jax.Array) -> Tree:
    """Keep work on `constants` in the loop that changes `variable`.

    Hoisted out, a polynomial's rows become a dozen arrays that cost more to read than to redo.
    """
    return lax.optimization_barrier((constants, variable))[0]
