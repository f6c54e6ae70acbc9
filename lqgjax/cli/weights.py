"""--w1, --w2 and --w3: `lqgjax design` for the least H-infinity norm."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from ..base.display import format_table
from ..base.errors import InputError, SolverError
from . import console, limits, output_files, plant_arguments

if TYPE_CHECKING:
    from ..robust.minimax.h_infinity_design import HInfinity

# Each weight's closed-loop map, by its name in `loop_maps` and by its formula.
_MAPS = {
    "w1": ("sensitivity", "S"),
    "w2": ("noise_to_control", "K S"),
    "w3": ("complementary_sensitivity", "I - S"),
}
# The flags of the design for the LQG cost, apart from its limits and filters.
_FOR_THE_COST = "track", "cost_tolerance", "terms"


def add_weight_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for a mixed-sensitivity design."""
    group = parser.add_argument_group(
        "H-infinity",
        "With any of these weights, the design minimizes gamma, the peak gain of the weighted\n"
        "maps, and not the LQG cost. A WEIGHT is a number or a SHAPE.",
    )
    for name, (_, formula) in _MAPS.items():
        group.add_argument(f"--{name}", metavar="WEIGHT", help=f"on {formula}")
    group.add_argument("--gamma", metavar="LEVEL", help="a level to reach, in place of the least")


def are_given(args: argparse.Namespace) -> bool:
    """Whether the flags ask for an H-infinity design. A mix of both kinds of design is refused."""
    if all(getattr(args, name) is None for name in _MAPS):
        if args.gamma is not None:
            raise InputError("--gamma needs a weight: --w1, --w2 or --w3.")
        return False
    others = [
        *limits.given_limits(args),
        *(n for n in _FOR_THE_COST if getattr(args, n) is not None),
    ]
    others += [] if args.feedthrough else ["no_feedthrough"]
    if others:
        raise InputError(
            f"--{others[0].replace('_', '-')} is for a design on the LQG cost, and cannot be used "
            "with --w1, --w2 or --w3."
        )
    return True


def _weights(args: argparse.Namespace, dt: float | None = None) -> dict[str, Any]:
    texts = {name: getattr(args, name) for name in _MAPS}
    return {n: limits.number_or_shape(f"--{n}", t, dt) for n, t in texts.items() if t is not None}


def _bound(text: str, gamma: float, dt: float | None) -> Any:
    """gamma over the weight with this text, which is what its map stays below."""
    from ..robust.synthesis.specification import template

    if "," not in text:
        return gamma / float(text)
    low, high, corner = map(float, text.split(","))
    return template(gamma / low, gamma / high, corner * low / high, dt=dt)


def _print_text(args: argparse.Namespace, result: "HInfinity") -> None:
    maps = "; ".join(f"{n} {'T' if n == 'w3' else _MAPS[n][1]}" for n in _MAPS if getattr(args, n))
    rows = [(f"gamma, the peak gain of [{maps}]", f"{result.gamma:.6g}")]
    print(format_table([*rows, ("No controller gets below", f"{result.lower:.6g}")]))
    if result.ok and any(result.regularization.values()):
        print(result.message)
    print()
    console.print_controller(result.controller)


def run(args: argparse.Namespace) -> int:
    """Design, print and save. The exit code is 1 if --gamma is out of reach."""
    from ..robust.minimax.mixed_weights import mixed_sensitivity

    _weights(args)  # A fault in the flags comes before any in the file.
    gamma = None if args.gamma is None else limits.positive_number("--gamma", args.gamma)
    plant, failure = plant_arguments.read_plant(args).plant, None
    try:
        result = mixed_sensitivity(plant, **_weights(args, plant.dt), gamma=gamma)
    except SolverError as error:
        result, failure = error.result, error
    has_controller = math.isfinite(result.gamma)
    if args.json:
        more = {"feedback": "u = +K y", "dt": plant.dt, "message": str(failure or result.message)}
        more |= {"controller": result.controller if has_controller else None}
        console.print_json(vars(result) | console.status_fields(result) | more)
    if failure is not None and not has_controller:
        raise failure
    if not args.json:
        _print_text(args, result)
    output_files.save_output(args, result)
    given = ((_MAPS[name][0], getattr(args, name)) for name in _MAPS if getattr(args, name))
    bounds = {name: _bound(text, float(result.gamma), plant.dt) for name, text in given}
    output_files.save_overview(args, plant, {"H-infinity": result.controller}, bounds)
    if failure is not None:
        console.note(f"lqgjax: not met. {failure}")
    return console.OK if failure is None else console.NOT_OPTIMAL
