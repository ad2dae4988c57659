"""The flags of `allocate` that say which problem is solved."""

import argparse
import dataclasses
from typing import Any

import jax
import numpy as np

from .._allocation.constrained.limits import Limits
from .._allocation.status import Status
from .._support.checks import as_real
from .._support.text import counted
from .summary import decibels


def read_limits(arguments: argparse.Namespace) -> Limits | None:
    """The limits as arrays, made while a value beyond float32's range can still be refused."""
    limits = Limits.of(arguments, spell=lambda name: f"--{name.replace('_', '-')}")
    if limits is None:
        return None
    dtype = jax.dtypes.canonicalize_dtype(float)
    arrays: Any = {k: as_real(k, np.squeeze(x), dtype) for k, x in limits.arguments().items()}
    return dataclasses.replace(limits, **arrays)


def _power(watts: float) -> str:
    in_dbm = f" ({decibels(watts * 1e3)} dBm, if the file's powers are in watts)" if watts else ""
    return f"{watts:.6g}{in_dbm}"


def describe_problem(arguments: argparse.Namespace, result: Any) -> tuple[float, dict[str, str]]:
    """The power that shares are given of, and the summary's lines about the problem."""
    if arguments.minimise_power:
        spent = result.power.sum(-1, float)[result.status == 0]
        budget = float(spent.sum() / max(spent.size, 1))
        lines = {"Least power": f"{_power(budget)} on average" if spent.size else "-"}
    elif arguments.budgets is not None:
        budget = float(np.mean(arguments.budgets)) * result.user_rate.shape[-1]
        lines = {"Budgets": f"each user's own, in all {_power(budget)}"}
    else:
        budget, lines = arguments.budget, {"Budget": _power(arguments.budget)}
    if arguments.circuit_power is not None:
        lines["Efficiency"] = "the objective is the weighted rate over all power, the circuit's too"
    if (missed := result.status == Status.UNREACHABLE).any():
        share = result.reachable[missed]
        lines["Unreachable"] = (
            f"in {counted(share.size, 'problem')}, users get {share.mean():.1%} of their rates on "
            f"average, and {share.min():.1%} at worst"
        )
        if not share.all():
            lines["Unreachable"] += (
                "\n0% means that a user has no usable subcarrier, or none is left"
            )
    return budget, lines
