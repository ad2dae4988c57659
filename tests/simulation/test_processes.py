"""Several devices, several processes, and processes that are killed."""

import ipaddress
import json
import signal
import socket
import time

import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from ..commands import numbers_in, output_of, start

pytestmark = pytest.mark.logic

CPU = {"JAX_PLATFORMS": "cpu"}


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text('schemes = ["continuous", "mwf"]\ndraws = 2001\nweights = [1, 2]\n')
    return path


def assert_same_study(output, scenario):
    found, expected = (
        json.loads(output)["results"],
        jo.simulate(jo.read_scenario(scenario), chunk=200).results,
    )
    assert_allclose(numbers_in(found), numbers_in(expected), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_four_devices(scenario):
    assert_same_study(
        output_of(
            start("simulate", scenario, "--json", "--chunk", 799, JAX_NUM_CPU_DEVICES="4", **CPU)
        ),
        scenario,
    )


@pytest.mark.slow
def test_two_processes_on_loopback(scenario):
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("Gloo would listen on this host's public address")
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2]
    with (
        start(
            "simulate", scenario, "--json", "--chunk", 400, *flags, "--process-id", 0, **CPU
        ) as first,
        start(
            "simulate", scenario, "--json", "--chunk", 400, *flags, "--process-id", 1, **CPU
        ) as second,
    ):
        try:
            output = output_of(first)
            assert output_of(second) == ""
        finally:
            second.kill()
    assert_same_study(output, scenario)


@pytest.mark.slow
def test_a_killed_run_resumes(scenario, tmp_path):
    path = tmp_path / "run.ckpt"
    flags = ["--draws", 20_000, "--chunk", 200, "--checkpoint", path, "--checkpoint-seconds", 0]
    process = start("simulate", scenario, *flags)
    deadline = time.monotonic() + 200
    while not path.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    process.kill()
    process.communicate()
    assert process.returncode == -signal.SIGKILL and path.exists()
    same = jo.Scenario(schemes=["continuous", "mwf"], draws=20_000, weights=[1, 2])
    assert (
        jo.simulate(same, chunk=200, checkpoint=path).results
        == jo.simulate(same, chunk=200).results
    )


@pytest.mark.slow
def test_allocators_compose_with_sharding():
    code = """
import functools, jax, numpy as np, jax_ofdma as jo
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

kinds = (AxisType.Auto, AxisType.Explicit)
cnr = np.random.default_rng(0).exponential(10, (8, 2, 20)).astype("float32")
allocate = lambda cnr: jo.allocate_continuous(jo.CSI(cnr, 0.1), 20.0, [1.0, 2.0]).objective
exact = functools.partial(jo.allocate_discrete, method="exact")
soft = functools.partial(jo.soft_allocate_discrete, temperature=0.1)
expected = allocate(cnr)
automatic, explicit = (jax.make_mesh((4,), ("x",), (kind,)) for kind in kinds)
results = [allocate(jax.device_put(cnr, NamedSharding(automatic, P("x"))))]
with jax.set_mesh(explicit):
    split = jax.device_put(cnr, P("x"))
    results.append(jax.jit(allocate)(split))
    results.append(jax.jit(jax.shard_map(allocate, out_specs=P("x")))(split))
    for kind in (jo.allocate_continuous, exact, soft):
        loss = lambda weights, cnr: kind(jo.CSI(cnr, 0.1), 20.0, weights).objective
        mapped = jax.shard_map(loss, in_specs=(P(), P("x")), out_specs=P("x"))
        for function in (loss, mapped):
            jax.jit(jax.grad(lambda *x: function(*x).sum())).lower(np.ones(2), split)
for result in results:
    assert result.sharding.spec == P("x"), result.sharding
    np.testing.assert_allclose(result, expected, rtol=1e-6)
"""
    output_of(start("-c", code, JAX_NUM_CPU_DEVICES="4", **CPU))
