"""Learned forecasts against predictors that know the model: `python -m experiments.forecasts`."""

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.report import print_table

SPEEDS_KMH = [3, 30, 120, 250]
RUNS, SLOTS, SCORED, SNR_DB = 4, 1200, 600, 15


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
    ours, perfect = (
        jo.score(jo.allocate_discrete(csi, channel.budget, objective="nominal"), true_cnr)
        for csi in (forecast.csi, jo.CSI(true_cnr))
    )
    return [
        str(speed_kmh),
        f"{10 * np.log10(error):.1f}",
        *(f"{10 * np.log10(error / other):+.1f}" for other in others),
        f"{(ours.ber * ours.rate).sum() / ours.rate.sum() / 1e-3:.2f}",
        f"{ours.goodput.sum() / perfect.goodput.sum():.1%}",
    ]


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
