"""The flags that describe an uncoded link."""

import argparse
from typing import Any

import jax

from .._allocation.discrete.table import RateTable
from .._support.checks import as_real

_OBJECTIVES = {
    "expected": "maximising the paper's average rate; --objective nominal maximises the bits sent",
    "nominal": "maximising the bits sent",
    "goodput": "maximising the bits in {}-bit packets without an error",
}


def budget_and_weights(budget: float, weights: list[float] | None) -> tuple[Any, Any]:
    """Convert both to arrays now, while a value beyond float32's range can still be refused."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    return (
        as_real("budget", budget, dtype),
        None if weights is None else as_real("weights", weights, dtype, group_axes=1),
    )


def discrete_link(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """`table`, `objective` and `packet_bits` for `allocate_discrete`, and the same in words."""
    objective = arguments.objective or "expected"
    packet_bits = 100 if arguments.packet_bits is None else arguments.packet_bits
    given = {"orders": arguments.qam, "ber": arguments.ber}
    table = RateTable.qam(**{name: value for name, value in given.items() if value is not None})
    orders = "/".join(f"{2**bits:.0f}" for bits in table.bits)
    target = "" if objective == "goodput" else f" at average BER {table.ber:g}"
    description = f"{orders}-QAM{target}\n{_OBJECTIVES[objective].format(packet_bits)}"
    return {"table": table, "objective": objective, "packet_bits": packet_bits}, description
