"""Channel quality indicators (CQIs) as in 3GPP TS 38.214, section 5.2.2.1, and what they tell."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._coding import information, standard
from .._coding.link import CodedLink
from .._coding.tables import build_tables
from .._support.checks import as_numbers, as_real, check_count, check_option, is_traced

SUBBANDS = ("differential", "absolute", "none")
HIGHEST = 15
# Code rates times 1024 of CQIs 1 to 15, for each count of bits per symbol: tables 5.2.2.1-2 to -4.
_RATES = {
    1: {2: (78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873, 948)},
    2: {
        2: (78, 193, 449),
        4: (378, 490, 616),
        6: (466, 567, 666, 772, 873),
        8: (711, 797, 885, 948),
    },
    3: {2: (30, 50, 78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772)},
}
_BLERS = {1: 0.1, 2: 0.1, 3: 1e-5}
_OFFSETS = -1, 2  # the least and the most that a subband can say over the wideband CQI
# How far an SINR lies beyond an open-ended offset on average: this many dB, and this many more
# times the share of subbands with the highest offset. Fitted on TDL-A, -C and -D channels.
_UNDER_DB, _OVER_DB = (1.8, 4.0), (0.5, 3.3)
_BEYOND_TABLE_DB = 3.0
_LAYOUT = ("prbs", "mcs_table", "period", "delay", "subbands", "subband_prbs")


class Reading(NamedTuple):
    """What a report says of the SINR of each subband `[..., B]`."""

    mean_db: Array
    deviation_db: Array

    def linear(self) -> tuple[Array, Array]:
        """The mean of the linear SINR, in dB, and its variance over its squared mean."""
        variance = (self.deviation_db * (math.log(10) / 10)) ** 2
        return self.mean_db + variance * (5 / math.log(10)) / (1 + variance), variance / (
            1 + variance
        )


@jax.tree_util.register_pytree_node_class
class CQI:
    """How terminals report their channel; a pytree. Build it outside `jit`.

    A CQI is the highest of 15 modulations and code rates at which a block on its PRBs has a BLER of
    at most 0.1, or else 0. The CQI table goes with the link's MCS table. The third aims at 1e-5.

    Args:
        link: the carrier, as a `CodedLink`.
        period: the slots between two reports of a user. The users take turns.
        delay: the slots from a measurement to the first slot that can use it.
        subbands: "differential" gives each subband 2 bits, for the wideband CQI plus 0, 1, at least
            2, or at most −1. "absolute" gives it a whole CQI. With "none" the band is one subband.
        subband_prbs: the PRBs of a subband; by default the standard's smaller size.

    >>> cqi = CQI(CodedLink(24), subband_prbs=8)
    >>> print(*cqi.report(np.repeat([3.0, 30.0, 300.0], 8)))
    8 [ 7  9 10]
    """

    prbs: int
    mcs_table: int
    period: int
    delay: int
    subbands: str
    subband_prbs: int
    _needed_db: Any  # [1 + B, 15] the flat SINR of each CQI, on the whole band and on each subband

    def __init__(
        self,
        link: CodedLink,
        period: int = 10,
        delay: int = 4,
        subbands: str = "differential",
        subband_prbs: int | None = None,
    ) -> None:
        if not isinstance(link, CodedLink):
            raise ValueError(f"link must be a CodedLink, not {type(link).__name__}")
        if is_traced(link):
            raise ValueError("a CQI's link cannot be traced: build the CQI outside jit")
        check_count("period", period, most=1024)
        check_count("delay", delay, least=0, most=1024)
        check_option("subbands", subbands, SUBBANDS)
        if subband_prbs is None:  # table 5.2.1.4-2
            subband_prbs = (
                link.prbs if subbands == "none" else max(standard.group_size(link.prbs), 4)
            )
        elif subbands == "none":
            raise ValueError("subband_prbs has no meaning for reports without subbands")
        check_count("subband_prbs", subband_prbs, most=standard.MAX_PRBS)
        layout = link.prbs, link.mcs_table, int(period), int(delay), subbands, int(subband_prbs)
        vars(self).update(zip(_LAYOUT, layout, strict=True))
        vars(self)["_needed_db"] = _needed_db(link, self._members().sum(0))

    @property
    def subband_of_prb(self) -> np.ndarray:
        """`[K]` the subband of each PRB. The last may be short."""
        return np.arange(self.prbs, dtype=np.int32) // self.subband_prbs

    def _members(self) -> np.ndarray:
        """`[K, 1 + B]` the PRBs of the whole band, and of each subband."""
        subband = self.subband_of_prb[:, None]
        return np.hstack([subband >= 0, subband == np.arange(subband.max() + 1)])

    def report(self, sinr: Any) -> tuple[Array, Array]:
        """Quantise what a terminal measures.

        Args:
            sinr: `[..., K]` linear. PRBs that are NaN are left out.

        Returns:
            The wideband CQI `[...]`, and the subbands' `[..., B]` as the base station reads them.
            A CQI is -1 where no PRB was measured.
        """
        sinr = as_real("sinr", sinr, group_axes=1)
        if sinr.shape[-1:] != (self.prbs,):
            raise ValueError(f"sinr must have shape [..., {self.prbs} PRBs], not {sinr.shape}")
        if not is_traced(sinr) and (np.asarray(sinr) < 0).any():
            raise ValueError("sinr must be linear, not in dB: it has negative values")
        rows, members = sinr.reshape(-1, self.prbs), self._members().astype(sinr.dtype)
        is_known = ~jnp.isnan(rows)
        orders, of_cqi = np.unique(_entries(self.mcs_table)[0], return_inverse=True)
        constants = np.stack([information.fit(x) for x in orders.tolist()], 1).astype(sinr.dtype)
        missing = information.shortfall(rows[None], constants[..., None, None])
        missing, count = (
            jnp.dot(jnp.where(is_known[None], x, 0), members, precision="highest")
            for x in (missing, jnp.ones_like(rows)[None])
        )
        needed = 10 ** (jnp.asarray(self._needed_db, sinr.dtype).T[:, None] / 10)
        borne = information.shortfall(needed, constants[:, of_cqi, None, None])
        index = np.arange(1, HIGHEST + 1, dtype=np.int32)[:, None, None]
        cqi = jnp.where(missing[of_cqi] <= borne * count, index, 0).max(0)
        if self.subbands == "differential":
            cqi = jnp.clip(cqi, *(cqi[:, :1] + x for x in _OFFSETS))
        cqi = jnp.where(count[0] > 0, cqi, -1).reshape(*sinr.shape[:-1], -1)
        return cqi[..., 0], cqi[..., 1:]

    def sinr_db(self, wideband: Any, subbands: Any = None) -> Reading:
        """Read a report: the SINR of a flat channel that would carry as much as the real one.

        Args:
            wideband: `[...]` CQIs, with -1 for none.
            subbands: `[..., B]` as from `report`. Without them, the whole band is one subband.

        Returns:
            The mean and the standard deviation `[..., B]` of each subband's SINR, in dB. They are
            NaN where there is no CQI.
        """
        wideband, needed_db = _as_cqi("wideband", wideband)[..., None], jnp.asarray(self._needed_db)
        if subbands is None:
            return _read(needed_db[:1], wideband)
        subbands, shape = _as_cqi("subbands", subbands), (*wideband.shape[:-1], len(needed_db) - 1)
        if subbands.shape != shape:
            raise ValueError(f"subbands must have shape {shape}, not {subbands.shape}")
        return _read(needed_db[1:], subbands, wideband if self.subbands == "differential" else None)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("CQI is immutable: build a new one")

    def __repr__(self) -> str:
        return f"CQI({', '.join(f'{name}={getattr(self, name)!r}' for name in _LAYOUT)})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        """Pytree protocol."""
        return (self._needed_db,), tuple(getattr(self, name) for name in _LAYOUT)

    @classmethod
    def tree_unflatten(cls, layout: tuple[Any, ...], leaves: Any) -> "CQI":
        """Pytree protocol."""
        cqi = object.__new__(cls)
        vars(cqi).update(zip(_LAYOUT, layout, strict=True), _needed_db=leaves[0])
        return cqi


def _read(needed_db: Array, cqi: Array, wideband: Array | None = None) -> Reading:
    """Read `cqi` `[..., B]` on the levels `[B, 15]`; differential if `wideband` is given."""
    band, dtype = np.arange(len(needed_db), dtype=np.int32), needed_db.dtype
    band = band.reshape((1,) * (cqi.ndim - 1) + (-1,))
    low, high = (needed_db[band, jnp.clip(cqi + i, 0, HIGHEST - 1)] for i in (-1, 0))
    is_under, is_over = cqi == 0, cqi == HIGHEST
    under = over = jnp.full(cqi.shape, _BEYOND_TABLE_DB, dtype)
    if wideband is not None:
        is_least, is_most = cqi == wideband + _OFFSETS[0], cqi == wideband + _OFFSETS[1]
        most, known = (x.sum(-1, dtype=dtype, keepdims=True) for x in (is_most, cqi >= 0))
        share = most / jnp.maximum(known, 1)
        under = jnp.where(is_least, _UNDER_DB[0] + _UNDER_DB[1] * share, under)
        over = jnp.where(is_most, _OVER_DB[0] + _OVER_DB[1] * share, over)
        is_under, is_over = is_under | is_least, is_over | is_most
    beyond = jnp.where(is_under, under, over)
    mean_db = jnp.select([is_under, is_over], [high - beyond, low + beyond], (low + high) / 2)
    deviation_db = jnp.where(is_under | is_over, 0.9 * beyond, (high - low) / 12**0.5)
    return Reading(*(jnp.where(cqi < 0, jnp.nan, x) for x in (mean_db, deviation_db)))


def _as_cqi(name: str, value: Any) -> Array:
    value = as_numbers(name, value)
    if value.dtype.kind not in "iu" or not (
        is_traced(value) or np.isin(value, np.arange(-1, HIGHEST + 1)).all()
    ):
        raise ValueError(f"{name} must be whole CQIs from 0 to {HIGHEST}, or -1 for none")
    return jnp.asarray(value, jnp.int32)


def _entries(table: int) -> tuple[np.ndarray, np.ndarray]:
    """Bits per symbol and code rate of CQIs 1 to 15."""
    rows = [(bits, rate / 1024) for bits, rates in _RATES[table].items() for rate in rates]
    return np.array([bits for bits, _ in rows]), np.array([rate for _, rate in rows])


def _needed_db(link: CodedLink, prbs: np.ndarray) -> np.ndarray:
    """`[bands, 15]` the flat SINRs at which blocks on these counts of `prbs` earn each CQI."""
    columns, deviate = [], -special.ndtri(_BLERS[link.mcs_table])
    for bits, rate in zip(*_entries(link.mcs_table), strict=True):
        # Every CQI is an MCS of the link's table, but for the lowest, which only the third has.
        table = link.mcs_table if rate >= link.code_rate[0] else 3
        orders, rates = standard.mcs_entries(table)
        place = prbs, np.flatnonzero((orders == bits) & (rates == rate))[0]
        tables = build_tables(link.prbs, table, link.elements_per_prb, link.gap_db)
        constants = information.fit(int(bits))
        qualities = information.quality(
            information.shortfall(information.SNRS, constants), constants
        )
        needed = tables.threshold[place] + deviate * tables.width[place]
        columns.append(np.interp(needed, qualities, 10 * np.log10(information.SNRS)))
    return np.maximum.accumulate(columns).T.astype(np.float32)
