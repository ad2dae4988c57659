"""A rule of a user's own, and a channel on which its results can be worked out by hand."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jax_ofdma as jo


class Fixed(NamedTuple):
    """The same owners `[K]` and MCSs `[M]` in every slot. Its state counts the NACKs."""

    user: Any
    mcs: Any

    def init(self, slot):
        return jnp.zeros_like(slot.weights)

    def decide(self, state, slot):
        return state, jo.Decision(jnp.asarray(self.user), jnp.asarray(self.mcs))

    def learn(self, state, feedback):
        return state + feedback.nack.astype(state.dtype)


def flat(snr_db, prbs):
    """A trace of users at `snr_db` `[M]`, known exactly, for a budget of 1 on each PRB."""
    cnr = jnp.tile(10 ** (jnp.asarray(snr_db, float)[None, :, None] / 10), (1, 1, prbs))
    return jo.Trace(jo.CSI(cnr), cnr, cnr)


def halves(prbs):
    """Owners: two users, with half of the PRBs each."""
    return np.repeat(np.int32([0, 1]), prbs // 2)
