"""The mean links between the cells and the users of a network."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NetworkDrop:
    """What reaches each of M users from each of C cells; a pytree.

    Attributes:
        loss_db: `[C, M]` the coupling loss: path loss, shadowing and walls, less antenna gain.
        snr_db: `[C, M]` the mean SNR of each link, at even power over the band.
        cell: `[M]` the cell that serves each user, which is its strongest; or -1 for none.
        position_m: `[M, 3]` each user's x, y and height, or None if only the losses were given.
        indoors: `[M]` whether each user is in a building, or None likewise.
    """

    loss_db: Array
    snr_db: Array
    cell: Array
    position_m: Any = None
    indoors: Any = None

    @property
    def sinr_db(self) -> Array:
        """`[M]` the strongest link's mean power over the rest and the noise, all at even power."""
        own = jax.nn.one_hot(self.snr_db.argmax(-2), self.snr_db.shape[-2], dtype=bool, axis=-2)
        snr = 10 ** (self.snr_db / 10)
        return 10 * jnp.log10(jnp.where(own, snr, 0).sum(-2) / (1 + jnp.where(own, 0, snr).sum(-2)))
