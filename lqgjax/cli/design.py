"""Find the best LQG controller that also meets a robustness specification.

Prints each limit with the value reached, the cost, and the controller, whose loop is u = +K y.
Bounds are verified at all frequencies. If the specification is not met, the nearest result is
printed and saved, and the exit code is 1. With --w1, --w2 or --w3, it finds the H-infinity
controller for those weights instead.
"""

import argparse
from typing import TYPE_CHECKING, Any

from ..base.display import format_table
from ..base.errors import InputError
from . import console, jax_setup, limits, output_files, plant_arguments, tracking, weights

if TYPE_CHECKING:
    from ..robust.synthesis.attempts import Design
    from ..systems.plant import Plant

EXAMPLES = """
lqgjax design --example doyle --max-sensitivity 4 --plot sensitivity.png
lqgjax design plant.mat --max-sensitivity 0.1,2,5 --max-noise-to-control 30 --output result.mat
lqgjax design plant.json --max-input-variance 0=2.5 --input-filter 1,10,50 --json
lqgjax design plant.mat --w1 100,0.5,0.1 --w2 0.1 --plot loop.png
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plant_arguments.add_plant_arguments(parser)
    group = limits.add_limit_arguments(parser)
    for signal in limits.SIGNALS:
        meaning = f"a frequency weight on the {signal}s in the cost"
        group.add_argument(f"--{signal}-filter", metavar="SHAPE", help=meaning)
    weights.add_weight_arguments(parser)
    tracking.add_tracking_arguments(parser)
    parser.add_argument(
        "--cost-tolerance",
        type=float,
        metavar="SHARE",
        help="about the share of the cost to give up for a lower order (default: 0.002)",
    )
    parser.add_argument("--terms", type=int, metavar="COUNT", help="the size of the basis")
    output_files.add_output_arguments(parser, "the controller with its figures")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the loop, with the gains before and after"
    )


def _specification(args: argparse.Namespace, dt: float | None = None) -> dict[str, Any]:
    """The keyword arguments of `design` that the flags give."""
    keywords = limits.given_limits(args, dt)
    if not keywords:
        raise InputError("Give a specification, such as --max-sensitivity 4, or use lqgjax solve.")
    if args.cost_tolerance is not None:
        keywords["cost_tolerance"] = limits.positive_number(
            "--cost-tolerance", str(args.cost_tolerance)
        )
    return keywords


def _print_text(given: dict[str, Any], result: "Design") -> None:
    """Print the limits beside the values reached, the costs and the controller.

    ``given`` has the keyword arguments that `design` was called with.
    """
    rows = limits.peak_rows(given, result.peaks)
    for signal in limits.SIGNALS:
        budgets = given.get(f"max_{signal}_variance", {})
        for index, value in enumerate(getattr(result, f"{signal}_variances").tolist()):
            if budget := budgets if isinstance(budgets, float) else budgets.get(index):
                rows.append((f"variance of {signal} {index}", f"{budget:.6g}", f"{value:.6g}"))
    if len(rows) > 1:
        print(format_table(rows))
        print(f"The specification is {'NOT met' if int(result.status) else 'met'}.\n")
    filtered = any(f"{signal}_filter" in given for signal in limits.SIGNALS)
    rows = [
        ("", "order", "weighted cost" if filtered else "cost"),
        ("optimum, no limits", "", f"{result.optimal_cost:.8g}"),
        ("before reduction", str(result.full_order), f"{result.full_cost:.8g}"),
        ("after reduction", str(result.order), f"{result.weighted_cost:.8g}"),
    ]
    print(format_table(rows))
    print(f"The cost without the filters is {result.cost:.8g}.\n" if filtered else "")
    console.print_controller(result.controller)


def _plot(
    args: argparse.Namespace, plant: "Plant", given: dict[str, Any], result: "Design"
) -> None:
    """Draw the design beside the LQG optimum with no limits, which is a servo under --track."""
    from ..systems.optimum import riccati_controller
    from ..systems.tracking import servo

    options = {"feedthrough": given["feedthrough"]}
    if "track" in given:
        best = servo(plant, given["track"], given["integral_weight"], **options).controller
    else:
        best = riccati_controller(plant, **options)
    controllers = {"LQG optimum": best, "design": result.controller}
    output_files.save_overview(args, plant, controllers, limits.drawn_bounds(given, result.peaks))


def run(args: argparse.Namespace) -> int:
    tracking.settle_arguments(args)
    output_files.check_outputs(args.output, args.plot, args.file)
    return weights.run(args) if weights.are_given(args) else _run_on_the_cost(args)


def _run_on_the_cost(args: argparse.Namespace) -> int:
    from ..robust.synthesis.constrained_lqg import design

    _specification(args)  # A fault in the flags comes before any in the file.
    plant = plant_arguments.read_plant(args).plant
    keywords = _specification(args, plant.dt) | {"feedthrough": args.feedthrough}
    if args.track is not None:
        keywords["track"], keywords["integral_weight"] = tracking.outputs_and_weight(args)
    result = design(
        plant, **keywords, terms=args.terms, throw=False, progress=jax_setup.progress(plant.states)
    )

    console.print_result(args.json, plant, result, lambda: _print_text(keywords, result))
    output_files.save_output(args, result)
    if args.plot is not None:
        _plot(args, plant, keywords, result)
    return limits.exit_code(result)
