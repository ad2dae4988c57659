"""The figures that a study keeps of each drop, and of each of its users."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._scheduling.measurements import Measurements
from ..statistics import Tally, scheme_entries
from .classes import class_of_users, has_key
from .network import count_cells

_AS_MEASURED = (
    *("throughput", "mean_delay", "fairness", "bler", "failed", "residual_bler", "dropped_share"),
    *("delay_p95", "delay_p99", "early_bler"),
)
_SUMMED = ("blocks", "expected_lost", "overloaded", "early_throughput", "prb_share")
_FOR_CLASSES = ("prb_share", "lost", "blocks", "arrived", "dropped", "queue")
_USER = "user_"


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / whole, jnp.nan)


def kept(measured: Measurements, users: dict[str, Array], has_classes: bool) -> dict[str, Array]:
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
    if has_classes:
        means = vars(measured) | {"queue": measured.delay * measured.arrived}
        figures |= {f"per_slot_{name}": means[name] for name in _FOR_CLASSES}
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


def has_traffic(scenario: Any) -> bool:
    """Whether some user's buffer is not always full."""
    return has_key(scenario, "load_mbit_per_s")


def can_drop_bits(scenario: Any) -> bool:
    """Whether bits can miss a deadline or find no room."""
    return has_key(scenario, "deadline_slots", "buffer_bits")


def of_users(scenario: Any, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The entry of `CellStudy.drops` for one scheme: those figures `[drops, M]` that apply."""
    found = {"mbit_per_s": user_rates(scenario, own)}
    names = ["bler", "prb_share", *["residual_bler"] * (scenario.transmissions > 1)]
    names += ["dropped_share"] * can_drop_bits(scenario)
    found |= {name: own[_USER + name] for name in names}
    if has_traffic(scenario):
        found["delay_ms"] = own["user_delay"] * scenario.slot_ms
    found |= {
        name.removeprefix("drawn_"): x for name, x in own.items() if name.startswith("drawn_")
    }
    if scenario.classes:
        found["class"] = np.zeros_like(found["mbit_per_s"]) + class_of_users(scenario)
    return {_USER + name: x for name, x in found.items()}


def of_classes(scenario: Any, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The figures `[drops]` of each class, named as in "video.bler"."""
    found: dict[str, np.ndarray] = {}
    rates = user_rates(scenario, own)
    for number, (name, keys) in enumerate(scenario.classes.items()):
        is_member = class_of_users(scenario) == number
        sums = {x: own[f"per_slot_{x}"][:, is_member].sum(1) for x in _FOR_CLASSES}
        figures = {
            "mbit_per_s": rates[:, is_member].mean(1),
            "least_mbit_per_s": rates[:, is_member].min(1),
            "prb_share": sums["prb_share"] / count_cells(scenario),
            "bler": sums["lost"] / sums["blocks"],
        }
        if keys.get("load_mbit_per_s") is not None:
            figures["delay_ms"] = sums["queue"] / sums["arrived"] * scenario.slot_ms
        if keys.get("deadline_slots") is not None or keys.get("buffer_bits") is not None:
            figures["dropped_share"] = sums["dropped"] / sums["arrived"]
        found |= {f"{name}.{figure}": x for figure, x in figures.items()}
    return found
