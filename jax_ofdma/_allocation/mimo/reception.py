"""The SINRs that a precoder gives: on a known channel, and on draws of a forecast's error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.fixed_draws import fixed_draws
from ..._xla.fusion import materialise
from .vectors import Parts, add_up


def served(precoder: Array) -> Array:
    """`[..., M, K]` where each user has a beam."""
    return (precoder != 0).any(-1)


class Layers(NamedTuple):
    """A precoder as the L beams on each PRB, so that the work does not grow as M²."""

    beams: Parts  # [L, A, K]
    is_own: Array  # [L, M, K] which of them is each user's

    @classmethod
    def of(cls, precoder: Array, layers: int) -> "Layers":
        """For a `precoder` `[M, K, A]` that serves at most `layers` users on a PRB."""
        is_served, beams = served(precoder), Parts.of(precoder.mT)
        if layers >= len(precoder):
            return materialise(
                cls(beams, jnp.eye(len(precoder), dtype=bool)[..., None] & is_served[None])
            )
        layer = jnp.where(is_served, jnp.cumsum(is_served, 0, dtype=jnp.int32), 0)
        is_own = layer[None] == np.arange(1, layers + 1, dtype=np.int32)[:, None, None]
        picked = beams.map(lambda x: jnp.take_along_axis(x, is_own.argmax(1)[:, None], 0))
        return cls(picked.map(lambda x: jnp.where(is_own.any(1)[:, None], x, 0)), is_own)

    def heard(self, gains: Array) -> Parts:
        """The amplitudes `[L, M, K]` at which users with `gains` `[M, K, A]` receive the beams."""
        return materialise((materialise(Parts.of(gains.mT))[None] * self.beams[:, None]).sum(2))

    def powers(self, gains: Array) -> tuple[Array, Array]:
        """What `gains` `[M, K, A]` receive of their own beam, and of the others; `[M, K]`."""
        heard = self.heard(gains)
        return _own(heard, self.is_own).squared(), _others(heard.squared(), self.is_own)


def _own(amplitudes: Parts, is_own: Array) -> Parts:
    return amplitudes.map(lambda x: add_up(jnp.where(is_own, x, 0), 0))


def _others(powers: Array, is_own: Array) -> Array:
    return add_up(jnp.where(is_own, 0, powers), 0)


def _added(beams: Parts, frequency_factor: Array, antenna_factor: Array, count: int) -> Parts:
    """What each of `count` draws of the error adds to the amplitudes heard, `[L, count, M × K]`."""
    modes, columns = frequency_factor.shape[-1], antenna_factor.shape[-1]
    draws = fixed_draws(modes * columns, count).reshape(modes, -1).T
    errors = _product(Parts.of(draws), Parts.of(frequency_factor.reshape(-1, modes).T))
    mixing = _product(
        Parts.of(lax.collapse(antenna_factor.mT, 0, 2)),
        beams.map(lambda x: lax.collapse(x.swapaxes(0, 1), 1)),
    )
    shape = (-1, columns, len(beams.real), frequency_factor.shape[1])
    mixing = materialise(
        mixing.map(lambda x: lax.collapse(x.reshape(shape).transpose(1, 2, 0, 3), 2))
    )
    errors = errors.map(lambda x: x.reshape(columns, count, -1))
    return materialise((mixing[:, :, None] * errors[:, None]).sum(0))


def _product(left: Parts, right: Parts) -> Parts:
    """The product of two complex matrices, as one real product."""
    rows = jnp.block([[left.real, -left.imag], [left.imag, left.real]]).astype(right.real.dtype)
    product = jnp.dot(rows, jnp.concatenate([right.real, right.imag]), precision="highest")
    return Parts(*jnp.split(product, 2))


def sampled_sinr(
    layers: Layers,
    mean: Array,
    frequency_factor: Array,
    antenna_factor: Array,
    count: int,
    stride: int = 1,
) -> Array:
    """`[count, M, K]` on fixed draws of a forecast's error, which is in units of the noise.

    With a `stride`, that many neighbouring PRBs share the part that the error adds.
    """
    (users, prbs, _), known, is_own = mean.shape, layers.heard(mean), layers.is_own
    probes = np.minimum(np.arange(0, prbs, stride) + (stride - 1) // 2, prbs - 1)
    added = _added(
        layers.beams[..., probes], frequency_factor[:, probes], antenna_factor, count // 2
    )
    near, own = materialise(
        jax.tree.map(lambda x: x[..., probes].reshape(len(x), 1, -1), (known, is_own))
    )
    by_probe = materialise(
        (
            _own(added, own),
            _others(added.squared(), own),
            _others(2 * (near.real * added.real + near.imag * added.imag), own),
        )
    )
    signal, leak, cross = materialise(
        jax.tree.map(
            lambda x: jnp.repeat(x.reshape(len(x), users, -1), stride, -1)[..., :prbs], by_probe
        )
    )
    known_signal, known_leak = _own(known, is_own), _others(known.squared(), is_own)
    # Each draw is used with both signs, which costs little and makes their mean exact.
    signs = jnp.array([1, -1], leak.dtype).reshape(2, 1, 1, 1)
    interference = jnp.maximum(known_leak[None, None] + leak[None] + signs * cross[None], 0)
    power = (known_signal[None, None] + signal[None] * signs).squared()
    return lax.collapse(power / (1 + interference), 0, 2)
