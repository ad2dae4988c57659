"""The HARQ model beside decoded bits: `python -m experiments.harq`. It needs Sionna."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from evaluation.report import print_table

from .ldpc import CHANNELS, LINK, fit_waterfall, prb_gains

_VERSIONS = [0, 2, 3, 1]
_LARGEST_BLOCK = 4500  # bits; decoding takes most of the time
_BLOCKS_PER_ROUND = 28


class Case(NamedTuple):
    """One transport block that is sent R times."""

    combining: str
    mcs: int
    gains: np.ndarray  # [R, PRBs] power gains


def draw_case(seed: int, combining: str, transmissions: int) -> Case:
    """A random MCS, size and channel. Unless that is flat, each transmission has its own."""
    rng = np.random.default_rng(seed)
    mcs = int(rng.integers(2, 28))  # Sionna's encoder refuses the code rates under these
    most = int(np.sum(LINK.block_size(mcs, np.arange(1, 17)) <= _LARGEST_BLOCK))
    prbs, kind = int(rng.integers(1, most + 1)), CHANNELS[rng.integers(len(CHANNELS))]
    gains = np.array([prb_gains(kind, prbs, x) for x in rng.integers(2**31, size=transmissions)])
    means_db = rng.uniform(-3, 3, (transmissions, 1)) * (kind != "flat")
    return Case(combining, mcs, gains * 10 ** (means_db / 10))


def _decoder(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """A function that sends a block at each of some SNRs, and says which were lost."""
    import torch
    from sionna.phy import mapping, utils
    from sionna.phy.fec import ldpc

    (transmissions, prbs), bits = case.gains.shape, int(LINK.bits_per_symbol[case.mcs])
    payload = int(LINK.block_size(case.mcs, prbs))
    checksum = 16 if payload <= 3824 else 24
    coded = prbs * LINK.elements_per_prb * bits
    # TS 38.212 picks the base graph by the MCS's rate. Sionna would count the checksum in.
    is_second = payload <= 292 or LINK.code_rate[case.mcs] <= (0.67 if payload <= 3824 else 0.25)
    graph = "bg2" if is_second else "bg1"
    encode = ldpc.LDPC5GEncoder(payload + checksum, coded, num_bits_per_symbol=bits, bg=graph)
    decode = ldpc.LDPC5GDecoder(encode, harq_mode=True, num_iter=20)
    modulate, demodulate = mapping.Mapper("qam", bits), mapping.Demapper("app", "qam", bits)
    per_symbol = np.tile(np.repeat(case.gains, 12, 1), LINK.elements_per_prb // 12)
    versions = _VERSIONS[:transmissions]
    if case.combining == "chase":  # maximum-ratio combining of equal symbols
        per_symbol, versions = per_symbol.sum(0, keepdims=True), [0]

    @torch.inference_mode()
    def send(snr_db: np.ndarray) -> np.ndarray:
        sent = mapping.BinarySource()([len(snr_db), encode.k])
        noise = torch.tensor(10 ** (-snr_db[:, None, None] / 10) / per_symbol, dtype=torch.float32)
        symbols = modulate(encode(sent, rv=versions))
        received = symbols + utils.complex_normal(noise.shape) * noise.sqrt()
        return (decode(demodulate(received, noise), rv=versions) != sent).any(-1).cpu().numpy()

    return send


def decoded_db(case: Case) -> float:
    """The SNR at which the decoder loses a tenth of the blocks, found without our model."""
    send, grid = _decoder(case), np.arange(-15, 35, 2.0)
    centre = grid[~send(grid)].min() - 1
    snr_db = centre + np.linspace(-1.5, 1.5, _BLOCKS_PER_ROUND)
    lost = send(snr_db)
    for _ in range(3):
        centre, width = fit_waterfall(snr_db, lost, centre)
        tried = centre + max(width, 0.1) * np.linspace(-2, 1, _BLOCKS_PER_ROUND)
        snr_db, lost = np.append(snr_db, tried), np.append(lost, send(tried))
    return fit_waterfall(snr_db, lost, centre)[0]


def model_db(case: Case) -> float:
    """The SNR at which `CodedLink.combined_bler` is 0.1."""
    grid, prbs = np.arange(-15, 35, 0.01), case.gains.shape[1]
    gains = np.pad(case.gains, ((0, 0), (0, LINK.prbs - prbs)))
    snr = 10 ** (grid[:, None, None] / 10) * gains
    bler = np.asarray(LINK.combined_bler(case.mcs, snr, gains > 0, case.combining))
    return grid[(bler < 0.1).argmax()]


def run(seed: int, cases: int) -> None:
    """Print how far the model is off at a BLER of 0.1."""
    import sionna.phy

    sionna.phy.config.seed, rows = seed, []
    for index in tqdm(range(cases)):
        case = draw_case(seed + index, "chase" if index % 4 == 3 else "incremental", 2 + index % 3)
        decoded = decoded_db(case)
        figures = f"{decoded:.2f} dB", f"{model_db(case) - decoded:+.2f} dB"
        is_flat = "yes" if np.ptp(case.gains) == 0 else "no"
        rows.append([case.combining, *case.gains.shape, case.mcs, is_flat, *figures])
    header = ["Combining", "Transmissions", "PRBs", "MCS", "Flat", "Decoder", "Model less decoder"]
    print_table("The SNR for a BLER of 0.1", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=6000, help="the fit used seeds under 1000")
    parser.add_argument("--cases", type=int, default=24)
    run(**vars(parser.parse_args()))
