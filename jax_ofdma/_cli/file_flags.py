"""The flags that say how to read a channel file. Nothing here imports JAX."""

import argparse
from collections.abc import Callable
from typing import Any

from . import units


def add_selection(add: Callable[..., Any]) -> None:
    """The users and subcarriers to use, and the axes of the noise power and the mask."""
    add("--mask", metavar="NAME", help="an array that is true where a user may use a subcarrier")
    add("--skip-users", type=units.indices, default=[], metavar="LIST", help="absent users, from 0")
    add(
        "--skip-subcarriers",
        type=units.indices,
        default=[],
        metavar="LIST",
        help="DC and guard tones, such as 0-2,26",
    )
    add(
        "--noise-axes", metavar="ROLES", help="what an array of noise powers runs along: batch, say"
    )
    add("--mask-axes", metavar="ROLES", help="the same for the mask")


def add_capture(add: Callable[..., Any]) -> None:
    """What a receiver or a ray tracer did to a recording."""
    add(
        "--fft-order",
        action=argparse.BooleanOptionalAction,
        help="the tones start at the carrier, and are to be sorted (default: if they seem to)",
    )
    add(
        "--zeros",
        choices=["outage", "missing"],
        type=str.lower,
        help="what a packet of zeros is (default: an outage in true gains, else missing)",
    )
    add(
        "--keep-glitches",
        action="store_true",
        help="score also on measured packets whose gain alone has jumped",
    )
    add(
        "--sender",
        metavar="COLUMNS",
        help="makes a user of each sender in a table; or no (default: a column of MAC addresses)",
    )


def add_formats(parser: argparse.ArgumentParser) -> None:
    """For files that do not describe themselves."""
    add = parser.add_argument_group("tables and raw files").add_argument
    add("--columns", metavar="LIST", help="the channel's, by title or from 0: 2-5, 2- or sc0-sc51")
    add(
        "--pairs",
        type=str.lower,
        metavar="ORDER",
        help="are neighbouring columns one complex number? real,imag or imag,real or no",
    )
    add(
        "--header",
        type=units.yes_or_no,
        metavar="yes|no",
        help="is a first row of numbers a header?",
    )
    add(
        "--labels",
        type=units.yes_or_no,
        metavar="yes|no",
        help="does the first column name the rows?",
    )
    add("--encoding", metavar="NAME", help="of a table that is not UTF-8, such as cp1251 or gbk")
    add(
        "--shape",
        type=units.shape,
        metavar="N,N,...",
        help="read FILE as raw complex64 of this shape; one size may be -1",
    )
