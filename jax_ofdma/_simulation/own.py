"""A user's allocator or sampler, run with the parameters that it has now."""

import collections
import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from .._allocation.discrete.table import RateTable

_KEPT_PROGRAMS = 16
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()


def _take_apart(function: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A pytree of what `function` holds, and how to rebuild it from such a tree."""
    if not jax.tree_util.all_leaves([function]):
        return function, lambda tree: tree
    if type(function) is functools.partial:
        inner, rebuild = _take_apart(function.func)
        held = (inner, function.args, function.keywords)
        return held, lambda tree: functools.partial(rebuild(tree[0]), *tree[1], **tree[2])
    if dataclasses.is_dataclass(function):

        def replace(values: dict[str, Any]) -> Any:
            changed = copy.copy(function)
            for name, value in values.items():
                object.__setattr__(changed, name, value)
            return changed

        return {
            x.name: getattr(function, x.name, None) for x in dataclasses.fields(function)
        }, replace
    return function, lambda tree: tree


def _is_parameter(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fc"
    return isinstance(leaf, jax.Array | float)


def _bytes_of(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program closes over. Newer JAX leaves the large ones out of its text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from _constants(inner)


def program_digest(traced: Any, text: str) -> bytes:
    """A hash of a traced function, from the `text` that it was lowered to and its constants."""
    digest = hashlib.sha256(text.encode())
    for constant in _constants(traced.jaxpr):
        digest.update(_bytes_of(constant))
    return digest.digest()


def _compile(function: Callable[..., Any], arguments: list[Any]) -> Any:
    """Trace `function` anew, but compile it only if it makes a program not seen before."""
    traced = jax.jit(function, keep_unused=True).trace(*arguments)
    lowered = traced.lower()
    text = lowered.as_text()
    if "callback" in text:  # it belongs to the program, but the text does not say what it does
        return lowered.compile()
    key = (program_digest(traced, text), lowered.out_tree)
    _programs[key] = _programs.pop(key, None) or lowered.compile()
    if len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return _programs[key]


class OwnFunction:
    """A user's function, traced anew for each study.

    `jax.jit` knows a function by its identity, also inside a `tree_util.Partial`. It would keep the
    old program after a value that the function reads has changed, such as a global in a notebook.
    A fresh `jit` for each study would compile every time. So programs are known by their text, and
    the parameters that the function holds are arguments, whose new values compile nothing.
    """

    def __init__(self, function: Any) -> None:
        if not callable(function):
            raise ValueError(f"an allocator or sampler must be callable, not {function!r}")
        self.function = function
        tree, self._rebuild = _take_apart(function)
        self._leaves, self._structure = jax.tree.flatten(tree, lambda x: isinstance(x, RateTable))
        self._passed = {i: x for i, x in enumerate(self._leaves) if _is_parameter(x)}
        self._compiled: dict[Any, Any] = {}

    def digest(self) -> str:
        """A hash of the numbers and strings that the function holds."""
        digest = hashlib.sha256()
        for leaf in self._leaves:
            if isinstance(leaf, RateTable):
                leaf = np.concatenate([leaf.bits, leaf.a, leaf.b, [leaf.ber]])
            if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str):
                digest.update(_bytes_of(leaf))
        return digest.hexdigest()

    def run(self, stage: Callable[..., Any], options: tuple[Any, ...], *arguments: Any) -> Any:
        """`stage(function, *options, *arguments)`, compiled; `options` are static."""
        flat, structure = jax.tree.flatten(arguments)

        def program(*values: Any) -> Any:
            passed = dict(zip(self._passed, values[len(flat) :], strict=True))
            leaves = [passed.get(index, leaf) for index, leaf in enumerate(self._leaves)]
            function = (
                self._rebuild(jax.tree.unflatten(self._structure, leaves))
                if passed
                else self.function
            )
            return stage(function, *options, *jax.tree.unflatten(structure, values[: len(flat)]))

        key = (stage, options, structure, *map(np.shape, flat))
        if key not in self._compiled:
            try:
                self._compiled[key] = _compile(program, [*flat, *self._passed.values()])
            except Exception:  # retry with constant parameters; any other fault then comes again
                if not self._passed:
                    raise
                self._passed, self._compiled = {}, {}
                return self.run(stage, options, *arguments)
        return self._compiled[key](*flat, *self._passed.values())
