"""What a scheduler asks of a channel."""

import functools
from typing import Any, Protocol

import jax
from jax import Array, lax

from .._xla.tiling import tiled_under_vmap
from .observation import Draw, Observation


class ChannelSource(Protocol):
    """A pytree, such as a NamedTuple of parameters, with these two pure methods.

    Either scheduler, `ReportedChannel` and a cell's study take one as their channel. It need not
    inherit from this class.
    """

    def init(self, key: Array) -> Any:
        """Return the first state, which is any pytree of arrays.

        Args:
            key: a JAX random key.
        """

    def observe_slot(self, key: Array, state: Any) -> tuple[Any, Observation]:
        """Advance by one slot. Return the next state, and the slot's `Observation`.

        Args:
            key: a JAX random key.
            state: from `init`, or from the last slot.
        """


def check_channel(channel: Any, alternative: str = "") -> None:
    """Raise unless `channel` is a `ChannelSource`. The message also offers the `alternative`."""
    if not all(callable(getattr(channel, name, None)) for name in ("init", "observe_slot")):
        raise ValueError(
            "channel must be a ChannelSource, such as a Channel or a Trace, with `init` and "
            f"`observe_slot`{alternative}, not {type(channel).__name__}"
        )


def next_observation(channel: ChannelSource, key: Array, state: Any) -> tuple[Any, Observation]:
    """Call `observe_slot`, and check what it returns."""
    found = channel.observe_slot(key, state)
    if type(found) is not tuple or len(found) != 2 or not isinstance(found[1], Observation):
        raise ValueError("a channel's observe_slot must return its state and an Observation")
    return found


def next_draw(channel: Any, key: Array, state: Any) -> tuple[Any, Draw]:
    """The next slot's CNRs alone. A channel that has a `step` gives them with less work."""
    has_step = callable(getattr(channel, "step", None))
    state, seen = channel.step(key, state) if has_step else next_observation(channel, key, state)
    return state, Draw(seen.csi, seen.true_cnr)


@functools.partial(jax.jit, static_argnums=2)
def sample_path(channel: Any, key: Array, slots: int) -> Any:
    """What a channel's `step` gives in each of `slots` slots, along a new first axis."""

    def follow() -> Any:
        keys = jax.random.split(key, slots + 1)
        start = channel.init(keys[0])
        return lax.scan(lambda state, key: channel.step(key, state), start, keys[1:])[1]

    return tiled_under_vmap(follow)
