"""The modelled BER beside that of counted bits."""

import functools

import jax

import jax_ofdma as jo
from evaluation.modem import bers
from evaluation.report import print_table

_RUNS, _SLOTS = 4000, 5


def run() -> None:
    """Print the BERs of our allocation and of MFI, with CSI from the predictor."""
    rows = []
    for snr_db, speed_kmh in ((5, 120), (10, 120), (15, 120), (10, 300)):
        channel = jo.Channel(snr_db=snr_db, speed_kmh=speed_kmh)
        keys = jax.random.split(jax.random.key(0), _RUNS + 1)
        draw = jax.vmap(functools.partial(channel.sample_path, slots=_SLOTS))(keys[1:])
        ours = jo.allocate_discrete(draw.csi, channel.budget)
        naive = jo.fading_inversion(draw.csi.cnr, channel.budget)
        found = [
            ber for allocation in (ours, naive) for ber in bers(channel, draw, allocation, keys[0])
        ]
        rows.append(
            [
                f"{snr_db} dB, {speed_kmh} km/h",
                *(f"{x * 1e3:.2f} ± {width * 1e3:.2f}" for x, width in found),
            ]
        )
    header = ["", "optimal, model", "optimal, counted", "MFI, model", "MFI, counted"]
    print_table("BER × 1000, for a target of 1", header, rows)


if __name__ == "__main__":
    run()
