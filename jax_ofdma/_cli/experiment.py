"""Turn a recording into the pilots and the true channel of a replay. Nothing here imports JAX."""

import argparse
from typing import NamedTuple

import numpy as np

from .._files.glitches import find_glitches
from .._files.neighbours import is_fft_order
from .._files.recording import Recording, sort_tones


class Experiment(NamedTuple):
    """A recording as the flags change it. Each user's gains have a mean power of 1."""

    pilots: np.ndarray
    truth: np.ndarray  # NaN where nothing is scored
    noise_power: np.ndarray | None  # None if it is to be estimated
    pilot_noise: np.ndarray | None  # likewise
    scored_on: str
    notes: list[str]  # each choice that was made, with the flag for the other
    deviation_db: np.ndarray | None  # of SINR reports; None for pilots


def _in_order(recording: Recording, is_fft: bool | None) -> tuple[Recording, list[str]]:
    if not (is_fft_order(recording.pilots) if is_fft is None else is_fft):
        return recording, []
    note = "the tones were reordered, from FFT order to rising frequency"
    return sort_tones(recording), [note + "; --no-fft-order leaves them" * (is_fft is None)]


def _without_missing(gains: np.ndarray, zeros: str) -> tuple[np.ndarray, list[str]]:
    """`gains` with NaN for all that is missing. `zeros` is what a packet of zeros means."""
    gains = np.where(np.isfinite(gains), gains, np.nan).astype(complex)
    is_heard = np.nan_to_num(gains).any(-1)
    # A user who is never heard is absent.
    is_zero = ~is_heard & np.isfinite(gains).any(-1) & is_heard.any(0)
    gains[~(is_heard | is_zero) if zeros == "outage" else ~is_heard] = np.nan
    meaning = {
        "outage": "scored as outages; --zeros missing leaves them out",
        "missing": "left out as missing; --zeros outage scores them",
    }[zeros]
    note = f"{is_zero.sum():,} of {(is_zero | is_heard).sum():,} packets are zero, and {meaning}"
    return gains, [note] * bool(is_zero.any())


def _without_glitches(gains: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A wrong gain is the receiver's, so no block would have been lost to it."""
    is_glitch = find_glitches(gains)
    note = (
        f"{is_glitch.sum():,} packets jump in gain alone, as when gain control errs. They stay "
        "pilots, but are not scored; --keep-glitches scores them"
    )
    return np.where(is_glitch[..., None], np.nan, gains), [note] * bool(is_glitch.any())


def prepare(recording: Recording, arguments: argparse.Namespace, tone_power: float) -> Experiment:
    """Apply the flags. `tone_power` is the power at which pilots were sent."""
    is_reported = recording.deviation_db is not None
    is_fft = bool(arguments.fft_order) if is_reported else arguments.fft_order
    recording, notes = _in_order(recording, is_fft)
    is_measured = recording.h is None and not arguments.add_noise
    pilots, _ = _without_missing(recording.pilots, "missing")
    truth, zeros = _without_missing(
        recording.pilots if recording.h is None else recording.h,
        arguments.zeros or ("missing" if is_measured else "outage"),
    )
    notes += zeros
    if (
        is_measured
        and recording.deviation_db is not None
        and np.nanmax(recording.deviation_db, initial=0)
    ):
        normal = np.random.default_rng(arguments.seed).normal(size=truth.shape)
        truth *= 10 ** (normal * recording.deviation_db / 20)
        notes.append("a CQI gives only a range, so the SINR that is scored on is drawn around it")
    if is_measured and not (arguments.keep_glitches or is_reported):
        truth, glitches = _without_glitches(truth)
        notes += glitches
    elif arguments.keep_glitches and (is_reported or not is_measured):
        notes.append("--keep-glitches changes nothing: only measured gains can have glitches")
    seen = np.isfinite(truth)
    power = np.where(seen, abs(truth) ** 2, 0).sum((0, 2)) / np.maximum(seen.sum((0, 2)), 1)
    power = np.where(power > 0, power, 1)[:, None]
    pilots, truth = pilots / np.sqrt(power), truth / np.sqrt(power)
    noise = None if recording.noise_power is None else recording.noise_power / power
    if noise is not None and is_reported and arguments.noise_power is None:
        noise = noise * tone_power  # the SINRs were measured at that power
    pilot_noise = None if noise is None else noise / tone_power
    if arguments.snr_db is not None:
        noise = np.full_like(power, tone_power * 10 ** (-arguments.snr_db / 10))
    scored_on = f"the true channel, {arguments.truth or 'h_true'}"
    if arguments.add_noise:
        if noise is None:
            raise ValueError("--add-noise needs --snr-db or --noise-power, to know how much")
        pilot_noise = noise / tone_power
        scored_on = "the true channel: the file's gains, to which the pilots add noise"
        normal = np.random.default_rng(arguments.seed).normal(size=(*pilots.shape, 2)) @ [1, 1j]
        pilots = truth + normal * np.sqrt(pilot_noise / 2)
    elif is_measured:
        pilot_noise = np.zeros_like(power)
        scored_on = "the later measurement, with its noise: the file has no true channel"
    pilots[np.arange(len(pilots)) % arguments.pilot_period > 0] = np.nan
    return Experiment(pilots, truth, noise, pilot_noise, scored_on, notes, recording.deviation_db)
