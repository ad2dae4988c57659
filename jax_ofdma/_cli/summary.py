"""An allocation in a radio engineer's terms."""

import math
from collections.abc import Sequence

import numpy as np

from .._allocation.result import Allocation, DiscreteAllocation
from .._files.channel import ChannelFile
from .._files.neighbours import sample_rows
from .._support.text import counted, format_table
from .tones import junk_warning

_MOST_USERS_LISTED = 64
_LEGEND = (
    "Means per problem. SNR is at equal power per usable subcarrier; CSI error is over the gain."
)
_USUAL_SNR = (1e-4, 1e7)


def decibels(ratio: float) -> str:
    """A power ratio in dB, or a dash for 0."""
    return f"{10 * math.log10(ratio):.1f}" if ratio > 0 else "-"


def labelled_lines(lines: dict[str, str]) -> str:
    """Each text beside its label."""
    return "\n".join(
        name.ljust(12) + value.replace("\n", "\n" + " " * 12) for name, value in lines.items()
    )


def _usable_tones(channel: ChannelFile) -> np.ndarray:
    """`[..., K]`, true where some user may be served."""
    if channel.mask is None:
        return np.ones(channel.cnr[..., 0, :].shape, bool)
    return np.asarray(channel.mask.any(-2))


def _user_snrs(channel: ChannelFile, solved: np.ndarray) -> np.ndarray:
    """`[2, M]` the estimate's and the error's parts of each user's mean SNR, at a budget of 1."""
    pairs = np.broadcast_to(solved[..., None, None], channel.cnr.shape)
    pairs = pairs if channel.mask is None else pairs & channel.mask
    tone_power = 1 / np.maximum(_usable_tones(channel).sum(-1), 1)[..., None]
    batch = tuple(range(solved.ndim))
    totals = [
        (x.sum(-1, float, where=pairs) * tone_power).sum(batch)
        for x in (channel.cnr, channel.error)
    ]
    return np.array(totals) / np.maximum(pairs.sum((*batch, -1)), 1)


def _user_table(channel: ChannelFile, result: Allocation, solved: np.ndarray, budget: float) -> str:
    users = channel.cnr.shape[-2]
    known, unknown = _user_snrs(channel, solved)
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
        in_db = (
            [decibels(mean * budget), decibels(unknown[m] / mean)] if mean else ["no channel", "-"]
        )
        name = channel.labels[m] if channel.labels else str(m)
        rows.append(
            [
                name,
                *in_db,
                f"{held[m]:.1f}",
                f"{power[m] / (budget or 1):.1%}",
                f"{carried[m]:.2f}",
            ]
        )
    more = (
        f"\n... and {users - _MOST_USERS_LISTED} more users" if users > _MOST_USERS_LISTED else ""
    )
    return f"{format_table(rows)}{more}\n{_LEGEND}"


def _figures(
    result: Allocation, solved: np.ndarray, tones: np.ndarray, budget: float
) -> dict[str, str]:
    usable = tones & solved[..., None]

    def mean(values: object) -> float:
        return float(np.asarray(values)[solved].mean(dtype=float))

    def per_tone(values: object) -> float:
        return float(np.asarray(values).sum(dtype=float, where=usable) / max(usable.sum(), 1))

    subcarriers = result.user.shape[-1]
    tone = "subcarrier" if tones.all() else "usable subcarrier"
    lines = {
        "Sum rate": f"{per_tone(result.rate):.3f} bit/s/Hz per {tone}, expected given the estimate"
    }
    if isinstance(result, DiscreteAllocation):
        lines["Sum rate"] = (
            f"{per_tone(result.bits):.3f} bit/s/Hz per {tone} sent; "
            f"the objective credits {per_tone(result.rate):.3f}"
        )
        sent = np.unique(np.asarray(result.bits)[usable])
        lines["Modulation"] = ", ".join(
            f"{f'{2**bits:.0f}-QAM' if bits else 'idle'} {per_tone(result.bits == bits):.1%}"
            for bits in sent
        )
    worst = np.asarray(result.gap)[solved].max()
    lines["Objective"] = (
        f"{mean(result.objective):.6g}; "
        f"gap to the optimum at most {mean(result.gap):.1e} on average, {worst:.1e} at worst"
    )
    lines["In use"] = (
        f"{per_tone(result.user >= 0):.1%} of {tone}s, "
        f"{mean(result.power) * subcarriers / (budget or 1):.1%} of the budget"
    )
    return lines


def _warnings(
    channel: ChannelFile,
    result: Allocation,
    solved: np.ndarray,
    budget: float,
    skipped: Sequence[int],
) -> list[str]:
    power = sample_rows(channel.cnr)
    power = power if channel.mask is None else np.where(sample_rows(channel.mask), power, np.nan)
    rate = result.bits if isinstance(result, DiscreteAllocation) else result.rate
    junk = junk_warning(power, skipped, np.asarray(rate)[solved].sum(0, float))
    found = [junk] if junk else []
    best = _user_snrs(channel, solved).sum(0).max() * budget
    if best and not _USUAL_SNR[0] < best < _USUAL_SNR[1]:
        found.append(
            f"the best user's SNR of {decibels(best)} dB is unlikely: "
            "check --values, --noise-power and --budget"
        )
    return found


def summarise(
    channel: ChannelFile,
    result: Allocation,
    budget: float,
    problem: dict[str, str],
    written: list[str],
    skipped: Sequence[int],
) -> str:
    """What was read and how, what came out, and one line per user.

    `problem` has the lines that describe it. `skipped` are the tones of `--skip-subcarriers`,
    which any advice must keep.
    """
    solved = np.asarray(result.status) == 0
    *batch, users, subcarriers = channel.cnr.shape
    problems = counted(solved.size, "problem") + (f" {tuple(batch)}" if len(batch) > 1 else "")
    lines = {
        "Read": channel.description,
        "Shape": f"{problems} of {counted(users, 'user')} x {counted(subcarriers, 'subcarrier')}",
        **problem,
        "Solved": f"{solved.sum():,} of {solved.size:,}",
    }
    if solved.any():
        lines |= _figures(result, solved, _usable_tones(channel), budget)
        if found := _warnings(channel, result, solved, budget, skipped):
            lines["Warning"] = "\n".join(found)
    if written:
        lines["Wrote"] = ", ".join(written)
    text = labelled_lines(lines)
    return f"{text}\n\n{_user_table(channel, result, solved, budget)}" if solved.any() else text
