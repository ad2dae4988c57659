"""`jax-ofdma check`, and the warning that a GPU is unused."""

import dataclasses
import json
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_ofdma._check import cases, runner
from jax_ofdma._check.agreement import in_the_mean, one_by_one
from jax_ofdma._cli import device
from jax_ofdma._cli.main import main
from jax_ofdma._scheduling.blocks import receiver

pytestmark = pytest.mark.logic


@pytest.fixture
def check(capsys):
    def run(*words):
        return main(["check", "--no-cache", *words]), *capsys.readouterr()

    return run


def only_on_the_device(values, factor):
    """Scale float32 values on JAX's first device. The reference is in float64, or on the CPU."""
    if jax.default_backend() == "cpu":
        return values * factor if values.dtype == jnp.float32 else values
    return jax.lax.platform_dependent(values, cpu=lambda x: x, default=lambda x: x * factor)


@pytest.mark.slow
def test_a_sound_device_passes_and_a_planted_error_fails(check, monkeypatch):
    code, output, errors = check("--json", "--only", "Continuous")
    report = json.loads(output)
    assert (code, errors, report["agrees"]) == (0, "", True)
    assert report["device"] == jax.devices()[0].device_kind
    assert report["versions"]["jax"] == jax.__version__
    assert report["cases"]["continuous"]["per_second"] > 0

    def rounded_like_tf32(allocate, cnr, *others):  # which keeps 10 bits
        return cases._allocation(allocate, only_on_the_device(cnr, 1 + 2**-11), *others)

    case = cases.CASES["continuous"]
    planted = case._replace(solve=cases.partial(rounded_like_tf32, *case.solve.args))
    monkeypatch.setitem(cases.CASES, "continuous", planted)
    code, output, errors = check("--only", "continuous")
    assert code == 1 and "DIFFERS" in output and "disagrees" in errors and "continuous" in errors


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
def test_a_loop_that_loses_a_decibel_fails(check, monkeypatch):
    def hear(settings, key, is_on, snr, leak, sound=receiver.hear):
        offset_db = only_on_the_device(jnp.ones((), snr.dtype), 0) - 1
        return sound(dataclasses.replace(settings, offset_db=offset_db), key, is_on, snr, leak)

    monkeypatch.setattr(receiver, "hear", hear)
    code, output, errors = check("--json", "--only", "coded-loop")
    assert code == 1 and "disagrees" in errors, errors
    assert json.loads(output)["cases"]["coded-loop"]["figure"] == "goodput"


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.CASES)
def test_every_case_gives_figures_for_each_problem(name):
    case = cases.CASES[name]
    figures = jax.eval_shape(case.solve, *runner._problems(case, copies=1, is_wide=False))
    assert {len(x) for x in figures.values()} == {case.problems}


def test_an_unknown_case_is_named(check):
    code, _, errors = check("--only", "loop")
    assert code == 1 and "'coded-loop'" in errors


def test_one_wrong_problem_a_small_bias_or_a_nan_disagrees():
    expected = np.random.default_rng(0).uniform(1, 2, (50, 3))
    found = np.stack([expected] * 100)

    def used(found):
        return one_by_one(found, expected, median=1e-5, worst=1e-2).used

    assert used(found * (1 + 1e-6)) < 1 < used(found * (1 + 1e-4))
    for wrong in (0, np.nan, np.inf):
        found[77, 3, 1] = wrong
        assert used(found) > 1


def test_means_agree_within_their_scatter_and_not_beyond():
    found, expected = np.random.default_rng(0).normal(100, 2, (2, 1000, 32))
    used = [
        [in_the_mean(bias * x[None], y).used for x, y in zip(found, expected, strict=True)]
        for bias in (1, 1.05, np.nan)
    ]
    assert max(used[0]) < 1 < min(used[1]) and min(used[2]) > 1


@pytest.mark.skipif(sys.platform == "win32", reason="the mock of the driver is a shell script")
@pytest.mark.parametrize(
    ("listed", "visible", "warns"),
    [
        ("GPU 0: NVIDIA H100", "0", True),
        ("GPU 0: NVIDIA H100", "", False),
        ("No devices", "0", False),
    ],
)
def test_an_unused_gpu_is_warned_of(listed, visible, warns, tmp_path, monkeypatch, capsys):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listed}'\n")
    (tmp_path / "nvidia-smi").chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    device.warn_if_a_gpu_is_unused()
    is_chosen = jax.config.values["jax_platforms"] == "cpu"
    assert ("fell back to the CPU" in capsys.readouterr().err) == (warns and not is_chosen)
