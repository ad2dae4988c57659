"""Polynomials whose coefficients are numbers or arrays."""

import functools
from collections.abc import Sequence
from typing import Any


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """The polynomial at `x`, its constant term first."""
    return functools.reduce(lambda value, c: value * x + c, reversed(coefficients))
