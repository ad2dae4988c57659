"""The parts of a cell that a user may bring to a study: a rule, a policy and a channel."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..._scheduling.coded import CodedScheduler
from ..._scheduling.rules.interface import check_rule
from ..own import OwnFunction
from .drop import Structure, Values, drop_cell, key_of_drop

RULE_PREFIX = "rule."  # of a swept key that names a parameter of a user's rules


class Parts(NamedTuple):
    """Where one is None, the scenario's stays."""

    rule: Any = None
    policy: Any = None
    channel: Any = None

    def as_function(self) -> OwnFunction:
        """A function that returns these parts, whose arrays a program takes as arguments."""
        return OwnFunction(Partial(Parts, *self))


def checked_parts(rule: Any, policy: Any, channel: Any) -> Parts:
    """Raise unless the parts are of the right kinds. A channel is checked when it is drawn."""
    if rule is not None:
        check_rule(rule)
    if not (policy is None or callable(policy)):
        found = "pass its .policy" if hasattr(policy, "policy") else f"it is {policy!r}"
        raise ValueError(f"a policy must be a function of a SlotState: {found}")
    return Parts(rule, _as_pytree(policy), _as_pytree(channel))


def _as_pytree(function: Any) -> Any:
    """A partial function as a pytree, so that its parameters are seen."""
    if type(function) is functools.partial:
        return Partial(function.func, *function.args, **function.keywords)
    return function


def _fields(part: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(part):
        return tuple(field.name for field in dataclasses.fields(part))
    return getattr(part, "_fields", ())


def has_parameter(rule: Any, path: str) -> bool:
    """Whether a rule has the field at `path`, such as "step_db" or "grouping.regulariser"."""
    name, _, rest = path.partition(".")
    return name in _fields(rule) and (not rest or has_parameter(getattr(rule, name), rest))


def _with_parameter(rule: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    change = {name: _with_parameter(getattr(rule, name), rest, value) if rest else value}
    return (
        rule._replace(**change)
        if hasattr(rule, "_replace")
        else dataclasses.replace(rule, **change)
    )


def _is_float(value: Any) -> bool:
    return any(
        isinstance(x, float | np.ndarray | Array) and np.asarray(x).dtype.kind == "f"
        for x in jax.tree.leaves(value)
    )


def with_swept_parameters(
    structure: Structure, values: Values, rule: Any, point: Mapping[str, Any]
) -> tuple[Structure, Values]:
    """Add the values that a `point` gives to the parameters of a user's `rule`.

    Floats are arguments of the program. Other values may set its shapes, and so are compiled in.
    """
    options, numbers, concrete = [], {}, rule
    for key, value in point.items():
        path = key.removeprefix(RULE_PREFIX)
        if path == key or not has_parameter(rule, path):
            continue
        concrete = _with_parameter(concrete, path, value)
        present = functools.reduce(getattr, path.split("."), rule)
        marked = jax.tree.leaves(_with_parameter(rule, path, value))
        is_leaf = any(x is leaf for x in jax.tree.leaves(value) for leaf in marked)
        if is_leaf and (_is_float(value) or _is_float(present)):
            numbers[path] = np.array(value, float)
        else:
            options.append((path, tuple(value) if isinstance(value, list) else value))
    # Our own rules cannot check their numbers once those are arguments of the program.
    for checked in (concrete, getattr(concrete, "rule", None)):  # a network rule holds its cells'
        getattr(checked, "_check_settings", lambda: None)()
    return structure._replace(rule_options=tuple(options)), values._replace(rule_numbers=numbers)


def rule_at_point(rule: Any, structure: Structure, values: Values) -> Any:
    """A user's `rule` with its swept parameters."""
    for path, value in (*structure.rule_options, *values.rule_numbers.items()):
        rule = _with_parameter(rule, path, value)
    return rule


def cell_of_drop(
    parts: Parts, structure: Structure, values: Values, index: Any
) -> tuple[CodedScheduler, Array]:
    """The cell of the drop `index` with a user's rule and channel, and the key of its run."""
    if parts.rule is not None:
        values = values._replace(rule=rule_at_point(parts.rule, structure, values))
    return drop_cell(structure, values, key_of_drop(values, index), parts.channel)


def rebuild(
    parts: Parts, structure: Structure, values: Values, drop: int
) -> tuple[CodedScheduler, Array]:
    """`cell_of_drop` outside a study. It is compiled, so that it rounds as a study does."""
    program = Parts(channel=parts.channel).as_function()
    cell, key = program.run(_build, (structure,), values, np.uint32(drop))
    if parts.rule is None:
        return cell, key
    return dataclasses.replace(cell, rule=rule_at_point(parts.rule, structure, values)), key


def _build(
    own: Any, structure: Structure, values: Values, index: Array
) -> tuple[CodedScheduler, Array]:
    return cell_of_drop(own(), structure, values, index)
