"""The environments, on a scheduler that shares nothing with `Scheduler` but its protocol."""

import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

from ..commands import output_of, start

pytestmark = pytest.mark.logic


class Splitter(NamedTuple):
    """Splits `bits` between two users in proportion to their weights."""

    bits: float

    def init(self, key):
        csi = jo.CSI(jax.random.exponential(key, (2, 3)), 3.0)
        return jo.SlotState(csi, jnp.ones(2), jnp.zeros(2), jnp.zeros(2), None)

    def step(self, key, state, weights):
        served = self.bits * weights / weights.sum()
        allocation = types.SimpleNamespace(status=jnp.zeros((), jnp.int32))
        info = jo.SlotInfo(allocation, served, 0 * served, state.queue, served[0])
        return self.init(key)._replace(average_rate=served), info


@pytest.fixture
def gymnasium():
    return pytest.importorskip("gymnasium")


@pytest.mark.slow
def test_a_cell_passes_gymnasiums_checks_and_serves_outside_the_action_space(gymnasium):
    from gymnasium.utils.env_checker import check_env

    channel = jo.Channel(snr_db=[3, 10, 20], numerology=jo.Numerology(18))
    env = jo.gymnasium_env(jo.Scheduler(channel, 18.0, jo.Traffic(5.0, activity=1.0)))
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.step(np.zeros(3))  # the queues start empty
    *_, info = env.step(np.full(3, -1.01))
    assert info["status"] == 0 and info["served"].sum() >= 5


def test_actions_observations_and_truncation(gymnasium):
    env = jo.gymnasium_env(Splitter(101.0), slots=2, range_db=20)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(2))
    env.reset(seed=0)
    observation, reward, ended, truncated, _ = env.step([7, -1])
    assert (reward, ended, truncated) == (pytest.approx(100), False, False)
    assert_allclose(observation.reshape(2, 9)[1, 3:], [2, 2, 2, 1, 1, 0], rtol=1e-5)
    assert env.step([0, 0])[3]
    for action, cause in (([0, np.nan], "NaN"), ([0, 0, 0], "shape")):
        with pytest.raises(ValueError, match=cause):
            env.step(action)


def test_vector_copies_differ_and_reset_on_the_step_after_the_last(gymnasium):
    envs = jo.gymnasium_vector_env(Splitter(101.0), 2, slots=1, range_db=20)
    envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    first, _ = envs.reset(seed=1)
    assert first in envs.observation_space and (first[0] != first[1]).any()
    assert_array_equal(envs.reset(seed=1)[0], first)
    actions = np.array([[1, -1], [-1, 1]])
    for _ in range(2):
        _, _, ended, truncated, info = envs.step(actions)
        assert truncated.all() and not ended.any()
        assert_allclose(info["episode"]["r"], [100, 1], rtol=1e-5)
        fresh, rewards, _, truncated, _ = envs.step(actions)
        assert not (rewards.any() or truncated.any()) and (fresh != first).any()


def test_gymnasium_makes_an_environment_that_renders_nothing(gymnasium):
    spec = gymnasium.envs.registration.EnvSpec("Cell-v0", jo.gymnasium_env)
    env = gymnasium.make(spec, scheduler=Splitter(1.0), render_mode=None)
    assert env.reset(seed=0)[0] in env.observation_space
    with pytest.raises(ValueError, match="render_mode must be None"):
        jo.gymnasium_env(Splitter(1.0), render_mode="human")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("context", "outcome"), [("fork", "context='spawn'"), ("spawn", "(1, 138)")]
)
def test_a_forked_worker_fails_with_the_remedy_which_works(gymnasium, context, outcome):
    code = f"""
import gymnasium, jax_ofdma as jo
make = lambda: jo.gymnasium_env(jo.Scheduler(jo.Channel(), 33.0, jo.Traffic(5.0)))
try:
    print(gymnasium.vector.AsyncVectorEnv([make], context={context!r}).reset(seed=0)[0].shape)
except RuntimeError as error:
    print(error)
"""
    assert outcome in output_of(start("-c", code))


def test_gymnax_episodes_under_scan():
    pytest.importorskip("gymnax")
    env, params = jo.gymnax_env(Splitter(1.0), slots=2, range_db=20)
    params, key = params.replace(scheduler=Splitter(101.0)), jax.random.key(0)

    def step(state, action):
        observation, state, reward, _, truncated, _ = env.step(key, state, action, params)
        return state, (observation, reward, truncated)

    actions = jnp.array([[3, -1], [-2, -2], [-1, 1], [0, np.nan]])
    _, (observations, rewards, truncated) = jax.lax.scan(step, env.reset(key, params)[1], actions)
    assert_allclose(rewards, [100, 50.5, 1, np.nan], rtol=1e-5)
    assert truncated.tolist() == [False, True, False, True]
    assert observations.shape[1:] == env.observation_space(params).shape


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"scheduler": None}, "init"), ({"slots": 0}, "slots"), ({"range_db": -3}, "range_db")],
)
def test_bad_arguments_are_refused(gymnasium, options, cause):
    with pytest.raises(ValueError, match=cause):
        jo.gymnasium_env(**{"scheduler": Splitter(1.0)} | options)


SCENARIO = jo.CellScenario(
    users=3, snr_db=0, max_snr_db=30, bandwidth_mhz=5, method="quick", schemes=["coded"]
)
FOR_NETWORKS = {
    "action": "scores",
    "observation": "arrays",
    "reward": lambda state, info: info.served[1],
}
SECOND_FIRST = np.tile(np.float32([[-1], [1], [0]]), (1, 11))


@pytest.mark.slow
def test_a_scenario_gives_a_new_drop_in_each_episode_and_scores_choose_the_owners(gymnasium):
    from gymnasium.utils.env_checker import check_env

    env = jo.gymnasium_env(SCENARIO, **FOR_NETWORKS)
    check_env(env, skip_render_check=True)
    errors = np.array([env.reset(seed=x)[0]["by_prb"][..., 1].mean(1) for x in (0, 1, 0)])
    assert (errors[0] != errors[1]).all() and (errors[0] == errors[2]).all()
    steps = [env.step(SECOND_FIRST) for _ in range(20)]
    served = sum(x[4]["served"] for x in steps)
    assert served[1] == sum(x[1] for x in steps) > 0 == served[0] + served[2]
    assert steps[0][0]["by_user"].shape == (3, 7)


@pytest.mark.slow
def test_gymnax_takes_a_scenario_and_scores():
    pytest.importorskip("gymnax")
    env, params = jo.gymnax_env(SCENARIO, slots=10, **FOR_NETWORKS)

    def step(state, key):
        observation, state, reward, *_, info = env.step(key, state, SECOND_FIRST, params)
        return state, (state.cell.channel.noise_power, observation, reward, info["served"])

    start, keys = env.reset(jax.random.key(0), params)[1], jax.random.split(jax.random.key(1), 15)
    noise, observations, rewards, served = jax.lax.scan(step, start, keys)[1]
    assert (noise[0] == noise[8]).all() and (noise[0] != noise[9]).all()
    assert rewards.sum() == served.sum() > 0 and observations["by_prb"].shape == (15, 3, 11, 2)


def test_a_reward_of_ones_own_replaces_the_schedulers(gymnasium):
    env = jo.gymnasium_env(Splitter(10.0), reward=lambda state, info: -info.served.sum())
    env.reset(seed=0)
    assert env.step([0, 0])[1] == pytest.approx(-10)
    with pytest.raises(ValueError, match="one number"):
        jo.gymnasium_env(Splitter(10.0), reward=lambda state, info: info.served)
