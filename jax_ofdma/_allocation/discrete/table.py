"""Modulation levels, with the BER model of each."""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.fade_margin import read_average_rate, required_snr, tabulate_average_rate
from ..._support.checks import as_numbers, check_count, check_positive, is_traced

Tree = TypeVar("Tree")

_LEAVES = ("bits", "a", "b", "ber", "_credit")


@jax.tree_util.register_pytree_node_class
class RateTable:
    """The L levels that a link can send, and the average BER to hold; a pytree.

    A level is a row of this table, such as one QAM constellation. Its bit error rate follows the
    BER model (equation 29)::

        BER = a · exp(−b · SNR)

    Attributes:
        bits: `[L]` bits per symbol, in rising order. A result's `level` l means entry l − 1.
        a, b: `[L]` the constants of the BER model. A single number serves every level.
        ber: the BER target, which must be below every `a`.

    >>> print(RateTable.qam([4, 16], ber=1e-4).threshold.round(2))
    [14.25 71.26]
    """

    bits: Any
    a: Any
    b: Any
    ber: Any
    _credit: Any  # the paper's average rate of each level, as cubic pieces
    _one_a: bool  # then the required power is found once for all levels

    def __init__(self, bits: Any, a: Any, b: Any, ber: Any = 1e-3) -> None:
        given = {"bits": bits, "a": a, "b": b, "ber": ber}
        traced = is_traced(given)
        xp: Any = jnp if traced else np
        for name, value in given.items():
            if jnp.iscomplexobj(as_numbers(name, value)):
                raise ValueError(f"{name} must be real")
            check_positive(name, value)
        bits, a, b, ber = (xp.array(as_numbers(*item), float) for item in given.items())
        if bits.ndim != 1 or not bits.size or ber.ndim or {a.shape, b.shape} - {(), bits.shape}:
            raise ValueError(
                "a rate table needs bits [L], a and b [L] or scalar, and one ber; got shapes "
                f"{bits.shape}, {a.shape}, {b.shape} and {ber.shape}"
            )
        vars(self)["_one_a"] = a.ndim == 0
        a, b = xp.broadcast_to(a, bits.shape), xp.broadcast_to(b, bits.shape)
        vars(self).update(bits=bits, a=a, b=b, ber=ber)
        if not traced:
            for message, holds in _requirements(self).items():
                if not holds:
                    raise ValueError(message.format(table=self))
        vars(self)["_credit"] = tabulate_average_rate(bits, self.threshold, _exponent(self))

    @classmethod
    def qam(cls, orders: Sequence[int] = (4, 16, 64), ber: Any = 1e-3) -> "RateTable":
        """Build the table of Gray-coded QAM, with a = 0.2 and b = 1.6/(order − 1).

        An odd number of bits makes a rectangular constellation, whose points lie closer at the same
        power, so there b = 1.6/(1.25·order − 1). Order 2, which is BPSK, gets b = 1.

        Args:
            orders: the number of points of each constellation, as rising powers of 2.
            ber: the BER target.
        """
        if np.ndim(orders) != 1:
            raise ValueError(f"orders must be a list such as [4, 16, 64], not {orders!r}")
        for order in orders:
            check_count("a QAM order", order, least=2)
            if order & (order - 1):
                raise ValueError(f"a QAM order is a power of 2, such as 16 for 4 bits, not {order}")
        sizes = np.array(orders, float)
        bits = np.log2(sizes)
        return cls(bits, 0.2, np.minimum(1.6 / (sizes * (1 + bits % 2 / 4) - 1), 1), ber)

    @property
    def threshold(self) -> Any:
        """`[L]` SNR at which each level meets the target, η = ln(a/BER)/b."""
        return _exponent(self) / self.b

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("RateTable is immutable: build a new one")

    def __repr__(self) -> str:
        return f"RateTable(bits={self.bits}, a={self.a}, b={self.b}, ber={self.ber})"

    def tree_flatten(self) -> tuple[list[Any], bool]:
        """Pytree protocol."""
        leaves = [self.bits, self.a, self.b, self.ber, self._credit]
        if np.ndarray in map(type, leaves):
            # JAX remembers how it converted a NumPy array, even once float64 is switched on or off.
            dtype = jax.dtypes.canonicalize_dtype(float)
            leaves = [x.astype(dtype) if isinstance(x, np.ndarray) else x for x in leaves]
        return leaves, self._one_a

    @classmethod
    def tree_unflatten(cls, one_a: bool, leaves: Any) -> "RateTable":
        """Pytree protocol."""
        table = object.__new__(cls)
        vars(table).update(zip(_LEAVES, leaves, strict=True), _one_a=one_a)
        return table


def _exponent(table: RateTable) -> Any:
    return table.a.__array_namespace__().log(table.a / table.ber)


def _requirements(table: RateTable) -> dict[str, Any]:
    xp = table.bits.__array_namespace__()
    bits, threshold = table.bits, table.threshold
    return {
        "the BER target {table.ber} must be under every a, {table.a}: no power is needed to "
        "reach a": xp.all((table.ber > 0) & (table.ber < table.a)),
        "a rate table's bits must rise from level to level, not {table.bits}: sort it": (
            (bits[0] > 0) & xp.all(bits[1:] > bits[:-1])
        ),
        "each level must need more SNR than the last, but ln(a/ber)/b is {table.threshold}": (
            xp.all(xp.isfinite(threshold + bits) & (threshold > 0))
            & xp.all(threshold[1:] > threshold[:-1])
        ),
    }


def is_sound(table: RateTable) -> Array:
    """Whether a table built from traced values would have passed the constructor's checks."""
    return jnp.stack(list(_requirements(table).values())).all()


@functools.cache
def _default() -> RateTable:
    return RateTable.qam()


def resolve(table: RateTable | None) -> RateTable:
    """`table`, or the default one."""
    if table is not None and not isinstance(table, RateTable):
        raise ValueError(f"table must be a RateTable, not {type(table).__name__}")
    return _default() if table is None else table


def cast(tree: Tree, dtype: Any) -> Tree:
    """A table, or a pytree that holds one, as JAX arrays of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def snr_and_rate(
    table: RateTable, index: Array, error_share: Array, objective: str = "expected"
) -> tuple[Array, Array]:
    """The mean SNR pμ that holds the BER, and the rate under `objective`, for zero-based levels."""
    exponent, bits = _exponent(table)[0 if table._one_a else index], table.bits[index]
    scaled, u = required_snr(error_share, exponent)
    rate = jnp.broadcast_arrays(bits, u)[0]
    if objective == "expected":
        rate = jnp.where(
            error_share > 0, read_average_rate(table._credit, index, u, exponent), rate
        )
    return scaled / table.b[index], rate
