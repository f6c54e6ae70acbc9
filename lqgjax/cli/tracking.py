"""--track: the arguments of a servo, and `lqgjax solve` for one."""

import argparse
import os
from typing import TYPE_CHECKING, Any

from ..base.display import printable
from ..base.errors import InputError
from . import console, output_files

if TYPE_CHECKING:
    from ..systems.plant import Plant


def add_tracking_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --track and --integral-weight."""
    add = parser.add_argument_group("tracking").add_argument
    meaning = "follow a reference on these outputs, by index or name (default: all)"
    add("--track", nargs="?", const="", metavar="OUTPUTS", help=meaning)
    add("--integral-weight", metavar="M", help="the weight on their integrals (default: 1)")


def settle_arguments(args: argparse.Namespace, implied: bool = False) -> None:
    """Correct ``args.track`` and ``args.file`` in place, and check the flags for tracking.

    The parser gives a bare --track the file's name as its value if that comes next, which is undone
    here. Afterwards ``args.track`` is None for no tracking, and "" for all outputs. With
    ``implied``, all outputs are tracked unless --track names some.
    """
    if args.track and args.file is None and args.example is None and os.path.exists(args.track):
        args.file, args.track = args.track, ""
    if implied and args.track is None:
        args.track = ""
    if args.track is None and args.integral_weight is not None:
        raise InputError("--integral-weight needs --track.")


def outputs_and_weight(args: argparse.Namespace) -> tuple[Any, Any]:
    """The outputs to track, or True for all of them, and the weight on their integrals.

    With --sample-time the flag's weight is on the integrals in time, like every other cost. A
    discrete servo weighs the sums of the errors, so the weight is multiplied by dt^2.
    """
    from ..io.formats.values import parse_matrix

    parts = [part.strip() for part in args.track.split(",")]
    outputs = [int(part) if part.isdecimal() else part for part in parts] if args.track else True
    weight = parse_matrix("--integral-weight", args.integral_weight or "1")
    return outputs, weight * (args.sample_time or 1) ** 2


def run_servo(plant: "Plant", args: argparse.Namespace) -> int:
    """Design, print and save a servo, and return the exit code."""
    from ..systems.tracking import servo

    if args.start is not None:
        raise InputError("--track takes no --start. Leave one of them out.")
    result = servo(plant, *outputs_and_weight(args), feedthrough=args.feedthrough, throw=False)
    k = result.controller

    def print_text() -> None:
        print(f"Tracks       {', '.join(printable(plant.output_names[i]) for i in k.tracked)}")
        print(f"Cost         {float(result.cost):.12g}, which includes the integral of the error\n")
        console.print_controller(k)

    console.print_result(args.json, plant, result, print_text)
    output_files.save_output(args, result)
    output_files.save_overview(args, plant, {"servo": k})
    return console.OK
