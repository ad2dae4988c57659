"""Shapes, types, masks, and composition with JAX's transformations."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._allocation import batching

from ..problems import ALLOCATORS, paper_problems, slow_but, wild_problems

pytestmark = pytest.mark.logic


def test_batch_axes_broadcast_and_match_vmap_and_scan():
    allocate = jo.allocate_continuous
    csi, weights = paper_problems(4)
    csi, budgets = jo.CSI(csi.cnr, 0.3), jnp.array([10.0, 33.0, 90.0])
    batched = allocate(csi, budgets[:, None], weights)
    assert batched.user.shape == (3, 4, 33) and batched.user_rate.shape == (3, 4, 2)

    def over_budgets(csi, weights):
        return jax.lax.map(lambda budget: allocate(csi, budget, weights), budgets)

    mapped = jax.jit(jax.vmap(over_budgets, out_axes=1))(csi, weights)
    assert_array_equal(mapped.user, batched.user)
    assert_allclose(mapped.objective, batched.objective, rtol=1e-6)


def test_tiles_cover_a_ragged_batch(monkeypatch):
    monkeypatch.setattr(batching, "_CPU_TILE_PAIRS", 16)
    values, shared = jnp.arange(99.0).reshape(9, 11), jnp.full((1, 1), 2.0)
    assert_array_equal(batching.map_problems(jnp.prod, values, 2, pairs=1), values)
    assert_array_equal(
        batching.map_problems(lambda x: x[0] * x[1], (values, shared), 2, 1), 2 * values
    )


@pytest.mark.parametrize("name", ["continuous", "discrete", "soft-discrete"])
def test_an_empty_batch(name):
    result = ALLOCATORS[name](jo.CSI(np.ones((0, 2, 5))), 1.0)
    assert result.power.shape == (0, 5) and result.objective.shape == (0,)


def test_new_values_do_not_recompile(caplog):
    csi, weights = paper_problems(2)

    def run(x):
        table = jo.RateTable.qam(ber=1e-4 * x)
        jo.soft_allocate_discrete(csi, x, weights * x, table=table, temperature=x)

    with jax.log_compiles():
        run(1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(2)
        run(np.float32(3))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("name", slow_but(["continuous", "discrete"], ALLOCATORS))
def test_dtype_follows_the_input(name, float64):
    for dtype in ("float32", "float64"):
        csi, _ = wild_problems(3, 2, 4, dtype=dtype)
        result = jax.eval_shape(ALLOCATORS[name], csi, np.float64(1), np.ones(2))
        assert {str(leaf.dtype) for leaf in jax.tree.leaves(result)} == {dtype, "int32"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["continuous", "soft-discrete"])
def test_masked_junk_changes_nothing(name):
    csi, _ = wild_problems(4, 2, 18)
    padding = ((0, 0), (0, 1), (1, 1))
    cnr, error = (jnp.pad(x, padding, constant_values=np.nan) for x in (csi.cnr, csi.error))
    padded = ALLOCATORS[name](jo.CSI(cnr, error, mask=~jnp.isnan(cnr)), 9.0)
    plain = ALLOCATORS[name](csi, 9.0)
    assert_allclose(padded.objective, plain.objective, rtol=1e-5)
    assert_allclose(padded.power, np.pad(plain.power, ((0, 0), (1, 1))), atol=1e-4)


@pytest.mark.parametrize("name", slow_but(["continuous", "discrete"], ALLOCATORS))
def test_lowers_for_cuda(name):
    cnr = jax.ShapeDtypeStruct((5000, 4, 70), jnp.float32)

    def run(cnr):
        return jax.tree.leaves(ALLOCATORS[name](jo.CSI(cnr, 0.1), 1.0))

    module = jax.export.export(jax.jit(run), platforms=["cuda"])(cnr).mlir_module()
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", module)
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


CNR = np.ones((3, 4))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jo.CSI(np.ones(4), 0), "users, subcarriers"),
        (lambda: jo.CSI(np.ones((0, 4)), 0), "at least one"),
        (lambda: jo.CSI(CNR * 1j, 0), "from_estimate"),
        (lambda: jo.CSI([[1, 2], [3]], 0), "rectangular"),
        (lambda: jo.CSI([["a"]], 0), "must hold numbers"),
        (lambda: jo.CSI(CNR, np.ones(3)), r"\(3, 1\) for one value per user"),
        (lambda: jo.CSI(np.ones((3, 3)), np.ones(3)), "along subcarriers"),
        (lambda: jo.CSI(CNR, np.ones(5)), "does not broadcast"),
        (lambda: jo.CSI(CNR, 0, mask=CNR / 2), "boolean"),
        (lambda: jo.CSI(CNR * 1e40, 0), "beyond float32"),
        (lambda: jo.CSI(CNR * 1e-50, 0), "beyond float32"),
        (lambda: jo.CSI(np.ma.masked_equal(CNR, 1), 0), "masked array"),
        (lambda: jo.allocate_continuous(CNR, 1), "must be a CSI"),
        (lambda: jo.allocate_continuous(jo.CSI(CNR), 1e-60), "budget holds"),
        (lambda: jo.allocate_continuous(jo.CSI(CNR), 1, np.ones(4)), "one per user"),
        (lambda: jo.allocate_continuous(jo.CSI(CNR), [1, 2], np.ones((3, 3))), "batch axes"),
        (lambda: jo.allocate_continuous(jo.CSI(CNR), 1, method="exact"), "method must be"),
        (lambda: jo.allocate_discrete(jo.CSI(CNR), 1, objective="sent"), "objective must be"),
        (lambda: jo.allocate_discrete(jo.CSI(CNR), 1, max_states=0), "max_states"),
        (lambda: jo.allocate_discrete(jo.CSI(CNR), 1, table=[2, 4]), "RateTable"),
        (lambda: jo.soft_allocate_continuous(jo.CSI(CNR), 1, temperature=0), "temperature"),
    ],
)
def test_wrong_shapes_and_options_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_physical_units_beyond_float32_are_divided_out_first():
    csi = jo.CSI.from_estimate(CNR * 3e-30j, 2e-60, 1e-60)
    assert_allclose([csi.cnr[0, 0], csi.error[0, 0]], [9, 2], rtol=1e-6)
    assert_allclose(jo.CSI.from_estimate(jnp.full((1, 1), 3e-25j), 0, 1e-37).cnr, 9e-13, rtol=1e-6)


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import jax
before = dict(jax.config.values)
from jax_ofdma import *
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # raises once a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_numpy_array_may_be_reused_after_a_call():
    for _ in range(50):  # JAX shares memory only when an array happens to be aligned
        cnr = np.ones((64, 64), "float32")
        csi = jo.CSI(cnr)
        cnr[:] = -1
        assert (np.asarray(csi.cnr) == 1).all()
