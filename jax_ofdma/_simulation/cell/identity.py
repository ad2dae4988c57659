"""What makes two studies of a cell the same, so that a checkpoint is resumed only by its own."""

import dataclasses
import hashlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from ..._support.memory import working_memory
from ..checkpoint import Checkpoint, check_identity
from ..identity import function_name, numerical_settings
from ..own import program_digest
from ..study import current_versions
from .batches import Setting
from .parts import Parts, cell_of_drop, rule_at_point
from .scenario import CellScenario

_OWN, _CHANNEL, _CODE = "own rules and policies", "own channel", "own code"
_CALLER_OF_SIMULATE = 5  # as a warning's stacklevel


def _code_digest(parts: Parts, setting: Setting) -> bytes:
    """A hash of the program that a user's parts are traced to, with every value that they read."""
    structure, values = setting
    policy = structure.policy if parts.policy is None else parts.policy

    def run(cell: Any, key: Any) -> Any:
        if parts.rule is not None:
            cell = dataclasses.replace(cell, rule=rule_at_point(parts.rule, structure, values))
        channel = parts.channel(key) if callable(parts.channel) else None
        return channel, cell.measure(key, policy, 1)

    # The cell is an argument, since the constants of our channel differ between machines.
    drop = jax.eval_shape(
        lambda x: cell_of_drop(Parts(channel=parts.channel), structure, x, np.uint32(0)), values
    )
    traced = jax.jit(run).trace(*drop)
    return program_digest(traced, traced.lower(lowering_platforms=("cpu",)).as_text())


def _code(programs: Iterable[tuple[Parts, Setting]]) -> dict[str, Any]:
    with working_memory("2GiB"):  # the limit is no part of the code, but shapes its program
        digests = b"".join(_code_digest(*each) for each in programs)
    versions = current_versions()
    return {
        "traced by": [versions[name] for name in ("jax_ofdma", "jax", "jaxlib")],
        "digest": hashlib.sha256(digests).hexdigest(),
    }


def describe_run(
    scenario: CellScenario,
    rules: Mapping[str, Any],
    policies: Mapping[str, Any],
    own: Mapping[str, Parts],
    channel: Any,
    programs: list[tuple[Parts, Setting]],
) -> dict[str, Any]:
    """Plain data that tells apart runs with different results.

    `programs` has one setting for each program that holds a part of the user's.
    """
    schemes = [
        [
            name,
            *(function_name(x.get(name)) for x in (rules, policies)),
            parts.as_function().digest(),
        ]
        for name, parts in own.items()
    ]
    identity = scenario.to_dict() | numerical_settings() | {_OWN: schemes, _CHANNEL: None}
    if channel is not None:
        identity[_CHANNEL] = [function_name(channel), Parts(channel=channel).as_function().digest()]
    return identity | {_CODE: _code(programs) if programs else None}


def check_resumable(saved: Checkpoint, identity: dict[str, Any]) -> None:
    """Raise unless the checkpoint is that of this run, and warn of what cannot be checked."""
    defaults: dict[str, Any] = CellScenario().to_dict() | {_OWN: [], _CHANNEL: None}
    before = defaults | saved.identity
    old_code, code = before.pop(_CODE, None), identity[_CODE]
    check_identity(saved.path, before, identity)
    if _OWN not in saved.identity:
        warnings.warn(
            f"{saved.path} was begun before OLLA was mended and our rule learned from ACKs, "
            "so its earlier drops had the old rules: name another file for the present ones",
            stacklevel=_CALLER_OF_SIMULATE,
        )
    if code is None or old_code == code:
        return
    if old_code is not None and old_code["traced by"] == code["traced by"]:
        raise ValueError(
            f"{saved.path} is the checkpoint of another rule, policy or channel: your code, "
            "or a value that it reads, has changed. Undo that, or name another file"
        )
    warnings.warn(
        f"{saved.path} was written with another version of jax_ofdma or JAX, so an edit to your "
        "rule, policy or channel cannot be noticed: if you made one, name another file",
        stacklevel=_CALLER_OF_SIMULATE,
    )
