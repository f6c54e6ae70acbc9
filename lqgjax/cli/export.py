"""Write a digital controller as one C header.

The controller is a file that --output saved, a saved policy, or one of your own. A policy keeps
its limit and its trained network. With the plant's FILE, the exported numbers are checked on it,
and --limit can add anti-windup. A continuous plant is sampled at the controller's sample time, so
give it the same --delay and weights as in the design. If that file is from lqgjax identify, the
header gives its operating point, and the limits are the actuator's own, not deviations from that
point.
"""

import argparse
import contextlib
from typing import Any

from ..base.atomic import atomic_write
from ..base.errors import InputError
from . import console, output_files, plant_arguments

EXAMPLES = """
lqgjax export controller.npz -o loop.h
lqgjax export policy.npz --float -o loop.h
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


def _limit(args: argparse.Namespace, policy: Any, point: Any) -> Any:
    """The lower and the upper limits on u that the flags give, as deviations from the point's u0.

    A side that no flag gives is the saved policy's, or else is free.
    """
    import numpy as np

    from ..io.formats.values import parse_matrix

    u0 = np.zeros(1) if point is None else np.ravel(point[0])

    def side(flag: str, sign: int, otherwise: Any) -> np.ndarray:
        # An array, since a tuple of two numbers could be meant as one for each of two inputs.
        if (text := getattr(args, flag)) is not None:
            given = np.ravel(parse_matrix(f"--{flag}", text))
        elif args.limit is not None:
            given = sign * np.ravel(parse_matrix("--limit", args.limit))
        else:
            return np.ravel(otherwise)
        if point is not None and (len(given) not in (1, len(u0)) or any(sign * (given - u0) < 0)):
            listed = ", ".join(f"{value:.6g}" for value in u0)
            raise InputError(
                f"The limits must enclose the operating point, u0 = {listed}. They are the "
                "actuator's own, with one number or one for each input."
            )
        return given - u0

    if point is not None:
        console.note("The limits are the actuator's own. The header has them less u0.")
    lower, upper = (policy and policy.limit) or (-np.inf, np.inf)
    return side("lower", -1, lower), side("upper", 1, upper)


def _saved_policy(path: str, variable: str | None) -> Any:
    """The `YoulaPolicy` that a file holds, or None if it is to be read as a controller's.

    In a saved dict, it is the entry that ``variable`` names, or else the only entry that has a
    controller. Reading that as a controller would drop the policy's limit and its network.
    """
    from ..io.saving.saved import load
    from ..simulation.youla_policy import YoulaPolicy

    with contextlib.suppress(InputError):
        saved = load(path)
        if isinstance(saved, dict) and variable is not None:
            saved = saved.get(variable)
        elif isinstance(saved, dict):
            held = [
                v for key, v in saved.items() if key == "controller" or hasattr(v, "controller")
            ]
            saved = held[0] if len(held) == 1 else None
        if isinstance(saved, YoulaPolicy):
            return saved
    return None


def run(args: argparse.Namespace) -> int:
    from ..io.export.c_header import check_controller, to_c
    from ..simulation.youla_policy import YoulaPolicy
    from ..systems.sampling import discretize

    if args.output is not None:
        output_files.check_writable(args.output, args.file, args.controller)
    k, plant, delay = _saved_policy(args.controller, args.controller_variable), None, args.delay
    point, has_limit = None, any(flag is not None for flag in (args.limit, args.lower, args.upper))
    if args.file is not None or args.example is not None:
        # `read_plant` refuses --delay without --sample-time. Here such a delay is applied below,
        # when the plant is sampled at the controller's sample time.
        args.delay = None if args.sample_time is None else delay
        plant, _, point = plant_arguments.read_plant(args)
    elif delay is not None or args.sample_time is not None or (has_limit and k is None):
        raise InputError("A limit, --sample-time and --delay need the plant's FILE, given first.")
    limit = _limit(args, k, point) if has_limit else None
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
    dtype = "float" if args.float else "double"
    text = to_c(k, args.name, dtype=dtype, plant=plant, operating_point=point)
    if args.output is None:
        print(text, end="")
        return console.OK
    with atomic_write(args.output) as file:
        file.write(text.encode())
    console.note(f"Saved {args.output}.")
    return console.OK
