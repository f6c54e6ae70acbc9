"""Find a plant and its noise from a logged experiment.

Prints how well the model predicts and simulates the last quarter of the log, which is held out from
its first fit. The file that --output saves is a plant for solve, design, tune and export. Several
logs are runs of one plant, with the same columns. The exit code is 1 if the model is in doubt.
"""

import argparse
import re
import warnings
from typing import TYPE_CHECKING, Any

from ..base.display import format_table, printable
from . import console, output_files

if TYPE_CHECKING:
    from ..identification.experiment import Identified

EXAMPLES = """
lqgjax identify run.csv --inputs Q1 --outputs T1,T2 -o plant.mat --plot fit.png
lqgjax identify serial.txt --time 0 --time-unit ms --inputs 2 --outputs 1 --order 2
lqgjax identify monday.xlsx tuesday.xlsx --dt 0.1 --inputs u --outputs y --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs", nargs="+", metavar="LOG", help="delimited text, .xlsx, .mat or .npz"
    )
    add = parser.add_argument_group("reading the log").add_argument
    add("--inputs", metavar="COLUMNS", help="names, or indices from 0, with commas between them")
    add("--outputs", metavar="COLUMNS", help="the measured outputs, likewise")
    add("--time", metavar="COLUMN", help="the clock (default: the column that looks like one)")
    add("--time-unit", metavar="UNIT", help="the clock's unit: ns, us, ms, s, min, h or d")
    add("--dt", type=float, metavar="T", help="the sample time in seconds, if there is no clock")
    add("--variable", metavar="NAME", help="the sheet, array or struct that holds the log")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if it could be either")
    add("--date-order", choices=("day", "month"), help="which comes first in 01/02/2024")
    add = parser.add_argument_group("the model").add_argument
    add("--order", type=int, metavar="N", help="the number of states (default: chosen)")
    add(
        "--direct",
        action=argparse.BooleanOptionalAction,
        help="whether an input acts within its own sample, through a D (default: chosen)",
    )
    output_files.add_output_arguments(parser, "the plant with its operating point")
    parser.add_argument("--plot", metavar="FILE", help="draw the simulation and the residuals")
    parser.set_defaults(intermixed=True)


def _columns(text: str | None) -> list[str] | None:
    """The columns that a flag lists. A comma inside brackets belongs to a name."""
    return None if text is None else re.split(r",(?![^(\[]*[)\]])", text)


def _model_in_words(found: "Identified") -> str:
    plant = found.plant
    text = f"{plant.states} state{'' if plant.states == 1 else 's'}, with dt = {plant.dt:g} s"
    text += " and a D" if plant.D.any() else " and no D"
    for name, samples in zip(plant.input_names, found.delay, strict=True):
        if samples:
            text += f"; {samples} for the dead time of {printable(name)}, {samples * plant.dt:g} s"
    return text


def _poles_in_words(found: "Identified") -> str:
    """The poles apart from the dead time's, with the slowest first and each pair given once."""
    import numpy as np

    order = found.plant.states - sum(found.delay)
    values = np.linalg.eigvals(np.asarray(found.plant.A)[:order, :order])
    poles = sorted(values[values.imag >= 0], key=abs, reverse=True)
    return ", ".join(f"{z.real:.4g}" + (f" +- {z.imag:.4g}j" if z.imag else "") for z in poles)


def _print_text(found: "Identified") -> None:
    plant, fit = found.plant, found.fit
    point = zip(plant.input_names + plant.output_names, [*found.u0, *found.y0], strict=True)
    print(f"Model        {_model_in_words(found)}")
    print(f"Poles in z   {_poles_in_words(found)}")
    print(f"At rest      {', '.join(f'{printable(name)} = {value:.6g}' for name, value in point)}")
    print(f"Feedback     {'seen' if found.closed_loop else 'not seen'} in the log")
    print(
        f"\nFit on {fit.held_out.sum()} held-out samples. 100% is exact, and 0% is as good as "
        "the mean."
    )
    scores = zip(plant.output_names, fit.prediction, fit.simulation, fit.noise_limit, strict=True)
    rows = [(printable(name), *(f"{score:.1%}" for score in row)) for name, *row in scores]
    print(format_table([("Output", "One step ahead", "Simulated", "Its noise allows"), *rows]))
    if fit.horizon is not None:
        print(f"Noise soon swamps a simulation here, so it restarts every {fit.horizon} samples.")


def _summary(found: "Identified") -> dict[str, Any]:
    """What is saved and printed as JSON: the result, without the samples of its figure."""
    scores = "prediction", "simulation", "noise_limit", "horizon"
    fields = "plant", "u0", "y0", "delay", "closed_loop", "doubts"
    return {name: getattr(found, name) for name in fields} | {
        "fit": {name: getattr(found.fit, name) for name in scores}
    }


def run(args: argparse.Namespace) -> int:
    from ..identification.identifier import identify
    from ..io.logs.reading import load_log

    output_files.check_outputs(args.output, args.plot, *args.logs)
    columns = _columns(args.inputs), _columns(args.outputs), args.time
    options = "dt", "time_unit", "variable", "decimal", "date_order"
    logs = []
    for path in args.logs:
        logs.append(
            load_log(path, *columns, **{key: getattr(args, key) for key in options}, warn=False)
        )
        console.note(f"{printable(path)}: {logs[-1].description}")
        for remark in logs[-1].remarks:
            console.note(remark)
    # The doubts come last, below the numbers that they are about.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = identify(logs, order=args.order, direct=args.direct, progress=console.note)

    if args.json:
        keys = "A", "B", "C", "D", "Q", "R", "W", "V", "WV", "dt", "input_names", "output_names"
        plant = {"plant": {key: getattr(found.plant, key) for key in keys}, "dt": found.plant.dt}
        message = {"message": found.message}
        console.print_json(_summary(found) | plant | console.status_fields(found) | message)
    else:
        _print_text(found)
    output_files.save_output(args, _summary(found))
    if args.plot is not None:
        from ..plots import model_fit

        output_files.save_figure(args.plot, model_fit(found))
    for doubt in found.doubts:
        console.show_warning(doubt)
    return console.NOT_OPTIMAL if found.doubts else console.OK
