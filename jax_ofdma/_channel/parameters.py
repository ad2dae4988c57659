"""From a channel's description to the arrays that its samplers read."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import as_real, check_count, check_finite, check_per_user, is_traced
from .ofdm import Numerology, Pilots, Profile, resolve_profile
from .predictor import Predictor, design, design_traced, eigenmodes


class Parameters(NamedTuple):
    """M users with N eigenmodes each."""

    basis: Any  # [M, K, N]
    power: Any  # [M, N]
    predictor: Predictor
    fixed: Any  # [M, K] the line of sight's gain at phase 0; None if no user has one
    noise_power: Any  # [M]
    pilot_noise: Any  # [M] σ_e²
    error_variance: Any  # [M, ages, K]
    doppler: Any  # [M] radians per symbol
    slot: Any  # symbols
    delay: Any  # symbols


def _numbers(name: str, values: Any, **limits: float) -> Any:
    """Return one checked number or a list of them. Those that are not traced become floats."""
    if is_traced(values):
        array: Any = as_real(name, values, jax.dtypes.canonicalize_dtype(float))
    else:
        array = check_finite(name, values, **limits)
    if array.ndim > 1:
        raise ValueError(
            f"{name} has batch axes, in shape {array.shape}: use vmap for several cells"
        )
    return array if is_traced(array) else array.tolist()


def _is_per_user(values: Any) -> bool:
    return isinstance(values, list) or (is_traced(values) and values.ndim == 1)


def _for_each_user(name: str, values: Any, users: int) -> Any:
    if not _is_per_user(values):
        return jnp.full(users, values) if is_traced(values) else [values] * users
    check_per_user(name, (len(values),), users)
    return values


def _warn_of_interference(numerology: Numerology, profiles: Sequence[Profile]) -> None:
    prefix_ns = numerology.cyclic_prefix / numerology.sampling_rate_hz * 1e9
    late = max(
        entry.powers[np.subtract(entry.delays_ns, min(entry.delays_ns)) > prefix_ns].sum()
        for entry in profiles
    )
    if late:
        warnings.warn(
            f"the delay profile outlasts the cyclic prefix of {prefix_ns:.0f} ns, with "
            f"{10 * np.log10(late):.0f} dB of its power: the model leaves out the inter-symbol "
            "interference that this would cause",
            stacklevel=4,
        )


def build(
    users: int | None,
    snr_db: Any,
    speed_kmh: Any,
    profile: Any,
    numerology: Numerology,
    pilots: Pilots,
) -> Parameters:
    """The arguments are those of `Channel`."""
    given = {
        "snr_db": _numbers("snr_db", snr_db, least=-200, most=200),
        "speed_kmh": _numbers("speed_kmh", speed_kmh, least=0, most=1e9),
        "profile": list(profile) if isinstance(profile, list | tuple) else profile,
    }
    if users is None:
        users = max((len(x) for x in given.values() if _is_per_user(x) and len(x)), default=2)
    check_count("users", users)
    snr, speed, profiles = (_for_each_user(name, values, users) for name, values in given.items())
    profiles = [resolve_profile(entry) for entry in profiles]
    _warn_of_interference(numerology, profiles)

    xp: Any = jnp if is_traced(snr, speed) else np
    noise_power = 10 ** (-xp.array(snr) / 10)
    pilot_noise = noise_power * 10 ** (-pilots.boost_db / 10)
    doppler = 2 * np.pi * numerology.doppler_hz(xp.array(speed)) * numerology.symbol_duration_s
    size = min(numerology.subcarriers, max(len(entry.delays_ns) for entry in profiles))
    modes = {entry: eigenmodes(numerology, entry, size) for entry in set(profiles)}
    basis, power = map(np.stack, zip(*(modes[entry] for entry in profiles), strict=True))
    ages = pilots.ages + pilots.spacing * np.arange(pilots.period)[:, None]
    if xp is np:
        each = (
            design(own, ages, *rest) for own, *rest in zip(power, doppler, pilot_noise, strict=True)
        )
        predictor = Predictor(*map(np.stack, zip(*each, strict=True)))
    else:
        arguments = (jnp.array(x, noise_power.dtype) for x in (power, ages, doppler, pilot_noise))
        predictor = jax.vmap(design_traced, (0, None, 0, 0))(*arguments)
    shares = xp.array(np.abs(basis) ** 2, noise_power.dtype)
    error_variance = (shares[:, None] * predictor.error[:, :, None]).sum(-1)

    fixed = None
    if any(entry.fixed_power for entry in profiles):
        turns = np.outer(
            [entry.delays_ns[0] * 1e-9 for entry in profiles], numerology.frequencies_hz
        )
        fixed = np.sqrt([[entry.fixed_power] for entry in profiles]) * np.exp(-2j * np.pi * turns)
    timing = np.array(pilots.spacing, float), np.array(pilots.ages[0])
    parameters = Parameters(
        basis, power, predictor, fixed, noise_power, pilot_noise, error_variance, doppler, *timing
    )
    return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), parameters)
