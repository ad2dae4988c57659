"""`jax-ofdma replay`."""

import argparse

import numpy as np

from .._files.neighbours import sample_rows
from .._files.plots.replay import plot_replay
from .._files.recording import Recording
from .._forecasting.forecaster import Forecaster
from .._simulation.replay import (
    Outcome,
    Replay,
    forecast_from_reports,
    forecast_recording,
    has_phase_jumps,
    replay,
)
from .._support.text import counted, format_table
from .cache import Cache
from .compiler import compiling
from .device import warn_if_a_gpu_is_unused
from .experiment import prepare
from .inputs import LEAST_PILOTS
from .link import budget_and_weights, discrete_link
from .summary import decibels, labelled_lines
from .tones import junk_warning

_LONGEST_WARM_UP = 400
_NOISE_FREE = 1e-4  # a noise power below this share of the channel's counts as none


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


def _learned_noise(noise: np.ndarray) -> np.ndarray:
    """`[M, 1]` the median of `[T, M, 1]`, since the last may follow a change of the channel."""
    return np.ma.median(np.ma.masked_equal(noise, 0), 0).filled(0)


def _totals(result: Replay, start: int) -> dict[str, Outcome]:
    """Each scheme's figures per subcarrier, over the scored slots."""
    scored = result.subcarriers[start:].sum()
    if not scored:
        raise ValueError("no slot after the warm-up has a channel to score on")
    return {
        name: Outcome(*(x[start:].sum() / scored for x in outcome))
        for name, outcome in result.schemes.items()
    }


def _scheme_table(totals: dict[str, Outcome], is_weighted: bool) -> str:
    best = totals["perfect CSI"].goodput
    rows = [["knowledge", "goodput", "of perfect CSI's", "bits sent", "BER"]] + [
        [
            name,
            f"{goodput:.3f}",
            f"{goodput / best:.1%}" if best else "-",
            f"{bits:.3f}",
            f"{wrong / bits:.2e}" if bits else "-",
        ]
        for name, (goodput, bits, wrong) in totals.items()
    ]
    return (
        f"{format_table(rows)}\n"
        "Goodput and bits are per subcarrier and symbol. BER is wrong bits over bits sent.\n"
        "Perfect CSI's goodput is an upper bound for any allocation, at any BER."
        + "\nGoodput counts each user by its weight over the mean weight."
        * is_weighted
    )


def _user_table(result: Replay, start: int, tone_power: float) -> str:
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
    return f"{format_table(users)}\nThe forecast's errors are over the user's mean gain."


def _noise_origin(arguments: argparse.Namespace, is_unknown: bool, is_reported: bool) -> str:
    if is_unknown:
        return "estimated from the pilots"
    if arguments.snr_db is not None:
        return f"set to give every user {arguments.snr_db:g} dB"
    return "part of the reports" if is_reported and arguments.noise_power is None else "as given"


def _missed_target(forecast: Outcome, target: float | None) -> list[str]:
    if target is None or forecast.wrong_bits <= target * forecast.bits:
        return []
    times = forecast.wrong_bits / forecast.bits / target
    times = np.ceil(100 * times) / 100  # never 1.00
    return [f"the forecast missed its BER target: its BER is {times:.2f} times {target:g}"]


def run(arguments: argparse.Namespace, recording: Recording, cache: Cache | None) -> None:
    """Forecast, allocate, score and report."""
    link, rates = discrete_link(arguments)
    slots, users, subcarriers = recording.pilots.shape
    tones = max(np.isfinite(recording.pilots).any((0, 1)).sum(), 1)
    budget = tones if arguments.budget is None else arguments.budget
    pilots, truth, noise, pilot_noise, scored_on, notes, deviation_db = prepare(
        recording, arguments, budget / tones
    )
    first = _warm_up(pilots, arguments)

    align = (
        has_phase_jumps(pilots[: max(first, LEAST_PILOTS)])
        if arguments.align is None and deviation_db is None
        else bool(arguments.align)
    )
    forecaster = Forecaster(arguments.horizon, align)
    warn_if_a_gpu_is_unused()
    with compiling(cache):
        forecasts = (
            forecast_recording(forecaster, pilots, pilot_noise)
            if deviation_db is None
            else forecast_from_reports(pilots, deviation_db, arguments.horizon)
        )
    learned = _learned_noise(forecasts.noise_power[first:])
    lines = {
        "Read": recording.description,
        "Shape": f"{slots:,} slots of {counted(users, 'user')} x "
        + counted(subcarriers, "subcarrier"),
        "Budget": f"{budget:.6g}; pilots are taken as sent at the mean power per subcarrier",
        "Noise": _noise_origin(arguments, noise is None, deviation_db is not None),
        "Forecast": f"{counted(arguments.horizon, 'slot')} ahead, "
        + ("aligned for jumps in phase and delay" if align else "not aligned"),
        "Rates": rates,
        "Scored": f"slots {first:,} to {slots - 1:,}, on {scored_on}",
    }
    if learned.max() < _NOISE_FREE and forecasts.has_phase and not arguments.add_noise:
        notes.append("the gains look free of noise: to add some, use --add-noise with --snr-db")
    power = abs(sample_rows(recording.pilots).astype(complex)) ** 2
    junk = junk_warning(power, arguments.skip_subcarriers) if forecasts.has_phase else None
    warnings = [junk] if junk else []
    if noise is None:
        noise = np.where(learned > 0, learned, 1) * budget / tones
    shared = budget_and_weights(budget, arguments.weights)
    with compiling(cache):
        result = replay(forecaster, forecasts, pilots, truth, noise, *shared, **link)
    start = first - arguments.horizon
    totals = _totals(result, start)
    target = None if link["objective"] == "goodput" else float(link["table"].ber)
    warnings += _missed_target(totals["forecast"], target)
    lines |= {name: "\n".join(x) for name, x in (("Note", notes), ("Warning", warnings)) if x}
    if arguments.plot:
        plot_replay(arguments.plot, result, arguments.horizon, first, target)
        lines["Wrote"] = str(arguments.plot)
    schemes = _scheme_table(totals, arguments.weights is not None)
    print(labelled_lines(lines), schemes, _user_table(result, start, budget / tones), sep="\n\n")
