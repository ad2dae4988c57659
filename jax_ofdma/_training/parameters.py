"""Tell the numbers that are trained from the rest of a pytree, such as a network's activations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _is_trained(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def take_apart(parameters: Any) -> tuple[Any, Callable[[Any], Any]]:
    """`parameters` with None for each leaf that is not a real number, and how to put those back."""
    leaves, structure = jax.tree.flatten(parameters)
    if not any(map(_is_trained, leaves)):
        raise ValueError(
            f"parameters must be a pytree with floats to train, such as 1.0, not {parameters!r}"
        )
    for leaf in leaves:
        if isinstance(leaf, jax.Array | np.ndarray | complex) and jnp.iscomplexobj(leaf):
            raise ValueError("parameters must be real: hold a complex one as its two parts")

    def rebuild(trained: Any) -> Any:
        new = iter(jax.tree.leaves(trained))
        return jax.tree.unflatten(structure, [next(new) if _is_trained(x) else x for x in leaves])

    trained = [jnp.asarray(x, jnp.result_type(x)) if _is_trained(x) else None for x in leaves]
    return jax.tree.unflatten(structure, trained), rebuild


def zero_leaves(gradient: Any) -> list[str]:
    """The names of the arrays in a pytree that are all 0, such as "parameters['bias']"."""
    return [
        f"parameters{jax.tree_util.keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(gradient)
        if not np.any(leaf)
    ]


def nudged(parameters: Any) -> Any:
    """The parameters with small changes, which are the same in every run."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda x: x + rng.normal(0, 0.05, x.shape).astype(x.dtype), parameters)
