"""Send Gray-coded QAM through the true channel and noise, and count the wrong bits."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

import jax_ofdma as jo

from .report import ratio_of_means

_SYMBOLS = 32


@functools.partial(jax.jit, static_argnums=5)
def count_errors(
    key: Array, h: Array, noise_power: Array, power: Array, bits: Array, symbols: int
) -> Array:
    """Wrong bits `[...]` in `symbols` square-QAM symbols, at a receiver that knows the gain `h`."""
    data_key, noise_key = jax.random.split(key)
    shape = (2, symbols, *h.shape)  # the first axis has the real and the imaginary part
    h, noise_power, power, bits = (
        jnp.broadcast_to(x, h.shape)[None, None] for x in (h, noise_power, power, bits)
    )
    side = 1 << bits.astype(jnp.int32) // 2  # amplitudes on each of the two axes
    sent = jax.random.randint(data_key, shape, 0, side)
    top = (side - 1).astype(power.dtype)
    spacing = jnp.sqrt(6 / jnp.maximum(top * (top + 2), 1))  # for unit mean energy
    gain = jnp.sqrt(power).astype(h.dtype) * h
    x = lax.complex(*((sent.astype(power.dtype) - top / 2) * spacing))
    noise = lax.complex(
        *(jax.random.normal(noise_key, sent.shape, power.dtype) * jnp.sqrt(noise_power / 2))
    )
    equalised = (gain[0] * x + noise) / jnp.where(bits > 0, gain, 1)[0]
    position = jnp.stack([equalised.real, equalised.imag]) / spacing + top / 2
    heard = jnp.clip(jnp.round(position), 0, top).astype(jnp.int32)
    return lax.population_count((sent ^ sent >> 1) ^ (heard ^ heard >> 1)).sum((0, 1))


def bers(
    channel: jo.Channel, draw: jo.Draw, allocation: jo.DiscreteAllocation, key: Array
) -> list[tuple[float, float]]:
    """Modelled and counted BER with their intervals, for draws `[runs, slots, M, K]`.

    Every active subcarrier counts once, as in the paper's BER constraint.
    """
    owner = jnp.maximum(allocation.user, 0)
    h = jnp.take_along_axis(draw.h, owner[..., None, :], -2)[..., 0, :]
    noise_power = jnp.asarray(channel.noise_power)[owner, 0]
    wrong = count_errors(key, h, noise_power, allocation.power, allocation.bits, _SYMBOLS)
    counted = wrong.astype(float) / (_SYMBOLS * jnp.maximum(allocation.bits, 1))
    active = (allocation.user >= 0).sum((1, 2))
    return [
        ratio_of_means(ber.sum((1, 2)), active)
        for ber in (jo.score(allocation, draw.true_cnr).ber, counted)
    ]
