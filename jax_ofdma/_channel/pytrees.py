"""Base classes for pytrees whose constructors check their arguments."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax


class Fields:
    """A pytree of the attributes that `_FIELDS` names."""

    _FIELDS: ClassVar[tuple[str, ...]]

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        """Pytree protocol."""
        return tuple(getattr(self, name) for name in self._FIELDS), None

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        """Pytree protocol."""
        return [(jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in self._FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        """Pytree protocol. It skips the constructor, since JAX also passes placeholders."""
        tree = object.__new__(cls)
        vars(tree).update(zip(cls._FIELDS, leaves, strict=True))
        return tree


class FrozenFields(Fields):
    """The same, with attributes that cannot be set."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one")


class ForecastFields(FrozenFields):
    """A forecast, whose leaves all start with the batch axes of `h_hat`."""

    _PROBLEM_AXES: ClassVar[int]  # the axes of `h_hat` that follow the batch axes
    h_hat: Any

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        rank = self.h_hat.ndim - self._PROBLEM_AXES
        if sum(part is not None and part is not ... for part in parts) > rank:
            raise IndexError(f"a forecast of shape {self.h_hat.shape} has too few batch axes")
        return jax.tree.map(lambda leaf: leaf[*parts, *[slice(None)] * (leaf.ndim - rank)], self)

    def __iter__(self) -> Iterator[Self]:
        # Without this method Python would index for ever, since JAX clamps what is out of range.
        if self.h_hat.ndim == self._PROBLEM_AXES:
            raise TypeError("a forecast without batch axes cannot be iterated over")
        return (self[index] for index in range(len(self.h_hat)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {getattr(self.h_hat, 'shape', None)}>"
