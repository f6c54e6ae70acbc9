"""The flags that limit peak gains and variances."""

import argparse
import math
from typing import Any

from ..base.errors import InputError
from . import console

# The maps whose peak gains can be bounded, with their formulas for the help.
_BOUNDS = {
    "sensitivity": "S = (I - G K)^-1",
    "complementary_sensitivity": "I - S",
    "noise_to_control": "K S",
    "input_sensitivity": "(I - K G)^-1",
    "input_complementary_sensitivity": "I - (I - K G)^-1",
}
SIGNALS = ("state", "input")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_limit_arguments(parser: argparse.ArgumentParser) -> Any:
    """Add the flags for bounds and variance budgets, and return the group that holds them."""
    group = parser.add_argument_group(
        "specification",
        "A BOUND on a peak gain is a number or a SHAPE. A SHAPE is LOW,HIGH,CORNER, for the gain\n"
        "of (HIGH s + LOW CORNER) / (s + CORNER). A BUDGET is one number for all the signals, or\n"
        "a list such as 0=2.5,3=10 that counts them from 0.",
    )
    for name, formula in _BOUNDS.items():
        group.add_argument(_flag(f"max_{name}"), metavar="BOUND", help=f"on {formula}")
    for signal in SIGNALS:
        group.add_argument(f"--max-{signal}-variance", metavar="BUDGET", help=f"on the {signal}s")
    return group


def positive_number(flag: str, text: str) -> float:
    """The finite, positive number in a flag's text. Any other text is refused."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"{flag} takes positive numbers, not {text!r}.")
    return value


def _shape(flag: str, text: str, dt: float | None) -> Any:
    """The `template` that the text LOW,HIGH,CORNER stands for."""
    from ..robust.synthesis.specification import template

    parts = text.split(",")
    if len(parts) != 3:
        raise InputError(f"A shape for {flag} is LOW,HIGH,CORNER, not {text!r}.")
    return template(*(positive_number(flag, part) for part in parts), dt=dt)


def number_or_shape(flag: str, text: str, dt: float | None) -> Any:
    """A bound or a weight: a shape if the text has commas, and otherwise a number."""
    return _shape(flag, text, dt) if "," in text else positive_number(flag, text)


def _budgets(flag: str, text: str, dt: float | None) -> Any:
    """One variance budget for all signals, or a dict by index from a list such as 0=2.5,3=10.

    ``dt`` is unused, and is there so that `given_limits` can call every parser alike.
    """
    if "=" not in text and "," not in text:
        return positive_number(flag, text)
    budgets = {}
    for index, _, value in (part.strip().partition("=") for part in text.split(",")):
        if not (index.isdecimal() and value) or int(index) in budgets:
            raise InputError(
                f"A list for {flag} is like 0=2.5,3=10, each index once, not {text!r}."
            )
        budgets[int(index)] = positive_number(flag, value)
    return budgets


def given_limits(args: argparse.Namespace, dt: float | None = None) -> dict[str, Any]:
    """The keyword arguments of `design` or `tune` from the flags for limits and for filters."""
    parsers = {f"max_{name}": number_or_shape for name in _BOUNDS}
    parsers |= {f"max_{signal}_variance": _budgets for signal in SIGNALS}
    parsers |= {f"{signal}_filter": _shape for signal in SIGNALS}
    texts = {name: getattr(args, name, None) for name in parsers}
    return {n: parsers[n](_flag(n), text, dt) for n, text in texts.items() if text is not None}


def peak_rows(given: dict[str, Any], peaks: dict[str, Any]) -> list[tuple[str, str, str]]:
    """The rows of a table: a heading, and then each bound beside the peak that was reached.

    Under a bound that is a shape, the peak is relative to that shape, and so its limit is 1.
    """
    rows = [("", "limit", "reached")]
    for name, peak in peaks.items():
        bound, label = given[f"max_{name}"], f"peak {name.replace('_', ' ')}"
        if not isinstance(bound, float):
            bound, label = 1, f"{label} over its shape"
        rows.append((label, f"{bound:.6g}", f"{peak:.6g}"))
    return rows


def drawn_bounds(given: dict[str, Any], peaks: dict[str, Any]) -> dict[str, Any]:
    """The maps that --plot draws, by name, each with its bound or None.

    The sensitivity is always drawn. If no other map has a bound, so is its complement.
    """
    bounds = {"sensitivity": None} | {name: given[f"max_{name}"] for name in peaks}
    return bounds if len(bounds) > 1 else bounds | {"complementary_sensitivity": None}


def exit_code(result: Any) -> int:
    """The exit code for a result that has a controller. If it misses a limit, a note says so."""
    if int(result.status):
        console.note(f"lqgjax: not met. {result.message}")
        return console.NOT_OPTIMAL
    return console.OK
