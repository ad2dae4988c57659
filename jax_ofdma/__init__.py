"""OFDMA subcarrier, power and rate allocation with imperfect channel knowledge.

Equation numbers point into I. C. Wong and B. L. Evans, "Optimal Resource Allocation in
OFDMA Systems with Imperfect Channel Knowledge". The public interface is
what this module exports; every submodule is private.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.4.0"

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # Loaded on first use, so that `jax-ofdma --help` does not wait for JAX.
    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("._api", __name__)
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
