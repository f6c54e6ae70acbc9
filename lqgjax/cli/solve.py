"""Find the optimal LQG controller for a plant, and certify it.

Prints the cost of each round before and after the reduction to the plant's order, the certificate,
and the controller, whose loop is u = +K y.
"""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

from ..base.display import format_table
from ..base.errors import InputError, SolverError
from . import console, jax_setup, output_files, plant_arguments, tracking
from .certify import add_certificate_arguments, certificate_fields, print_certificate

if TYPE_CHECKING:
    from ..systems.plant import Plant
    from ..youla.solve import Solution

EXAMPLES = """
lqgjax solve --example doyle
lqgjax solve plant.mat --R 0.1 --Q 1,10,1 --output result.mat
lqgjax solve plant.mat --method riccati
lqgjax solve plant.mat --sample-time 0.01 --delay 0.004
lqgjax solve building.mat --ignore R --plot loop.png
lqgjax solve motor.mat --track 0 --integral-weight 10
lqgjax solve plant.json --start controller.npz --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plant_arguments.add_plant_arguments(parser)
    parser.add_argument("--start", metavar="FILE", help="a stabilizing controller to improve")
    parser.add_argument(
        "--method",
        choices=("youla", "riccati"),
        default="youla",
        help="Youla rounds (the default), or the Riccati design with the same certificate",
    )
    tracking.add_tracking_arguments(parser)
    add_certificate_arguments(parser)
    parser.add_argument(
        "--max-rounds", type=int, metavar="COUNT", help="the limit on rounds (default: 40)"
    )
    output_files.add_output_arguments(parser, "the controller with its certificate")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the responses, the sensitivity and the margins"
    )


def _histories(solution: Solution) -> tuple[list[float], list[float]]:
    """The costs at the start and after each round's reduction, and those after each Youla step."""
    rounds = int(solution.rounds)
    return solution.costs.tolist()[: rounds + 1], solution.youla_costs.tolist()[:rounds]


def _print_rounds(solution: Solution) -> None:
    costs, youla_costs = _histories(solution)
    rows = [("Round", "After the Youla step", "After reduction"), ("start", "", f"{costs[0]:.12g}")]
    for index, before in enumerate(youla_costs, start=1):
        rows.append((str(index), f"{before:.12g}", f"{costs[index]:.12g}"))
    print(format_table(rows))
    if solution.used_riccati:
        print("The rounds stalled, and the Riccati controller took over.")
    print()


def _price_of_sampling(unsampled: Plant, solution: Solution) -> dict[str, float]:
    """The optimal cost of the continuous plant, and how much more the digital solution costs."""
    from ..systems.optimum import optimal_cost

    best = float(optimal_cost(unsampled, throw=False))
    return {"continuous_cost": best, "sampling_cost": float(solution.cost) - best}


def _print_sampling(continuous_cost: float, sampling_cost: float) -> None:
    if not math.isfinite(continuous_cost):
        print("Sampling     has no known price: no continuous optimum was found")
        return
    share = f" ({100 * sampling_cost / continuous_cost:.3g}%)" if continuous_cost else ""
    best = f"{continuous_cost:.12g}"
    print(f"Sampling     costs {sampling_cost:.6g}{share} above the continuous optimum, {best}")


def _print_json(solution: Solution, found: bool, more: dict[str, Any]) -> None:
    costs, youla_costs = _histories(solution)
    console.print_json(
        certificate_fields(solution.certificate)
        | {"cost": solution.cost, "optimal": not int(solution.status)}
        | console.status_fields(solution)
        | {"rounds": solution.rounds, "costs": costs, "youla_costs": youla_costs}
        | {"used_riccati": solution.used_riccati, "feedback": "u = +K y"}
        | {"controller": solution.controller if found else None}
        | more
    )


def run(args: argparse.Namespace) -> int:
    from ..youla.certificate import tolerance
    from ..youla.solve import solve

    if args.controller_variable is not None and args.start is None:
        raise InputError("--controller-variable needs --start.")
    if args.method == "riccati" and args.start is not None:
        raise InputError("--method riccati takes no --start. Leave one of them out.")
    tracking.settle_arguments(args)
    output_files.check_outputs(args.output, args.plot, args.file, args.start)
    (plant, unsampled, _), start = plant_arguments.read_plant(args), None
    if args.track is not None:
        return tracking.run_servo(plant, args)
    if args.start is not None:
        start = plant_arguments.read_controller(args.start, plant, args)
    rtol = tolerance(args.rtol, plant.A.dtype)
    limit = {} if args.max_rounds is None else {"max_rounds": args.max_rounds}
    options = {"method": args.method, "feedthrough": args.feedthrough} | limit
    options["progress"] = jax_setup.progress(plant.states)
    solution = solve(plant, start, throw=False, rtol=rtol, **options)
    sampling = {} if unsampled is None else _price_of_sampling(unsampled, solution)

    has_controller = math.isfinite(solution.cost)
    if args.json:
        _print_json(solution, has_controller, {"dt": plant.dt} | sampling)
    elif has_controller:
        if args.method == "youla":
            _print_rounds(solution)
        print_certificate(solution.certificate)
        if sampling:
            _print_sampling(**sampling)
        print()
        console.print_controller(solution.controller)
    if not has_controller:
        raise SolverError(console.cause(solution, plant, start))
    output_files.save_output(args, solution)
    controllers = {} if start is None else {"start": start}
    output_files.save_overview(args, plant, controllers | {"solution": solution.controller})
    if int(solution.status):
        console.note(f"lqgjax: not certified optimal. {console.cause(solution, plant)}")
        return console.NOT_OPTIMAL
    return console.OK
