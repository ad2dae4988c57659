"""Under a BLER cap, offer the PRBs of users who cannot meet it to the others."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.loops import repeat_while

Result = TypeVar("Result")


def without_refused(attempt: Callable[[Array], tuple[Result, Array]], users: int) -> Result:
    """Repeat `attempt` among fewer and fewer users, until all who get PRBs can use them.

    `attempt` takes the users `[M]` who take part. Beside its result it returns `[M]` the BLER over
    the cap of each user whom it had to refuse, and 0 for the others.
    """

    def again(state: tuple[Array, Result, Array]) -> tuple[Array, Result, Array]:
        result, excess = attempt(state[0])
        is_refused = excess > 0
        # Of several, the nearest to its cap stays: it may meet it with the others' PRBs.
        is_nearest = jnp.arange(users) == jnp.where(is_refused, excess, jnp.inf).argmin()
        leaves = is_refused & ~(is_nearest & (is_refused.sum() > 1))
        return state[0] & ~leaves, result, is_refused.any()

    everyone = jnp.ones(users, bool)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, everyone)[0])
    first = (everyone, nothing, jnp.ones((), bool))
    return repeat_while(lambda state: state[2], again, first, users + 1)[0][1]
