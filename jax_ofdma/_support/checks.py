"""Turn what users pass into JAX arrays, without silently changing a value."""

import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_TINY, _HUGE = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)


def is_traced(*values: Any) -> bool:
    """Whether any value is abstract, so that it cannot be checked on the host."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_numbers(name: str, value: Any) -> Any:
    """Return a JAX array if `value` is one or is traced, else a NumPy array of its precision."""
    if isinstance(value, Array):
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if not (array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.number)):
        raise ValueError(f"{name} must hold numbers, not {reprlib.repr(value)}")
    if isinstance(value, np.ndarray) and np.ma.is_masked(value):
        raise ValueError(f"{name} is a masked array: pass its data, and its mask as CSI's `mask`")
    # A big-endian float64 does not compare equal to float64, and would pass for a narrow type.
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def float_type(value: Any) -> np.dtype:
    """float64 for 64-bit numbers if JAX has it enabled, else float32."""
    wide = value.dtype in (np.float64, np.complex128, np.int64, np.uint64)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def as_argument(name: str, value: Any, dtype: Any = None, *, group_axes: int = 0) -> Any:
    """Like `as_real`, but keep numbers on the host, from where a jitted call takes them faster."""
    if isinstance(value, Array) and not value.weak_type:
        if value.dtype == (np.float32 if dtype is None else dtype):
            return value
    elif type(value) is float and dtype is not None and _TINY <= abs(value) <= _HUGE:
        return np.dtype(dtype).type(value)
    array = as_numbers(name, value)
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, but must be real; for complex gains use CSI.from_estimate"
        )
    dtype = float_type(array) if dtype is None else dtype
    if array.dtype in (np.float64, np.longdouble) and dtype == np.float32 and not is_traced(array):
        _check_float32_range(name, np.asarray(array), group_axes)
    # JAX may share a NumPy array's memory and read it later, when its owner has changed it.
    return jnp.asarray(array, dtype) if isinstance(array, Array) else np.array(array, dtype)


def _check_float32_range(name: str, array: np.ndarray, group_axes: int) -> None:
    size = np.abs(array)
    if size.size and size.min() >= _TINY and size.max() <= _HUGE:
        return
    size = np.where(np.isfinite(size), size, 0)
    size = size.max(tuple(range(-min(group_axes, size.ndim), 0)), initial=0)
    outside = size[(size > _HUGE) | ((size > 0) & (size < _TINY))]
    if outside.size:
        raise ValueError(
            f"{name} holds {outside[0]:.3g}, beyond float32's range: change its unit, "
            "or enable float64 (JAX_ENABLE_X64=1)"
        )


def as_real(name: str, value: Any, dtype: Any = None, *, group_axes: int = 0) -> Array:
    """Convert to `dtype` (by default `float_type`), refusing what would be misread.

    An entry may underflow only beside a larger one in its last `group_axes` axes.
    """
    array = as_argument(name, value, dtype, group_axes=group_axes)
    return array if isinstance(array, Array) else jnp.asarray(array)


def as_complex(name: str, value: Any, real_type: Any = None, *, group_axes: int = 2) -> Array:
    """Like `as_real`, for complex numbers whose parts are of `real_type`."""
    array = as_numbers(name, value)
    real_type = float_type(array) if real_type is None else real_type
    dtype = np.result_type(real_type, np.complex64)
    if isinstance(array, Array):
        return array.astype(dtype)
    as_real(name, np.abs(array), real_type, group_axes=group_axes)
    return jnp.asarray(np.array(array, dtype))


def check_pair_axes(name: str, shape: tuple[int, ...]) -> None:
    """Raise unless `shape` is `[..., M, K]`."""
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(
            f"{name} must have shape [..., users, subcarriers] with at least one of each, "
            f"not {shape}"
        )


def check_per_pair(name: str, shape: tuple[int, ...], channel_shape: tuple[int, ...]) -> None:
    """Raise unless `shape` broadcasts to `channel_shape` = `[..., M, K]` in one way only."""
    users, subcarriers = channel_shape[-2:]
    if shape == (users,) and users > 1:
        raise ValueError(
            f"{name} has shape {shape}, which would run along subcarriers: give shape "
            f"({users}, 1) for one value per user, or (1, {subcarriers}) for one per subcarrier"
        )
    fits = all(
        own in (1, full) for own, full in zip(shape[::-1], channel_shape[::-1], strict=False)
    )
    if len(shape) > len(channel_shape) or not fits:
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to {channel_shape}")


def check_per_user(name: str, shape: tuple[int, ...], users: int, *, batched: bool = False) -> None:
    """Raise unless `shape` is that of one value, or of one value for each user.

    A `batched` argument may also have batch axes, so that it is `[..., M]` or `[..., 1]`.
    """
    if shape in ((), (users,)) or (batched and shape[-1] in (1, users)):
        return
    found = f"{shape[0]} entries" if len(shape) == 1 else f"shape {shape}"
    raise ValueError(f"{name} has {found} for {users} users: give one value, or one for each user")


def check_setting(name: str, value: Any, users: int, **limits: float) -> None:
    """Raise unless `value` is one number or one for each user, within `limits` unless traced."""
    if not is_traced(value):
        check_finite(name, value, **limits)
    check_per_user(name, as_numbers(name, value).shape, users)


def as_mask(mask: Any, channel_shape: tuple[int, ...]) -> Any:
    """A boolean array that broadcasts to `channel_shape`."""
    mask = as_numbers("mask", mask)
    if mask.dtype != bool and (is_traced(mask) or not np.isin(mask, (0, 1)).all()):
        raise ValueError("mask must be boolean, True where an entry may be used")
    check_per_pair("mask", mask.shape, channel_shape)
    return mask.astype(bool)


def as_cells(cell: Any, users: int) -> Array:
    """Check that `cell` holds one whole number for each user."""
    cell = as_numbers("cell", cell)
    if cell.dtype.kind not in "iu" or cell.shape[-1:] != (users,):
        raise ValueError(
            f"cell must hold integers in shape [..., {users}], the cell of each user, "
            f"not {cell.dtype} in shape {cell.shape}"
        )
    # An index that does not fit must stay out of range.
    is_wide = isinstance(cell, np.ndarray) and cell.dtype.itemsize >= 4
    return jnp.asarray(cell.astype(float).clip(-2, 2**30) if is_wide else cell, jnp.int32)


def check_option(name: str, value: object, options: tuple[str, ...]) -> None:
    """Raise unless `value` is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def check_count(name: str, value: object, least: int = 1, most: float = np.inf) -> None:
    """Raise unless `value` is an integer from `least` to `most`."""
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):  # type: ignore[operator]
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {limits}, not {reprlib.repr(value)}")


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Raise unless every entry of `value` is finite and positive. Traced values pass."""
    array = as_numbers(name, value)
    if is_traced(array):
        return
    array = np.asarray(array)
    if not np.all(np.isfinite(array) & ((array >= 0) if or_zero else (array > 0))):
        kind = "not negative" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, not {value}")


def check_finite(
    name: str, value: Any, *, least: float = -np.inf, most: float = np.inf
) -> np.ndarray:
    """`value` as a float64 array on the host, once it is known to be real and within limits."""
    if is_traced(value):
        raise ValueError(
            f"{name} is needed at set-up, so it cannot be traced: build this outside jit"
        )
    array = np.asarray(as_numbers(name, value))
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be real and finite, not {value!r}")
    if (array < least).any() or (array > most).any():
        limits = f"from {least:g} to {most:g}"
        if most == np.inf or least == -np.inf:
            limits = f"at least {least:g}" if most == np.inf else f"at most {most:g}"
        raise ValueError(f"{name} must be {limits}, not {value!r}")
    return array.astype(float)


def check_number(name: str, value: Any, *, above: float = -np.inf, **limits: float) -> float:
    """`check_finite` for a single number, which must also exceed `above`."""
    number = check_finite(name, value, **limits)
    if number.ndim:
        raise ValueError(f"{name} must be one number, not {value!r}")
    if number <= above:
        raise ValueError(f"{name} must be above {above:g}, not {value!r}")
    return float(number)
