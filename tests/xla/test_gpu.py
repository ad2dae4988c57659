"""Tiles, the limit on working memory, and the programs that a GPU would get."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._channel.normals import _upper_word, normal_run
from jax_ofdma._simulation.running import chunk_size
from jax_ofdma._support import memory
from jax_ofdma._xla.complexes import normal_parts
from jax_ofdma._xla.tiling import map_in_tiles, tiled_under_vmap

from ..problems import wild_problems

pytestmark = pytest.mark.logic

KEY = functools.partial(jax.random.key, 3)


def assert_trees_close(found, expected, **tolerances):
    jax.tree.map(functools.partial(assert_allclose, strict=True, **tolerances), found, expected)


def for_cuda(function, *arguments):
    """The program for a GPU, which may be called here."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)
    return export(*arguments)


def sizes_of_tiles(module):
    return {int(x) for x in re.findall(r"dynamic_slice.*-> tensor<(\d+)x2x33xf32>", module)}


@pytest.mark.parametrize("summed", [False, True])
def test_tiles_change_neither_values_nor_derivatives(summed):
    rng = np.random.default_rng(0)
    arguments = [rng.random(x, "float32") for x in ((5, 7, 3), (5, 1, 3), (1, 7, 3), (1, 1, 3))]

    def formula(x):
        return jnp.sin(x[0] * x[1] + x[2]) * x[3]

    def everything(function):
        def loss(x):
            return (function(x) ** 2).sum()

        curvature = jax.jvp(jax.grad(loss), (arguments,), (arguments,))
        return jax.vmap(lambda y: function([*arguments[:3], y]))(jnp.ones((2, 1, 1, 3))), curvature

    with jo.working_memory(400):
        tiled = jax.jit(lambda: everything(lambda x: map_in_tiles(formula, x, 2, summed=summed)))
        assert "while" in tiled.lower().as_text()
        found = tiled()
    plain = jax.jit(lambda: everything(lambda x: formula(x).sum((0, 1) if summed else ())))()
    assert_trees_close(found, plain, rtol=1e-4, atol=1e-5)


def test_an_effect_happens_once_for_each_problem():
    seen = []

    def note(x):
        return tiled_under_vmap(lambda: (jax.debug.callback(seen.append, x), 2 * x)[1])

    with jo.working_memory(20):
        assert_array_equal(jax.jit(jax.vmap(note))(jnp.arange(7.0)), 2 * np.arange(7))
    jax.effects_barrier()
    assert sorted(map(int, seen)) == list(range(7))


def test_the_platform_compiled_for_and_the_limit_choose_the_tile():
    cnr = jax.ShapeDtypeStruct((2**22, 2, 33), jnp.float32)

    @jax.jit
    def solve(cnr):
        return jo.allocate_at_price(jo.CSI(cnr, 0.1), 1.0).power

    def tiles():
        exported = (jax.export.export(solve, platforms=[x])(cnr) for x in ("cpu", "cuda"))
        return [max(sizes_of_tiles(each.mlir_module())) for each in exported]

    cpu, gpu = tiles()
    assert 2**12 < cpu < 2**14 and 2**17 < gpu < 2**22
    with jo.working_memory("1MiB"):
        small = tiles()
    assert 100 < small[0] < 1000 and 100 < small[1] < 1000


def test_a_limit_bounds_what_the_compiler_reserves_under_vmap():
    channel, keys = jo.Channel(), jax.ShapeDtypeStruct((4000,), KEY().dtype)
    paths = jax.jit(jax.vmap(lambda key: channel.sample_path(key, 1).true_cnr))
    with jo.working_memory("4MiB"):  # one array of all paths' sinusoids is 6 MB
        assert paths.lower(keys).compile().memory_analysis().temp_size_in_bytes < 2**22


@pytest.fixture
def assert_the_same_for_cuda(monkeypatch):
    """Run a function's program for a GPU, on whatever device there is, and that for the CPU."""

    def cumsum(values, axis=0, dtype=None):
        return jax.lax.associative_scan(jnp.add, values.astype(dtype or values.dtype), axis=axis)

    def compare(function, argument, rtol):
        with jo.working_memory("1MiB"), monkeypatch.context() as patch:
            if jax.default_backend() == "cpu":  # from JAX 0.11 it aborts on the cumsum for CUDA
                patch.setattr(jnp, "cumsum", cumsum)
            found = for_cuda(function, argument).call(argument)
        on_the_cpu = jax.device_put(np.asarray(argument), jax.devices("cpu")[0])
        assert_trees_close(found, jax.jit(function)(on_the_cpu), rtol=rtol)

    return compare


@pytest.mark.slow
@pytest.mark.parametrize(
    "allocate",
    [
        jo.allocate_continuous,
        functools.partial(jo.allocate_discrete, method="exact", max_states=64),
        functools.partial(jo.allocate_discrete, objective="goodput"),
    ],
    ids=["continuous", "exact", "goodput"],
)
def test_the_program_for_a_gpu_gives_the_cpus_numbers(allocate, assert_the_same_for_cuda):
    csi, weights = wild_problems(400, 3, 6)

    def solve(cnr):
        result = allocate(jo.CSI(cnr, csi.error), 6.0, weights)
        return result.objective, result.bound

    assert_the_same_for_cuda(solve, csi.cnr, rtol=1e-4)


@pytest.mark.slow
def test_a_gpus_fixed_rounds_find_the_cpus_groups(assert_the_same_for_cuda):
    h = (np.random.default_rng(0).normal(size=(2, 14, 4, 2, 2)) @ [9, 9j]).astype("complex64")

    def solve(h):
        return jo.allocate_mimo(jo.ArrayForecast(h, np.ones((4, 1)), np.eye(2), 1.0), 4.0).objective

    assert_the_same_for_cuda(solve, h, rtol=1e-3)


@pytest.mark.slow
def test_a_gpus_unrolled_slot_sends_the_cpus_blocks(assert_the_same_for_cuda):
    cnr, true_cnr = np.random.default_rng(0).exponential(30, (2, 20, 3, 8)).astype("float32")

    def run(true_cnr):
        trace, link = jo.Trace(jo.CSI(cnr, 5.0), true_cnr), jo.CodedLink(8)
        cell = jo.CodedScheduler(trace, 8.0, link, harq=jo.HARQ(), method="quick")
        found = cell.measure(KEY(), jo.proportional_fair, 20)
        return found.throughput, found.expected_lost, found.retransmissions

    assert_the_same_for_cuda(run, true_cnr, rtol=1e-3)


@pytest.mark.slow
def test_tiles_draw_what_one_array_would():
    channel = jo.Channel(profile=jo.tdl("D", 30), pilots=jo.Pilots(period=2))
    forecast = jo.Forecast(np.ones((3, 2, 4), "complex64"), np.ones((2, 4, 2)), 0.5)

    def draw():
        return channel.sample(KEY(), (3, 5)), forecast.sample(KEY(), 7)

    whole = draw()
    with jo.working_memory(3000):
        assert str(jax.make_jaxpr(draw)()).count("dynamic_update_slice") >= 2
        assert_trees_close(draw(), whole, rtol=1e-4, atol=1e-5)


def test_runs_of_gaussians_in_float64_and_beyond_32_bits(float64):
    both = jax.jit(
        lambda key: (normal_run(key, jnp.uint32(2), (5,), float), normal_parts(key, (3, 5), float))
    )
    run, whole = both(KEY())
    assert_allclose(run, whole[2], rtol=1e-14)
    runs = np.uint32([0, 65535, 2**31 + 12345, 2**32 - 1])
    for length in (72, 2**20 + 65535, 2**32 - 1):
        assert _upper_word(runs, length).tolist() == [int(x) * length >> 32 for x in runs]


def test_chunks_follow_the_limit():
    usual = chunk_size(10**6, 66, None, 2**19, 2**24)
    with jo.working_memory("1MiB"):
        small = [chunk_size(10**6, 66, chunk, 2**19, 2**24) for chunk in (None, 10**5, 10)]
    assert usual > 7000 and 100 < small[0] <= small[1] < 200 and small[2] == 10


@pytest.mark.parametrize(
    ("size", "count"), [("2GiB", 2**31), ("1.5 gb", 15 * 10**8), ("512MiB", 2**29), (77, 77)]
)
def test_sizes_are_read_with_their_unit(size, count):
    with jo.working_memory(size):
        assert memory.memory_limit() == count


@pytest.mark.parametrize("size", ["2", "2G", "-1GiB", "0MiB", "lots", 0, 1.5, True, None])
def test_a_wrong_size_is_refused(size):
    with pytest.raises(ValueError, match="such as 2GiB"):
        jo.working_memory(size)


def test_the_environment_sets_the_limit(monkeypatch):
    monkeypatch.setattr(memory, "_from_environment", memory._from_environment.__wrapped__)
    monkeypatch.setenv("JAX_OFDMA_WORKING_MEMORY", "3MiB")
    assert memory.memory_limit() == 3 * 2**20
    monkeypatch.setenv("JAX_OFDMA_WORKING_MEMORY", "much")
    with pytest.raises(ValueError, match=r"JAX_OFDMA_WORKING_MEMORY must be .* not 'much'"):
        jo.expected_rate(np.ones(11), 0.1, 1.0)


def test_running_out_of_memory_names_the_setting():
    fill = memory.explains_memory(memory.explains_memory(lambda: jnp.zeros((2**30, 2**20))))
    with pytest.raises(RuntimeError) as caught:
        fill()
    assert sum("JAX_OFDMA_WORKING_MEMORY" in note for note in caught.value.__notes__) == 1
