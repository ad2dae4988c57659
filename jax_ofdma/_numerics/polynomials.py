"""Polynomials whose coefficients are numbers or arrays."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """The polynomial at `x`, its constant term first."""
    return functools.reduce(lambda value, c: value * x + c, reversed(coefficients))


def surface(coefficients: Sequence[Sequence[float]], x: Any, y: Any) -> Any:
    """The polynomial in two variables whose entry `[i][j]` goes with xⁱyʲ."""
    return horner([horner(row, y) for row in coefficients], x)


def chebyshev_grid() -> tuple[np.ndarray, np.ndarray]:
    """Points of the unit square to fit on; the first coordinate stays above 0.02."""
    grid = (np.polynomial.chebyshev.chebpts1(24) + 1) / 2
    first, second = np.meshgrid(grid[2:], grid)
    return first.ravel(), second.ravel()


def fit_surface(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, importance: np.ndarray, degree: int
) -> list[list[float]]:
    """The coefficients of a `surface` of total `degree`, by weighted least squares."""
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    basis = np.stack([x**i * y**j for i, j in powers], axis=1)
    fit = iter(np.linalg.lstsq(basis * importance[:, None], values * importance)[0].tolist())
    return [[next(fit) for _ in range(degree + 1 - i)] for i in range(degree + 1)]
