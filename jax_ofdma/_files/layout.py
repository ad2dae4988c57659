"""From a file's own axes to `[..., M, K]`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._support.checks import check_option, check_per_cell

_PLACES = {"batch": 0, "time": 0, "users": 1, "subcarriers": 2}


def axis_roles(axes: str | Sequence[str]) -> list[str]:
    """The roles in a list, or between commas."""
    roles = [role.strip() for role in (axes.split(",") if isinstance(axes, str) else axes)]
    for role in roles:
        check_option("each of --axes", role, tuple(_PLACES))
    return roles


def axis_order(axes: str | Sequence[str], shape: tuple[int, ...]) -> list[int]:
    """The permutation that puts batch and time axes first, then users, then subcarriers."""
    roles = axis_roles(axes)
    if len(roles) != len(shape) or roles.count("subcarriers") != 1 or roles.count("users") > 1:
        raise ValueError(
            f"--axes must name each axis of {shape}, with subcarriers once and users at most once"
        )
    return sorted(range(len(roles)), key=lambda i: _PLACES[roles[i]])


@dataclasses.dataclass(frozen=True)
class Layout:
    """Brings the channel, and every array that goes with it, to `[..., M, K]`."""

    shape: tuple[int, ...]
    order: list[int]
    has_users: bool
    is_matlab: bool

    def arrange(self, name: str, array: np.ndarray) -> np.ndarray:
        """`array` with batch axes, then users, then subcarriers, each full or of size 1."""
        users, subcarriers = self.order[-2:] if self.has_users else (0, 0)
        is_square = users != subcarriers and self.shape[users] == self.shape[subcarriers]
        if (
            self.is_matlab
            and is_square
            and array.size > 1
            and array.shape == (1, self.shape[users])
        ):
            raise ValueError(
                f"{name} is a row, which could run along users or subcarriers: "
                "save it as a column, or at full size"
            )
        if array.size == 1:
            array = array.reshape((1,) * len(self.shape))
        elif self.is_matlab and self.order != sorted(self.order):  # it drops trailing axes of 1
            array = array.reshape(array.shape + (1,) * (len(self.shape) - array.ndim))
        elif array.ndim < len(self.shape) and self.order != sorted(self.order):
            raise ValueError(
                f"{name} has shape {array.shape}: with --axes it needs every axis of {self.shape}, "
                "if only of size 1"
            )
        if self.has_users or array.ndim > 1:
            check_per_cell(name, array.shape, self.shape)
        array = array.reshape((1,) * (len(self.shape) - array.ndim) + array.shape).transpose(
            self.order
        )
        return array if self.has_users else array[..., None, :]
