"""Check the arguments of a coded allocator, and express one problem in units of the SNR."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._adaptation.mcs import best_mcs, expected_bits
from ..._channel.forecast import Compact, Forecast, compact_forecast
from ..._coding.link import CodedLink, check_link
from ..._support.checks import as_real, check_finite, check_per_user, is_traced
from ..._xla.complexes import squared
from ..._xla.reductions import total
from ..problem import GREATEST_GAIN, as_weights, is_valid, line_up
from ..status import Status, first_fault


class Inputs(NamedTuple):
    """A coded allocator's arguments, with their batch axes lined up."""

    h_hat: Array  # [..., M, K]
    error_factor: Array  # [..., M, K, N]
    noise_power: Array
    mask: Array | None
    budget: Array  # [...]
    weights: Array | None  # [..., M]
    cap: Array | None  # [..., M or 1] the highest BLER allowed
    max_bits: Array | None  # [..., M or 1]


class Problem(NamedTuple):
    """The true SNR is `power` · |`mean` + `factor` @ z|². An invalid problem has nothing usable."""

    mean: Array  # [M, K] complex
    factor: Array  # [M, K, N] complex; it stays shared where the whole batch shares it
    power: Array  # per PRB
    known: Array  # [M, K] SNR of the mean
    unknown: Array  # [M, K] mean SNR of the error
    usable: Array  # [M, K]
    weights: Array  # [M]
    cap: Array | None  # [M]
    max_bits: Array | None  # [M]
    status: Array

    def of_owners(self, user: Array) -> "Problem":
        """The same with one row `[1, K]` of channels, which is that of each PRB's owner."""
        place = (jnp.maximum(user, 0), jnp.arange(len(user), dtype=jnp.int32))
        names = ("mean", "factor", "known", "unknown", "usable")
        rows = {name: getattr(self, name)[place][None] for name in names}
        return self._replace(**rows)

    def best_mcs(self, size: Array, bler: Array) -> Array:
        """Each user's best column of blocks `[M, MCS]` that meets its cap, or -1."""
        is_allowed = True if self.cap is None else bler <= self.cap[:, None]
        return best_mcs(expected_bits(size, bler, self.max_bits), is_allowed)

    def expected_figures(self, size: Array, bler: Array) -> dict[str, Array]:
        """The fields of a grant that follow from its blocks' `size` and `bler` `[M]`."""
        goodput = expected_bits(size.astype(bler.dtype)[:, None], bler[:, None], self.max_bits)[
            :, 0
        ]
        objective = jnp.where(self.status == 0, (self.weights * goodput).sum(), jnp.nan)
        return {"bler": bler, "goodput": goodput, "objective": objective}


def _as_limit(name: str, value: Any, users: int, dtype: Any) -> Array | None:
    if value is None:
        return None
    value = as_real(name, value, dtype)
    check_per_user(name, value.shape, users, batched=True)
    return value


def gather_inputs(
    forecast: Forecast, budget: Any, weights: Any, link: CodedLink | None, bler: Any, max_bits: Any
) -> tuple[Inputs, CodedLink]:
    """Check shapes and types, line up the batch axes, and fill in the default link."""
    h_hat, factor, noise_power, mask = compact_forecast(forecast)
    (users, prbs), dtype = h_hat.shape[-2:], noise_power.dtype
    link = CodedLink(prbs) if link is None else link
    check_link(link, prbs)
    if bler is not None and not is_traced(bler) and np.ndim(bler) == 0:
        check_finite("bler", bler, least=1e-9, most=1)
    return Inputs(
        *line_up(
            forecast=(h_hat, 2),
            error_factor=(factor, 3),
            noise_power=(noise_power, 2),
            mask=(mask, 2),
            budget=(as_real("budget", budget, dtype), 0),
            weights=(as_weights(weights, users, dtype), 1),
            bler=(_as_limit("bler", bler, users, dtype), 1),
            max_bits=(_as_limit("max_bits", max_bits, users, dtype), 1),
        )
    ), link


def normalise(inputs: Inputs, status: Array | int = 0) -> Problem:
    """Build the `Problem` of unbatched inputs. It gets the caller's `status` if they are sound."""
    (users, prbs), budget = inputs.h_hat.shape, inputs.budget
    usable = jnp.broadcast_to(True if inputs.mask is None else inputs.mask, (users, prbs))
    present = usable.any(1)
    weights = (
        1 / jnp.maximum(present.sum(), 1).astype(budget.dtype)
        if inputs.weights is None
        else inputs.weights
    )
    weights = jnp.where(present, weights, 0)
    mean, factor = Compact(
        inputs.h_hat, inputs.error_factor, inputs.noise_power, inputs.mask
    ).over_noise()
    factor = jnp.broadcast_to(factor, (users, prbs, factor.shape[-1]))
    known, unknown = squared(mean), total(squared(factor))
    cap, max_bits = (
        None if x is None else jnp.where(present, x, 1) for x in (inputs.cap, inputs.max_bits)
    )
    faults = {
        Status.BAD_CNR: ~is_valid(known),
        Status.BAD_ERROR: ~is_valid(unknown),
        Status.BAD_BUDGET: ~is_valid(budget),
        Status.BAD_WEIGHTS: ~is_valid(weights),
        Status.OUT_OF_RANGE: (known + unknown) * budget > GREATEST_GAIN,
        Status.BAD_LIMIT: (False if cap is None else ~((cap > 0) & (cap <= 1)))
        | (False if max_bits is None else ~(max_bits >= 0)),
    }
    status = first_fault(faults, otherwise=status)
    is_solved = status == 0
    power, weights = jnp.where(is_solved, budget / prbs, 0), jnp.where(is_solved, weights, 0)
    mean, factor = jnp.where(is_solved, mean, 0), jnp.where(is_valid(unknown)[..., None], factor, 0)
    known, unknown = (power * jnp.where(is_solved, x, 0) for x in (known, unknown))
    usable &= (weights > 0)[:, None] & (known + unknown > 0)
    if cap is not None:
        cap = jnp.where(is_solved, cap, 1)
    if max_bits is not None:
        max_bits = jnp.where(is_solved, max_bits, 0)
        usable &= (max_bits > 0)[:, None]
    return Problem(mean, factor, power, known, unknown, usable, weights, cap, max_bits, status)
