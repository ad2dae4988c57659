"""Parse a TOML file. This does not import JAX, so that the command line can do it first."""

import tomllib
from pathlib import Path
from typing import Any

from .._support.host import naming
from .._support.text import read_text


def read_toml(path: Path) -> dict[str, Any]:
    """The file's keys and values."""
    with naming(path):
        text = read_text(path, 2**20).content
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"not valid TOML: {error}") from None
