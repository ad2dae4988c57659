import gc
import os
from pathlib import Path

import jax
import pytest

from .commands import QUICK_COMPILER

ROOT = Path(__file__).parent.parent

# By default each process would take 75% of a GPU. JAX reads this when it first uses a device.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Users may run with either; the library must not depend on implicit promotion.
jax.config.update("jax_numpy_dtype_promotion", "strict")


# Tracing makes many short-lived objects, and collecting them at the usual pace takes a fifth of it.
gc.set_threshold(200_000, 50, 100)

# Compiling is most of the suite's time. These files test programs as users compile them.
AS_RELEASED = ("formulas", "continuous")
# These run long enough to need some optimisation. The others compile faster without it.
OPTIMISED = (
    "discrete",
    "contract",
    "long_run",
    "link",
    "forecasts",
    "coded",
    "coded_scheduler",
    "training",
    "docs",
)


@pytest.fixture(scope="module", autouse=True)
def optimisation(request):
    name = request.path.stem.removeprefix("test_")
    jax.config.update("jax_disable_most_optimizations", name not in AS_RELEASED + OPTIMISED)
    with pytest.MonkeyPatch.context() as patch:
        if name not in AS_RELEASED and QUICK_COMPILER:
            options_for = jax._src.compiler.get_compile_options

            def quick(*arguments, env_options_overrides=None, **others):
                level = {"xla_backend_optimization_level": int(name in OPTIMISED)}
                overrides = QUICK_COMPILER | level | (env_options_overrides or {})
                return options_for(*arguments, env_options_overrides=overrides, **others)

            patch.setattr(jax._src.compiler, "get_compile_options", quick)
        yield


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    """Keep the command line out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAX_OFDMA_NO_CACHE", raising=False)
        yield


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
