"""Studies of a user's allocators and samplers, and the BER figures."""

import dataclasses
import functools
import json
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jax_ofdma as jo
from jax_ofdma._simulation import checkpoint

pytestmark = pytest.mark.logic

SCENARIO = jo.Scenario(schemes=[], draws=256, snr_db=20, numerology=jo.Numerology(4))
WIDE = jo.RateTable.qam([16, 64, 256])


def spend(part, csi, budget, weights, table=WIDE):
    """Part of the budget, spread evenly; the level rises with the estimate."""
    user, cnr = csi.cnr.argmax(-2), csi.cnr.max(-2)
    level = jnp.digitize(cnr, jnp.array([100.0, 250.0])) + 1
    bits = jnp.asarray(table.bits, cnr.dtype)[level - 1]
    power = jnp.full(user.shape, part * budget / 4)
    return types.SimpleNamespace(user=user, power=power, level=level, bits=bits)


@dataclasses.dataclass
class Model:
    part: float
    table: jo.RateTable = WIDE

    def __call__(self, csi, budget, weights):
        return spend(self.part, csi, budget, weights)


def partial(part):
    return functools.partial(spend, part, table=WIDE)


def figures(allocator, scenario=SCENARIO, **options):
    study = jo.simulate(scenario, allocators={"own": allocator}, **options)
    return study.results[0]["schemes"]["own"]


def test_an_own_table_scores_its_allocator_and_errors_are_pooled_over_bits():
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(256))
    draw = jax.vmap(SCENARIO.channel().sample)(keys)
    sent = spend(0.2, draw.csi, 4.0, None)
    cnr = np.take_along_axis(np.asarray(draw.true_cnr, float), np.asarray(sent.user)[:, None], 1)
    bits = np.asarray(sent.bits, float)
    ber = 0.2 * np.exp(-1.6 * 0.2 * cnr[:, 0] / (2**bits - 1))
    wrong, total = (ber * bits).sum(1), bits.sum(1)
    pooled = wrong.sum() / total.sum()
    width = stats.t.ppf(0.975, 255) * stats.sem(wrong - pooled * total) / total.mean()

    found = figures(partial(0.2))
    assert_allclose([found["rate"]["mean"], found["ber"]["mean"]], [bits.mean(), ber.mean()], 1e-4)
    assert_allclose(list(found["pooled_ber"].values()), [pooled, width], rtol=1e-3)
    with pytest.raises(ValueError, match=r"'own' sends levels.*`table`"):
        figures(lambda *problem: spend(0.2, *problem))


def test_a_ber_that_rests_on_too_few_draws_has_no_interval():
    study = jo.simulate(SCENARIO, allocators={"own": partial(1.0)})
    found = study.results[0]["schemes"]["own"]
    assert 0 < 256 * found["ber"]["mean"] < 256 * 0.2
    few = jo.simulate(dataclasses.replace(SCENARIO, snr_db=40), allocators={"own": partial(1.0)})
    scarce = few.results[0]["schemes"]["own"]
    assert found["ber"]["ci95"] > 0 and "Too few draws" not in str(study)
    assert scarce["ber"]["ci95"] is scarce["pooled_ber"]["ci95"] is None
    assert "Too few draws for an interval on the BER of own" in str(few)


@pytest.mark.parametrize("hold", [partial, Model])
def test_new_parameters_count_and_compile_nothing(hold, caplog):
    figures(hold(1.0))
    with jax.log_compiles():
        assert figures(hold(0.3))["power_used"]["mean"] == pytest.approx(0.3)
    assert "Finished XLA compilation" not in caplog.text and "Finished tracing" in caplog.text


def test_a_function_that_needs_a_concrete_parameter():
    def capped(part, *problem, table):
        return spend(min(part, 0.5), *problem)

    assert figures(functools.partial(capped, 0.9, table=WIDE))["power_used"]["mean"] == 0.5


def test_functions_read_their_surroundings_anew_and_checkpoints_notice(tmp_path):
    held, path = {"part": 1.0, "cnr": 7.0}, tmp_path / "run.ckpt"

    def allocator(*problem):
        return spend(held["part"], *problem)

    def sampler(key, channel):
        cnr = jnp.full((2, 4), held["cnr"])
        return jo.Draw(jo.CSI(cnr), cnr)

    allocator.table = WIDE
    first = figures(allocator, sampler=sampler, checkpoint=path)
    assert figures(allocator, sampler=sampler, checkpoint=path) == first
    held.update(part=0.5, cnr=300.0)
    second = figures(allocator, sampler=sampler)
    assert (first["rate"]["mean"], second["rate"]["mean"]) == (4, 8)
    assert second["power_used"]["mean"] == 0.5
    with pytest.raises(ValueError, match="other results of its own functions"):
        figures(allocator, sampler=sampler, checkpoint=path)


def test_a_large_array_in_a_functions_surroundings_is_read_anew():
    def allocator(csi, *others):
        index = csi.cnr.argmax() % len(parts)
        return spend(jax.jit(lambda i: jnp.asarray(parts)[i])(index), csi, *others)

    allocator.table = WIDE
    for part in (0.25, 0.5):
        parts = np.full(5000, part, "float32")
        assert figures(allocator)["power_used"]["mean"] == part


def test_a_checkpoint_knows_its_parameters_and_random_settings(tmp_path):
    path = tmp_path / "run.ckpt"
    figures(partial(1.0), checkpoint=path)
    with pytest.raises(ValueError, match="other own parameters"):
        figures(partial(0.999999), checkpoint=path)
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="random-number"):
        figures(partial(1.0), checkpoint=path)


def as_released(path, **changes):
    """Leave only what the first release recorded, and mark the stored results."""
    identity, progress = checkpoint.load(path)
    for key in ("own parameters", checkpoint.TRIAL, "JAX random-number settings"):
        del identity[key]
    progress.results[0]["schemes"]["own"]["failed"] = 99
    checkpoint.save(path, json.loads(json.dumps(identity | changes)), progress)


def test_released_checkpoints_keep_their_ber_model_but_not_a_wrong_score(tmp_path):
    path, table = tmp_path / "odd.ckpt", jo.RateTable.qam([4, 8, 16])
    scenario = dataclasses.replace(SCENARIO, table=table)

    def allocator(*problem):
        return spend(1.0, *problem, table)

    figures(allocator, scenario, checkpoint=path)
    square_fit = (1.6 / np.array([3, 7, 15])).tolist()
    as_released(path, table=scenario.to_dict()["table"] | {"b": square_fit})
    with pytest.warns(UserWarning, match="too hopeful"):
        study = jo.simulate(scenario, allocators={"own": allocator}, checkpoint=path)
    assert study.results[0]["schemes"]["own"]["failed"] == 99
    assert study.scenario.table.b.tolist() == square_fit

    path = tmp_path / "own.ckpt"
    right = figures(partial(1.0), checkpoint=path)
    as_released(path)
    with pytest.warns(UserWarning, match="redone"):
        assert figures(partial(1.0), checkpoint=path) == right
