from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent

# Users may run with either; the library must not depend on implicit promotion.
jax.config.update("jax_numpy_dtype_promotion", "strict")


# Compiling is most of the suite's time. These files test the numbers of optimised programs;
# the others test logic, and compile in half the time without optimisation.
OPTIMISED = (
    "formulas",
    "continuous",
    "discrete",
    "contract",
    "long_run",
    "link",
    "forecasts",
    "coded",
    "coded_scheduler",
)


@pytest.fixture(scope="module", autouse=True)
def optimisation(request):
    quick = request.path.stem.removeprefix("test_") not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", quick)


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
