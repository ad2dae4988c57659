"""Each user's figures in each drop, as one array, a pandas table or an xarray dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._support.host import optional_import
from ..plain import to_plain
from ..tables import Result

Drops = list[dict[str, dict[str, np.ndarray]]]  # by point, scheme and figure: [drops, M]


def padded(drops: Drops, scheme: str, figure: str) -> np.ndarray:
    """`[points, drops, M]`, with NaN where a point lacks a drop, a user or the figure."""
    shapes = [x.shape for point in drops for figures in point.values() for x in figures.values()]
    found = np.full((len(drops), *np.max(shapes, 0)), np.nan)
    for row, point in zip(found, drops, strict=True):
        if (values := point[scheme].get(figure)) is not None:
            row[: len(values), : values.shape[1]] = values
    return found


def _label(value: Any) -> Any:
    """A swept value as one entry of a column: a list or a table becomes text."""
    return str(value) if isinstance(value, list | dict) else value


def data_frame(results: list[Result], drops: Drops) -> Any:
    """A row for each point, scheme, drop and user, with the point's swept values."""
    pandas, tables = optional_import("pandas", "to_pandas"), []
    for number, (result, point) in enumerate(zip(results, drops, strict=True)):
        swept = {key: _label(value) for key, value in result["point"].items()}
        for scheme, figures in point.items():
            if figures:
                drop, user = np.indices(figures["user_mbit_per_s"].shape).reshape(2, -1)
                columns = {"point": number, **swept, "scheme": scheme, "drop": drop, "user": user}
                tables.append(
                    pandas.DataFrame(columns | {k: x.ravel() for k, x in figures.items()})
                )
    return pandas.concat(tables, ignore_index=True)


def dataset(sweep: Mapping[str, Any], drops: Drops) -> Any:
    """A variable for each figure, over the swept keys, the scheme, the drop and the user."""
    xarray, schemes = optional_import("xarray", "to_xarray"), list(drops[0])
    grid = {key: list(map(_label, values)) for key, values in to_plain(sweep).items()}
    variables = {}
    for name in dict.fromkeys(x for point in drops for figures in point.values() for x in figures):
        values = np.stack([padded(drops, scheme, name) for scheme in schemes], 1)
        values = values.reshape(*map(len, grid.values()), *values.shape[1:])
        variables[name] = ((*grid, "scheme", "drop", "user"), values)
    numbers = {"drop": np.arange(values.shape[-2]), "user": np.arange(values.shape[-1])}
    return xarray.Dataset(variables, grid | {"scheme": schemes} | numbers)
