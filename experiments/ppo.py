"""Train in our environment with another library's PPO: `python -m experiments.ppo`.

It needs `pip install stable-baselines3`.
"""

import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from jax import Array
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

SCENARIO = jo.CellScenario(users=4, snr_db=0, max_snr_db=25, bandwidth_mhz=5, method="quick")
SLOTS, STEPS, EPISODES, RANGE_DB = 250, 100_000, 40, 20


def fair_reward(state: jo.SlotState, info: jo.SlotInfo) -> Array:
    """The slot's bits, each over its user's average rate. That is the slope of Σ ln(rate)."""
    return (info.served / (state.average_rate + 20)).sum()


def of_users(observation: dict[str, np.ndarray]) -> np.ndarray:
    """Each user's log₂ of its average rate over the others', and its mean log₂(1 + CNR)."""
    rate = observation["by_user"][:, 1]
    return np.append(rate - rate.mean(), observation["by_prb"][..., 0].mean(1))


def make() -> gymnasium.Env:
    """A new drop in each episode."""
    options = {"reward": fair_reward, "observation": "arrays"}
    env = jo.gymnasium_env(SCENARIO, slots=SLOTS, range_db=RANGE_DB, **options)
    space = gymnasium.spaces.Box(-128, 128, (2 * SCENARIO.users,))
    return gymnasium.wrappers.TransformObservation(env, of_users, space)


def goodput(env: gymnasium.Env, act: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The geometric mean of the users' bits per slot, in each of the same unseen drops."""
    served = np.zeros((EPISODES, SCENARIO.users))
    for episode in range(EPISODES):
        observation, _ = env.reset(seed=1000 + episode)
        for _ in range(SLOTS):
            observation, *_, info = env.step(act(observation))
            served[episode] += info["served"] / SLOTS
    return np.exp(np.log(served + 1).mean(1))


def run() -> None:
    """Compare PPO with proportional fairness and with two policies that know nothing."""
    torch.set_num_threads(1)
    start, env, rng = time.perf_counter(), make(), np.random.default_rng(0)
    envs = VecNormalize(make_vec_env(lambda: env, seed=0), gamma=0.9)
    agent = PPO("MlpPolicy", envs, gamma=0.9, batch_size=128, seed=0).learn(STEPS)
    print(f"{STEPS:,} steps in {time.perf_counter() - start:.0f} s")
    policies = {
        "proportional fairness": lambda x: -x[: SCENARIO.users] * 10 * np.log10(2) / (RANGE_DB / 2),
        "PPO": lambda x: agent.predict(envs.normalize_obs(x), deterministic=True)[0],
        "random weights": lambda x: rng.uniform(-1, 1, SCENARIO.users),
        "equal weights, where PPO starts": lambda x: np.zeros(SCENARIO.users),
    }
    found = {name: goodput(env, act) for name, act in policies.items()}
    ratios = {name: ratio_of_means(x, found["proportional fairness"]) for name, x in found.items()}
    rows = [[name, f"{ratio:.1%} ± {width:.1%}"] for name, (ratio, width) in ratios.items()]
    print_table("Geometric mean goodput", ["policy", "of proportional fairness"], rows)


if __name__ == "__main__":
    run()
