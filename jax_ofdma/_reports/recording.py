"""Forecast a whole recording of SINR reports."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .cqi import Reading
from .forecast import ricean_powers, updated_quantisation, with_quantisation
from .timing import Tracker


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(1, None), out_axes=1)
def forecast_reports(reports: Reading, horizon: int) -> tuple[Array, Array]:
    """The fixed and the fading power `[T, M, K]` that each slot expects `horizon` slots later.

    The `reports` `[T, M, K]` are NaN where there is none.
    """

    def step(state: tuple[Tracker, Array], report: Reading) -> tuple[tuple, tuple[Array, Array]]:
        sinr_db, variance = report.linear()
        tracker, quantisation = state[0].step(sinr_db), updated_quantisation(state[1], variance)
        outlook = with_quantisation(tracker.outlook(horizon), quantisation)
        return (tracker, quantisation), ricean_powers(outlook)

    subbands, dtype = reports.mean_db.shape[1], reports.mean_db.dtype
    first = Tracker.start(subbands, horizon, dtype), jnp.zeros(subbands, dtype)
    return lax.scan(step, first, reports)[1]
