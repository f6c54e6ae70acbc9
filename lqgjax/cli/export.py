"""Write a digital controller as one C header.

The controller is a file that --output saved, a saved policy, or one of your own. With the plant's
FILE, the exported numbers are checked on it, and --limit can add anti-windup. A continuous plant is
sampled at the controller's sample time, so give it the same --delay and weights as in the design.
"""

import argparse
import contextlib
from typing import Any

from ..base.atomic import atomic_write
from ..base.errors import InputError
from . import console, output_files, plant_arguments

EXAMPLES = """
lqgjax export controller.npz -o loop.h
lqgjax export motor.mat servo.npz --limit 12 --float --name motor -o motor.h
lqgjax export tanks.mat servo.npz --lower 0 --upper 10,5 -o tanks.h
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plant_arguments.add_plant_arguments(parser)
    parser.add_argument("controller", metavar="CONTROLLER", help="the controller's file")
    plant_arguments.add_controller_arguments(parser)
    add = parser.add_argument_group("the header").add_argument
    add("--limit", metavar="U", help="the largest size of u, or of each input, as in 12,5")
    add("--lower", metavar="U", help="the least u, if that is not minus the limit")
    add("--upper", metavar="U", help="the largest u, likewise")
    add("--float", action="store_true", help="compute in float, as an 8-bit Arduino must")
    add("--name", default="loop", help="what the C names begin with (default: loop)")
    add("-o", "--output", metavar="FILE", help="the header to write (default: print it)")
    parser.set_defaults(intermixed=True)


def _limit(args: argparse.Namespace, policy: Any) -> Any:
    """The lower and the upper limits on u, or None if no flag gives any.

    A side that no flag gives is the saved policy's, or else is free.
    """
    import numpy as np

    from ..io.formats.values import parse_matrix

    def numbers(flag: str, otherwise: Any) -> Any:
        text = getattr(args, flag)
        return otherwise if text is None else parse_matrix(f"--{flag}", text)

    if args.limit is None and args.lower is None and args.upper is None:
        return None
    lower, upper = (policy and policy.limit) or (-np.inf, np.inf)
    if (size := numbers("limit", None)) is not None:
        lower, upper = -size, size
    # Arrays, since a tuple of two numbers could be meant as one for each of two inputs.
    return np.ravel(numbers("lower", lower)), np.ravel(numbers("upper", upper))


def _saved_policy(path: str) -> Any:
    """The `YoulaPolicy` that a file holds, or None if it holds anything else."""
    from ..io.saving.saved import load
    from ..simulation.youla_policy import YoulaPolicy

    with contextlib.suppress(InputError):
        if isinstance(saved := load(path), YoulaPolicy):
            return saved
    return None


def run(args: argparse.Namespace) -> int:
    from ..io.export.c_header import check_controller, to_c
    from ..simulation.youla_policy import YoulaPolicy
    from ..systems.sampling import discretize

    if args.output is not None:
        output_files.check_writable(args.output, args.file, args.controller)
    k, plant, delay = _saved_policy(args.controller), None, args.delay
    limit = _limit(args, k)
    if args.file is not None or args.example is not None:
        # `read_plant` refuses --delay without --sample-time. Here such a delay is applied below,
        # when the plant is sampled at the controller's sample time.
        args.delay = None if args.sample_time is None else delay
        plant = plant_arguments.read_plant(args).plant
    elif delay is not None or args.sample_time is not None or (limit is not None and k is None):
        raise InputError("A limit, --sample-time and --delay need the plant's FILE, given first.")
    # A file that states no sample time may be continuous, so it does not get the plant's.
    k = k or plant_arguments.read_controller(args.controller, None, args)
    dt = float(check_controller(k).dt)
    if plant is not None and plant.dt is None:
        plant = discretize(plant, dt, delay=delay or 0)
        console.note(f"The plant is sampled every {dt:g}, with a delay of {delay or 0:g}.")
    elif delay is not None and args.sample_time is None:
        raise InputError("--delay is for a continuous plant, and this one was read as discrete.")
    if limit is not None and plant is not None and not isinstance(k, YoulaPolicy):
        k = YoulaPolicy(plant, k, limit=limit)
    elif limit is not None and isinstance(k, YoulaPolicy):
        k = k.replace(limit=limit)
    text = to_c(k, args.name, dtype="float" if args.float else "double", plant=plant)
    if args.output is None:
        print(text, end="")
        return console.OK
    with atomic_write(args.output) as file:
        file.write(text.encode())
    console.note(f"Saved {args.output}.")
    return console.OK
