"""The attributes with which NetCDF packs numbers and marks missing ones (the CF conventions)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .entry import Refusal

_UNWRITTEN = 9.969209968386869e36  # what a float holds that was never written, unless it says


def _numbers(name: str, attributes: Mapping[str, Any], key: str, most: int = 1) -> np.ndarray:
    """An attribute's values; none if it is absent."""
    value = np.ravel(attributes.get(key, []))
    if value.dtype.names and len(value.dtype.names) == 2:  # the two parts of a complex number
        value = value[value.dtype.names[0]] + 1j * value[value.dtype.names[1]]
    if value.dtype.kind not in "biufc" or value.size > most:
        raise Refusal(f"the {key} of {name} must be a number, not {attributes[key]!r}")
    return value


def unpack(name: str, packed: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """`packed` times its `scale_factor` plus its `add_offset`, and NaN where it is missing."""
    if packed.dtype.kind not in "iufc":
        return packed
    marks = [*_numbers(name, attributes, "_FillValue")]
    if not marks and packed.dtype.kind == "f" and packed.itemsize > 2:
        marks = [_UNWRITTEN]
    marks += [*_numbers(name, attributes, "missing_value", most=64)]
    missing = np.zeros(packed.shape, bool)
    for mark in marks:  # an attribute is often more precise than the values that it stands for
        missing |= packed == (packed.dtype.type(mark) if packed.dtype.kind in "fc" else mark)
    values = packed
    if packed.dtype.kind == "i" and np.ravel(attributes.get("_Unsigned", "")).astype(str) == "true":
        values = packed.view(packed.dtype.str.replace("i", "u"))
    for factor in _numbers(name, attributes, "scale_factor"):
        values = values * factor.astype(np.result_type(factor, np.float32))
    for offset in _numbers(name, attributes, "add_offset"):
        values = values + offset.astype(np.result_type(offset, np.float32))
    return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)
