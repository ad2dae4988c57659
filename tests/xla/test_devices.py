"""On two devices, the obvious ways to split a batch give the results of one."""

import contextlib
import functools

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jax_ofdma as jo

from ..commands import output_of, start

pytestmark = pytest.mark.logic

SPLIT = PartitionSpec("b")
CNR = np.random.default_rng(0).exponential(10, (4, 2, 20)).astype("float32")
GAINS = (np.random.default_rng(1).normal(size=(4, 2, 4, 2)) @ [3, 3j]).astype("complex64")
SEEDS = np.arange(4, dtype="uint32")


def allocation(allocate, **options):
    return lambda cnr: allocate(jo.CSI(cnr, 0.1), 20.0, [1.0, 2.0], **options).objective


def grant(allocate, **options):
    factor, link = np.full((2, 4, 1), 0.3, "complex64"), jo.CodedLink(4)
    return lambda h: allocate(jo.Forecast(h, factor, 1.0), 4.0, link=link, **options).objective


def throughput(scheduler, policy):
    return lambda seed: scheduler.run(jax.random.key(seed), policy, 5).throughput


def uncoded_run():
    return throughput(jo.Scheduler(jo.Channel(), 33.0, jo.Traffic([10.0, 20.0])), jo.max_weight)


def coded_run():
    channel = jo.Channel(snr_db=[10, 15], numerology=jo.Numerology.nr(5, 30))
    return throughput(jo.CodedScheduler(channel, 11.0, jo.CodedLink(11)), jo.proportional_fair)


def gradient(function):
    return jax.grad(lambda x: function(x).sum())


def sharded(function, mesh):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))


WAYS = {
    "batch": lambda function, mesh: function,
    "vmap": lambda function, mesh: jax.vmap(function),
    "jit_vmap": lambda function, mesh: jax.jit(jax.vmap(function)),
    "shard_map": sharded,
    "shard_map_vmap": lambda function, mesh: sharded(jax.vmap(function), mesh),
}
CASES = {
    "continuous": (lambda: allocation(jo.allocate_continuous), CNR),
    "exact": (lambda: allocation(jo.allocate_discrete, method="exact"), CNR),
    "gradient": (lambda: gradient(allocation(jo.soft_allocate_continuous, temperature=0.1)), CNR),
    "coded": (lambda: grant(jo.allocate_coded), GAINS),
    "soft_coded": (lambda: grant(jo.soft_allocate_coded, temperature=0.1), GAINS),
    "formula": (lambda: functools.partial(jo.average_rate, error=0.1), CNR),
    "run": (uncoded_run, SEEDS),
    "coded_run": (coded_run, SEEDS),
}


def check(case, *ways):
    build, batch = CASES[case]
    function = build()
    expected = jax.vmap(function)(batch)
    for way in ways:
        name, _, kind = way.partition("@")
        mesh = jax.make_mesh(
            (2,), ("b",), (AxisType.Auto if kind == "auto" else AxisType.Explicit,)
        )
        with jax.set_mesh(mesh) if kind == "set" else contextlib.nullcontext():
            found = WAYS[name](function, mesh)(jax.device_put(batch, NamedSharding(mesh, SPLIT)))
        assert found.sharding.shard_shape(found.shape)[0] == 2, (way, found.sharding)
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6, err_msg=way)


def check_a_policy_with_weights_on_the_mesh():
    scheduler = jo.Scheduler(jo.Channel(), 33.0, jo.Traffic([10.0, 20.0]))

    def served(key, weights):
        return scheduler.run(key, lambda state: weights * state.queue, 5).throughput

    with jax.set_mesh(jax.make_mesh((2,), ("b",))):
        assert jax.jit(served).lower(jax.random.key(0), jax.numpy.ones(2)).out_info.shape == (2,)


def check_that_a_run_traces_with_split_keys():
    seeds = jax.device_put(SEEDS, NamedSharding(jax.make_mesh((2,), ("b",)), SPLIT))
    channel = jo.Channel(pilots=jo.Pilots(period=2))
    run = throughput(jo.Scheduler(channel, 33.0), jo.max_weight)
    assert jax.eval_shape(jax.vmap(run), seeds).shape == (4, 2)


def on_two_devices(call):
    code = f"from tests.xla.test_devices import *; {call}"
    output_of(start("-c", code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu"))


def slow(*words):
    return pytest.param(" ".join(words), marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "words",
    [
        "formula batch vmap shard_map batch@auto vmap@set",
        slow("continuous vmap jit_vmap@auto"),
        slow("exact vmap shard_map"),
        slow("gradient batch@set vmap@set shard_map"),
        slow("coded batch vmap"),
        slow("soft_coded batch vmap shard_map batch@auto"),
        slow("run vmap shard_map_vmap"),
        slow("coded_run vmap shard_map_vmap"),
    ],
)
def test_a_split_batch_gives_the_results_of_one_device(words):
    on_two_devices(f"check(*{words.split()})")


@pytest.mark.slow
def test_a_run_takes_split_keys():
    on_two_devices("check_that_a_run_traces_with_split_keys()")


@pytest.mark.slow
def test_a_policy_may_close_over_arrays_on_a_mesh():
    on_two_devices("check_a_policy_with_weights_on_the_mesh()")


def many_channels():
    def power(key):
        azimuth, snr_db = 30 * jax.random.uniform(key, (2, 8))
        return jo.ArrayChannel(8, azimuth, snr_db=snr_db).init(key).modes.var()

    keys = jax.random.split(jax.random.key(0), 64)
    split = sharded(jax.vmap(power), jax.sharding.Mesh(jax.devices(), "b"))
    for _ in range(20):  # each real part of 6 modes has its share of 33 subcarriers' power
        assert_allclose(split(keys).mean(), 33 / 6 / 2, rtol=0.1)


@pytest.mark.slow
def test_channels_are_built_on_as_many_devices_as_cores():
    code = "from tests.xla.test_devices import many_channels; many_channels()"
    output_of(start("-c", code, JAX_NUM_CPU_DEVICES="2", NPROC="2", JAX_PLATFORMS="cpu"))


def forecasts_on_two_devices():
    pilots = np.random.default_rng(0).normal(size=(8, 60, 4, 24, 2)).astype("float32")
    pilots = pilots.view("complex64")[..., 0]

    def error(pilots):
        return jo.forecast_from_pilots(pilots, 0.01).error_variance[:, -1].mean((1, 2))

    split = sharded(error, jax.sharding.Mesh(jax.devices(), "b"))
    for _ in range(5):  # white pilots cannot be forecast
        assert_allclose(split(pilots), 2, rtol=0.4)


def gradients_of_forecasts_on_two_devices():
    pilots = np.random.default_rng(0).normal(size=(8, 60, 4, 24, 2)).astype("float32")

    def error(parts):
        pilots = jax.lax.complex(parts[..., 0], parts[..., 1])
        return jo.forecast_from_pilots(pilots, 0.01).error_variance[:, -1].mean()

    split = sharded(jax.grad(error), jax.sharding.Mesh(jax.devices(), "b"))
    for _ in range(3):  # louder white pilots leave a larger error
        assert (split(pilots) * pilots).sum() > 0


def reports_on_two_devices():
    scenario = jo.CellScenario(
        users=16, snr_db=15, bandwidth_mhz=10, reports="differential_cqi", pilot_period=1,
        schemes=["coded"], method="quick", draws=16, warm_up=20, slots=50,
    )  # fmt: skip
    assert jo.simulate(scenario).results[0]["schemes"]["coded"]["mbit_per_s"]["mean"] > 10


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
@pytest.mark.parametrize("name", ["forecasts", "gradients_of_forecasts", "reports"])
def test_forecasts_are_made_on_as_many_devices_as_cores(name):
    code = f"from tests.xla import test_devices; test_devices.{name}_on_two_devices()"
    output_of(start("-c", code, JAX_NUM_CPU_DEVICES="2", NPROC="2", JAX_PLATFORMS="cpu"))
