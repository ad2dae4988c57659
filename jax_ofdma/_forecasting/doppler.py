"""Learn how each mode fades, and predict it from the last pilots, whenever those were sent.

A mode is a Gaussian process with a Doppler spectrum of F lines, seen in white noise. The spectra
and the noise raise the likelihood of the last P pilots by multiplicative steps, which keep them
positive. One pilot says little about one mode's spectrum, so the modes mostly move together.

There are N + 1 groups: the N modes, and all other dimensions, which share one spectrum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._xla.complexes import phasor, scale
from .._xla.matrices import inverse_cholesky

_LINES = 96  # more resolve single paths better, at a cost that grows with their number
_CROWDING = 2.5  # how much denser the lines are near zero Doppler
# The step sizes with which each quantity is learned. Larger ones follow a change of speed sooner,
# but leave more noise in the spectra, and so a larger error on a steady channel.
_SHARED_STEP = 0.02  # the spectrum's shape, which all modes share
_POWER_STEP = 0.02  # each mode's power
_OWN_STEP = 0.02  # each mode's own spectrum
_NOISE_STEP = 0.01
_FIRST_STEPS = 4.0  # at first a step is larger: this number over the count of pilots
_RELAXATION = 0.002  # the rate at which each mode's shape moves towards the shared one
_WEAK_RELAXATION = 0.05  # the same, for a mode under the noise
_WEAK_DECAY = 0.004  # the rate at which such a mode's power decays, since most hold nothing
_RELIABLE_SNR = 3.0  # the SNR from which a mode counts as seen
_LEAST_NOISE = 1e-4  # over a mode's power; with less, float32 cannot invert the covariance


def _lines() -> tuple[np.ndarray, np.ndarray]:
    """Doppler shifts in cycles per pilot interval, and the width that each stands for."""
    edges = np.sinh(_CROWDING * np.linspace(-1, 1, _LINES + 1)) / (2 * np.sinh(_CROWDING))
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


class Spectra(NamedTuple):
    """What has been learned of the fading."""

    power: Array  # [N + 1, F] per dimension
    noise: Array

    @classmethod
    def start(cls, modes: int, dtype: Any) -> "Spectra":
        """White spectra, which predict nothing, and as much noise as there is channel."""
        return cls(jnp.tile(jnp.asarray(_lines()[1], dtype), (modes + 1, 1)), jnp.ones((), dtype))


class Window(NamedTuple):
    """The last pilots, under the current spectra."""

    times: Array  # [P] in pilot intervals, from the newest
    steering: Array  # [P, F] each line at each pilot; 0 for pilots that have not come
    kernels: Array  # [F, 2P²] real and imaginary parts of each line's covariance
    inverse: Array  # [N + 1, P, P] of the pilots' covariance

    @classmethod
    def of(cls, spectra: Spectra, times: Array, filled: Array) -> "Window":
        """For pilots at `times` `[P]`, of which the `filled` ones have come."""
        size = len(times)
        shifts = jnp.asarray(2 * np.pi * _lines()[0], times.dtype)
        steering = jnp.where(filled[:, None], phasor(times[:, None] * shifts[None]), 0)
        kernels = _flat(steering.T[:, :, None] * steering.T.conj()[:, None])
        parts = (spectra.power @ kernels).reshape(-1, 2, size, size)
        noise = spectra.noise + _LEAST_NOISE * spectra.power.sum(1)
        identity = jnp.eye(size, dtype=times.dtype)
        covariance = lax.complex(parts[:, 0] + noise[:, None, None] * identity[None], parts[:, 1])
        whitening = jnp.where(filled, jax.vmap(inverse_cholesky)(covariance), 0)
        return cls(times, steering, kernels, whitening.conj().mT @ whitening)

    def predictor(self, spectra: Spectra, lead: Array) -> tuple[Array, Array]:
        """Weights `[N + 1, P]` of the pilots and errors `[N + 1]`, `lead` intervals ahead."""
        shifts, widths = (jnp.asarray(x, lead.dtype) for x in _lines())
        # A line stands for a band of shifts, whose phases drift apart over the lead.
        coherence = jnp.exp(-((np.pi * widths * lead) ** 4))
        # Power near half the pilot rate suggests aliasing. Such a spectrum still predicts whole
        # pilot intervals ahead, but not the slots between, where sin²(π·lead) is large.
        at_edge = jnp.where(jnp.abs(shifts) > 0.4, spectra.power, 0).sum() / spectra.power.sum()
        aliased = jnp.clip(8 * at_edge - 0.2, 0, 1) * jnp.sin(np.pi * lead) ** 2
        kept = spectra.power * coherence[None] * (1 - aliased)
        ahead = scale(phasor(2 * np.pi * shifts * lead), kept)
        correlation = ahead @ self.steering.conj().T
        weights = jnp.einsum("gp,gpq->gq", correlation, self.inverse)
        power = spectra.power.sum(1)
        explained = (weights * correlation.conj()).real.sum(1)
        return weights, jnp.maximum(power - explained, 1e-6 * power)


def _flat(matrices: Array) -> Array:
    return jnp.stack([matrices.real, matrices.imag], 1).reshape(len(matrices), -1)


def _trace(matrices: Array) -> Array:
    return jnp.einsum("gpp->g", matrices.real)


def learn(
    spectra: Spectra, window: Window, amplitudes: Array, rest: Array, sizes: Array, count: Array
) -> Spectra:
    """Take one learning step, from the modes' `amplitudes` `[P, N]` and the `rest` `[P, K]`.

    Each group has `sizes` `[N + 1]` dimensions on the tones that are seen, and `count` pilots have
    come so far.
    """
    own = jnp.einsum("gpq,qg->gp", window.inverse[:-1], amplitudes)
    others = window.inverse[-1] @ rest
    scatter = jnp.concatenate(
        [own[:, :, None] * own.conj()[:, None], (others @ others.conj().T)[None]]
    )
    # For a line's steering vector a and the pilots x with covariance C, the likelihood's slope in
    # its power is |aᴴC⁻¹x|² − aᴴC⁻¹a. These are the two terms, each times that power.
    seen = spectra.power * jnp.maximum(_flat(scatter) @ window.kernels.T, 0)
    expected = (
        spectra.power * sizes[:, None] * jnp.maximum(_flat(window.inverse) @ window.kernels.T, 0)
    )

    def growth(seen: Array, expected: Array, step: float, first: float = _FIRST_STEPS) -> Array:
        excess = (seen - expected) / (expected + 1e-20)
        return jnp.minimum(1 + jnp.clip(first / count, step, 0.4) * excess, 2)

    # A mode under the noise would flatten the shared shape, so it has little weight there.
    totals, widths = spectra.power.sum(1), jnp.asarray(_lines()[1], spectra.power.dtype)
    reliability = (totals / (totals + _RELIABLE_SNR * spectra.noise)) ** 2
    shape = growth(reliability @ seen, reliability @ expected, _SHARED_STEP)
    gain = growth(seen.sum(1), expected.sum(1), _POWER_STEP)[:, None]
    power = spectra.power * shape[None] * gain * growth(seen, expected, _OWN_STEP, first=1.0)
    # A group that no seen tone contains gets no evidence, so its power decays instead of drifting.
    power = jnp.where(sizes[:, None] > 0.05, power, spectra.power / 2)
    totals = power.sum(1, keepdims=True)
    shared = (reliability * sizes) @ (power / totals) / (reliability @ sizes)
    weak = (1 - reliability[:, None]) ** 4
    power += (_RELAXATION + _WEAK_RELAXATION * weak) * (totals * shared[None] - power)
    power *= 1 - _WEAK_DECAY * weak
    noise = spectra.noise * growth(
        _trace(scatter).sum(), sizes @ _trace(window.inverse), _NOISE_STEP
    )
    # Nothing falls so low that it could not grow back when the channel changes.
    power = jnp.maximum(power, (1e-5 * totals + 1e-4 * noise) * widths[None])
    return Spectra(power, jnp.maximum(noise, 1e-9 * totals.max() + 1e-20))
