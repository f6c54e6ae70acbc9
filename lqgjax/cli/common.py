"""What the commands share: exit codes, the plant's arguments, and output.

Results go to standard output, and everything else goes through `note` to standard error.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.atomic import atomic_write
from ..base.errors import InputError
from ..base.extras import import_extra
from ..base.paths import refuse_url
from .jax_setup import use_cpu_devices as use_cpu_devices

if TYPE_CHECKING:
    from ..systems.controller import Controller
    from ..systems.plant import Plant

OK, NOT_OPTIMAL, BAD_INPUT, FAILED = 0, 1, 2, 3

EXAMPLE_FOLDER = Path(__file__).parents[1] / "examples"
_WEIGHTS = {
    "Q": "state weight",
    "R": "input weight",
    "W": "process noise intensity",
    "V": "sensor noise intensity",
    "N": "cross weight, 2 x'Nu",
    "WV": "cross intensity, E[w v']",
}
_MAX_PRINTED_ENTRIES = 2500


def note(message: str) -> None:
    """Print progress or a remark to standard error."""
    print(message, file=sys.stderr, flush=True)


def add_plant_arguments(parser: argparse.ArgumentParser) -> None:
    """FILE or --example, --variable, --ignore and the weights, for `read_plant`."""
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="the plant, as .mat, .npz, .json or .toml"
    )
    parser.add_argument(
        "--example",
        choices=sorted(path.stem for path in EXAMPLE_FOLDER.glob("*.toml")),
        help="a bundled plant, in place of FILE",
    )
    parser.add_argument("--variable", metavar="NAME", help="the struct that holds the plant")
    parser.add_argument(
        "--ignore",
        action="extend",
        type=lambda names: names.split(","),
        default=[],
        metavar="NAME",
        help="a variable to leave unread; repeat it, or list names with commas",
    )
    group = parser.add_argument_group(
        "weights",
        "Each replaces the file's. Give a multiple of the identity (0.1), a diagonal (1,10)\n"
        'or a matrix ("[2 1; 1 2]"). Q, R, W and V default to I, and N and WV to zero.',
    )
    for name, meaning in _WEIGHTS.items():
        group.add_argument(f"--{name}", metavar="M", help=meaning)


def read_plant(args: argparse.Namespace) -> Plant:
    """The float64 plant that the arguments name. What was read, and what was not, is noted."""
    from ..io.models import read_plant
    from ..io.values import parse_matrix

    if (args.file is None) == (args.example is None):
        raise InputError("Give either a plant's FILE or --example NAME.")
    path = args.file if args.example is None else EXAMPLE_FOLDER / f"{args.example}.toml"
    texts = {name: getattr(args, name) for name in _WEIGHTS}
    weights = {k: parse_matrix(f"--{k}", text) for k, text in texts.items() if text is not None}
    plant, remarks, defaults = read_plant(path, args.variable, args.ignore, weights, widen=True)
    sizes = {"state": plant.states, "input": plant.inputs, "output": plant.outputs}
    summary = ", ".join(f"{size} {word}{'s' * (size != 1)}" for word, size in sizes.items())
    identities = f"; {' = '.join(defaults)} = I by default" if defaults else ""
    note(f"{args.example or args.file}: {summary}{identities}.")
    for remark in remarks:
        note(remark)
    return plant


def add_output_arguments(parser: argparse.ArgumentParser, what: str = "the result") -> None:
    """--json and --output, for `print_json`, `check_outputs` and `save_output`."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help=f"save {what} as .json, .npz or .mat"
    )


def check_outputs(args: argparse.Namespace, *inputs: str | None) -> None:
    """Refuse, before any work, an --output or --plot that could not be written.

    Neither may replace the plant's file or one of the other ``inputs``.
    """
    from ..io.formats import writable_suffix

    output, plot = getattr(args, "output", None), getattr(args, "plot", None)
    if output is not None:
        writable_suffix(output)
    if plot is not None:
        refuse_url(plot)
        canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
        if Path(plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise InputError(f"{plot}: the name of a plot must end in .png, .svg or .pdf.")
    sources = [name for name in (getattr(args, "file", None), *inputs) if name]
    for path in (Path(name) for name in (output, plot) if name is not None):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(f"Cannot write {path}: {path.parent} is not a writable folder.")
        if path.exists() and any(os.path.exists(s) and path.samefile(s) for s in sources):
            raise InputError(f"{path} is also an input, which would be lost. Choose another name.")


def save_output(args: argparse.Namespace, result: Any) -> None:
    """Save the result if --output asks for it."""
    if args.output is not None:
        from ..io.saved import save

        save(args.output, result)
        note(f"Saved {args.output}.")


def save_figure(path: str | Path, figure: Any) -> None:
    """Save a matplotlib figure atomically, in the format that the name ends in."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())
    note(f"Saved {path}.")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif hasattr(value, "__dataclass_fields__"):
        value = {name: getattr(value, name) for name in value.__dataclass_fields__}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Print strict JSON: arrays as lists, a `Controller` as an object, NaN and infinity as null."""
    print(json.dumps(_plain(value), allow_nan=False))


def status_fields(result: Any) -> dict[str, Any]:
    """``status`` (its name), ``ok`` and ``message``, for a command's JSON."""
    from ..base.status import Status

    status = Status(int(result.status))
    return {"status": status.name, "ok": status == Status.OK, "message": status.message}


def format_table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Rows of text in right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(indent + "  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def print_table(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Print `format_table`."""
    print(format_table(rows, indent))


def print_matrix(name: str, M: Any) -> None:
    """Print a matrix to six digits, or only its shape if it would flood the terminal."""
    if M.size > _MAX_PRINTED_ENTRIES:
        print(f"{name} is {M.shape[0]} by {M.shape[1]}: see it with --json or --output.")
        return
    print(f"{name} =")
    print_table([[f"{entry + 0.0:.6g}" for entry in row] for row in M.tolist()], indent="  ")


def print_controller(k: Controller) -> None:
    """Print a controller with its sign convention."""
    print(f"Controller of order {k.order}: dz/dt = A z + B y, u = +C z (positive feedback)")
    for name in "ABC":
        print_matrix(name, getattr(k, name))
