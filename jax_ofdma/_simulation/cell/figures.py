"""The figures that a study keeps of each drop, and of each of its users."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._scheduling.measurements import Measurements
from ..statistics import Tally, scheme_entries

_AS_MEASURED = (
    *("throughput", "mean_delay", "fairness", "bler", "failed", "residual_bler", "dropped_share"),
    *("delay_p95", "delay_p99", "early_bler"),
)
_SUMMED = ("blocks", "expected_lost", "overloaded", "early_throughput", "prb_share")
_USER = "user_"


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / whole, jnp.nan)


def kept(measured: Measurements, users: dict[str, Array]) -> dict[str, Array]:
    """The figures of one drop, as floats. `users` is what the drop drew for each, `[M]`."""
    figures = {name: getattr(measured, name) for name in _AS_MEASURED}
    figures |= {name: getattr(measured, name).sum() for name in _SUMMED}
    figures |= {name: getattr(measured, name) for name in ("postponed", "retransmissions")}
    by_user = {
        "bler": _share(measured.lost, measured.blocks),
        "residual_bler": _share(measured.given_up, measured.blocks),
        "prb_share": measured.prb_share,
        "delay": jnp.where(measured.arrived > 0, measured.delay, jnp.nan),
        "dropped_share": _share(measured.dropped, measured.arrived),
    }
    figures |= {f"{_USER}{name}": x for name, x in by_user.items()}
    figures |= {f"drawn_{name}": x for name, x in users.items()}
    return {name: x.astype(measured.bler.dtype) for name, x in figures.items()}


def of_scheme(tally: Tally, index: int, drops: int) -> dict[str, np.ndarray]:
    """One scheme's part of the tally. What it measured is NaN in a drop with a failed slot."""
    own = {name: x[:drops].astype(float) for name, x in scheme_entries(tally, index).items()}
    return {
        name: x if name.startswith("drawn_") else np.where(own["failed"] > 0, np.nan, x.T).T
        for name, x in own.items()
    }


def user_rates(scenario: Any, own: dict[str, np.ndarray]) -> np.ndarray:
    """`[drops, M]` in Mbit/s."""
    return own["throughput"] / (1e3 * scenario.slot_ms)


def can_drop_bits(scenario: Any) -> bool:
    """Whether bits can miss a deadline or find no room."""
    return scenario.deadline_slots is not None or scenario.buffer_bits is not None


def of_users(scenario: Any, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The entry of `CellStudy.drops` for one scheme: those figures `[drops, M]` that apply."""
    found = {"mbit_per_s": user_rates(scenario, own)}
    names = ["bler", "prb_share", *["residual_bler"] * (scenario.transmissions > 1)]
    names += ["dropped_share"] * can_drop_bits(scenario)
    found |= {name: own[_USER + name] for name in names}
    if scenario.load_mbit_per_s is not None:
        found["delay_ms"] = own["user_delay"] * scenario.slot_ms
    found |= {
        name.removeprefix("drawn_"): x for name, x in own.items() if name.startswith("drawn_")
    }
    return {_USER + name: x for name, x in found.items()}
