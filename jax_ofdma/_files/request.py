"""What a user says about a file, and what a reader must still ask."""

import dataclasses
from collections.abc import Sequence
from typing import Any

Roles = str | Sequence[str]


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `read_channel` and `read_recording`, each named like its flag."""

    variable: str | None = None
    truth: str | None = None
    axes: Roles | None = None
    values: str | None = None
    noise_power: float | str | None = None
    error_variance: float | str | None = None
    mask: str | None = None
    noise_axes: Roles | None = None
    error_axes: Roles | None = None
    mask_axes: Roles | None = None
    skip_users: Sequence[int] = ()
    skip_subcarriers: Sequence[int] = ()
    shape: Sequence[int] | None = None
    header: bool | None = None
    labels: bool | None = None
    columns: str | Sequence[str | int] | None = None
    pairs: str | None = None
    encoding: str | None = None
    sender: str | None = None
    cqi_table: int | None = None
    zeros: str | None = None


class Question(ValueError):
    """The user must say how to read a table. `likely` holds the options of the likeliest way."""

    def __init__(self, message: str, **likely: Any) -> None:
        super().__init__(message)
        self.likely = likely
