"""The flags of each command. Nothing here imports JAX."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import EXAMPLES, units
from .cache import OFF_SWITCH
from .file_flags import add_capture, add_formats, add_selection


def _add_link(add: Callable[..., Any]) -> None:
    add(
        "--packet-bits",
        type=units.count,
        metavar="N",
        help="of a packet, for goodput (default: 100)",
    )
    add(
        "--qam",
        type=units.indices,
        metavar="N,N,...",
        help="QAM orders (default: 4,16,64)",
    )
    add("--ber", type=float, help="average BER target (default: 1e-3)")


def _add_weights(add: Callable[..., Any]) -> None:
    add("--weights", type=units.numbers, metavar="W,W,...", help="one per user (default: 1/M)")


def _add_plot(add: Callable[..., Any], subject: str, default: str) -> None:
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path(default),
        metavar="FILE",
        help=f"draw {subject} (default: {default})",
    )


def _add_cache(add: Callable[..., Any]) -> None:
    add(
        "--no-cache",
        action="store_true",
        help=f"neither read nor keep compiled programs; or set {OFF_SWITCH}=1",
    )


def add_allocate(parser: argparse.ArgumentParser) -> None:
    """`jax-ofdma allocate`."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help=".npz, .npy, .mat, .h5, a CSV table or raw complex64; see jax-ofdma inspect",
    )
    power = parser.add_mutually_exclusive_group(required=True).add_argument
    power(
        "--budget",
        type=units.common_budget,
        metavar="POWER",
        help="total power: 1, 200mW, 1W, 30dBm",
    )
    power("--budgets", type=units.powers, metavar="P,P,...", help="the uplink: each user's power")
    power("--minimise-power", action="store_true", help="the least power that gives --min-rates")
    _add_weights(add)
    add("--out", type=Path, metavar="FILE", help="write the result as .npz, .mat or .csv")
    _add_plot(add, "owners and power", "allocation.png")
    _add_cache(add)

    add = parser.add_argument_group("more limits", "One value stands for all.").add_argument
    add(
        "--min-rates",
        type=units.numbers,
        metavar="R,R,...",
        help="of each user, in bit/s/Hz summed over its subcarriers",
    )
    add("--ratios", type=units.numbers, metavar="X,X,...", help="rates in these proportions")
    add("--max-power", type=units.powers, metavar="P,P,...", help="of each subcarrier")
    add(
        "--circuit-power",
        type=units.power,
        metavar="POWER",
        help="maximise the bits per joule, with this much used whatever is sent",
    )

    add = parser.add_argument_group("rates").add_argument
    add(
        "--rates",
        choices=["continuous", "discrete"],
        type=str.lower,
        default="continuous",
        help="default: continuous",
    )
    add(
        "--method",
        choices=["fast", "paper", "exact"],
        type=str.lower,
        default="fast",
        help="default: fast; exact is discrete only",
    )
    add(
        "--objective",
        choices=["expected", "nominal", "goodput"],
        type=str.lower,
        help="discrete: the paper's average rate (default), the bits sent, or those that arrive",
    )
    _add_link(add)
    add("--float64", action="store_true", help="compute in double precision")

    add = parser.add_argument_group(
        "reading FILE",
        "Not needed if it holds h_hat, error_variance and noise_power, or cnr and error.",
    ).add_argument
    add("--variable", metavar="NAME", help="the channel's array: h, s.h, user{2}.h or group/h")
    add("--axes", metavar="ROLES", help="its axes in order, such as users,subcarriers,batch")
    add(
        "--values",
        choices=["gain", "linear", "db", "loss-db", "loss-linear"],
        type=str.lower,
        help="gain: amplitudes; linear, db: CNRs, or power gains with --noise-power; "
        "loss-db, loss-linear: path loss",
    )
    add(
        "--noise-power",
        type=units.power_or_name,
        metavar="POWER",
        help="per subcarrier, for gains; or an array's name",
    )
    add(
        "--error-variance",
        type=units.number_or_name,
        metavar="X",
        help="of the gains, or over the noise power for CNRs; 0 if perfect; or an array's name",
    )
    add_selection(add)
    add("--error-axes", metavar="ROLES", help="the same for the error variance")
    add_formats(parser)


def add_replay(parser: argparse.ArgumentParser) -> None:
    """`jax-ofdma replay`."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="gains, SINRs or CQIs over time and subcarriers")
    add("--horizon", type=int, default=1, metavar="N", help="slots ahead to forecast (default: 1)")
    add(
        "--align",
        action=argparse.BooleanOptionalAction,
        help="remove each packet's random phase and delay (default: if the phase jumps)",
    )
    add(
        "--warm-up",
        type=units.count,
        metavar="N",
        help="slots that are not scored (default: half, up to 400 pilots)",
    )
    _add_plot(add, "goodput, BER and error over time", "replay.png")
    _add_cache(add)

    add = parser.add_argument_group("the link").add_argument
    add(
        "--budget",
        type=units.power,
        metavar="POWER",
        help="total power (default: 1 per subcarrier)",
    )
    _add_weights(add)
    add(
        "--objective",
        choices=["nominal", "goodput"],
        type=str.lower,
        default="nominal",
        help="the most bits sent at the BER target (default), or the most that arrive",
    )
    _add_link(add)

    add = parser.add_argument_group("changing the recording").add_argument
    add("--snr-db", type=float, metavar="DB", help="give every user this mean SNR")
    add(
        "--add-noise",
        action="store_true",
        help="take the gains as true, and make pilots by adding noise",
    )
    add("--seed", type=units.count, default=0, metavar="N", help="of that noise")
    add("--pilot-period", type=int, default=1, metavar="N", help="keep every Nth slot's pilots")

    add = parser.add_argument_group("reading FILE").add_argument
    add("--variable", metavar="NAME", help="the array of measured gains")
    add(
        "--values",
        choices=["gain", "linear", "db", "cqi"],
        type=str.lower,
        help="gain: complex gains or amplitudes (default); linear, db: SINRs; cqi: 0 to 15",
    )
    add("--cqi-table", type=int, choices=[1, 2, 3], help="of TS 38.214 (default: 2, to 256-QAM)")
    add(
        "--truth", metavar="NAME", help="the array of true gains (default: h_true, if there is one)"
    )
    add("--axes", metavar="ROLES", help="their axes in order, such as users,subcarriers,time")
    add(
        "--noise-power",
        type=units.power_or_name,
        metavar="POWER",
        help="per subcarrier, or an array's name (default: noise_power, or else estimated)",
    )
    add_selection(add)
    add_capture(add)
    add_formats(parser)


def add_inspect(parser: argparse.ArgumentParser) -> None:
    """`jax-ofdma inspect`."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="any file that allocate or replay reads")
    add("--variable", metavar="NAME", help="the array to suggest a command for")
    add("--axes", metavar="ROLES", help="its axes in order, if you know them")
    add_formats(parser)


def add_simulate(parser: argparse.ArgumentParser) -> None:
    """`jax-ofdma simulate`."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs="?",
        metavar="SCENARIO.toml",
        help="default: the paper's Table II at 5, 10 and 15 dB",
    )
    add(
        "--example",
        choices=sorted(path.stem for path in EXAMPLES.glob("*.toml")),
        type=str.lower,
        help="run a scenario that ships with the package",
    )
    add(
        "--draws",
        type=units.count,
        metavar="N",
        help="per point of the sweep; of a cell, its drops",
    )
    add("--seed", type=int, metavar="N", help="of the random draws")
    add(
        "--precision",
        type=float,
        metavar="X",
        help="stop once rates are known to this fraction, or at --draws",
    )
    add("--chunk", type=units.count, metavar="N", help="draws held in memory at once")
    output = parser.add_mutually_exclusive_group().add_argument
    output("--details", action="store_true", help="also print the other figures of each scheme")
    output("--json", action="store_true", help="print JSON instead of a table")
    add("--out", type=Path, metavar="FILE", help="write the results as .json, .npz or .csv")
    add("--gains-of", metavar="SCHEME", help="print this scheme's gains in place of ours")
    _add_plot(add, "the results", "study.png")
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    add(
        "--checkpoint-seconds",
        type=float,
        default=30.0,
        metavar="S",
        help="between saves (default: 30)",
    )
    _add_cache(add)

    add = parser.add_argument_group("several hosts").add_argument
    add(
        "--distributed", action="store_true", help="join the other tasks of a Slurm or Open MPI job"
    )
    add("--coordinator", metavar="HOST:PORT", help="without such a job: where process 0 listens")
    add("--processes", type=int, metavar="N", help="with --coordinator: how many there are")
    add("--process-id", type=int, metavar="I", help="with --coordinator: this one, from 0")
    add(
        "--local-device",
        type=int,
        metavar="I",
        help="the one GPU of its host that this process takes, from 0",
    )


def add_check(parser: argparse.ArgumentParser) -> None:
    """`jax-ofdma check`."""
    add = parser.add_argument
    add("--only", nargs="+", metavar="CASE", help="run only these rows, such as coded-loop")
    add("--json", action="store_true", help="print JSON instead of a table")
    _add_cache(add)
