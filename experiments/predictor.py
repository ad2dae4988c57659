"""Train a channel predictor on the bits that arrive: `python -m experiments.predictor`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

CHANNEL = jo.Channel(snr_db=15, speed_kmh=120)
HISTORY, DRAWS, BATCH, STEPS = 4, 2048, 32, 400


class Predictor(NamedTuple):
    """A filter over each subcarrier's last pilots, and the error that it claims."""

    taps: Any  # [HISTORY], oldest first
    log_error: Any

    def csi(self, pilots: Array) -> jo.CSI:
        """From pilots `[..., M, K, HISTORY]`."""
        return jo.CSI.from_estimate(
            pilots @ self.taps, jnp.exp(self.log_error), CHANNEL.noise_power
        )


@jax.jit
@jax.vmap
def record(key: Array) -> tuple[Array, Array, Array]:
    """Noisy pilots, and the gain and the CNR of the slot after them."""
    path_key, noise_key = jax.random.split(key)
    path = CHANNEL.sample_path(path_key, HISTORY + 1)
    return (
        jnp.moveaxis(CHANNEL.observe(noise_key, path.h[:-1]), 0, -1),
        path.h[-1],
        path.true_cnr[-1],
    )


def train(predictor: Predictor, pilots: Array, true_cnr: Array) -> Predictor:
    """Raise the goodput on the true channel, through the soft allocator and `score`."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    def loss(predictor: Predictor, batch: Array) -> Array:
        soft = jo.soft_allocate_discrete(
            predictor.csi(pilots[batch]), CHANNEL.budget, temperature=0.1, objective="nominal"
        )
        return -jo.score(soft, true_cnr[batch]).goodput.mean()

    def update(carry: tuple[Predictor, Any], batch: Array) -> tuple[Any, None]:
        changes, moments = optimiser.update(jax.grad(loss)(carry[0], batch), carry[1])
        return (optax.apply_updates(carry[0], changes), moments), None

    batches = jax.random.randint(jax.random.key(2), (STEPS, BATCH), 0, DRAWS)
    return jax.lax.scan(update, (predictor, optimiser.init(predictor)), batches)[0][0]


def run() -> None:
    """Compare the start, a least-squares fit and the trained predictor on unseen draws."""
    (pilots, h, true_cnr), (unseen, _, unseen_cnr) = (
        record(jax.random.split(jax.random.key(seed), DRAWS)) for seed in (0, 1)
    )
    taps, squares, *_ = np.linalg.lstsq(pilots.reshape(-1, HISTORY), h.ravel())
    fitted = Predictor(taps.real, np.log(squares[0] / h.size))
    last_pilot = Predictor(jnp.eye(HISTORY)[-1], jnp.log(CHANNEL.pilot_noise.mean()))

    def goodput(predictor: Predictor, draws: Array, truth: Array) -> Array:
        hard = jo.allocate_discrete(predictor.csi(draws), CHANNEL.budget, objective="nominal")
        return jo.score(hard, truth).goodput.mean(1)

    # Training can also choose a margin and a claimed error, so the fit gets the best of both.
    rivals = [
        Predictor(fitted.taps * 10 ** (gain_db / 20), fitted.log_error + change)
        for gain_db in np.arange(-3, 2.1, 1)
        for change in np.arange(-3, 0.6, 0.5)
    ]
    predictors = {
        "least squares, margins tuned": max(
            rivals, key=lambda x: goodput(x, pilots, true_cnr).mean()
        ),
        "least squares": fitted,
        "last pilot (the start)": last_pilot,
        "trained end to end": train(last_pilot, pilots, true_cnr),
    }
    found = {name: goodput(x, unseen, unseen_cnr) for name, x in predictors.items()}
    rows = []
    for name, values in found.items():
        ratio, width = ratio_of_means(values, next(iter(found.values())))
        claimed = predictors[name].csi(unseen).cnr.mean() / unseen_cnr.mean()
        rows.append(
            [name, f"{values.mean():.3f}", f"{ratio - 1:+.1%} ± {width:.1%}", f"{claimed:.2f}"]
        )
    print_table("Predictors", ["", "goodput", "over the first", "mean CNR over the true one"], rows)


if __name__ == "__main__":
    run()
