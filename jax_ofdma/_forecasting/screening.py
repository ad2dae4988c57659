"""Check each pilot before learning from it, and start over if the channel has changed."""

import jax.numpy as jnp
from jax import Array, lax

from .._xla.complexes import scale, squared
from .._xla.loops import choose
from . import alignment
from .doppler import Spectra
from .state import UserState, start


def _amplitude(pilot: Array, seen: Array) -> Array:
    """The root mean square, in any units."""
    peak = jnp.abs(pilot).max()
    relative = squared(scale(pilot, 1 / peak)).sum()
    return peak * jnp.sqrt(relative / jnp.maximum(seen.sum(), 1).astype(peak.dtype))


def _start_over(state: UserState, pilot: Array, unit: Array) -> UserState:
    """The state before a first `pilot`, which is given over its amplitude `unit`.

    What a change of strength would leave as it was is kept as a first guess: the modes, the shape
    of the spectra, and the noise.
    """
    subcarriers, modes = state.modes.basis.shape
    fresh = start(subcarriers, modes, len(state.ages), len(state.pending_mean), unit.dtype)
    power = state.spectra.power
    per_tone = (power[:-1].sum() + (subcarriers - modes) * power[-1].sum()) / subcarriers
    # Start from the larger estimate of the noise. Learning soon lowers one that is too high, while
    # with one that is too low it would fit the noise as a channel.
    outside = squared(state.modes.split(pilot)[1]).sum() / max(subcarriers - modes, 1)
    noise = jnp.maximum(state.spectra.noise * (state.unit / unit) ** 2, outside).clip(1e-6, 1)
    kept = fresh._replace(
        interval=state.interval,
        unseen=state.unseen,
        coverage=state.coverage,
        modes=state.modes._replace(energy=state.modes.energy / (per_tone + state.white)),
        spectra=Spectra(power / per_tone * jnp.maximum(1 - noise, 0.25), noise),
        surprise=fresh.surprise._replace(tolerance=state.surprise.tolerance),
    )
    # Modes that no pilot has reached yet have no derivatives.
    return choose(state.received > 0, lax.stop_gradient(kept), fresh)._replace(unit=unit)


def screen(state: UserState, pilot: Array, seen: Array, align: bool) -> tuple[UserState, Array]:
    """Check a pilot against its prediction, and start over if it is the second surprise in a row.

    The pilot is returned in the state's unit, and aligned.
    """
    amplitude, guess = _amplitude(pilot, seen), state.next_slot
    pilot = scale(pilot, 1 / amplitude)
    if align:  # the prediction is less noisy than the last pilot, but starts at 0
        pilot = alignment.align(pilot, guess.mean + 0.1 * state.pilots[0])
    surprise = state.surprise.update(
        scale(pilot, amplitude / jnp.where(state.unit > 0, state.unit, amplitude)),
        seen & (state.unseen < len(state.ages)),
        guess.mean,
        guess.error(state.modes),
        state.white,
    )
    state = state._replace(surprise=surprise)
    is_new = (state.received == 0) | (surprise.in_a_row > 1)
    state = choose(is_new, _start_over(state, pilot, amplitude), state)
    return state, scale(pilot, amplitude / state.unit)
