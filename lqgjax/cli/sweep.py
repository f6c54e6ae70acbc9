"""Run one method on many plants, and store a row for each in Parquet.

The plants are the files of a FOLDER, the models of one FILE, or --count random ones. A plant that
fails is a row with a status, so the exit code is 0 once every plant has its row. After an
interruption, the same command resumes.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.errors import InputError
from ..base.paths import refuse_url
from . import console, jax_setup, output_files, plant_arguments

if TYPE_CHECKING:
    from ..sweeps.sources import Generated

EXAMPLES = """
lqgjax sweep --count 10000 --output results --plot summary.png
lqgjax sweep --count 1000 --family stiff --states 8 --method riccati --output stiff
lqgjax sweep plants/ --method youla_descent --steps 200 --output descent
lqgjax sweep operating_points.mat --output points
lqgjax sweep --count 1000 --method youla_descent --optimizer adam --output adam
lqgjax sweep --count 1000000 --scheduler tcp://127.0.0.1:8786 --output million
"""

# These repeat the library's lists, which cannot be imported without JAX.
METHODS = ("solve", "youla_descent", "policy_gradient", "riccati")
FAMILIES = ("mixed", "stable", "unstable", "lightly_damped", "stiff")
# The flags that describe random plants, and those that go to `sweep` under their own names.
_RECIPE = ("count", "seed", "states", "inputs", "outputs", "family")
_OPTIONS = ["method", "steps", "step_size", "whitened", "optimizer", "max_rounds", "rtol"]
_OPTIONS += ["feedthrough", "dtype", "chunk_size", "devices"]


def _name(text: str) -> str:
    """A choice with underscores for its hyphens, so that the user may type either."""
    return text.replace("-", "_")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", metavar="FOLDER|FILE", help=".mat, .npz, .json, .toml or .yaml files")
    add("-o", "--output", required=True, metavar="OUT", help="the folder for the results")
    add("--plot", metavar="FILE", help="draw the summary, as .png or .svg")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--quiet", action="store_true", help="show no progress bar")

    plant_arguments.add_reading_arguments(parser)
    add = parser.add_argument_group("random plants, in place of FOLDER").add_argument
    add("--count", type=int, metavar="N", help="the number of plants")
    add("--seed", type=int, metavar="N", help="(default: 0)")
    for size, default in (("states", 4), ("inputs", 2), ("outputs", 2)):
        add(f"--{size}", type=int, metavar="N", help=f"(default: {default})")
    add("--family", type=_name, choices=FAMILIES, help="where the poles lie (default: mixed)")

    add = parser.add_argument_group("method").add_argument
    add("--method", type=_name, choices=METHODS, default="solve", help="(default: solve)")
    add("--steps", type=int, metavar="N", help="the steps of a descent (default: 14)")
    add("--step-size", type=float, metavar="X", help="the step of a descent (default: automatic)")
    add("--whitened", action="store_const", const=True, help="whiten youla_descent's problem")
    add("--optimizer", choices=("adam", "lbfgs"), help="take its steps by Optax, whitened")
    add("--max-rounds", type=int, metavar="N", help="the limit on solve's rounds (default: 40)")
    add("--rtol", type=float, metavar="X", help="the certificate's tolerance (default: by dtype)")
    add("--dt", type=float, metavar="T", help="the plants are discrete, or for 0 continuous")
    plant_arguments.add_feedthrough_argument(add)
    add("--dtype", choices=("float64", "float32"), help="(default: float64)")

    add = parser.add_argument_group("hardware").add_argument
    add("--chunk-size", type=int, metavar="N", help="plants held at a time (default: by size)")
    add("--devices", type=int, metavar="N", help="(default: every GPU, or one for each CPU core)")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def _plants(args: argparse.Namespace) -> Generated | str:
    """The path of the FOLDER or FILE, or else the random plants that the flags describe."""
    from ..sweeps.sources import Generated

    recipe = {name: getattr(args, name) for name in _RECIPE if getattr(args, name) is not None}
    if args.folder is not None:
        if recipe:
            raise InputError(f"--{next(iter(recipe))} is for random plants, not for a FOLDER.")
        return args.folder
    for name, value in plant_arguments.reading_options(args).items():
        if name != "dt" and value is not False and value not in (None, [], {}):
            raise InputError(f"--{name.replace('_', '-')} is for files, not for random plants.")
    if "count" not in recipe:
        raise InputError("Give either a FOLDER or a FILE of plants, or --count N.")
    if not 0 <= recipe.setdefault("seed", 0) < 2**64:
        raise InputError(f"--seed must be from 0 to 2**64 - 1, not {args.seed}.")
    return Generated(recipe.pop("seed"), **recipe, dt=args.dt)


def _check_plot(args: argparse.Namespace) -> None:
    """Refuse a --plot that could not be written, or that lies inside the folder of results."""
    if args.plot is not None and Path(args.output).resolve() in Path(args.plot).resolve().parents:
        raise InputError(f"Put the plot outside {args.output}: Parquet readers would trip on it.")
    output_files.check_outputs(None, args.plot)


@contextlib.contextmanager
def _without_dask_logs(args: argparse.Namespace) -> Iterator[None]:
    """Turn logging off during a sweep on a cluster, unless LQGJAX_TRACEBACK is set.

    Dask logs tracebacks for a lost scheduler, which the command reports in one line.
    """
    level = logging.root.manager.disable
    if args.scheduler is not None and not os.getenv("LQGJAX_TRACEBACK"):
        logging.disable()
    try:
        yield
    finally:
        logging.disable(level)


def run(args: argparse.Namespace) -> int:
    if args.scheduler is None and (args.devices or 0) > 1:
        jax_setup.use_cpu_devices(args.devices)
    from ..io.models import load_plant
    from ..sweeps.driver import sweep

    plants: Any = _plants(args)
    for path in filter(None, (args.folder, args.output, args.plot)):
        refuse_url(path)
    _check_plot(args)
    options = {name: getattr(args, name) for name in _OPTIONS}
    if args.folder is not None and os.path.isfile(args.folder):
        by_name = plant_arguments.read_plants(
            argparse.Namespace(**vars(args), file=args.folder, example=None)
        )
        plants = by_name if len(by_name) > 1 else next(iter(by_name.values()))
    elif args.folder is not None:
        options["reader"] = functools.partial(load_plant, **plant_arguments.reading_options(args))
    if not args.quiet:
        domain = f"discrete time with dt = {args.dt:g}" if args.dt else "continuous time"
        if args.folder is not None and args.dt is None:
            domain = "the time domain that each file states, which the column dt holds"
        console.note(f"The plants are in {domain}.")
    with _without_dask_logs(args):
        results = sweep(
            plants, args.output, client=args.scheduler, progress=not args.quiet, **options
        )
    if args.json:
        console.print_json(results.summary())
    else:
        print(results.summary())
        if not args.quiet:
            console.note(f"Saved a row for each plant in {args.output}, as Parquet files.")
    if args.plot is not None:
        from ..plots import sweep_summary

        output_files.save_figure(args.plot, sweep_summary(results))
    return console.OK
