"""A study of single slots as text for people to read."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._allocation.discrete.table import resolve
from . import tables
from .delivery import describe_aim, least_share
from .scenario import Scenario, limits_of
from .summary import paired_difference
from .tables import Result, format_figure, span

# In the order of the rows. The first of each kind of rate is compared with the others.
_LABELS = {
    "continuous": "ours",
    "continuous_paper": "the paper's search",
    "mwf_mean_tuned": "water-filling on the mean, tuned",
    "mwf_tuned": "water-filling, tuned back-off",
    "mwf": "water-filling on the estimate",
    "mwf_perfect": "water-filling, perfect CSI",
    "discrete_goodput": "ours, most goodput",
    "discrete_nominal": "ours, holding the BER",
    "discrete": "ours, the paper's objective",
    "discrete_exact": "ours, the paper's objective, exact",
    "discrete_paper": "the paper's search for QAM",
    "mfi_tuned": "tuned back-off",
    "mfi": "trusting the estimate",
    "mfi_perfect": "perfect CSI, holding the BER",
}
_DETAILS = {
    "achieved": "the problem's objective",
    "goodput": "goodput",
    "rate": "rate",
    "weighted_rate": "weighted rate",
    "objective": "weighted rate that it expects",
    "rate_quantiles": "rate in the worst 5% of draws, at most",
    "ber": "mean BER of the used subcarriers",
    "pooled_ber": "wrong bits over bits sent",
    "backoff_db": "back-off, dB",
    "unreachable": "share of draws with rates out of reach",
    "gap": "gap to its bound",
    "power_used": "share of the budget spent",
}
_ABOUT_DETAILS = (
    "Rates are bit/s/Hz, summed over the users. With QAM, the rate counts all bits sent. A negative"
    " back-off takes the channel to be better than its estimate. Differences are draw by draw."
)
_ABOUT_DELIVERY = (
    ' "Rate met" is how often the true channel carries a minimum rate. "Least mean" is the share of'
    " its minimum rate that the worst-served user gets on average."
)


def _values(scenario: Scenario, name: str, fixed: Any) -> np.ndarray:
    """Every value that a setting takes, for any user at any point."""
    return np.hstack(scenario.sweep.get(name, [fixed]))


def labels(scenario: Scenario, result: Result, gains_of: str | None) -> dict[str, str]:
    """Each scheme's name in plain words, in the order of the rows. A user's own keep theirs."""
    built_in = {name: label for name, label in _LABELS.items() if name in scenario.schemes}
    if "mfi" in built_in and _values(scenario, "backoff_db", scenario.backoff_db).any():
        built_in["mfi"] = "fixed back-off"
    found = built_in | {name: name for name in result["schemes"] if name not in built_in}
    order = sorted(found, key=lambda x: (_uses_qam(result, x), x != gains_of))
    return {name: found[name] for name in order}


def _uses_qam(result: Result, scheme: str) -> bool:
    return "ber" in result["schemes"][scheme]


def leaders(scenario: Scenario, result: Result, gains_of: str | None) -> dict[str, str]:
    """For each scheme, the first with its kind of rate: QAM is not compared with Shannon rates."""
    first: dict[bool, str] = {}
    return {
        x: first.setdefault(_uses_qam(result, x), x) for x in labels(scenario, result, gains_of)
    }


def _is_weighted(scenario: Scenario) -> bool:
    weights = scenario.sweep.get("weights", [scenario.weights])
    return any(x is not None and np.ptp(x) > 0 for x in weights)


def main_figure(scenario: Scenario, result: Result) -> str:
    """The figure that the study is about."""
    if "achieved" in next(iter(result["schemes"].values())):
        return "achieved"
    if any(_uses_qam(result, scheme) for scheme in result["schemes"]):
        return "goodput"
    return "weighted_rate" if _is_weighted(scenario) else "rate"


def aim(scenario: Scenario) -> tuple[str, int]:
    """What a study under limits aims at, as `describe_aim` gives it; nothing for any other."""
    limits = limits_of(scenario.at(scenario.points()[0]))
    return ("", 1) if limits is None else describe_aim(limits)


def _delivery(figures: dict[str, Any]) -> list[str]:
    """The columns of a study with minimum rates."""
    if "rate_met" not in figures:
        return []
    means = (x["mean"] for x in (figures["rate_met"], least_share(figures)))
    return ["-" if mean is None else f"{mean:.1%}" for mean in means]


def _distinct_points(scenario: Scenario) -> list[dict[str, Any]]:
    """One point for each set of lengths: a swept list sets the number of users."""
    return list({tuple(map(np.shape, x.values())): x for x in scenario.points()}.values())


def describe(scenario: Scenario) -> str:
    """The users and their channel, in one sentence."""
    speed, snr = (span(_values(scenario, x, getattr(scenario, x))) for x in ("speed_kmh", "snr_db"))
    users = span([scenario.at(point).channel().users for point in _distinct_points(scenario)])
    return (
        f"{users} user{'s' * (users != '1')} at {speed} km/h and {snr} dB on"
        f" {scenario.numerology.subcarriers} subcarriers"
    )


def _link(scenario: Scenario, kinds: set[bool]) -> str:
    target = span(_values(scenario, "ber", resolve(scenario.table).ber))
    qam = f"uncoded QAM in packets of {scenario.packet_bits} bits, with a BER target of {target}"
    if len(kinds) == 1:
        return f"The link is {qam}." if True in kinds else "Links carry their Shannon rates."
    return f"Rows without a BER have Shannon rates. The others send {qam}."


def _cautions(results: list[Result], names: dict[str, str]) -> Iterator[str]:
    unsure: dict[str, None] = {}  # keeps the order of the rows
    for result in results:
        for scheme, label in names.items():
            own = result["schemes"][scheme]
            if own["failed"]:
                failed = f"{own['failed']:,} of {result['draws']:,} draws failed"
                yield f"{tables.who(label, result['point'])}: {failed}, and are left out."
            if share := own.get("unreachable", {}).get("mean"):
                missed = f"in {share:.2%} of the draws, it found the rates to be out of reach"
                yield f"{tables.who(label, result['point'])}: {missed}."
            if (ber := _ber(own)) and ber["mean"] is not None and ber["ci95"] is None:
                unsure[label] = None
    if unsure:
        yield (
            f"Too few draws for an interval on the BER of {'; '.join(unsure)}. It takes about"
            " 2/BER, and with fewer the BER tends to read low."
        )


def _ber(figures: dict[str, Any]) -> dict[str, Any] | None:
    return figures.get("pooled_ber", figures.get("ber"))  # the oldest files lack the first


def format_answer(scenario: Scenario, results: list[Result], gains_of: str | None) -> str:
    """The set-up, and one table with the gain of ours in the figure that the study is about."""
    names, firsts = (x(scenario, results[0], gains_of) for x in (labels, leaders))
    kinds = {_uses_qam(results[0], scheme) for scheme in names}
    main, (aimed_at, sign) = main_figure(scenario, results[0]), aim(scenario)
    has_min_rates = any(map(_delivery, results[0]["schemes"].values()))

    def rows(result: Result) -> Iterator[list[str]]:
        for scheme, label in names.items():
            own = result["schemes"][scheme]
            gain = tables.format_gain(result, firsts[scheme], scheme, main, sign)
            ber = [format_figure(_ber(own), exponent=True)] * (True in kinds)
            mark = "* " if scheme == firsts[scheme] else "  "
            yield [mark + label, format_figure(own[main]), gain, *_delivery(own), *ber]

    gain = "our gain" if all(names[x].startswith("ours") for x in firsts.values()) else "gain of *"
    header = [aimed_at or f"{_DETAILS[main]} bit/s/Hz", gain if sign > 0 else "saved by *"]
    header += ["rate met", "least mean"] * has_min_rates + ["BER"] * (True in kinds)
    set_up = (
        f"{describe(scenario)}. {_link(scenario, kinds)} Each scheme ran on the same"
        f" {tables.count_draws(results)} draws of the channel."
    )
    legend = "The gain is that of the row marked * over the rows under it. ± is a 95% interval."
    if main == "goodput":
        legend = f"Goodput counts the bits in packets without an error. {legend}"
        legend += " The schemes weigh the users, but goodput does not." * _is_weighted(scenario)
    legend += _ABOUT_DELIVERY * has_min_rates
    return tables.answer(set_up, header, results, rows, [legend, *_cautions(results, names)])


def format_details(scenario: Scenario, results: list[Result], gains_of: str | None) -> str:
    """The figures of every scheme, and their paired differences from the first of its kind."""
    names, firsts = (x(scenario, results[0], gains_of) for x in (labels, leaders))

    def rows(result: Result) -> Iterator[list[str]]:
        yield ["", "", "lead of *"]
        compared = result["differences"][0] if result["differences"] else ()
        for scheme, label in names.items():
            own, first = result["schemes"][scheme], firsts[scheme]
            own = own | {"rate_quantiles": {"mean": own["rate_quantiles"]["0.05"]}}
            yield ["* " * (scheme == first) + label + f" ({scheme})" * (label != scheme)]
            for name in (name for name in _DETAILS if name in own):
                is_compared = scheme != first and name in compared
                difference = paired_difference(result, first, scheme, name) if is_compared else None
                entry = format_figure(own[name], exponent=name.endswith("ber"))
                lead = format_figure(difference, "+") if difference else ""
                yield [f"    {_DETAILS[name]}", entry, lead]

    about = textwrap.fill(_ABOUT_DETAILS, tables.WIDTH)
    return f"{tables.details(results, 'draws', rows)}\n\n{about}"
