"""Train a network that scores each PRB for each user, against tuned rules.

`python -m experiments.scores` has full buffers. With the argument `mixed`, half of the users have
deadlines. A number after that is the price of dropped bits in the loss.
"""

import functools
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from scipy import optimize

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

CARRIER = jo.Numerology.nr(10, 30)
LINK = jo.CodedLink(CARRIER.subcarriers)
SEEDS, WARM_UP, SLOTS, DROPS = 3, 200, 600, 32
VIDEO = jo.UserClass(4, jo.Traffic(1400.0, 0.25, 5.0, deadline_slots=20))
MIXED = (VIDEO, jo.UserClass(4))
Layers = dict[str, Array]


def drop(key: Array, users: int = 8, **options: Any) -> jo.CodedScheduler:
    """Users at 3 to 60 km/h, with HARQ. They have 0 to 25 dB, or from 5 dB if there are classes."""
    snr_key, speed_key = jax.random.split(key)
    channel = jo.Channel(
        snr_db=jax.random.uniform(snr_key, (users,), minval=5 * ("classes" in options), maxval=25),
        speed_kmh=jax.random.uniform(speed_key, (users,), minval=3, maxval=60),
        profile=jo.tdl("C", 250),
        numerology=CARRIER,
        pilots=jo.Pilots(14, history=4, feedback_delay=56, period=10),
    )
    options = {"method": "quick"} | options
    return jo.CodedScheduler(channel, channel.budget, LINK, harq=jo.HARQ(), **options)


def new_layers(seed: int, width: int = 16) -> Layers:
    """Random parameters."""
    shapes = {"user": (9, width), "cell": (9, width), "mix": (width, width), "prb": (2, width)}
    shapes |= {"user_head": (width + 9,), "prb_head": (width,)}
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    layers = {
        name: jax.random.normal(key, shape) / shape[0] ** 0.5
        for key, (name, shape) in zip(keys, shapes.items(), strict=True)
    }
    return layers | {"biases": jnp.zeros((2, width))}


def network(layers: Layers, state: jo.SlotState) -> Array:
    """Scores `[M, K]`. All users and PRBs share the parameters, so they fit any cell."""
    features = jo.state_features(state)
    by_prb = features["by_prb"] / 3 - 1
    queue, rate, _, lost, age, _, is_full = features["by_user"].T
    lead = (rate - rate @ is_full / is_full.sum()) * is_full
    queue *= 1 - is_full
    usual = -jnp.log2(state.forecast.noise_power[:, 0]) / 3 - 1.5
    columns = [queue / 6, jnp.maximum(queue - 10, 0) / 2, lead, lost / 10, 2 * age, is_full, usual]
    by_user = jnp.column_stack([*columns, by_prb.mean(1)])
    own = jnp.tanh(
        by_user @ layers["user"] + by_user.mean(0) @ layers["cell"] + layers["biases"][0]
    )
    of_user = jnp.concatenate([own, by_user], 1) @ layers["user_head"]
    hidden = by_prb @ layers["prb"] + (own @ layers["mix"] + layers["biases"][1])[:, None]
    return of_user[:, None] + jnp.tanh(hidden) @ layers["prb_head"]


def train(seed: int, cells: Callable[[Array], Any], loss: Any, steps: int) -> Layers:
    """Backpropagate through the loop, and print how long that took."""
    start, rate = time.perf_counter(), optax.cosine_decay_schedule(0.02, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    options = {"loss": loss, "steps": steps, "seed": seed}
    found = jo.train(cells, network, new_layers(seed), optimiser, **options)
    print(f"seed {seed}: trained in {time.perf_counter() - start:.0f} s", flush=True)
    return found.parameters


def geometric_mean(rates: Array) -> Array:
    """Of the last axis."""
    return jnp.exp(jnp.log(rates).mean(-1))


def change(found: Any, reference: Any) -> str:
    """With its paired 95% interval."""
    ratio, width = ratio_of_means(found, reference)
    return f"{ratio - 1:+.1%} ± {width:.1%}"


def full_buffers() -> None:
    """Train on 8 users and test on 24, against proportional fairness."""

    @jax.jit
    def goodput(layers: Layers | None) -> Array:
        policy = jo.proportional_fair if layers is None else functools.partial(network, layers)

        def run(keys: Array) -> Array:
            cell = drop(keys[0], 24, method="full")
            return geometric_mean(cell.run(keys[1], policy, SLOTS, warm_up=WARM_UP).throughput)

        return jax.vmap(run)(jax.random.split(jax.random.key(200), (DROPS, 2)))

    trained = {f"seed {seed}": train(seed, drop, "log_rate", 500) for seed in range(SEEDS)}
    fair = goodput(None)
    rows = [[name, change(goodput(x), fair)] for name, x in trained.items()]
    rows.append(["before training", change(goodput(new_layers(0)), fair)])
    print_table("24 users", ["network", "geometric mean over proportional fairness"], rows)


def at_a_price(state: jo.SlotState, urgency: Array, exponent: Array) -> Array:
    """Weights of 1/(average rate), and for video urgency/(the rate at its mean SNR)^exponent."""
    usual = jnp.log2(1 + 1 / state.forecast.noise_power[:, 0]) / 5
    video = urgency / usual**exponent / 1000
    return jnp.where(state.has_full_buffer, 1 / (state.average_rate + 1), video)


def by_age(state: jo.SlotState, steepness: Array, exponent: Array) -> Array:
    """The urgency is exponential in the age of the oldest bit."""
    age = (state.oldest_age + 1) / state.deadline_slots
    return at_a_price(state, jnp.exp(steepness * age), exponent)


def by_needed_rate(state: jo.SlotState, power: Array, exponent: Array) -> Array:
    """The urgency is a power of the rate that would just meet the deadlines."""
    needed = state.queue_by_age @ (1 / jnp.arange(state.queue_by_age.shape[1], 0.0, -1))
    return at_a_price(state, (0.1 + needed / 1000) ** power, exponent)


# Each rule's weights, and where the search for its three settings starts.
RULES: dict[str, tuple[Callable[..., Array], list[float]]] = {
    "M-LWDF": (lambda s, a, b: jo.m_lwdf(s, jnp.exp(a), b), [1.5, 1.5, 0.8]),
    "EXP/PF": (lambda s, a, b: jo.exp_pf(s, jnp.exp(a), b), [2, 1, 0.6]),
    "a price that grows with age": (by_age, [0.5, 2, 0.8]),
    "a price on the needed rate": (by_needed_rate, [1, 0.8, 0.8]),
}


@jax.jit
def in_mixed_cells(seed: int, layers: Layers | None, rule: int, settings: Array) -> Array:
    """`[2, DROPS]` the full buffers' geometric mean goodput, and the share of video dropped.

    Without `layers`, the `settings` are ln(the video's priority), and the two of a `rule`.
    """

    def policy(state: jo.SlotState) -> Array:
        if layers is not None:
            return network(layers, state)
        weights = lax.switch(rule, [x for x, _ in RULES.values()], state, *settings[1:])
        return weights * jnp.where(state.has_full_buffer, 1, jnp.exp(settings[0]))

    def run(keys: Array) -> Array:
        found = drop(keys[0], classes=MIXED).measure(keys[1], policy, SLOTS, warm_up=WARM_UP // 2)
        return jnp.stack([geometric_mean(found.throughput[VIDEO.users :]), found.dropped_share])

    return jax.vmap(run, out_axes=1)(jax.random.split(jax.random.key(seed), (DROPS, 2)))


def tuned(rule: int, start: list[float], most_dropped: float) -> np.ndarray:
    """The settings with the most goodput, among those that drop no more than `most_dropped`."""

    def cost(settings: np.ndarray) -> float:
        goodput, dropped = np.mean(in_mixed_cells(100, None, rule, settings), 1)
        return -np.log(goodput) + max(np.log(dropped / most_dropped), 0)

    simplex = np.array(start) + np.vstack([np.zeros(3), np.diag([0.7, 0.5, -0.4])])
    options = {"initial_simplex": simplex, "maxfev": 40}
    return optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=options).x


def mixed_loss(price: float, state: jo.SlotState, info: jo.SlotInfo) -> Array:
    """Minus the full buffers' goodput, in kbit a slot, plus `price` × the share dropped."""
    dropped = state.dropped.sum() / (VIDEO.users * VIDEO.traffic.mean_rate)
    return price * dropped - geometric_mean(state.average_rate[VIDEO.users :] + 10) / 1000


def mixed(price: float = 3) -> None:
    """Tune each rule to drop as much as the networks, and compare the full buffers' goodput."""
    cells, unused = functools.partial(drop, classes=MIXED), np.zeros(3)
    trained = [
        train(seed, cells, functools.partial(mixed_loss, price), 700) for seed in range(SEEDS)
    ]
    most_dropped = np.mean([in_mixed_cells(100, x, 0, unused)[1] for x in trained])

    def tested(*scheme: Any) -> np.ndarray:
        return np.hstack([in_mixed_cells(seed, *scheme) for seed in (200, 201, 202)])

    learned = [tested(x, 0, unused) for x in trained]

    def row(rule: int, name: str) -> list[str]:
        best = tuned(rule, RULES[name][1], most_dropped)
        curve = [tested(None, rule, best + np.array([x, 0, 0])) for x in (1.5, 0.4, -0.4, -1.5)]
        label = f"{name} ({', '.join(f'{x:.2f}' for x in best)})"
        return [label, *(against(x, np.array(curve)) for x in learned)]

    rows = [["its share of video dropped", *(f"{x[1].mean():.2%}" for x in learned)]]
    with ThreadPoolExecutor(2) as cores:
        rows += cores.map(row, range(len(RULES)), RULES)
    header = ["goodput over", *(f"seed {seed}" for seed in range(SEEDS))]
    print_table("4 video users and 4 full buffers", header, rows)


def against(learned: np.ndarray, curve: np.ndarray) -> str:
    """The gain over a rule at the same share dropped, between its priorities `[4, 2, drops]`."""
    dropped, limit = curve[:, 1].mean(1), learned[1].mean()
    order = np.argsort(dropped)
    goodput = [np.interp(np.log(limit), np.log(dropped[order]), x[order]) for x in curve[:, 0].T]
    outside = "" if dropped.min() <= limit <= dropped.max() else " (not at the same share)"
    return change(learned[0], goodput) + outside


if __name__ == "__main__":
    name, *numbers = sys.argv[1:] or ["full"]
    {"full": full_buffers, "mixed": mixed}[name](*map(float, numbers))
