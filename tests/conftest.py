import gc
import os
from pathlib import Path

import jax
import pytest

from jax_ofdma._cli.compiler import _configure

ROOT = Path(__file__).parent.parent

# By default each process would take 75% of a GPU. JAX reads this when it first uses a device.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Users may forbid implicit promotion, so the library must not depend on it.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes many short-lived objects, and collecting them at the usual pace takes a fifth of it.
gc.set_threshold(200_000, 50, 100)


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    """Keep the command line out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAX_OFDMA_NO_CACHE", raising=False)
        yield


@pytest.fixture
def no_jax_cache():
    """Set aside the folder that whoever runs the tests may have given to JAX."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    _configure({"jax_compilation_cache_dir": None})
    yield
    _configure({"jax_compilation_cache_dir": chosen})


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def real_data():
    """Channels from outside the project, which need not be present."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real channel data is not here")
    return folder
