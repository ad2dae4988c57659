"""A carrier of resource blocks, and the block error rate of what is sent on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import (
    as_numbers,
    as_real,
    check_count,
    check_number,
    check_option,
    is_traced,
)
from . import information, standard
from .combining import COMBININGS, combined_error_rate
from .decoding import block_error_rate
from .tables import Tables, build_tables


@jax.tree_util.register_pytree_node_class
class CodedLink:
    """A 5G NR downlink carrier with one layer; a pytree. Build it outside `jit`.

    Args:
        prbs: K, the carrier's resource blocks (PRBs), from 1 to 275.
        mcs_table: 1 (up to 64-QAM), 2 (up to 256-QAM) or 3 (low rates), of TS 38.214.
        rbg_size: PRBs in a group (RBG), which has one owner; by default the standard's size for
            this many PRBs. The last group may be short.
        symbols: OFDM symbols of a slot that carry data or its reference signals.
        dmrs_per_prb: resource elements of a PRB that those reference signals take.
        gap_db: how much more SNR the decoder needs than an ideal code of the same length.

    >>> link = CodedLink(prbs=51, mcs_table=2)
    >>> print(link.block_size(mcs=20, prbs=51), link.groups)
    38936 13
    """

    prbs: int
    mcs_table: int
    rbg_size: int
    symbols: int
    dmrs_per_prb: int
    gap_db: Any
    _tables: Tables

    def __init__(
        self,
        prbs: int = 51,
        mcs_table: int = 2,
        rbg_size: int | None = None,
        symbols: int = 13,
        dmrs_per_prb: int = 12,
        gap_db: float = 0.9,
    ) -> None:
        check_count("prbs", prbs, most=standard.MAX_PRBS)
        check_count("mcs_table", mcs_table, most=3)
        rbg_size = standard.group_size(prbs) if rbg_size is None else rbg_size
        check_count("rbg_size", rbg_size, most=standard.MAX_PRBS)
        check_count("symbols", symbols, most=14)
        check_count(
            "dmrs_per_prb", dmrs_per_prb, least=0, most=standard.TONES_PER_PRB * symbols - 1
        )
        gap_db = check_number("gap_db", gap_db, least=-3, most=10)
        layout = map(int, (prbs, mcs_table, rbg_size, symbols, dmrs_per_prb))
        vars(self).update(zip(_LAYOUT, layout, strict=True), gap_db=gap_db)
        vars(self)["_tables"] = build_tables(
            self.prbs, self.mcs_table, self.elements_per_prb, gap_db
        )

    @property
    def groups(self) -> int:
        """The number of resource block groups."""
        return -(-self.prbs // self.rbg_size)

    @property
    def elements_per_prb(self) -> int:
        """The QAM symbols that a PRB carries in a slot."""
        return standard.TONES_PER_PRB * self.symbols - self.dmrs_per_prb

    @property
    def bits_per_symbol(self) -> np.ndarray:
        """`[MCS]` the modulation order of each MCS, from 2 for QPSK to 8 for 256-QAM."""
        return standard.mcs_entries(self.mcs_table)[0]

    @property
    def code_rate(self) -> np.ndarray:
        """`[MCS]` the target code rate of each MCS."""
        return standard.mcs_entries(self.mcs_table)[1]

    def block_size(self, mcs: Any, prbs: Any) -> Array:
        """The size of a transport block, by 3GPP TS 38.214.

        Args:
            mcs: `[...]` the index of its modulation and coding scheme, or -1 for none.
            prbs: `[...]` the number of its resource blocks.

        Returns:
            `[...]` bits, which are 0 where there is no MCS or no PRB.
        """
        return self._look_up(self._tables.block_size, mcs, prbs)

    def code_blocks(self, mcs: Any, prbs: Any) -> Array:
        """The number of LDPC code blocks `[...]` into which a transport block is cut.

        Args:
            mcs, prbs: as in `block_size`.
        """
        counts = np.arange(self.prbs + 1)[:, None]
        blocks = standard.segment(
            self.bits_per_symbol, self.code_rate, counts, self.elements_per_prb
        )
        return self._look_up(blocks.code_blocks * (counts > 0), mcs, prbs)

    def bler(self, mcs: Any, snr: Any, used: Any = None) -> Array:
        """The chance that a transport block is lost; differentiable in `snr`.

        Args:
            mcs: `[...]` its MCS.
            snr: `[..., K]` linear SNR of each PRB, or one for all. Unused PRBs are ignored.
            used: `[..., K]` True on the block's PRBs; by default all.

        Returns:
            `[...]`; 0 where nothing is sent, and NaN for a bad SNR or a traced MCS out of range.
        """
        return block_error_rate(self._tables, *self._blocks(mcs, snr, used, "K"))

    def combined_bler(
        self, mcs: Any, snr: Any, used: Any = None, combining: str = "incremental"
    ) -> Array:
        """The chance that a block is still lost after R transmissions; differentiable in `snr`.

        Args:
            mcs: `[...]` its MCS.
            snr, used: `[..., R, K]` as in `bler`, for each transmission. The first sets the size
                of the block.
            combining: "incremental" sends the redundancy versions 0, 2, 3 and 1 in turn. "chase"
                repeats the first transmission.

        Returns:
            `[...]`, as from `bler`.

        >>> link, snr = CodedLink(prbs=4), np.full((2, 4), 10.0)
        >>> print(link.bler(15, snr[0]).round(2), link.combined_bler(15, snr).round(2))
        1.0 0.0
        """
        check_option("combining", combining, COMBININGS)
        blocks = self._blocks(mcs, snr, used, "R", "K")
        return combined_error_rate(self._tables, combining, *blocks)

    def _blocks(self, mcs: Any, snr: Any, used: Any, *axes: str) -> tuple[Array, Array, Array]:
        """Check and broadcast the arguments of a BLER. `snr` and `used` end in these `axes`."""
        snr = as_real("snr", snr, group_axes=1)
        prbs = self.prbs if snr.shape[-1:] in ((), (1,)) else snr.shape[-1]
        used = jnp.ones(prbs, bool) if used is None else as_numbers("used", used)
        if used.dtype != bool:
            raise ValueError("used must be boolean, True on the block's PRBs")
        mcs = self._whole("mcs", mcs, -1, len(self.code_rate) - 1)
        own = ", ".join(axes)
        fault = ValueError(
            f"mcs, snr and used must be [...], [..., {own}] and [..., {own}], "
            f"not {mcs.shape}, {snr.shape} and {used.shape}"
        )
        try:
            shape = jnp.broadcast_shapes(mcs.shape + (1,) * len(axes), snr.shape, used.shape)
        except ValueError:
            raise fault from None
        if max(snr.ndim, used.ndim) < len(axes) or 0 in shape[-len(axes) : -1]:
            raise fault
        if shape[-1] > self.prbs:
            raise ValueError(f"snr has {shape[-1]} PRBs, but the link has {self.prbs}")
        snr, used = (jnp.broadcast_to(x, shape) for x in (snr, used))
        return jnp.broadcast_to(mcs, shape[: -len(axes)]), snr, used

    def _whole(self, name: str, value: Any, least: int, most: int) -> Array:
        value = as_numbers(name, value)
        if not jnp.issubdtype(value.dtype, jnp.integer) or not (
            is_traced(value) or ((least <= np.asarray(value)) & (np.asarray(value) <= most)).all()
        ):
            raise ValueError(f"{name} must be whole numbers from {least} to {most} on this link")
        return jnp.asarray(value, jnp.int32)

    def _look_up(self, table: Any, mcs: Any, prbs: Any) -> Array:
        mcs = self._whole("mcs", mcs, -1, len(self.code_rate) - 1)
        place = jnp.asarray(table, jnp.int32).at[self._whole("prbs", prbs, 0, self.prbs), mcs]
        return place.get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("CodedLink is immutable: build a new one")

    def __repr__(self) -> str:
        settings = (f"{name}={getattr(self, name)}" for name in (*_LAYOUT, "gap_db"))
        return f"CodedLink({', '.join(settings)})"

    def tree_flatten(self) -> tuple[tuple[Any, Tables], tuple[int, ...]]:
        """Pytree protocol."""
        # JAX remembers how it converted a NumPy array, even once float64 is switched on or off.
        tables = Tables(
            *(
                x.astype(jax.dtypes.canonicalize_dtype(x.dtype)) if isinstance(x, np.ndarray) else x
                for x in self._tables
            )
        )
        return (self.gap_db, tables), tuple(getattr(self, name) for name in _LAYOUT)

    @classmethod
    def tree_unflatten(cls, layout: tuple[int, ...], leaves: Any) -> "CodedLink":
        """Pytree protocol."""
        link = object.__new__(cls)
        vars(link).update(zip(_LAYOUT, layout, strict=True), gap_db=leaves[0], _tables=leaves[1])
        return link


_LAYOUT = ("prbs", "mcs_table", "rbg_size", "symbols", "dmrs_per_prb")


class Modulations(NamedTuple):
    """The Q modulations of a link's MCS table."""

    orders: list[int]  # bits per symbol
    of_mcs: np.ndarray  # [MCS] index into them
    constants: np.ndarray  # [6, Q] see `information.fit`

    def per_mcs(self, values: Array, columns: int | None = None) -> Array:
        """Spread `values` `[Q, ...]` over the MCSs, into `[..., MCS]` or that many `columns`."""
        of_mcs = np.resize(self.of_mcs, (1,) * (values.ndim - 1) + (columns or len(self.of_mcs),))
        chosen = values[0, ..., None]
        for index in range(1, len(values)):  # selections vectorise, and look-ups do not
            chosen = jnp.where(of_mcs == index, values[index, ..., None], chosen)
        return chosen


def modulations(link: CodedLink) -> Modulations:
    """Return the link's modulations, which are known even when the link is traced."""
    orders, of_mcs = np.unique(link.bits_per_symbol, return_inverse=True)
    constants = np.stack([information.fit(bits) for bits in orders.tolist()], 1)
    return Modulations(orders.tolist(), of_mcs.astype(np.int32), constants)


def tables_of(link: CodedLink, dtype: Any) -> Tables:
    """The link's tables as JAX arrays of `dtype`."""
    return Tables(*(jnp.asarray(x, dtype) for x in link._tables))


def check_link(link: Any, prbs: int) -> None:
    """Raise unless `link` is a `CodedLink` of `prbs` PRBs."""
    if not isinstance(link, CodedLink):
        raise ValueError(f"link must be a CodedLink, not {type(link).__name__}")
    if link.prbs != prbs:
        raise ValueError(
            f"the channel has {prbs} subcarriers, but the link has {link.prbs} PRBs: "
            "a coded link takes one gain per PRB"
        )
