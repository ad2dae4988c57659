"""Hashes of everything, besides the library's source, that a compiled program depends on."""

import hashlib
import io
import os
import pickle
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh

from .._support.memory import memory_limit
from .._support.programs import Program
from .cache import OFF_SWITCH

_SETTING_PREFIXES = ("JAX_", "XLA_", "TF_", "NVIDIA_TF32", "LIBTPU_")
_CPU_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")


def _processor() -> Any:
    """Programs use every instruction that their CPU has. If those are unknown, name the host."""
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    facts = sorted({line for line in lines if line.startswith(_CPU_FACTS)})
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform.machine(), facts or (platform.node(), platform.processor()), cores


def _variables() -> list[tuple[str, str]]:
    found = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_SETTING_PREFIXES) and name != OFF_SWITCH
    }
    if os.path.isfile(flags := found.get("XLA_FLAGS", "")):  # XLA also takes a file of flags
        found["XLA_FLAGS"] = Path(flags).read_text(errors="replace")
    return sorted(found.items())


def of_process() -> bytes:
    """The versions, hardware and settings of this process. It starts JAX's backend."""
    facts = (
        sys.version,
        sys.platform,
        [package.__version__ for package in (jax, jaxlib, np, scipy)],
        _processor(),
        [
            (x.id, x.device_kind, x.client.platform_version, getattr(x, "compute_capability", None))
            for x in jax.devices()
        ],
        _variables(),
        sorted(jax.config.values.items()),
    )
    return hashlib.sha256(repr(facts).encode()).digest()


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        """Devices cannot be pickled."""
        return repr((value, value.device_ids.tolist())) if isinstance(value, Mesh) else None


def of_call(program: Program, arguments: tuple[Any, ...], options: dict[str, Any]) -> bytes:
    """A hash of what `jax.jit` would compile anew for, and of XLA's `options`.

    That is the program, its static arguments, the other arguments' types and devices, and the
    limit on working memory, which decides the size of tiles.
    """
    leaves, structure = jax.tree.flatten(arguments[program.static :])
    types = [(x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves)]
    places = [repr(getattr(x, "sharding", None)) for x in leaves if jax.device_count() > 1]
    # Unlike a repr, a pickle leaves nothing out.
    pickler = _Pickler(content := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, be they one object or two
    static = arguments[: program.static]
    pickler.dump((program.name, static, structure, types, places, memory_limit(), options))
    return hashlib.sha256(content.getvalue()).digest()
