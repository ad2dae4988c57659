"""A channel of which the base station knows only what its terminals report."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._channel.forecast import Forecast
from .._channel.observation import Draw, Observation
from .._channel.source import ChannelSource, check_channel, next_draw, next_observation
from .._numerics import delay_line
from .._support.checks import check_number, is_traced
from .cqi import CQI, Reading
from .forecast import Knowledge, with_ripples


class _State(NamedTuple):
    channel: Any
    slot: Array  # within the period
    under_way: Reading  # [delay, users of one turn, B] oldest first
    knowledge: Knowledge  # [M]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ReportedChannel:
    """Gives a scheduler only CQI reports of a channel, and forecasts made from them; a pytree.

    The forecast's error includes the reports' quantisation. A rule's `last_pilot` is the newest
    report. A user is masked until its first report has come.

    Attributes:
        channel: a `ChannelSource` of one antenna, with one gain per PRB. Terminals measure its true
            CNRs.
        cqi: how they report, as a `CQI`.
        power: the power of a PRB when they measure.
    """

    channel: ChannelSource
    cqi: CQI
    power: Any = 1.0

    def init(self, key: Array) -> Any:
        """Return the state that `step` takes, before any report.

        Args:
            key: a JAX random key.
        """
        check_channel(self.channel)
        if not isinstance(self.cqi, CQI):
            raise ValueError(f"cqi must be a CQI, not {type(self.cqi).__name__}")
        if not is_traced(self.power):
            check_number("power", self.power, above=0)
        cqi, state = self.cqi, self.channel.init(key)
        seen = jax.eval_shape(lambda: next_observation(self.channel, key, state)[1])
        if seen.h is not None:
            kind = type(self.channel).__name__
            raise ValueError(f"reports need a Channel or a Trace, of one antenna, not {kind}")
        truth = seen.true_cnr
        (users, prbs), subbands = truth.shape, int(cqi.subband_of_prb[-1]) + 1
        if prbs != cqi.prbs:
            raise ValueError(f"the channel has {prbs} PRBs, but the CQI's link has {cqi.prbs}")
        nothing = jnp.full((cqi.delay, self._turns(users).shape[1], subbands), jnp.nan, truth.dtype)
        steps = max(-(-(cqi.delay + cqi.period - 1) // cqi.period), 1)
        one = Knowledge.start(subbands, steps, truth.dtype)
        knowledge = jax.tree.map(lambda x: jnp.repeat(x[None], users, 0), one)
        return _State(state, jnp.zeros((), jnp.int32), Reading(nothing, nothing), knowledge)

    def step(self, key: Array, state: Any) -> tuple[Any, Draw]:
        """Advance by one slot.

        Args:
            key: a JAX random key.
            state: from `init`, or from the last step.

        Returns:
            The next state, and this slot's `Draw` of shape `[M, K]`.
        """
        state, seen = self.observe_slot(key, state)
        return state, Draw(seen.csi, seen.true_cnr)

    @jax.jit
    def observe_slot(self, key: Array, state: Any) -> tuple[Any, Observation]:
        """Do a `step`, but return an `Observation`.

        Args:
            key, state: as in `step`.
        """
        cqi, (channel_state, draw) = self.cqi, next_draw(self.channel, key, state.channel)
        users, power = len(draw.true_cnr), jnp.asarray(self.power, draw.true_cnr.dtype)
        turns, usable = jnp.asarray(self._turns(users)), draw.csi.mask
        sinr = power * (
            draw.true_cnr if usable is None else jnp.where(usable, draw.true_cnr, jnp.nan)
        )
        sent = cqi.sinr_db(*cqi.report(sinr[turns[state.slot]]))
        under_way, arrived = delay_line.push(state.under_way, sent)

        heard = turns[(state.slot - cqi.delay) % cqi.period]
        theirs = jax.tree.map(lambda x: x[heard], state.knowledge)
        theirs = jax.vmap(Knowledge.with_report)(theirs, arrived)
        knowledge = jax.tree.map(
            lambda x, new: x.at[heard].set(new, mode="drop"), state.knowledge, theirs
        )

        age = cqi.delay + (state.slot - cqi.delay - self._turn(users)) % cqi.period
        ricean = jax.vmap(Knowledge.ricean)(knowledge, age.astype(power.dtype) / cqi.period)
        mean, factor, newest = (
            x[:, cqi.subband_of_prb] for x in (*ricean, knowledge.predictor.recent[:, 0])
        )
        if not cqi.subband_of_prb.any():
            factor = with_ripples(mean, factor)
        mask = jnp.broadcast_to(knowledge.predictor.reports[:, None] > 0, mean.shape)
        forecast = Forecast(mean, factor, power, mask if usable is None else mask & usable)
        following = _State(channel_state, (state.slot + 1) % cqi.period, under_way, knowledge)
        return following, Observation(forecast, draw.true_cnr, newest / power)

    def _turn(self, users: int) -> np.ndarray:
        """`[M]` the slot of the period in which each user measures."""
        return np.arange(users, dtype=np.int32) * self.cqi.period // users

    def _turns(self, users: int) -> np.ndarray:
        """`[period, most]` the users who measure in each slot, padded with M."""
        turn = self._turn(users)
        place = np.arange(users) - np.searchsorted(turn, turn)
        table = np.full((self.cqi.period, place.max() + 1), users, np.int32)
        table[turn, place] = np.arange(users)
        return table
