"""Run a cell's drops, a chunk at a time, on every device."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from ..._scheduling.rules.interface import Rule, check_rule
from ..._scheduling.slots import Policy
from ..._xla.tiling import map_in_tiles
from ..checkpoint import Stored, check_identity
from ..devices import SPLIT, WHOLE, all_devices, everywhere, on_each_device
from ..identity import function_name, numerical_settings
from ..own import OwnFunction
from ..running import Plan, chunk_size
from ..statistics import Tally
from . import summary
from .scenario import CellScenario
from .setting import Layout, Values, run_drop, set_up
from .study import CellStudy

_CHUNK_PAIRS = {"cpu": 2**13, "accelerator": 2**17}  # users × resource blocks, per device
_FIRST_STOP = 16
_OWN = "own rules and policies"
_CALLER_OF_SIMULATE = 4  # as a warning's stacklevel


def _run_drops(mesh: Mesh, layout: Layout, indices: Array, values: Values) -> dict[str, Array]:
    def run(indices: Array, values: Values) -> dict[str, Array]:
        return map_in_tiles(lambda x: summary.kept(run_drop(layout, values, x)), indices, 1)

    return everywhere(mesh, on_each_device(mesh, run, SPLIT, WHOLE)(indices, values))


_drops = jax.jit(_run_drops, static_argnums=(0, 1))


def _own_drops(own: Any, mesh: Mesh, layout: Layout, indices: Array, values: Values) -> Any:
    """`own` returns a user's rule and policy. Where one is None, the scenario's stays."""
    rule, policy = own()
    layout = layout if policy is None else layout._replace(policy=policy)
    return _run_drops(mesh, layout, indices, values if rule is None else values._replace(rule=rule))


def _own_scheme(rule: Rule | None, policy: Any) -> OwnFunction:
    if rule is not None:
        check_rule(rule)
    if not (policy is None or callable(policy)):
        found = "pass its .policy" if hasattr(policy, "policy") else f"it is {policy!r}"
        raise ValueError(f"a policy must be a function of a SlotState: {found}")
    if type(policy) is functools.partial:  # as a pytree, so that its parameters are seen
        policy = Partial(policy.func, *policy.args, **policy.keywords)
    return OwnFunction(Partial(lambda *both: both, rule, policy))


class _Point:
    """A `running.Point`. Its tally holds every drop's figures, by scheme and name."""

    def __init__(
        self,
        scenario: CellScenario,
        own: Mapping[str, OwnFunction],
        chunk: int | None,
        values: dict[str, Any],
    ) -> None:
        self.scenario, self.own, self.values = scenario.at(values), own, values
        self.names = [*scenario.schemes, *own]
        self.settings = [
            set_up(self.scenario, name if name not in own else "") for name in self.names
        ]
        pairs = self.scenario.users * self.scenario.numerology().subcarriers
        pairs *= -(-self.scenario.antenna_count // 4)
        self.size = chunk_size(scenario.draws, pairs, chunk, **_CHUNK_PAIRS)

    def run(self, tally: Tally, done: int, stop: int) -> tuple[Tally, int]:
        mesh, indices = all_devices(), np.arange(done, done + self.size, dtype=np.uint32)
        chunks = []
        for name, (layout, values) in zip(self.names, self.settings, strict=True):
            if name in self.own:
                chunks.append(self.own[name].run(_own_drops, (mesh, layout), indices, values))
            else:
                chunks.append(_drops(mesh, layout, indices, values))
            if mesh.size > 1:
                jax.block_until_ready(chunks[-1])  # CPU collectives must not overtake each other
        tally = dict(tally)
        for index, figures in enumerate(jax.device_get(chunks)):
            for name, new in figures.items():
                # An older release kept fewer figures of its drops.
                unknown = np.full((done, *new.shape[1:]), np.nan, new.dtype)
                key = f"{index}/{name}"
                tally[key] = np.concatenate([tally.get(key, unknown), new])
        return tally, done + self.size

    def is_precise(self, tally: Tally, draws: int) -> bool:
        return summary.is_precise(self.scenario, len(self.names), tally, draws)

    def summarise(self, tally: Tally, draws: int) -> dict[str, Any]:
        return summary.summarise_point(self.scenario, self.names, self.values, tally, draws)


def plan(
    scenario: CellScenario,
    rules: Mapping[str, Rule],
    policies: Mapping[str, Policy],
    chunk: int | None,
    stored: Stored,
) -> Plan:
    """Set up a study of a cell, which goes on from what is `stored`."""
    own = {name: _own_scheme(rules.get(name), policies.get(name)) for name in {**rules, **policies}}
    if taken := [name for name in own if name in scenario.schemes]:
        raise ValueError(f"the scenario already has a scheme called {taken[0]!r}")
    if not (scenario.schemes or own):
        raise ValueError("schemes is empty: there is nothing to simulate")
    described = [
        [name, *(function_name(x.get(name)) for x in (rules, policies)), scheme.digest()]
        for name, scheme in own.items()
    ]
    identity = scenario.to_dict() | numerical_settings() | {_OWN: described}
    if stored.identity:
        defaults: dict[str, Any] = CellScenario().to_dict() | {_OWN: []}
        check_identity(stored.path, defaults | stored.identity, identity)
        if _OWN not in stored.identity:
            warnings.warn(
                f"{stored.path} was begun before OLLA was mended and our rule learned from ACKs, "
                "so its earlier drops had the old rules: name another file for the present ones",
                stacklevel=_CALLER_OF_SIMULATE,
            )
    point = functools.partial(_Point, scenario, own, chunk)
    return Plan(scenario, identity, stored.progress, point, _FIRST_STOP, "drops", CellStudy)
