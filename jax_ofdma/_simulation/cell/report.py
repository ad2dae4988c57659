"""A cell's study as text for people to read."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import tables
from ..summary import paired_difference
from ..tables import Result, format_figure
from .class_report import format_classes, missed_needs
from .names import NETWORK_RIVALS, OURS, PRICING, RIVALS
from .network import count_cells
from .scenario import CellScenario
from .tuning import count_drops

_KNOWLEDGE = {"pilot": "last pilot", "estimate": "forecast", "mean": "forecast + error"}
_NAMES = {
    "mmse_pilot": "robust MMSE on aged pilot",
    "mmse_forecast": "robust MMSE on forecast",
    PRICING: "ours, pricing interference",
    "soft_reuse": "soft frequency reuse",
    "wmmse": "weighted MMSE",
}
_MISSED_TARGETS = {  # by whether the scheme is a rival
    True: "A rival that is far from its BLER target may not be at its best. Its offset may need a "
    "larger step or a longer warm-up, or users may be beyond the lowest or the highest MCS.",
    False: "Ours cannot hold its limit for a user who is too weak for the lowest MCS, or against "
    "missed grants and lost ACKs.",
}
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
_CAUTIONS = {  # what each count of drops means, and what to do about it
    "overloaded": ("a queue keeps growing in {}", ""),
    "unserved": ("a user was delivered no bits in {}", ""),
    "stalled": (
        "lost blocks were retransmitted very late or never in {}",
        "Under HARQ, a user with a lost block gets no new one until the rule gives it PRBs for the "
        "retransmission. Its slot.weights is then 0, and its slot.retransmission_groups is not. "
        "SlotView.assign serves such users first.",
    ),
    "failed": (
        "{} had a failed slot, and are left out",
        "A slot fails if a weight is negative or NaN, an owner or MCS is out of range, powers are "
        "over the budget, or a group of PRBs has two owners. SlotView.assign gives whole groups.",
    ),
}


def label(scenario: CellScenario, scheme: str) -> str:
    """A scheme's name in plain words. A user's own keeps its name, even that of a built-in one."""
    if scheme not in scenario.schemes:
        return scheme
    if scheme == OURS:
        return "ours, no coordination" if _has_layout(scenario) else "ours"
    if scheme in _NAMES:
        return _NAMES[scheme]
    rule, knows = RIVALS[scheme]
    return f"{rule.__name__} on {_KNOWLEDGE[knows]}"


def _our_schemes(scenario: CellScenario) -> list[str]:
    return [name for name in (PRICING, OURS) if name in scenario.schemes]


def _values(scenario: CellScenario, name: str) -> list[Any]:
    """The values that a key is swept over, or its one value. None is left out."""
    return [x for x in scenario.sweep.get(name, [getattr(scenario, name, None)]) if x is not None]


def _numbers(scenario: CellScenario, name: str) -> np.ndarray:
    """Every number that a key takes, for any user at any point, and the ends of its ranges."""
    return np.hstack([[], *_values(scenario, name), *_values(scenario, f"max_{name}")])


def _span(scenario: CellScenario, name: str) -> str:
    return tables.span(_numbers(scenario, name))


def _described_classes(scenario: CellScenario) -> str:
    sizes = [f"{keys['users']} {name}" for name, keys in scenario.classes.items()]
    return f"in classes ({', '.join(sizes)})" if sizes else ""


def _has_layout(scenario: CellScenario) -> bool:
    return scenario.layout is not None or any(x.startswith("layout.") for x in scenario.sweep)


def describe(scenario: CellScenario, own_channel: str | None) -> str:
    """The set-up, in a few sentences. Swept values are left to the table."""

    snr = f" and {_span(scenario, 'snr_db')} dB" if _values(scenario, "snr_db") else ""
    cells = (
        [count_cells(scenario.at(x)) for x in scenario.points()] if _has_layout(scenario) else []
    )
    cell = [
        (f"A network of {tables.span(cells)} cells" if cells else "A 5G cell")
        + f" of {_span(scenario, 'bandwidth_mhz')} MHz with {_span(scenario, 'users')} users"
        + (
            f" on {own_channel}" if own_channel else f" at {_span(scenario, 'speed_kmh')} km/h{snr}"
        ),
        f"{_span(scenario, 'load_mbit_per_s')} Mbit/s offered to each"
        if _values(scenario, "load_mbit_per_s")
        else _described_classes(scenario) or "full buffers",
        f"HARQ with {_span(scenario, 'transmissions')} transmissions"
        if _span(scenario, "transmissions") != "1"
        else "no HARQ",
    ]
    antennas = [np.prod(x) for x in _values(scenario, "antennas")]
    if max(antennas) > 1:
        cell.append(f"{tables.span(antennas)} antennas")
    if scenario.reports != "pilots" and "reports" not in scenario.sweep:
        cell.append(f"{scenario.reports.removesuffix('_cqi')} CQI reports in place of pilots")
    faults = []
    if _numbers(scenario, "sinr_offset_db").any():
        faults.append(f"the SINR is off by {_span(scenario, 'sinr_offset_db')} dB")
    if _values(scenario, "interference_db"):
        faults.append(f"interference comes in bursts of {_span(scenario, 'interference_db')} dB")
    if _values(scenario, "decoder_gap_db"):
        faults.append(f"the decoder's gap is {_span(scenario, 'decoder_gap_db')} dB")
    for name, words in (("missed_grants", "grants are missed"), ("lost_acks", "ACKs are lost")):
        if _numbers(scenario, name).any():
            faults.append(f"{tables.span(100 * _numbers(scenario, name))}% of {words}")
    link = f"Unknown to the rules, {' and '.join(faults)}." if faults else "The model is right."
    if cells and not faults:
        link = "Of the links from other cells, the rules know only the means."
    return f"{', '.join(cell)}." + f" {link}" * bool(faults or not own_channel)


def _is_withheld(name: str, *schemes: dict[str, Any]) -> bool:
    """The delay of an overloaded cell only shows the length of the run."""
    return name.rpartition(".")[2].startswith("delay") and any(x.get("overloaded") for x in schemes)


def _entry(figures: dict[str, Any], name: str) -> str:
    is_withheld = name in figures and _is_withheld(name, figures)
    return "overloaded" if is_withheld else format_figure(figures.get(name))


def _gain(result: Result, first: str, second: str, name: str) -> str:
    if first != second and _is_withheld(name, *(result["schemes"][x] for x in (first, second))):
        return "-"
    return tables.format_gain(result, first, second, name, 1 if name.endswith("mbit_per_s") else -1)


def _cautions(scenario: CellScenario, results: list[dict[str, Any]]) -> list[str]:
    lines, advice = [], {}
    for result in results:
        for scheme, own in result["schemes"].items():
            who = tables.who(label(scenario, scheme), result["point"])
            if own.get("unsettled"):
                lines.append(f"{who}: not settled after the warm-up. Raise warm_up.")
            if target := own.get("missed_target"):
                bler = own["bler"]["mean"]
                lines.append(f"{who}: its BLER is {bler:.2g}, for a target of {target['mean']:g}.")
                advice[f"target {scheme in RIVALS}"] = _MISSED_TARGETS[scheme in RIVALS]
            for name, (caution, remedy) in _CAUTIONS.items():
                if own.get(name):
                    drops = f"{own[name]:,} of {result['draws']:,} drops"
                    lines.append(f"{who}: {caution.format(drops)}.")
                    advice[name] = remedy
    return lines + [remedy for remedy in advice.values() if remedy]


def _tunings(scenario: CellScenario, results: list[dict[str, Any]]) -> list[str]:
    """The settings that tuning found, as they would be typed in a scenario."""
    lines = []
    for result in results:
        for scheme, own in result["schemes"].items():
            keys = [name for name in own if name.startswith("tuned_")]
            typed = ", ".join(f"{x.removeprefix('tuned_')} = {own[x]['mean']:g}" for x in keys)
            who = tables.who(label(scenario, scheme), result["point"])
            lines += [f"{who}: {typed}."] * bool(keys)
    return lines and [f"The rivals were tuned on {count_drops(scenario)} other drops.", *lines]


def _reminders(scenario: CellScenario, results: list[dict[str, Any]]) -> list[str]:
    lines, schemes = _tunings(scenario, results), [result["schemes"] for result in results]
    untuned = {*RIVALS, *NETWORK_RIVALS}.intersection(scenario.schemes) - scenario.rivals.keys()
    if _our_schemes(scenario) and untuned and not lines:
        lines.append("The rivals are not tuned. With tune_rivals = true, they would be.")
    losses = (x[OURS]["bler"]["mean"] or 0 for x in schemes if "residual_bler" in x.get(OURS, ()))
    if max(losses, default=0) > _SURPRISING_BLER:
        lines.append("With HARQ, ours risks first transmissions on purpose. bler_target limits it.")
    return lines


def _leader(scenario: CellScenario, results: list[Result], gains_of: str | None) -> str:
    """The scheme that is compared with the others."""
    return gains_of or [*_our_schemes(scenario), *results[0]["schemes"]][0]


def format_answer(
    scenario: CellScenario, results: list[Result], gains_of: str | None, own_channel: str | None
) -> str:
    """The set-up, and one table with one scheme's gain in the figure that the study is about."""
    first, name_of = _leader(scenario, results, gains_of), functools.partial(label, scenario)
    main = next(x for x in reversed(_MEANINGS) if all(x in y["schemes"][first] for y in results))
    others = ["edge_mbit_per_s" if _has_layout(scenario) else "mbit_per_s", "bler"]
    if main != "geometric_mean_mbit_per_s":
        others = ["delay_p99_ms" if main == "delay_ms" else "delay_ms", "mbit_per_s"]
    others += ["layers"] * any("layers" in x["schemes"][first] for x in results)
    gain = "our gain" if first in _our_schemes(scenario) else f"gain of {first}"
    header = [FIGURES[main], gain, *(FIGURES[name] for name in others)]

    def rows(result: Result) -> Iterator[list[str]]:
        for scheme, own in result["schemes"].items():
            lead = _gain(result, first, scheme, main)
            yield [name_of(scheme), _entry(own, main), lead, *(_entry(own, x) for x in others)]

    set_up = (
        f"{describe(scenario, own_channel)} Each scheme ran on the same"
        f" {tables.count_draws(results)} drops of users, for {_span(scenario, 'slots')} slots."
    )
    legend = f"{_MEANINGS[main]}. ± is a 95% interval."
    notes = [legend, *_reminders(scenario, results), *_cautions(scenario, results)]
    if not scenario.classes:
        return tables.answer(set_up, header, results, rows, notes)
    text = tables.answer(
        set_up, header, results, rows, notes + missed_needs(scenario, results, name_of)
    )
    return f"{text}\n\n{format_classes(scenario, results, name_of, _entry)}"


def format_details(scenario: CellScenario, results: list[Result], gains_of: str | None) -> str:
    """Every figure of every scheme, and its paired difference from one scheme."""
    first = _leader(scenario, results, gains_of)

    def rows(result: Result) -> Iterator[list[str]]:
        base = result["schemes"][first]
        yield ["", "", f"lead of {label(scenario, first)}"]
        for scheme, own in result["schemes"].items():
            yield [label(scenario, scheme)]
            for name in [*(x for x in FIGURES if x in own), *(x for x in own if "." in x)]:
                is_compared = scheme != first and not _is_withheld(name, base, own)
                difference = paired_difference(result, first, scheme, name) if is_compared else None
                entry = format_figure(difference, "+") if difference else ""
                yield [f"  {FIGURES.get(name, name)}", _entry(own, name), entry]

    return tables.details(results, "drops", rows)
