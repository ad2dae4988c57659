"""Learned forecasts against predictors that know the model: `python -m experiments.forecasts`."""

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.report import print_table

SPEEDS_KMH = [3, 30, 120, 250]
RUNS, SLOTS, SCORED, SNR_DB = 4, 1200, 600, 15
EVENT = 600  # the slot of a surprise


def _row(speed_kmh: float) -> list[str]:
    channel = jo.Channel(snr_db=SNR_DB, speed_kmh=speed_kmh)
    keys = jax.random.split(jax.random.key(speed_kmh), RUNS + 1)
    draw = jax.vmap(lambda key: channel.sample_path(key, SLOTS))(keys[1:])
    pilots = channel.observe(keys[0], draw.h)
    forecast = jo.forecast_from_pilots(pilots, channel.noise_power)[:, -SCORED - 1 : -1]
    h, true_cnr = draw.h[:, -SCORED:], draw.true_cnr[:, -SCORED:]
    error = (abs(forecast.h_hat - h) ** 2).mean()
    longer = jo.Channel(snr_db=SNR_DB, speed_kmh=speed_kmh, pilots=jo.Pilots(history=16))
    others = (x.error_variance.mean() for x in (channel, longer, forecast))
    ours = jo.score(
        jo.allocate_discrete(forecast.csi, channel.budget, objective="nominal"), true_cnr
    )
    perfect = jo.allocate_discrete(jo.CSI(true_cnr), channel.budget, [1, 1], objective="goodput")
    return [
        str(speed_kmh),
        f"{10 * np.log10(error):.1f}",
        *(f"{10 * np.log10(error / other):+.1f}" for other in others),
        f"{(ours.ber * ours.rate).sum() / ours.rate.sum() / 1e-3:.2f}",
        f"{ours.goodput.sum() / perfect.bound.sum():.1%}",
    ]


def _surprises() -> list[list[str]]:
    """Believed over true power after an event, for 16 users who are forecast 4 slots ahead."""
    channel = jo.Channel(
        snr_db=SNR_DB,
        speed_kmh=[10, 20, 30, 50] * RUNS,
        profile=jo.tdl("C", 200),
        numerology=jo.Numerology.nr(10, 30),
        pilots=jo.Pilots(spacing=14),
    )
    clean = np.asarray(channel.sample_path(jax.random.key(0), EVENT + 204).h)
    noise = np.asarray(channel.observe(jax.random.key(1), clean)) - clean
    slot = np.arange(len(clean))[:, None, None] - EVENT
    changes_db = {  # of the channel, and of the pilots alone
        "none": (0, 0),
        "one pilot 10 dB too strong": (0, 10 * (slot == 0)),
        "one pilot 40 dB too strong": (0, 40 * (slot == 0)),
        "five pilots 40 dB too strong": (0, 40 * (abs(slot + 2) <= 2)),
        "a blockage of 20 dB begins": (-20 * (slot >= 0), 0),
        "that blockage ends": (-20 * (abs(slot + 100) < 100), 0),
        **{f"none, at {snr} dB": (snr - SNR_DB, 0) for snr in (-10, -20)},
    }
    rows = []
    for name, (change_db, glitch_db) in changes_db.items():
        h = clean * 10 ** (change_db / 20)
        pilots = ((h + noise) * 10 ** (glitch_db / 20)).astype("complex64")
        forecast = jo.forecast_from_pilots(pilots, channel.noise_power, horizon=4)
        believed = np.asarray(abs(forecast.h_hat) ** 2 + forecast.error_variance)[EVENT:]
        true = abs(h[EVENT + 4 :]) ** 2
        spans = (np.s_[25:50], np.s_[25:200])
        ratios = [believed[span].mean((0, 2)) / true[span].mean((0, 2)) for span in spans]
        rows.append([name, *(f"{x.mean():.2f} ({x.min():.2f} to {x.max():.2f})" for x in ratios)])
    return rows


if __name__ == "__main__":
    header = [
        "km/h",
        "error, dB",
        "over MMSE",
        "over MMSE of 16",
        "over reported",
        "BER / target",
        "goodput",
    ]
    print_table("Learned forecasts", header, map(_row, SPEEDS_KMH))
    header = ["event", "25 to 50 slots later", "25 to 200 slots later"]
    print_table("Believed over true power", header, _surprises())
