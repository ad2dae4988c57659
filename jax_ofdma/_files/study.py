"""Scenarios and studies on disk."""

import csv
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._simulation.archive import join_points, read_archive, split_points, write_archive
from .._simulation.cell.scenario import CellScenario
from .._simulation.cell.study import CellStudy, flat_drops, nested_drops
from .._simulation.plain import field_names
from .._simulation.scenario import SWEPT, Scenario
from .._simulation.study import Study
from .._support.host import PathLike, atomic_write, check_destination, naming
from .._support.text import as_csv_text, check_version, read_text
from .suffixes import STUDY_SUFFIXES
from .toml import read_toml

_FORMAT, _VERSION = "jax-ofdma study", 1
EMPTY_SCENARIO = "the file sets nothing, so this is the paper's set-up at 10 dB"


def is_empty(data: dict[str, Any]) -> bool:
    """Whether a scenario file leaves every key at its default, as one that was never saved does."""
    return data.keys() <= {"format_version"}


def _cell_keys(data: dict[str, Any]) -> list[str]:
    """The keys, swept or not, that only a cell has."""
    sweep = data.get("sweep")
    own = set(field_names(CellScenario)) - set(field_names(Scenario)) - set(SWEPT)
    return [key for key in [*data, *(sweep if isinstance(sweep, dict) else ())] if key in own]


def as_scenario(data: Any) -> Scenario | CellScenario:
    """The scenario that a file's keys and values describe."""
    if isinstance(data, dict) and "kind" in data:
        return CellScenario.from_dict(data)
    if isinstance(data, dict) and (keys := _cell_keys(data)):
        raise ValueError(f'{keys[0]!r} is a key of a 5G cell: begin the file with kind = "cell"')
    return Scenario.from_dict(data)


def read_scenario(path: PathLike) -> Any:
    """Read a scenario file.

    Args:
        path: a TOML file whose keys are the scenario's fields.

    Returns:
        A `Scenario`, or a `CellScenario` if the file says `kind = "cell"`.
    """
    path = Path(path)
    data = read_toml(path)
    with naming(path):
        scenario = as_scenario(data)
    if is_empty(data):
        warnings.warn(f"{path}: {EMPTY_SCENARIO}", stacklevel=2)
    return scenario


def _header(study: Study) -> dict[str, Any]:
    """All of a study but a cell's drops."""
    optional = {name: getattr(study, name, None) for name in ("gains_of", "channel")}
    return {
        "format": _FORMAT,
        "format_version": _VERSION,
        "scenario": study.scenario.to_dict(),
        "seed": int(study.scenario.seed),
        "versions": study.versions,
        "device": study.device,
        **{name: x for name, x in optional.items() if x is not None},
        "results": study.results,
    }


def _as_lists(figures: np.ndarray) -> list[Any]:
    return np.ma.masked_invalid(figures).tolist()  # with None for NaN, which JSON lacks


def study_json(study: Study) -> str:
    """The text of a .json study. A cell's drops take one line, and not one for each number."""
    text = json.dumps(_header(study), indent=1, allow_nan=False)
    if not isinstance(study, CellStudy):
        return text
    return f'{text[:-2]},\n "drops": {json.dumps(study.drops, default=_as_lists)}\n}}'


def _statistics(result: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """(scheme, minus, figure, index, value, ci95) for every number of one point."""
    for scheme, figures in result["schemes"].items():
        for name, figure in figures.items():
            if isinstance(figure, int):
                yield scheme, "", name, "", int(figure), ""
            elif name.endswith("quantiles"):
                for index, found in (
                    enumerate(figure) if isinstance(figure, list) else [("", figure)]
                ):
                    yield from (
                        (scheme, "", f"{name[:-1]}_{q}", index, x, "") for q, x in found.items()
                    )
            elif isinstance(figure["mean"], list):
                pairs = enumerate(zip(figure["mean"], figure["ci95"], strict=True))
                yield from ((scheme, "", name, index, *pair) for index, pair in pairs)
            else:
                yield scheme, "", name, "", figure["mean"], figure["ci95"]
    for pair in result["differences"]:
        for name, figure in pair.items():
            if isinstance(figure, dict):
                yield pair["first"], pair["second"], name, "", figure["mean"], figure["ci95"]


def save_study(path: PathLike, study: Study) -> None:
    """Write a study to a file, atomically.

    Args:
        path: a name that ends in .json or .npz, which hold all of the study; .npz is far smaller
            for many drops of a cell. A .csv is a table with one statistic per row.
        study: a `Study` or a `CellStudy`.
    """
    suffix = check_destination(path, STUDY_SUFFIXES).suffix.lower()
    if suffix == ".npz":
        drops = study.drops if isinstance(study, CellStudy) else []
        write_archive(Path(path), _header(study), join_points(flat_drops(drops)))
        return
    with atomic_write(path, text=True) as file:
        if suffix == ".json":
            file.write(study_json(study) + "\n")
            return
        writer = csv.writer(file)
        columns = ["draws", "scheme", "minus", "figure", "index", "value", "ci95"]
        columns += ["format_version", "seed", "scenario", "versions", "device"]
        writer.writerow([*study.scenario.sweep, *columns])
        origin = [json.dumps(study.scenario.to_dict()), json.dumps(study.versions), study.device]
        for result in study.results:
            for scheme, minus, *numbers in _statistics(result):
                names = (as_csv_text(scheme), as_csv_text(minus))
                writer.writerow(
                    [
                        *result["point"].values(),
                        result["draws"],
                        *names,
                        *numbers,
                        _VERSION,
                        study.scenario.seed,
                        *origin,
                    ]
                )
                origin = ["", "", ""]  # long, and the same for every row


def _read(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    """A file's plain data, and any arrays beside that."""
    if path.suffix.lower() == ".npz":
        try:
            return read_archive(path)
        except OSError:
            raise
        except Exception as error:  # a damaged archive can raise nearly anything
            raise ValueError("this is damaged, or is not a saved study") from error
    try:  # whatever `save_study` wrote must open, however large
        return json.loads(read_text(path, max(path.stat().st_size, 2**31)).content), {}
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON: {error}") from None


def load_study(path: PathLike) -> Study:
    """Read a saved study.

    Args:
        path: a .json or .npz file of `save_study`, or the output of `jax-ofdma simulate --json`.

    Returns:
        A `Study` or a `CellStudy`.
    """
    path = Path(path)
    with naming(path):
        document, arrays = _read(path)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError("this is not a saved study")
        check_version(document.get("format_version"), _VERSION)
        if missing := {"scenario", "results", "versions"} - document.keys():
            raise ValueError(f"the study lacks {', '.join(sorted(missing))}")
        scenario, results = as_scenario(document["scenario"]), document["results"]
        fields: Any = {name: document.get(name) for name in ("versions", "device", "gains_of")}
        if not isinstance(scenario, CellScenario):
            return Study(scenario, results, **fields)
        drops = [
            {name: {k: np.array(x, float) for k, x in own.items()} for name, own in point.items()}
            for point in document.get("drops", [])
        ]
        drops = drops or nested_drops(results, split_points(arrays, len(results)))
        return CellStudy(scenario, results, **fields, drops=drops, channel=document.get("channel"))
