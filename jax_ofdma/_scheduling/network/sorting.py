"""Sort a network's state into its cells, and join what they did into one list of users."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._allocation.result import Grant
from ..._channel.membership import Membership
from ..._channel.observation import Observation
from ..loop import Demand, Service
from ..slots import Hidden, SlotState

_FOR_NO_BLOCK = {"mcs": -1, "sinr_db": jnp.nan}  # the other figures of a user in no cell are 0


def cell_states(
    who: Membership, state: SlotState, seen: Observation, transport_states: Any
) -> SlotState:
    """The state of each cell, as its transport reads it."""
    hidden = state.hidden
    seen, deadlines = who.by_cell((seen, hidden.deadline_slots))
    amounts = hidden.bursts, hidden.queue_by_age, hidden.held.swapaxes(0, 1), hidden.is_full
    bursts, by_age, held, is_full = who.by_cell_or_zero(amounts)
    queue, average_rate, waited, *lost = who.by_cell_or_zero(
        (state.queue, state.average_rate, state.waited, hidden.retransmitting, hidden.dropped)
    )
    held = held.swapaxes(1, 2)
    hidden = Hidden(
        None, seen, bursts, by_age, held, lost[0], lost[1], transport_states, deadlines, is_full
    )
    return SlotState(seen.csi, queue, average_rate, waited, hidden)


def joined_service(
    who: Membership, service: Service, demand: Demand, power: Array, status: Array
) -> Service:
    """Join the cells' services into that of the network."""
    cells = service.allocation

    def joined(figures: dict[str, Array]) -> dict[str, Array]:
        return {name: who.by_user(x, _FOR_NO_BLOCK.get(name, 0)) for name, x in figures.items()}

    blocks = ("mcs", "block_size", "bler", "goodput", "data_bits")
    grant = Grant(
        user=jnp.where(cells.user >= 0, jnp.take_along_axis(who.user, cells.user, 1), -1),
        objective=jnp.where(status == 0, cells.objective.sum(), jnp.nan),
        status=status,
        power=power,
        **joined({name: getattr(cells, name) for name in blocks}),
    )
    served, queue, held, credited = who.by_user(
        (service.served, service.queue, service.held.swapaxes(1, 2), service.credited)
    )
    if queue is not None and demand.queue is not None:
        queue = jnp.where(who.place[:, None] >= 0, queue, demand.queue)
    counts, logged = joined(service.counts), joined(service.logged)
    return Service(grant, served, queue, held.swapaxes(0, 1), credited, counts, logged)
