"""Values as people type them on a command line."""

import argparse
import math
import re

_WATTS = {
    "": 1,
    "W": 1,
    "w": 1,
    "kW": 1e3,
    "mW": 1e-3,
    "mw": 1e-3,
    "uW": 1e-6,
    "µW": 1e-6,
    "μW": 1e-6,
    "nW": 1e-9,
    "pW": 1e-12,
    "fW": 1e-15,
}
_DECIBELS = {"dbm": 1e-3, "dbw": 1}


def power(text: str) -> float:
    """Watts from "30dBm", "200mW" or "1W"; a bare number is taken as it is."""
    found = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*", text)
    value = math.nan
    if found and found[2].lower() in _DECIBELS and abs(float(found[1])) < 1000:
        value = _DECIBELS[found[2].lower()] * 10 ** (float(found[1]) / 10)
    elif found and found[2] in _WATTS:
        value = float(found[1]) * _WATTS[found[2]]
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a power such as 1, 200mW, 1W, 30dBm or 0dBW"
        )
    return value


def powers(text: str) -> list[float]:
    """A list such as "1W,23dBm"."""
    return [power(part) for part in text.split(",")]


def common_budget(text: str) -> float:
    """One `power`."""
    if text.count(",") > 1 or re.search(r"[A-Za-z] *,", text):  # 1,5 may be a decimal comma
        raise argparse.ArgumentTypeError(f"{text!r} is a list: for the uplink, use --budgets")
    return power(text)


def _is_name(text: str) -> bool:
    """Whether it starts like an array's name or path, such as s.noise or /group/noise."""
    return text[:1].isidentifier() or text.startswith("/")


def power_or_name(text: str) -> float | str:
    """A `power`, or the name of an array."""
    return text if _is_name(text) else power(text)


def number_or_name(text: str) -> float | str:
    """A linear ratio, which may be typed in dB, or the name of an array."""
    if _is_name(text):
        return text
    try:
        return 10 ** (float(text[:-2]) / 10) if text.lower().endswith("db") else float(text)
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a ratio, such as 0.1 or -10dB, nor a name"
        ) from None


def numbers(text: str) -> list[float]:
    """A list such as "1,2.5"."""
    return [float(part) for part in text.split(",")]


def indices(text: str) -> list[int]:
    """A list such as "0-2,26", with ranges inclusive."""
    found: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(\d{1,7})(?:-(\d{1,7}))?\s*", part)
        if not ends or int(ends[1]) > int(ends[2] or ends[1]):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a list of whole numbers such as 0-2,26"
            )
        found += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return found


def shape(text: str) -> list[int]:
    """Sizes such as "3,8" or "-1x3x8"."""
    if not re.fullmatch(r"-?\d+( *[,x] *-?\d+)*", text := text.strip("()[] ").lower()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape such as 3,8 or -1,3,8")
    return [int(size) for size in re.split("[,x]", text)]


def count(text: str) -> int:
    """A whole number, which may be typed as 1e6."""
    value = float(text)
    if not value.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def yes_or_no(text: str) -> bool:
    """True for "yes"."""
    if text.lower() not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"answer yes or no, not {text!r}")
    return text.lower() == "yes"
