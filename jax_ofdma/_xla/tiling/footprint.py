"""Estimate a program's working memory from its jaxpr, without compiling it.

Every intermediate array is taken to be stored from where it is made until its last use. XLA fuses
many of them away, so it usually needs less; `benchmarks/gpu.py` checks that against the compiler.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

_LOOPS = ("while", "scan")


def bytes_of(arrays: Iterable[Any]) -> int:
    """The size of arrays or their types. A token has none."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays if hasattr(x, "dtype"))


def _during(equation: JaxprEqn, known: dict[Jaxpr, int]) -> int:
    """What one operation needs beside its operands."""
    results, name = bytes_of(x.aval for x in equation.outvars), equation.primitive.name
    inner = max((_peak(x, known) for x in jaxprs_in_params(equation.params)), default=0)
    if name in _LOOPS:  # the old state and the new
        return results + inner
    if name in ("sort", "top_k"):  # they work on copies, with indices
        return results + 3 * bytes_of(x.aval for x in equation.invars)
    return max(results, inner)


def _updated_in_place(equation: JaxprEqn, last_read: set[Var]) -> int:
    """A loop overwrites its first state, if nothing reads that afterwards."""
    if equation.primitive.name not in _LOOPS:
        return 0
    first, last = (Counter(x.aval for x in each) for each in (last_read, equation.outvars))
    return bytes_of((first & last).elements())


def _peak(jaxpr: Jaxpr, known: dict[Jaxpr, int]) -> int:
    if jaxpr not in known:
        given = {*jaxpr.invars, *jaxpr.constvars}
        live = {x for x in jaxpr.outvars if isinstance(x, Var)} - given
        peak = held = bytes_of(x.aval for x in live)
        for equation in reversed(jaxpr.eqns):
            made = live.intersection(equation.outvars)
            read = {x for x in equation.invars if isinstance(x, Var)} - given - live
            live -= made
            live |= read
            held += bytes_of(x.aval for x in read) - bytes_of(x.aval for x in made)
            peak = max(peak, held + _during(equation, known) - _updated_in_place(equation, read))
        known[jaxpr] = peak
    return known[jaxpr]


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most bytes that are held at once, with the results but without the arguments."""
    return _peak(jaxpr, {})
