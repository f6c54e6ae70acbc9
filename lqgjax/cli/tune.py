"""Find the best controller of a given order, or the best PI or PID controller.

It searches from many starts, so the result is a local optimum unless it says otherwise. Prints the
cost beside the global optimum, and the controller, whose loop is u = +K y. If the limits are not
met, the nearest result is printed and saved, and the exit code is 1.
"""

import argparse
import math
from typing import TYPE_CHECKING, Any

from ..base.display import format_table
from ..base.errors import InputError
from . import console, limits, output_files, plant_arguments, tracking

if TYPE_CHECKING:
    from ..systems.plant import Plant
    from ..tuning.tuner import Tuning

EXAMPLES = """
lqgjax tune --example doyle --order 3 --max-sensitivity 4 --plot-orders orders.png
lqgjax tune motor.mat --structure pid --sample-time 0.01 --plot loop.png
lqgjax tune plant.mat --order 2 --mask A="[1 0; 0 1]" --mask B="[1 0; 0 1]" --mask C="[1 0; 0 1]"
lqgjax tune nominal.mat --also light.mat --also heavy.mat --over worst --order 2
lqgjax tune operating_points.mat --structure pi
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plant_arguments.add_plant_arguments(parser)
    add = parser.add_argument_group("the controller").add_argument
    add("--order", type=int, metavar="N", help="its number of states; 0 is a digital static gain")
    add("--structure", choices=("pi", "pid"), help="in place of an order")
    add("--mask", action="append", metavar="NAME=M", help="0 where A, B, C, D or a gain is fixed")
    add("--start", metavar="FILE", help="a controller to start from, with the fixed entries")
    add("--tf", type=float, metavar="T", help="fix the time constant of a PI's or PID's roll-off")
    plant_arguments.add_controller_arguments(parser)
    tracking.add_tracking_arguments(parser)
    add = parser.add_argument_group("the search").add_argument
    add("--also", action="append", metavar="FILE", help="one more plant that it must serve")
    add("--over", choices=("mean", "worst"), help="the cost over those plants (default: mean)")
    add("--starts", type=int, default=32, metavar="N", help="how many (default: 32)")
    add("--seed", type=int, default=0, help="that of the random starts (default: 0)")
    limits.add_limit_arguments(parser)
    output_files.add_output_arguments(parser, "the controller with its figures")
    parser.add_argument("--plot", metavar="FILE", help="draw the loop on the first plant")
    parser.add_argument("--plot-orders", metavar="FILE", help="draw the cost against the order")


def _check_flags(args: argparse.Namespace) -> None:
    """Refuse flags that conflict or are malformed, before any file is read."""
    tracking.settle_arguments(args, implied=args.structure is not None)
    if (args.structure is None) == (args.order is None and args.start is None):
        raise InputError("Give either --order N or --start FILE, or else --structure pi or pid.")
    if args.structure is None and (args.track is not None or args.tf is not None):
        raise InputError("--track and --tf are for --structure pi or pid.")
    if args.plot_orders and (not args.order or args.start or args.mask):
        raise InputError(
            "--plot-orders takes an --order above 0, and no --structure, --start or --mask."
        )
    inputs = args.file, args.start, *(args.also or ())
    output_files.check_outputs(args.output, args.plot, *inputs)
    output_files.check_outputs(None, args.plot_orders, *inputs)
    limits.given_limits(args)  # This only checks them. Shapes need the plant's sample time.


def _structure(args: argparse.Namespace, plant: "Plant") -> dict[str, Any]:
    """The arguments of `tune` that say which controllers are allowed."""
    from ..io.formats.values import parse_matrix

    keywords: dict[str, Any] = {"order": args.order, "structure": args.structure}
    for name, _, text in (entry.partition("=") for entry in args.mask or ()):
        if not text:
            raise InputError(f'--mask takes a name and a matrix, as in B="[1 0]", not {name!r}.')
        keywords.setdefault("mask", {})[name.strip()] = parse_matrix(f"--mask {name}", text)
    if args.start is not None:
        keywords["start"] = plant_arguments.read_controller(args.start, plant, args)
    if args.structure is not None:
        keywords["track"], keywords["integral_weight"] = tracking.outputs_and_weight(args)
    if args.tf is not None:
        # A start whose mask is False stays fixed.
        keywords["start"] = {"tf": limits.positive_number("--tf", str(args.tf))}
        keywords.setdefault("mask", {})["tf"] = False
    return keywords


def _print_text(given: dict[str, Any], result: "Tuning") -> None:
    """Print the limits in ``given``, the costs, how the search went, and the controller."""
    if given:
        rows = limits.peak_rows(given, result.peaks)
        print(format_table([*rows, ("largest ratio to a limit", "1", f"{result.ratio:.6g}")]))
        print(f"The specification is {'NOT met' if int(result.status) else 'met'}.\n")
    if result.order_costs is not None and len(result.order_costs) > 1:
        costs = (f"{c:.8g}" if c < math.inf else "none found" for c in result.order_costs.tolist())
        print(format_table([("order", "cost"), *((str(q), c) for q, c in enumerate(costs, 1))]))
        print()
    print(f"Cost         {float(result.cost):.12g}")
    if result.plant_costs is not None:
        print(f"On each      {', '.join(f'{cost:.8g}' for cost in result.plant_costs.tolist())}")
    print(f"Optimum      {float(result.optimal_cost):.12g}, for any controller and no limits")
    print(f"Price        {100 * float(result.price):.4g}% more than that optimum")
    print(f"Starts       {result.agreed} of {result.starts} ended within 0.1% of this cost")
    local = "a local optimum" if result.converged else "the best found; the descent had not ended"
    print(f"Result       {'certified globally optimal' if result.optimal else local}\n")
    if result.gains is not None:
        terms, lags = (" + kd s", "^2") if "kd" in result.gains else ("", "")
        print(f"u = (kp + ki / s{terms}) (r - y) / (tf s + 1){lags}")
        if (k := result.controller).dt is not None:
            print(f"s = (z - 1) / {'dt' if k.direct is None else '(dt z)'}")
        for name in (name for name in ("kp", "ki", "kd") if name in result.gains):
            console.print_matrix(name, result.gains[name])
        edge = ", at the edge of its range. Give --tf for one beyond." if result.at_edge else ""
        print(f"tf = {float(result.gains['tf']):.6g}{edge}\n")
    console.print_controller(result.controller)


def run(args: argparse.Namespace) -> int:
    from ..base.trees import item
    from ..tuning.tuner import tune

    _check_flags(args)
    # Each --also FILE is read with the same flags as the first plant.
    others = (vars(args) | {"file": path, "example": None} for path in args.also or ())
    sources = args, *(argparse.Namespace(**fields) for fields in others)
    plants = [plant_arguments.read_plant(source, several=True).plant for source in sources]
    axes = plants[0].A.ndim - 2
    first, several = (item(plants[0], (0,) * axes) if axes else plants[0], args.also or axes)
    if args.over is not None and not several:
        raise InputError(
            "--over needs more plants: an array of them, or each given by --also FILE."
        )
    dt = None if first.dt is None else float(first.dt)
    limit_keywords, structure = limits.given_limits(args, dt), _structure(args, first)
    result = tune(
        plants if several else plants[0],  # type: ignore[arg-type]
        **structure,
        **limit_keywords,
        over=(args.over or "mean") if several else None,
        starts=args.starts,
        seed=args.seed,
        every_order=args.plot_orders is not None,
        feedthrough=args.feedthrough,
        throw=False,
    )
    console.print_result(
        args.json, first, result, lambda: _print_text(limit_keywords, result), price=result.price
    )
    output_files.save_output(args, result)
    bounds = limits.drawn_bounds(limit_keywords, result.peaks)
    output_files.save_overview(args, first, {"tune": result.controller}, bounds)
    if args.plot_orders is not None:
        from ..plots import cost_by_order

        output_files.save_figure(args.plot_orders, cost_by_order(result))
    return limits.exit_code(result)
