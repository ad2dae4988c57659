"""`train`, on a cell whose best policy is known."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._simulation.cell.source import cell_source
from jax_ofdma._training.estimates import Outcome, perturbed

from ..scheduling.test_coded_gradients import CELL as CODED_CELL
from ..scheduling.test_coded_gradients import Backoff

pytestmark = pytest.mark.logic

# On a channel that is flat and fixed, serving the faster user first gives the least mean delay.
CNR = np.broadcast_to(np.array([[3.0], [60.0]]), (1, 2, 4))
CELL = jo.Scheduler(jo.Trace(jo.CSI(CNR), CNR), 4.0, jo.Traffic(np.array([3.0, 9.0]), 0.4))
SMALL = {"loss": "delay", "steps": 40, "cells": 4, "slots": 32}
SCENARIO = jo.CellScenario(
    users=2,
    snr_db=[5, 20],
    bandwidth_mhz=5,
    load_mbit_per_s=1.0,
    schemes=[],
    method="quick",
    warm_up=0,
    slots=100,
    draws=2,
)


def tilted(parameters, state):
    return jax.nn.softmax(parameters["squash"](parameters["tilt"]) * jnp.array([0.0, 1]))


def start():
    return {"tilt": -1.5, "squash": jnp.positive, "count": 3}


@pytest.mark.parametrize(
    "method", ["perturb", pytest.param("backpropagate", marks=pytest.mark.slow)]
)
def test_the_faster_user_comes_first_after_training(method, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = jo.train(CELL, tilted, start(), optax.adam(0.1), method=method, spread=0.5, **SMALL)
    assert "pip install tqdm" in capsys.readouterr().err
    assert result.parameters["tilt"] > -0.7 and result.parameters["count"] == 3
    assert result.losses.shape == (40,) and result.rule is None
    assert_allclose(result.policy(None), tilted(result.parameters, None))


@pytest.mark.slow
def test_a_seed_repeats_and_the_bar_shows_the_loss(monkeypatch, capsys):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    first, again, other = (
        jo.train(CELL, tilted, start(), method="perturb", spread=0.5, seed=x, **SMALL).losses
        for x in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert (first != other).any() and "loss " in capsys.readouterr().err


def test_perturbations_find_the_gradient_of_a_quadratic():
    def rollout(x):
        return Outcome((x["a"] ** 2).sum() - 3 * x["b"], jnp.zeros((), jnp.int32), ())

    place = {"a": jnp.array([1.0, -2]), "b": jnp.ones(())}
    gradient = jax.jit(lambda key: perturbed(rollout, place, key, 4000, 0.3)[0])(jax.random.key(0))
    assert_allclose([*gradient["a"], gradient["b"]], [2, -4, -3], atol=0.3)


@pytest.mark.slow
def test_a_rule_learns_to_give_up_a_margin_that_is_far_too_wide():
    result = jo.train(
        CODED_CELL,
        lambda _, state: jo.max_weight(state),
        9.0,
        optax.adam(0.3),
        rule=Backoff,
        method="perturb",
        spread=1.0,
        **SMALL | {"loss": "dropped"},
    )
    assert -2 < result.rule.margin_db < 5
    assert result.losses[-10:].mean() < 0.7 * result.losses[:10].mean()


def flax_network():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    return nnx.Sequential(nnx.Linear(2, 4, rngs=rngs), jnp.tanh, nnx.Linear(4, 2, rngs=rngs))


def equinox_network():
    return pytest.importorskip("equinox").nn.MLP(2, 2, 4, 1, key=jax.random.key(0))


def of_network(network, state):
    """Untrained, it serves the slower user first."""
    return jax.nn.softmax(network(jnp.log1p(state.queue / 10)) + jnp.array([3.0, 0]))


def mean_delay(policy):
    keys = jax.random.split(jax.random.key(5), 32)
    return jax.vmap(lambda key: CELL.run(key, policy, 300).mean_delay)(keys).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("make", [flax_network, equinox_network])
def test_a_network_is_trained_and_keeps_its_type(make):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        network = make()
        result = jo.train(CELL, of_network, network, **SMALL)
        assert type(result.parameters) is type(network)
        untrained, trained = mean_delay(lambda x: of_network(network, x)), mean_delay(result.policy)
    best = mean_delay(lambda _: jnp.array([0.1, 0.9]))
    assert untrained > 1.5 * best and trained < 1.2 * best


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("make", [start, flax_network, equinox_network])
def test_what_is_trained_on_a_scenario_runs_in_its_study(make):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        policy, options = tilted if make is start else of_network, SMALL | {"steps": 3}
        result = jo.train(SCENARIO, policy, make(), method="perturb", spread=1.0, **options)
        study = jo.simulate(SCENARIO, policies={"learned": result.policy})
    found = study.results[0]["schemes"]["learned"]
    assert found["failed"] == 0 and 1 < found["mbit_per_s"]["mean"] < 3


def test_a_scenario_gives_every_point_of_its_sweep():
    draw = cell_source(dataclasses.replace(SCENARIO, sweep={"load_mbit_per_s": [1.0, 3.0]}))
    rates = jax.jit(jax.vmap(lambda key: draw(key).traffic.mean_rate))
    assert set(rates(jax.random.split(jax.random.key(0), 20)).tolist()) == {500, 1500}


@pytest.mark.slow
def test_a_policy_without_a_gradient_is_warned_of():
    def policy(tilt, state):
        return jnp.where(state.queue > tilt, 2.0, 1.0)

    with pytest.warns(UserWarning, match='every gradient was 0.*"perturb"') as caught:
        jo.train(CELL, policy, 1.0, steps=2)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_each_parameter_without_a_gradient_is_named_but_not_one_behind_a_layer_of_zeros():
    def policy(x, state):
        return jax.nn.softmax(
            x["head"] * jnp.tanh(x["first"]) + jnp.float32(state.queue > x["step"])
        )

    parameters = {"first": jnp.ones(2), "head": jnp.zeros(2), "step": 1.0}
    with pytest.warns(UserWarning, match=r"in parameters\['step'\]\. "):
        jo.train(CELL, policy, parameters, steps=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policy": lambda _, state: -state.queue}, "step 0 .* negative.*softmax"),
        ({"loss": lambda state, info: jnp.log(info.queue.min())}, "loss is -inf in step 0"),
    ],
)
def test_a_run_that_goes_wrong_stops_with_the_cause(options, cause):
    arguments = {"scheduler": CELL, "policy": tilted, "parameters": start(), "method": "perturb"}
    with pytest.raises(ValueError, match=cause):
        jo.train(**arguments | options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scheduler": jo.Scheduler}, "scheduler must be"),
        ({"scheduler": dataclasses.replace(SCENARIO, sweep={"slots": [9, 10]})}, "sweep of slots"),
        ({"scheduler": dataclasses.replace(CELL, traffic=None), "loss": "delay"}, "needs traffic"),
        ({"policy": None}, "policy must be"),
        ({"parameters": [1, 2]}, "floats to train"),
        ({"parameters": [1.0, 1j]}, "must be real"),
        ({"optimiser": optax.adam}, "optimiser must be"),
        ({"loss": "latency"}, "'delay'"),
        ({"loss": "dropped"}, "deadline_slots"),
        ({"rule": Backoff()}, "rule must be a function"),
        ({"rule": Backoff}, "only a coded cell"),
        ({"method": "guess"}, "method"),
        ({"steps": 0}, "steps"),
        ({"spread": 0}, "spread"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jo.train(**{"scheduler": CELL, "policy": tilted, "parameters": start()} | options)
