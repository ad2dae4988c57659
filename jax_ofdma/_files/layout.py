"""From a file's own axes to `[..., M, K]`."""

import dataclasses

import numpy as np

from .axes import PLACES, axis_roles
from .request import Roles

_Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Brings the channel, and every array that goes with it, to `[..., M, K]`.

    Attributes:
        roles, shape: the roles and sizes of the channel's axes, in the file's order.
        warnings: a list that gets a message for each array that fits in two ways.
    """

    roles: list[str]
    shape: _Shape
    is_matlab: bool
    warnings: list[str]

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.roles)), key=lambda axis: PLACES[self.roles[axis]])

    def channel(self, array: np.ndarray) -> np.ndarray:
        """Reorder an array of the channel's own shape to batch axes, users and subcarriers."""
        return self._transpose(array.reshape(self.shape))

    def companion(self, name: str, array: np.ndarray, axes: Roles | None, flag: str) -> np.ndarray:
        """Reorder a power or a mask, whose axes may have size 1. `flag` names `axes` in errors."""
        if array.size == 1:
            shape = (1,) * len(self.shape)
        elif axes is None:
            shape = self._implied_shape(name, array.shape, flag)
        else:
            array, shape = self._as_named(name, array, axis_roles(axes, flag), flag)
        return self._transpose(array.reshape(shape))

    def _transpose(self, array: np.ndarray) -> np.ndarray:
        array = array.transpose(self._order)
        return array if "users" in self.roles else array[..., None, :]

    def _fits(self, shape: _Shape) -> bool:
        return len(shape) == len(self.shape) and all(
            own in (1, full) for own, full in zip(shape, self.shape, strict=True)
        )

    def _along(self, shape: _Shape) -> str:
        return ",".join(role for role, size in zip(self.roles, shape, strict=True) if size != 1)

    def _implied_shape(self, name: str, shape: _Shape, flag: str) -> _Shape:
        sizes = dict(zip(self.roles, self.shape, strict=True))
        users, is_in_order = sizes.get("users"), self._order == sorted(self._order)
        if self.is_matlab and shape == (1, users) == (1, sizes["subcarriers"]):
            raise ValueError(
                f"{name} is a row, which could run along users or subcarriers: "
                f"say which with {flag}"
            )
        if shape == (users,) and is_in_order:
            raise ValueError(
                f"{name} has shape {shape}, which would run along subcarriers: "
                f"say {flag} users or {flag} subcarriers"
            )
        # NumPy leaves out leading axes of size 1, and MATLAB drops trailing ones.
        ones = (1,) * (len(self.shape) - len(shape))
        readings = [ones + shape] * (is_in_order or not ones) + [shape + ones] * self.is_matlab
        if self.is_matlab and len(self.shape) == 1:
            readings.append(tuple(size for size in shape if size != 1))
        readings = [reading for reading in dict.fromkeys(readings) if self._fits(reading)]
        if not readings:
            raise ValueError(
                f"{name} has shape {shape}, which does not broadcast to {self.shape}: "
                f"give it every axis, if only of size 1, or name its axes with {flag}"
            )
        if len(readings) > 1:
            taken, other = map(self._along, readings)
            self.warnings.append(
                f"{name} {shape} was taken to run along {taken}, but MATLAB drops trailing axes, "
                f"so it may run along {other}: say which with {flag} {taken} or {flag} {other}"
            )
        return readings[0]

    def _as_named(
        self, name: str, array: np.ndarray, roles: list[str], flag: str
    ) -> tuple[np.ndarray, _Shape]:
        """The array's long axes in the channel's order, and its shape among the channel's axes."""
        if len(roles) == array.ndim:
            roles = [role for role, size in zip(roles, array.shape, strict=True) if size != 1]
        long, places = array.squeeze(), list[int]()
        for role, size in zip(roles, long.shape, strict=False):
            places += [
                axis
                for axis, full in enumerate(self.shape)
                if PLACES[self.roles[axis]] == PLACES[role] and full == size and axis not in places
            ][:1]
        if not len(places) == len(roles) == long.ndim:
            raise ValueError(
                f"{flag} does not fit {name} {array.shape} to the channel, "
                f"whose axes {self.shape} are {','.join(self.roles)}"
            )
        shape = tuple(full if axis in places else 1 for axis, full in enumerate(self.shape))
        return long.transpose(np.argsort(places)), shape
