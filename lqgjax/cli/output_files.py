"""The files of --output and --plot: checked before the work, and saved after it."""

import argparse
import os
from pathlib import Path
from typing import Any

from ..base.atomic import atomic_write
from ..base.errors import InputError
from ..base.extras import import_extra
from ..base.paths import refuse_url
from .console import note


def add_output_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    """Add --json and --output. ``what`` says in the help what --output saves."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help=f"save {what} as .json, .npz or .mat"
    )


def check_outputs(output: str | None, plot: str | None, *inputs: str | None) -> None:
    """Refuse, before any work, an --output or --plot that could not be written or is an input."""
    from ..io.formats.files import writable_suffix

    if output is not None:
        writable_suffix(output)
    if plot is not None:
        refuse_url(plot)
        canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
        if Path(plot).suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise InputError(f"{plot}: the name of a plot must end in .png, .svg or .pdf.")
    for name in output, plot:
        if name is not None:
            check_writable(name, *inputs)


def check_writable(name: str, *inputs: str | None) -> None:
    """Refuse a file that could not be written, or is an input."""
    refuse_url(name)
    if (path := Path(name)).is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}: {path.parent} is not a writable folder.")
    if path.exists() and any(s and os.path.exists(s) and path.samefile(s) for s in inputs):
        raise InputError(f"{path} is also an input, which would be lost. Choose another name.")


def save_output(args: argparse.Namespace, result: Any) -> None:
    """Save the result if --output asks for it."""
    if args.output is not None:
        from ..io.saving.saved import save

        save(args.output, result)
        note(f"Saved {args.output}.")


def save_overview(args: argparse.Namespace, plant: Any, labelled: dict, bounds: Any = None) -> None:
    """Draw the `overview` of these controllers if --plot asks for it."""
    if args.plot is not None:
        from ..plots import overview

        save_figure(args.plot, overview(plant, labelled, bounds=bounds))


def save_figure(path: str | Path, figure: Any) -> None:
    """Save a matplotlib figure atomically, in the format that the name ends in."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())
    note(f"Saved {path}.")
