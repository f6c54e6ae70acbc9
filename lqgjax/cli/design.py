"""Find the best LQG controller that also meets a robustness specification.

Prints each limit with the value reached, the cost, and the controller, whose loop is u = +K y.
Bounds are verified at all frequencies. If the specification is not met, the nearest result is
printed and saved, and the exit code is 1.
"""

import argparse
import math
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError, SolverError
from ..io.tables import format_table
from . import console, jax_setup, output_files, plant_arguments, tracking

if TYPE_CHECKING:
    from ..robust.attempts import Design
    from ..systems.plant import Plant

EXAMPLES = """
lqgjax design --example doyle --max-sensitivity 4 --plot sensitivity.png
lqgjax design plant.mat --max-sensitivity 0.1,2,5 --max-noise-to-control 30 --output result.mat
lqgjax design plant.json --max-input-variance 0=2.5 --input-filter 1,10,50 --json
"""

_BOUNDS = {
    "sensitivity": "S = (I - G K)^-1",
    "complementary_sensitivity": "I - S",
    "noise_to_control": "K S",
    "input_sensitivity": "(I - K G)^-1",
    "input_complementary_sensitivity": "I - (I - K G)^-1",
}
_SIGNALS = ("state", "input")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    plant_arguments.add_plant_arguments(parser)
    group = parser.add_argument_group(
        "specification",
        "A BOUND on a peak gain is a number or a SHAPE. A SHAPE is LOW,HIGH,CORNER, for the gain\n"
        "of (HIGH s + LOW CORNER) / (s + CORNER). A BUDGET is one number for all the signals, or\n"
        "a list such as 0=2.5,3=10 that counts them from 0.",
    )
    for name, formula in _BOUNDS.items():
        group.add_argument(_flag(f"max_{name}"), metavar="BOUND", help=f"on {formula}")
    for signal in _SIGNALS:
        group.add_argument(f"--max-{signal}-variance", metavar="BUDGET", help=f"on the {signal}s")
    for signal in _SIGNALS:
        meaning = f"a frequency weight on the {signal}s in the cost"
        group.add_argument(f"--{signal}-filter", metavar="SHAPE", help=meaning)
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


def _number(flag: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"{flag} takes positive numbers, not {text!r}.")
    return value


def _shape(flag: str, text: str, dt: float | None) -> Any:
    from ..robust.specification import template

    parts = text.split(",")
    if len(parts) != 3:
        raise InputError(f"A shape for {flag} is LOW,HIGH,CORNER, not {text!r}.")
    return template(*(_number(flag, part) for part in parts), dt=dt)


def _bound(flag: str, text: str, dt: float | None) -> Any:
    return _shape(flag, text, dt) if "," in text else _number(flag, text)


def _budgets(flag: str, text: str, dt: float | None) -> Any:
    if "=" not in text and "," not in text:
        return _number(flag, text)
    budgets = {}
    for index, _, value in (part.strip().partition("=") for part in text.split(",")):
        if not (index.isdecimal() and value) or int(index) in budgets:
            raise InputError(
                f"A list for {flag} is like 0=2.5,3=10, each index once, not {text!r}."
            )
        budgets[int(index)] = _number(flag, value)
    return budgets


def _specification(args: argparse.Namespace, dt: float | None = None) -> dict[str, Any]:
    """The keyword arguments of `design` that the flags give."""
    parsers = {f"max_{name}": _bound for name in _BOUNDS}
    parsers |= {f"max_{signal}_variance": _budgets for signal in _SIGNALS}
    parsers |= {f"{signal}_filter": _shape for signal in _SIGNALS}
    texts = {name: getattr(args, name) for name in parsers}
    given = {n: parsers[n](_flag(n), text, dt) for n, text in texts.items() if text is not None}
    if not given:
        raise InputError("Give a specification, such as --max-sensitivity 4, or use lqgjax solve.")
    if args.cost_tolerance is not None:
        given["cost_tolerance"] = _number("--cost-tolerance", str(args.cost_tolerance))
    return given


def _print_text(given: dict[str, Any], result: "Design") -> None:
    rows = [("", "limit", "reached")]
    for name, peak in result.peaks.items():
        bound, label = given[f"max_{name}"], f"peak {name.replace('_', ' ')}"
        if not isinstance(bound, float):
            bound, label = 1, f"{label} over its shape"
        rows.append((label, f"{bound:.6g}", f"{peak:.6g}"))
    for signal in _SIGNALS:
        budgets = given.get(f"max_{signal}_variance", {})
        for index, value in enumerate(getattr(result, f"{signal}_variances").tolist()):
            if budget := budgets if isinstance(budgets, float) else budgets.get(index):
                rows.append((f"variance of {signal} {index}", f"{budget:.6g}", f"{value:.6g}"))
    if len(rows) > 1:
        print(format_table(rows))
        print(f"The specification is {'NOT met' if int(result.status) else 'met'}.\n")
    filtered = any(f"{signal}_filter" in given for signal in _SIGNALS)
    rows = [
        ("", "order", "weighted cost" if filtered else "cost"),
        ("with no limits", "", f"{result.optimal_cost:.8g}"),
        ("before reduction", str(result.full_order), f"{result.full_cost:.8g}"),
        ("after reduction", str(result.order), f"{result.weighted_cost:.8g}"),
    ]
    print(format_table(rows))
    print(f"The cost without the filters is {result.cost:.8g}.\n" if filtered else "")
    console.print_controller(result.controller)


def _plot(path: str, plant: "Plant", given: dict[str, Any], result: "Design") -> None:
    from ..plots import overview
    from ..systems.optimum import riccati_controller
    from ..systems.tracking import servo

    options = {"feedthrough": given["feedthrough"]}
    if "track" in given:
        best = servo(plant, given["track"], given["integral_weight"], **options).controller
    else:
        best = riccati_controller(plant, **options)
    controllers = {"LQG optimum": best, "design": result.controller}
    bounds = {"sensitivity": None} | {name: given[f"max_{name}"] for name in result.peaks}
    if len(bounds) == 1:
        bounds["complementary_sensitivity"] = None
    output_files.save_figure(path, overview(plant, controllers, bounds=bounds))


def run(args: argparse.Namespace) -> int:
    from ..robust.constrained_lqg import design

    tracking.settle_arguments(args)
    output_files.check_outputs(args.output, args.plot, args.file)
    _specification(args)  # A fault in the flags comes before any in the file.
    plant = plant_arguments.read_plant(args).plant
    given = _specification(args, plant.dt) | {"feedthrough": args.feedthrough}
    if args.track is not None:
        given["track"], given["integral_weight"] = tracking.outputs_and_weight(args)
    console.note("Designing. The first problem of each size takes some seconds to compile.")
    with jax_setup.solving(plant.states):
        result = design(plant, **given, terms=args.terms, throw=False)

    found = math.isfinite(result.cost)
    if args.json:
        fields = (
            vars(result) | console.status_fields(result) | {"feedback": "u = +K y", "dt": plant.dt}
        )
        console.print_json(fields | {"controller": result.controller if found else None})
    elif found:
        _print_text(given, result)
    if not found:
        raise SolverError(result.message)
    output_files.save_output(args, result)
    if args.plot is not None:
        _plot(args.plot, plant, given, result)
    if int(result.status):
        console.note(f"lqgjax: not met. {result.message}")
        return console.NOT_OPTIMAL
    return console.OK
