"""An allocation in a radio engineer's terms."""

import math

import numpy as np

from .._allocation.result import Allocation, DiscreteAllocation
from .._files.channel import ChannelFile
from .._support.text import format_table

_MOST_USERS_LISTED = 64
_LEGEND = "Means per problem. SNR is at equal power per subcarrier; CSI error is over the gain."


def decibels(ratio: float) -> str:
    """A power ratio in dB, or a dash for 0."""
    return f"{10 * math.log10(ratio):.1f}" if ratio > 0 else "-"


def labelled_lines(lines: dict[str, str]) -> str:
    """Each text beside its label."""
    return "\n".join(
        name.ljust(12) + value.replace("\n", "\n" + " " * 12) for name, value in lines.items()
    )


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _user_table(channel: ChannelFile, result: Allocation, solved: np.ndarray, budget: float) -> str:
    users, subcarriers = channel.cnr.shape[-2:]
    others = (*range(solved.ndim), -1)
    known, unknown = (
        x.mean(others, float, where=solved[..., None, None]) for x in (channel.cnr, channel.error)
    )
    active = np.asarray(result.user) >= 0
    owner, problems = np.asarray(result.user)[active], solved.sum()
    rate = result.bits if isinstance(result, DiscreteAllocation) else result.rate
    held, power, carried = (
        np.bincount(owner, None if x is None else np.asarray(x)[active], users) / problems
        for x in (None, result.power, rate)
    )
    rows = [["user", "SNR (dB)", "CSI error (dB)", "subcarriers", "power", "bit/symbol"]]
    for m in range(min(users, _MOST_USERS_LISTED)):
        mean = known[m] + unknown[m]
        levels = (
            [decibels(mean * budget / subcarriers), decibels(unknown[m] / mean)]
            if mean
            else ["no channel", "-"]
        )
        name = channel.labels[m] if channel.labels else str(m)
        rows.append(
            [
                name,
                *levels,
                f"{held[m]:.1f}",
                f"{power[m] / (budget or 1):.1%}",
                f"{carried[m]:.2f}",
            ]
        )
    more = (
        f"\n... and {users - _MOST_USERS_LISTED} more users" if users > _MOST_USERS_LISTED else ""
    )
    return f"{format_table(rows)}{more}\n{_LEGEND}"


def _figures(result: Allocation, solved: np.ndarray, budget: float) -> dict[str, str]:
    def mean(values: object) -> float:
        return float(np.asarray(values)[solved].mean(dtype=float))

    subcarriers = result.user.shape[-1]
    lines = {
        "Sum rate": f"{mean(result.rate):.3f} bit/s/Hz per subcarrier, expected given the estimate"
    }
    if isinstance(result, DiscreteAllocation):
        lines["Sum rate"] = (
            f"{mean(result.bits):.3f} bit/s/Hz per subcarrier sent; "
            f"the objective credits {mean(result.rate):.3f}"
        )
        levels = np.unique(np.asarray(result.bits)[solved])
        lines["Modulation"] = ", ".join(
            f"{f'{2**bits:.0f}-QAM' if bits else 'idle'} {mean(result.bits == bits):.1%}"
            for bits in levels
        )
    worst = np.asarray(result.gap)[solved].max()
    lines["Objective"] = (
        f"{mean(result.objective):.6g}; "
        f"gap to the optimum at most {mean(result.gap):.1e} on average, {worst:.1e} at worst"
    )
    lines["In use"] = (
        f"{mean(result.user >= 0):.1%} of subcarriers, "
        f"{mean(result.power) * subcarriers / (budget or 1):.1%} of the budget"
    )
    return lines


def summarise(
    channel: ChannelFile, result: Allocation, budget: float, rates: str, written: list[str]
) -> str:
    """What was read and how, what came out, and one line per user."""
    solved = np.asarray(result.status) == 0
    *batch, users, subcarriers = channel.cnr.shape
    problems = _plural(solved.size, "problem") + (f" {tuple(batch)}" if len(batch) > 1 else "")
    in_dbm = f" ({decibels(budget * 1e3)} dBm, if the file's powers are in watts)" if budget else ""
    lines = {
        "Read": channel.description,
        "Shape": f"{problems} of {_plural(users, 'user')} x {_plural(subcarriers, 'subcarrier')}",
        "Budget": f"{budget:.6g}{in_dbm}",
        "Rates": rates,
        "Solved": f"{solved.sum():,} of {solved.size:,}",
    }
    if solved.any():
        lines |= _figures(result, solved, budget)
    if written:
        lines["Wrote"] = ", ".join(written)
    text = labelled_lines(lines)
    return f"{text}\n\n{_user_table(channel, result, solved, budget)}" if solved.any() else text
