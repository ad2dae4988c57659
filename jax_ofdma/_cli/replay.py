"""`jax-ofdma replay`."""

import argparse
from typing import NamedTuple

import numpy as np

from .._files.plots.replay import plot_replay
from .._files.recording import Recording
from .._forecasting.forecaster import Forecaster
from .._simulation.replay import Outcome, Replay, forecast_recording, has_phase_jumps, replay
from .._support.text import format_table
from .cache import Cache
from .compiler import compiling
from .inputs import LEAST_PILOTS
from .link import budget_and_weights, discrete_link
from .summary import decibels, labelled_lines
from .tones import junk_warning, sample_rows

_LONGEST_WARM_UP = 400
_NOISE_FREE = 1e-4  # a noise power below this share of the channel's counts as none


class _Experiment(NamedTuple):
    """A recording as the flags change it. Each user's gains have a mean power of 1."""

    pilots: np.ndarray
    truth: np.ndarray
    noise_power: np.ndarray | None  # None if it is to be estimated
    pilot_noise: np.ndarray | None  # likewise
    scored_on: str


def _prepare(recording: Recording, arguments: argparse.Namespace, tone_power: float) -> _Experiment:
    pilots, truth = recording.pilots.astype(complex), recording.h
    pilots[~np.isfinite(pilots) | ~np.nan_to_num(pilots).any(-1, keepdims=True)] = np.nan
    reference = pilots if truth is None else truth.astype(complex)
    seen = np.isfinite(reference)
    power = np.where(seen, abs(reference) ** 2, 0).sum((0, 2)) / np.maximum(seen.sum((0, 2)), 1)
    power = np.where(power > 0, power, 1)[:, None]
    pilots, reference = pilots / np.sqrt(power), reference / np.sqrt(power)
    noise = None if recording.noise_power is None else recording.noise_power / power
    pilot_noise = None if noise is None else noise / tone_power
    if arguments.snr_db is not None:
        noise = np.full_like(power, tone_power * 10 ** (-arguments.snr_db / 10))
    scored_on = f"the true channel, {arguments.truth or 'h_true'}"
    if arguments.add_noise:
        if noise is None:
            raise ValueError("--add-noise needs --snr-db or --noise-power, to know how much")
        pilot_noise, scored_on = (
            noise / tone_power,
            "the true channel: the file's gains, to which the pilots add noise",
        )
        normal = np.random.default_rng(arguments.seed).normal(size=(*pilots.shape, 2)) @ [1, 1j]
        pilots = reference + normal * np.sqrt(pilot_noise / 2)
    elif truth is None:
        pilot_noise = np.zeros_like(power)
        scored_on = "the later measurement, with its noise: the file has no true channel"
    pilots[np.arange(len(pilots)) % arguments.pilot_period > 0] = np.nan
    return _Experiment(pilots, reference, noise, pilot_noise, scored_on)


def _warm_up(pilots: np.ndarray, arguments: argparse.Namespace) -> int:
    """The first slot that is scored."""
    slots, count = len(pilots), np.isfinite(pilots).any(-1).sum(0).max()
    if count < LEAST_PILOTS:
        raise ValueError(
            f"the recording is too short: it has pilots in {count} of its {slots} slots, and a "
            f"forecast is learned from at least {LEAST_PILOTS}. Is time the right one of --axes?"
        )
    first = min(slots // 2, _LONGEST_WARM_UP * arguments.pilot_period)
    first = first if arguments.warm_up is None else arguments.warm_up
    for flag, value in (("--horizon", arguments.horizon), ("--warm-up", first)):
        if value >= slots:
            raise ValueError(f"{flag} {value} lies past the end of the recording's {slots} slots")
    return max(first, arguments.horizon)


def _tables(result: Replay, start: int, tone_power: float) -> str:
    totals = {
        name: Outcome(*(x[start:].sum() for x in outcome))
        for name, outcome in result.schemes.items()
    }
    scored, best = result.subcarriers[start:].sum(), totals["perfect CSI"].goodput
    if not scored:
        raise ValueError("no slot after the warm-up has a channel to score on")
    schemes = [["knowledge", "goodput", "of perfect CSI's", "bits sent", "BER"]] + [
        [
            name,
            f"{goodput / scored:.3f}",
            f"{goodput / best:.1%}" if best else "-",
            f"{bits / scored:.3f}",
            f"{wrong / bits:.2e}" if bits else "-",
        ]
        for name, (goodput, bits, wrong) in totals.items()
    ]
    users = [["user", "SNR (dB)", "predicted error (dB)", "realised error (dB)"]]
    power, *errors = (
        np.nansum(x[start:], 0)
        for x in (result.power, result.predicted_error, result.realised_error)
    )
    for m, slots in enumerate(np.isfinite(result.power[start:]).sum(0)):
        in_db = ["no channel", "-", "-"]
        if power[m]:
            in_db = [
                decibels(power[m] / slots * tone_power),
                *(decibels(x[m] / power[m]) for x in errors),
            ]
        users.append([str(m), *in_db])
    return (
        f"{format_table(schemes)}\n"
        "Goodput and bits are per subcarrier and symbol. BER is wrong bits over bits sent.\n\n"
        f"{format_table(users)}\nThe forecast's errors are over the user's mean gain."
    )


def run(arguments: argparse.Namespace, recording: Recording, cache: Cache | None) -> None:
    """Forecast, allocate, score and report."""
    link, rates = discrete_link(arguments)
    slots, users, subcarriers = recording.pilots.shape
    tones = max(np.isfinite(recording.pilots).any((0, 1)).sum(), 1)
    budget = tones if arguments.budget is None else arguments.budget
    pilots, truth, noise, pilot_noise, scored_on = _prepare(recording, arguments, budget / tones)
    first = _warm_up(pilots, arguments)

    align = (
        has_phase_jumps(pilots[: max(first, LEAST_PILOTS)])
        if arguments.align is None
        else arguments.align
    )
    forecaster = Forecaster(arguments.horizon, align)
    with compiling(cache):
        forecasts = forecast_recording(forecaster, pilots, pilot_noise)
    learned = forecasts.noise_power[-1]
    lines = {
        "Read": recording.description,
        "Shape": f"{slots:,} slots of {users} users x {subcarriers} subcarriers",
        "Budget": f"{budget:.6g}; pilots are taken as sent at the mean power per subcarrier",
        "Noise": "estimated from the pilots"
        if noise is None
        else "as given"
        if arguments.snr_db is None
        else f"set to give every user {arguments.snr_db:g} dB",
        "Forecast": f"{arguments.horizon} slots ahead, "
        + ("aligned for jumps in phase and delay" if align else "not aligned"),
        "Rates": rates,
        "Scored": f"slots {first:,} to {slots - 1:,}, on {scored_on}",
    }
    if learned.max() < _NOISE_FREE and not arguments.add_noise:
        lines["Note"] = "the gains look free of noise: to add some, use --add-noise with --snr-db"
    if junk := junk_warning(abs(sample_rows(pilots)) ** 2, arguments.skip_subcarriers):
        lines["Warning"] = junk
    if noise is None:
        noise = np.where(learned > 0, learned, 1) * budget / tones
    shared = budget_and_weights(budget, arguments.weights)
    with compiling(cache):
        result = replay(forecaster, forecasts, pilots, truth, noise, *shared, **link)
    tables = _tables(result, first - arguments.horizon, budget / tones)
    if arguments.plot:
        target = None if link["objective"] == "goodput" else float(link["table"].ber)
        plot_replay(arguments.plot, result, arguments.horizon, first, target)
        lines["Wrote"] = str(arguments.plot)
    print(f"{labelled_lines(lines)}\n\n{tables}")
