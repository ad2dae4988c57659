"""The block error model beside decoded bits: `python -m experiments.ldpc`. It needs Sionna."""

import argparse
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import jax_ofdma as jo
from evaluation.report import figure, print_table, save

LINK = jo.CodedLink(51, mcs_table=2)
# MCS and PRBs. The model's constants were fitted to other cases, on other channels.
CASES = [
    (2, 3),
    (3, 1),
    (4, 40),
    (6, 5),
    (8, 1),
    (10, 12),
    (13, 3),
    (17, 25),
    (19, 2),
    (22, 1),
    (25, 7),
    (27, 14),
]
CHANNELS = ("flat", "Rayleigh PRBs", "TDL-C")
_BITS_PER_CASE = 1_200_000


class Measurement(NamedTuple):
    """Blocks that were each decoded at an SNR of their own."""

    snr_db: np.ndarray
    lost: np.ndarray
    model_db: float  # at a BLER of 0.1, like the next
    decoded_db: float


def prb_gains(kind: str, prbs: int, seed: int) -> np.ndarray:
    """`[prbs]` power gains of mean 1."""
    rng = np.random.default_rng(seed)
    gains = np.ones(prbs) if kind == "flat" else rng.exponential(size=prbs)
    if kind == "TDL-C":
        profile = jo.tdl("C", delay_spread_ns=300)
        taps = rng.normal(size=(len(profile.powers), 2)) @ [1, 1j] * np.sqrt(profile.powers)
        hertz = np.sort(rng.choice(LINK.prbs, prbs, replace=False)) * 360e3
        gains = abs(np.exp(-2j * np.pi * np.outer(hertz, profile.delays_ns) * 1e-9) @ taps) ** 2
    return gains / gains.mean()


def model_bler(mcs: int, gains: np.ndarray, snr_db: np.ndarray) -> np.ndarray:
    """The model's BLER at each mean SNR."""
    snr = np.pad(10 ** (snr_db[:, None] / 10) * gains, ((0, 0), (0, LINK.prbs - len(gains))))
    return np.asarray(LINK.bler(mcs, snr, np.arange(LINK.prbs) < len(gains)), float)


def _decoder(mcs: int, gains: np.ndarray) -> Any:
    """A function that sends a block at each of some SNRs, and says which were lost."""
    import torch
    from sionna.phy import mapping, nr, utils

    bits, symbols = int(LINK.bits_per_symbol[mcs]), len(gains) * LINK.elements_per_prb
    encode = nr.TBEncoder(
        int(LINK.block_size(mcs, len(gains))),
        symbols * bits,
        float(LINK.code_rate[mcs]),
        bits,
        channel_type="PDSCH",
    )
    decode = nr.TBDecoder(encode, num_bp_iter=20)
    modulate, demodulate = mapping.Mapper("qam", bits), mapping.Demapper("app", "qam", bits)
    # Symbols fill frequency first: 12 tones of each PRB, then the next OFDM symbol.
    per_symbol = np.tile(np.repeat(gains, 12), LINK.elements_per_prb // 12)

    @torch.inference_mode()
    def send(snr_db: np.ndarray) -> np.ndarray:
        payload = mapping.BinarySource()([len(snr_db), encode.k])
        noise = torch.tensor(10 ** (-snr_db[:, None] / 10) / per_symbol, dtype=torch.float32)
        received = modulate(encode(payload)) + utils.complex_normal(noise.shape) * noise.sqrt()
        return (decode(demodulate(received, noise))[0] != payload).any(-1).cpu().numpy()

    return send


def fit_waterfall(snr_db: np.ndarray, lost: np.ndarray, start_db: float) -> tuple[float, float]:
    """The SNR of a BLER of 0.1 and the waterfall's width, of the most likely Gaussian curve."""

    def misfit(point: np.ndarray) -> float:
        deviate = special.ndtri(0.1) + (point[0] - snr_db) / np.exp(point[1])
        return -special.log_ndtr(np.where(lost, deviate, -deviate)).sum()

    bounds = [(start_db - 4, start_db + 4), (-3.5, 1)]
    found = optimize.minimize(misfit, [start_db, -1], method="Nelder-Mead", bounds=bounds).x
    return found[0], np.exp(found[1])


def measure(mcs: int, gains: np.ndarray) -> Measurement:
    """Decode in four rounds, each around the waterfall that the rounds before it found."""
    grid = np.arange(-10, 50, 0.01)
    model_db = centre = grid[(model_bler(mcs, gains, grid) < 0.1).argmax()]
    send, width = _decoder(mcs, gains), 0.4
    coded_bits = len(gains) * LINK.elements_per_prb * LINK.bits_per_symbol[mcs]
    count = int(np.clip(_BITS_PER_CASE / coded_bits / 4, 20, 400))
    snr_db, lost = np.zeros(0), np.zeros(0, bool)
    for _ in range(4):
        tried = centre + max(width, 0.06) * np.linspace(-2, 1, count)
        snr_db, lost = np.append(snr_db, tried), np.append(lost, send(tried))
        centre, width = fit_waterfall(snr_db, lost, model_db)
    return Measurement(snr_db, lost, model_db, centre)


def run(seed: int) -> None:
    """Print how far the model is off at a BLER of 0.1, and draw the curves."""
    import sionna.phy

    sionna.phy.config.seed = seed
    canvas, panels = figure(1, rows=len(CHANNELS), width=10)
    errors: dict[tuple[int, int], list[str]] = {case: [] for case in CASES}
    for axes, kind in zip(panels, CHANNELS, strict=True):
        for index, (mcs, prbs) in enumerate(CASES):
            if prbs == 1 and kind != "flat":
                errors[mcs, prbs].append("")
                continue
            gains = prb_gains(kind, prbs, seed + index)
            found = measure(mcs, gains)
            errors[mcs, prbs].append(f"{found.model_db - found.decoded_db:+.2f}")
            grid = found.model_db + np.linspace(-2, 2, 200)
            axes.semilogy(grid, model_bler(mcs, gains, grid), color=f"C{index}", linewidth=1)
            bins = np.array_split(found.snr_db.argsort(), 5)
            axes.semilogy(
                *([x[i].mean() or np.nan for i in bins] for x in found[:2]),
                "o",
                color=f"C{index}",
                markersize=4,
            )
            axes.annotate(
                f"{mcs}/{prbs}", (found.model_db, 1.1), fontsize=8, ha="center", color=f"C{index}"
            )
        axes.set(
            title=f"{kind}: model (lines) and decoded blocks (dots), by MCS/PRBs",
            ylim=(5e-3, 1.6),
            ylabel="BLER",
        )
    panels[-1].set(xlabel="mean SNR (dB)")
    save(canvas, "ldpc")
    rows = [
        [mcs, prbs, int(LINK.code_blocks(mcs, prbs)), *row] for (mcs, prbs), row in errors.items()
    ]
    print_table(
        "Model less decoder, in dB at a BLER of 0.1",
        ["MCS", "PRBs", "code blocks", *CHANNELS],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2000, help="of the channels and the noise")
    run(parser.parse_args().seed)
