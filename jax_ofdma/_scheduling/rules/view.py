"""What a rule sees of the coming slot, and the usual steps from that to a decision."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from ..._adaptation.margins import Margins
from ..._adaptation.mcs import best_mcs, expected_bits
from ..._allocation.mimo.groups import Greedy
from ..._allocation.mimo.precoder import Search, choose_precoder
from ..._allocation.mimo.problem import Inputs, normalise
from ..._allocation.mimo.reception import Layers
from ..._allocation.problem import ownership
from ..._allocation.soft.straight_through import with_gradient_of
from ..._channel.array_forecast import ArrayForecast
from ..._channel.csi import CSI, zero_where_masked
from ..._coding.link import CodedLink, tables_of
from ..._support.checks import as_real
from ..._xla.complexes import scale
from ..._xla.reductions import count_true
from ..blocks.harq import HARQ
from . import ranking
from .grouping import Beamed, Grouping, most_layers, typical

_MCS_SMOOTHING_DB = 0.5  # the width of the MCS's gradient: half the distance between two MCSs


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        *("forecast", "csi", "last_pilot", "budget", "link"),
        *("weights", "waiting", "retransmission_groups", "harq", "key"),
        *("retransmission_weights", "scores", "average_rate", "oldest_age", "deadline_slots"),
        *("transmissions", "unacknowledged", "bler_target"),
    ],
    meta_fields=["ack_delay"],
)
@dataclasses.dataclass(frozen=True)
class SlotView:
    """What the base station knows of the coming slot, for a rule to decide on; a pytree.

    Attributes:
        forecast, csi: `[M, K]` the channel's `Forecast`, and the `CSI` of that.
        last_pilot: `[M, K]` the CNR of the newest pilot, or None. With several antennas, these are
            an `ArrayForecast`, its CNRs summed over the antennas, and complex gains `[M, K, A]`.
        budget, link, harq, ack_delay: those of the `CodedScheduler`.
        weights: `[M]` the policy's weights. They are 0 for users who cannot be sent a new block.
        waiting: `[M]` the bits in each queue, or None for full buffers.
        retransmission_groups: `[M]` the number of groups of each user's lost block, or 0. While
            one waits, any PRBs that the user gets carry that block again.
        retransmission_weights: `[M]` the policy's weights for those users, and 0 for others.
        key: a JAX random key, for rules that draw.
        scores: `[M, K]` those that the policy returned in place of weights, or None. `assign` and
            the built-in rules then choose owners as `owners` does.
        average_rate: `[M]` as in `SlotState`, but with no gradient.
        oldest_age, deadline_slots: `[M]` as in `SlotState`, or None if no user has a deadline.
        transmissions: `[M]` how often each user's lost block has been sent, or 0.
        unacknowledged: `[M]` each user's blocks whose ACK or NACK is still on its way.
        bler_target: `[M]` that of each user's `UserClass`, and 1 for none; or None if no class has
            one. The built-in rules keep to it.
    """

    forecast: Any
    csi: CSI
    last_pilot: Array | None
    budget: Array
    link: CodedLink
    weights: Array
    waiting: Array | None
    retransmission_groups: Array
    harq: HARQ
    key: Array
    ack_delay: int
    retransmission_weights: Array
    scores: Array | None = None
    average_rate: Any = None
    oldest_age: Array | None = None
    deadline_slots: Array | None = None
    transmissions: Any = None
    unacknowledged: Any = None
    bler_target: Array | None = None

    @property
    def power(self) -> Array:
        """The power of one PRB."""
        return self.budget / self.link.prbs

    @property
    def snr(self) -> Array:
        """`[M, K]` the mean SNR given the forecast, linear; 0 where a PRB may not be used."""
        return self.power * zero_where_masked(self.csi, self.csi.cnr + self.csi.error)

    @property
    def has_array(self) -> bool:
        """Whether the base station has several antennas, so that a `Decision` needs a precoder."""
        return isinstance(self.forecast, ArrayForecast)

    def beams(self, weights: Array | None = None, max_layers: Any = None) -> tuple[Array, Array]:
        """With several antennas, choose beams as `allocate_mimo` does, retransmissions first.

        Args:
            weights: `[M]` in place of the policy's.
            max_layers: the most users on one PRB.

        Returns:
            The precoder `[M, K, A]`, and the SINRs `[M, K]` that are typical of it. Those are 0
            where a user has no beam, so the other methods take `sinr > 0` as their `user`.
        """
        if not self.has_array:
            raise ValueError("beams need an ArrayChannel or an ArrayTrace: use `assign`")
        weights = self.weights if weights is None else jnp.where(self.weights > 0, weights, 0)
        found = aware_beams(self, weights, jnp.ones_like(weights), max_layers)
        is_sound = found.problem.summed.status == 0
        return jnp.where(is_sound, found.precoder, jnp.nan), typical(found.sinr_draws())

    def assign(self, snr: Array, weights: Array | None = None) -> Array:
        """Give retransmissions their best groups, and each other group to the best weighted rate.

        A user gets no more groups than its waiting bits need.

        Args:
            snr: `[M, K]` the SNRs to trust, linear.
            weights: `[M]` in place of the policy's.

        Returns:
            `[K]` the owner of each PRB, or -1. A bad value gives -2, which fails the slot.
        """
        weights = self.weights if weights is None else jnp.where(self.weights > 0, weights, 0)
        user = assign_groups(self, ranking.rate(self.link, snr), weights, self.waiting)
        return jnp.where((snr >= 0).all() & (weights >= 0).all(), user, -2)

    def owners(self, scores: Any) -> Array:
        """Turn any network's output into valid owners.

        Retransmissions get their best groups first. Each other group goes to the user with the
        highest mean score on it, of those who can be sent a new block. With traffic the groups go
        in turn, highest score first, and a user who has enough for its queue stands back.

        Args:
            scores: `[M, K]` of any sign. −∞ keeps a user from that PRB's group.

        Returns:
            `[K]` the owner of each PRB, or -1. A score of NaN gives -2, which fails the slot.
        """
        scores = as_scores(scores, self)
        slot = dataclasses.replace(self, scores=scores)
        rate = ranking.rate(self.link, self.power * ranking.trusted_cnr(self.csi))
        user = assign_groups(slot, rate, self.weights, self.waiting)
        return jnp.where(jnp.isnan(scores).any(), -2, user)

    def to_retransmit(self) -> Array | None:
        """`retransmission_groups`, or None if the cell has no HARQ."""
        return self.retransmission_groups if self.harq.transmissions > 1 else None

    def block_sizes(self, user: Array) -> Array:
        """`[M, MCS]` the bits of each block that a user could be sent.

        Args:
            user: `[K]` the owner of each PRB.
        """
        prbs = count_true(held_prbs(user, len(self.weights)))
        return tables_of(self.link, self.weights.dtype).block_size[prbs]

    def blers(self, user: Array, snr: Array) -> Array:
        """`[M, MCS]` the BLER of each block that a user could be sent, if `snr` were true.

        Args:
            user, snr: as in `highest_mcs`.
        """
        return known_margins(self.link, user, snr).bler()

    def highest_mcs(self, user: Array, snr: Array, bler: Any = 0.1) -> Array:
        """The highest MCS that meets a BLER, or else the lowest; no higher than the queue needs.

        Args:
            user: `[K]` the owner of each PRB.
            snr: `[M, K]` the SNRs to trust, linear.
            bler: one number, or `[M]`.

        Returns:
            `[M]` whole numbers of a float type, which have gradients in `snr` and `bler`.
        """
        return highest_mcs(self, user, known_margins(self.link, user, snr), bler)[0]


def as_scores(scores: Any, slot: SlotView) -> Array:
    """Check that `scores` are real numbers `[M, K]`, and that the cell can follow them."""
    if slot.has_array:
        raise ValueError("scores choose one owner for each PRB, so they need a single antenna")
    scores = as_real("scores", scores, slot.weights.dtype, group_axes=2)
    if scores.shape != slot.csi.cnr.shape:
        raise ValueError(f"scores must have shape {slot.csi.cnr.shape}, not {scores.shape}")
    return scores


def assign_groups(
    slot: SlotView, rate: Array, weights: Array, wanted: Array | None, **options: bool
) -> Array:
    """`ranking.owners` for this slot, or `ranking.owners_by_score` if it has scores."""
    link, needed = slot.link, slot.to_retransmit()
    if slot.scores is None:
        return ranking.owners(link, rate, weights, wanted, needed, **options)
    return ranking.owners_by_score(link, slot.scores, rate, weights > 0, wanted, needed)


def held_prbs(user: Array, users: int) -> Array:
    """`[M, K]` each user's PRBs, from their owners `[K]`, or as given if users share them."""
    return user if user.ndim == 2 else ownership(user, users)


def known_margins(link: CodedLink, user: Array, snr: Array) -> Margins:
    """The margins on the PRBs of owners `user` `[K]`, if `snr` `[M, K]` were true."""
    if user.ndim == 2:
        return Margins.of_snr(link, jnp.where(user, snr, 0), user)
    owned = ownership(user, len(snr))
    return Margins.of_snr(link, jnp.where(owned, snr, 0).sum(0, keepdims=True), owned)


def highest_mcs(slot: SlotView, user: Array, margins: Margins, bler: Any) -> tuple[Array, Array]:
    """`SlotView.highest_mcs`, and the MCS `[M]` that it would be with full buffers."""
    size = slot.block_sizes(user)
    needed = -ndtri(jnp.asarray(bler, size.dtype)).reshape(-1, 1)
    spare_db = margins.mean_db - needed * margins.deviation_db
    mcs, unlimited = (
        jnp.maximum(best_mcs(expected_bits(size, 0, waiting), spare_db >= 0), 0)
        for waiting in (slot.waiting, None)
    )
    smooth = jnp.where(mcs == unlimited, jax.nn.sigmoid(spare_db / _MCS_SMOOTHING_DB).sum(1), 0)
    return with_gradient_of(mcs.astype(size.dtype), smooth), unlimited


def _retransmission_weights(slot: SlotView, weights: Array) -> Array:
    """The policy's weights for retransmissions, on the scale of the rule's own `weights`.

    A user whose queue is empty has a weight of 0. It gets the mean weighted rate over its own rate.
    """
    own, rate = slot.retransmission_weights, ranking.rate(slot.link, slot.snr).mean(1) + 1
    known = own + slot.weights
    usual = (known * rate).sum() / jnp.maximum(jnp.sign(known).sum(), 1)
    own = jnp.where(own == 0, jnp.where(usual > 0, usual, 1) / rate, own)
    is_new = weights > 0
    scales = jnp.where(is_new, weights / slot.weights, 0)
    return own * jnp.where(is_new.any(), scales.sum() / is_new.sum().astype(own.dtype), 1)


def slot_beams(
    slot: SlotView,
    known: ArrayForecast,
    search: Search,
    weights: Array,
    gain: Array,
    retransmission_weight: Any,
) -> Beamed:
    """Retransmissions get their groups first. The real SINRs are `gain` `[M]` times the known."""
    needed, waiting = slot.to_retransmit(), slot.waiting
    if needed is not None:
        share = jnp.asarray(retransmission_weight, weights.dtype)
        weights = jnp.where(needed > 0, share * _retransmission_weights(slot, weights), weights)
        waiting = None if waiting is None else jnp.where(needed > 0, jnp.inf, waiting)
    problem = normalise(Inputs.of(known, slot.budget, weights.astype(slot.weights.dtype), waiting))
    beams = choose_precoder(problem, slot.link, search, gain, needed, is_final=True)
    precoder = scale(beams, jnp.sqrt(problem.summed.power))
    return Beamed(problem, Layers.of(beams, most_layers(known)), precoder)


def aware_beams(slot: SlotView, weights: Array, gain: Array, max_layers: Any) -> Beamed:
    """The beams of `allocate_mimo`, for real SINRs that are `gain` `[M]` times the forecast."""
    search = Greedy(most_layers(slot.forecast, max_layers))
    return slot_beams(slot, slot.forecast, search, weights, gain, Grouping.retransmission_weight)
