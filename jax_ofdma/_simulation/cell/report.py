"""A cell's study as text for people to read."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import tables
from ..summary import paired_difference
from ..tables import Result, format_figure
from .scenario import OURS, RIVALS, CellScenario

_KNOWLEDGE = {"pilot": "last pilot", "estimate": "forecast", "mean": "forecast + error"}
_SURPRISING_BLER = 0.3
FIGURES = {
    "geometric_mean_mbit_per_s": "Mbit/s per user",
    "mbit_per_s": "cell's Mbit/s",
    "edge_mbit_per_s": "cell edge Mbit/s",
    "fairness": "fairness",
    "layers": "layers per PRB",
    "bler": "BLER",
    "expected_bler": "expected BLER",
    "residual_bler": "BLER after HARQ",
    "delay_ms": "mean delay ms",
    "delay_p95_ms": "95% delay ms",
    "delay_p99_ms": "99% delay ms",
    "dropped_share": "share dropped",
}
_MEANINGS = {
    "geometric_mean_mbit_per_s": "Mbit/s per user is the geometric mean of the users' goodput",
    "delay_ms": "The gain is how much shorter the mean delay is",
    "dropped_share": "The gain is how many fewer bits are dropped",
}


def label(scheme: str) -> str:
    """A scheme's name in plain words."""
    if scheme in RIVALS:
        rule, knows = RIVALS[scheme]
        return f"{rule.__name__} on {_KNOWLEDGE[knows]}"
    return "ours" if scheme == OURS else scheme


def _span(scenario: CellScenario, name: str) -> str:
    """The range of a value that each user has, or the values that it is swept over."""
    values = [*np.ravel(scenario.sweep.get(name, [getattr(scenario, name)]))]
    if (high := getattr(scenario, f"max_{name}", None)) is not None:
        values.append(high)
    return tables.span(values)


def describe(scenario: CellScenario) -> str:
    """The set-up, in a few sentences. Swept values are left to the table."""

    def has(name: str) -> bool:
        values = scenario.sweep.get(name, [getattr(scenario, name)])
        return any(x is not None and np.any(x) for x in values)

    snr = f" and {_span(scenario, 'snr_db')} dB" if scenario.snr_db is not None else ""
    cell = [
        f"A 5G cell of {_span(scenario, 'bandwidth_mhz')} MHz with {_span(scenario, 'users')} users"
        f" at {_span(scenario, 'speed_kmh')} km/h{snr}",
        f"{_span(scenario, 'load_mbit_per_s')} Mbit/s offered to each"
        if has("load_mbit_per_s")
        else "full buffers",
        f"HARQ with {_span(scenario, 'transmissions')} transmissions"
        if _span(scenario, "transmissions") != "1"
        else "no HARQ",
    ]
    if scenario.antenna_count > 1 or "antennas" in scenario.sweep:
        swept = "antennas" in scenario.sweep
        cell.append(f"{_span(scenario, 'antennas') if swept else scenario.antenna_count} antennas")
    if scenario.reports != "pilots" and "reports" not in scenario.sweep:
        cell.append(f"{scenario.reports.removesuffix('_cqi')} CQI reports in place of pilots")
    faults = []
    if has("sinr_offset_db") or has("max_sinr_offset_db"):
        faults.append(f"the SINR is off by {_span(scenario, 'sinr_offset_db')} dB")
    if has("interference_db"):
        faults.append(f"interference comes in bursts of {_span(scenario, 'interference_db')} dB")
    if has("decoder_gap_db"):
        faults.append(f"the decoder's gap is {_span(scenario, 'decoder_gap_db')} dB")
    link = f"Unknown to the rules, {' and '.join(faults)}." if faults else "The model is right."
    return f"{', '.join(cell)}. {link}"


def _is_withheld(name: str, *schemes: dict[str, Any]) -> bool:
    """The delay of an overloaded cell only shows the length of the run."""
    return name.startswith("delay") and any(x.get("overloaded") for x in schemes)


def _entry(figures: dict[str, Any], name: str) -> str:
    return "overloaded" if _is_withheld(name, figures) else format_figure(figures.get(name))


def _gain(result: Result, first: str, second: str, name: str) -> str:
    if first != second and _is_withheld(name, *(result["schemes"][x] for x in (first, second))):
        return "-"
    return tables.format_gain(result, first, second, name, 1 if name.endswith("mbit_per_s") else -1)


def _cautions(results: list[dict[str, Any]]) -> list[str]:
    lines = []
    for result in results:
        for scheme, own in result["schemes"].items():
            who = tables.who(label(scheme), result["point"])
            drops = f"of {result['draws']:,} drops"
            if own.get("overloaded"):
                lines.append(f"{who}: a queue keeps growing in {own['overloaded']:,} {drops}.")
            if own.get("unsettled"):
                lines.append(f"{who}: not settled after the warm-up. Raise warm_up.")
            if own["failed"]:
                lines.append(
                    f"{who}: {own['failed']:,} {drops} had a failed slot, and are left out."
                )
    if any(own["failed"] for result in results for own in result["schemes"].values()):
        lines.append(
            "A slot fails if a weight is negative or NaN, an owner or MCS is out of range, or a "
            "group of PRBs has two owners. SlotView.assign gives whole groups."
        )
    return lines


def _reminders(scenario: CellScenario, results: list[dict[str, Any]]) -> list[str]:
    lines, schemes = [], [result["schemes"] for result in results]
    if OURS in schemes[-1] and RIVALS.keys() & schemes[-1]:
        keys = (
            "olla_target and olla_step_db"
            if scenario.antenna_count == 1
            else "olla_ and rival_ keys"
        )
        lines.append(f"A study does not tune the rivals: sweep their {keys}.")
    losses = (x[OURS]["bler"]["mean"] or 0 for x in schemes if "residual_bler" in x.get(OURS, ()))
    if max(losses, default=0) > _SURPRISING_BLER:
        lines.append("With HARQ, ours risks first transmissions on purpose. bler_target limits it.")
    return lines


def format_answer(scenario: CellScenario, results: list[dict[str, Any]]) -> str:
    """The set-up, and one table with the gain of ours in the figure that the study is about."""
    schemes = results[-1]["schemes"]
    first = OURS if OURS in schemes else next(iter(schemes))
    main = next(name for name in reversed(_MEANINGS) if name in schemes[first])
    others = ["mbit_per_s", "bler"]
    if main != "geometric_mean_mbit_per_s":
        others = ["delay_p99_ms" if main == "delay_ms" else "delay_ms", "mbit_per_s"]
    others += ["layers"] * any("layers" in x["schemes"][first] for x in results)
    gain = "our gain" if first == OURS else "gain of the first"
    header = [FIGURES[main], gain, *(FIGURES[name] for name in others)]

    def rows(result: Result) -> Iterator[list[str]]:
        for scheme, own in result["schemes"].items():
            lead = _gain(result, first, scheme, main)
            yield [label(scheme), _entry(own, main), lead, *(_entry(own, x) for x in others)]

    set_up = (
        f"{describe(scenario)} Each scheme ran on the same {tables.count_draws(results)} drops of"
        f" users, for {_span(scenario, 'slots')} slots."
    )
    legend = f"{_MEANINGS[main]}. ± is a 95% interval."
    notes = [legend, *_reminders(scenario, results), *_cautions(results)]
    return tables.answer(set_up, header, results, rows, notes)


def format_details(results: list[Result]) -> str:
    """Every figure of every scheme, and its paired difference from the first."""

    def rows(result: Result) -> Iterator[list[str]]:
        (first, base), *_ = result["schemes"].items()
        yield ["", "", f"lead of {label(first)}"]
        for scheme, own in result["schemes"].items():
            yield [label(scheme)]
            for name in (name for name in FIGURES if name in own):
                is_compared = scheme != first and not _is_withheld(name, base, own)
                difference = paired_difference(result, first, scheme, name) if is_compared else None
                entry = format_figure(difference, "+") if difference else ""
                yield [f"  {FIGURES[name]}", _entry(own, name), entry]

    return tables.details(results, "drops", rows)
