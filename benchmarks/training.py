"""The time of a training step, over that of the same slots without gradients."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import filling, race
from jax_ofdma._simulation.cell.source import cell_source
from jax_ofdma._training.step import Task

_FULL = jo.CellScenario(snr_db=0, max_snr_db=25, bandwidth_mhz=10, transmissions=4, method="quick")
_VIDEO = {"users": 4, "load_mbit_per_s": 2.8, "deadline_slots": 20}
_MIXED = dataclasses.replace(_FULL, classes={"video": _VIDEO, "data": {"users": 4}})
_SLOTS, _WIDTH = 64, 16


def _network(layers: list[Array], state: jo.SlotState) -> Array:
    """One hidden layer for each user and PRB."""
    features = jo.state_features(state)
    hidden = features["by_prb"] @ layers[0] + (features["by_user"] @ layers[1])[:, None]
    return jnp.tanh(hidden) @ layers[2]


def _calls(scenario: jo.CellScenario) -> dict[str, Any]:
    """`train`'s own estimate of a gradient, and `run` on as many cells and slots."""
    key, cells, draw = jax.random.key(0), filling(8, 1024), cell_source(scenario)
    layers = [jax.random.normal(key, x) / 10 for x in ((2, _WIDTH), (7, _WIDTH), (_WIDTH,))]
    task = Task(draw, _network, None, "log_rate", "backpropagate", cells, _SLOTS, 8, 1, 0.1)

    def plain(layers: list[Array], key: Array) -> jo.CodedReport:
        return draw(key).run(key, functools.partial(_network, layers), _SLOTS)

    states, keys = task.blank_states(layers, key), jax.random.split(key, cells)
    return {
        "step": functools.partial(jax.jit(task.estimate), layers, states, key, 0),
        "loop": functools.partial(jax.jit(jax.vmap(plain, (None, 0))), layers, keys),
    }


def run() -> None:
    """Print that ratio for a network that scores PRBs."""
    rows = []
    for name, scenario in {"full buffers": _FULL, "half with deadlines": _MIXED}.items():
        times = race(_calls(scenario))
        rows.append([name, f"{1e3 * times['step']:.0f}", f"{times['step'] / times['loop']:.1f}"])
    print_table("8 users, 24 PRBs", ["", "ms a step", "over the loop without gradients"], rows)
