"""Recompute the paper's examples beside its printed values.

The paper is Li, Li, Ni and Zhang, "Policy Optimization in the Linear Quadratic
Gaussian Problem: A Frequency Domain Perspective" (arXiv 2508.17252). Its figures
are drawn too if matplotlib is installed.
"""

import argparse
import importlib
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from ..base.extras import import_extra
from ..base.paths import refuse_url
from . import console, output_files

EXAMPLES = """
lqgjax reproduce
lqgjax reproduce --example 1 --figures out
lqgjax reproduce --json --no-figures
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("--example", choices=("1", "2"), help="only this example")
    figures = parser.add_mutually_exclusive_group()
    figures.add_argument(
        "--figures", type=Path, metavar="FOLDER", help="where the figures go (default: figures)"
    )
    figures.add_argument("--no-figures", action="store_true", help="draw nothing")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _figure_folder(args: argparse.Namespace) -> Path | None:
    """Make the folder for the figures and return it, or None if none are to be drawn.

    The lack of matplotlib is an error only if --figures was given.
    """
    if args.no_figures:
        return None
    folder = args.figures or Path("figures")
    refuse_url(folder)
    try:
        import_extra("matplotlib", "plot")
    except ModuleNotFoundError as error:
        if args.figures is not None:
            raise
        console.note(f"No figures are drawn. {error}")
        return None
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _compute(examples: dict[str, Any]) -> dict[str, dict]:
    """The numbers of each example, by its name.

    The examples' parts run in threads on all the cores. Most of their time goes to compiling.
    """
    from ..run.blocks import core_count

    parts = [
        (name, title, part) for name in examples for title, part in examples[name].PARTS.items()
    ]
    pool = ThreadPoolExecutor(core_count() + 1)
    try:
        futures = {pool.submit(part): (name, title) for name, title, part in parts[::-1]}
        for done, future in enumerate(as_completed(futures), 1):
            future.result()  # This raises a part's error as soon as the part ends.
            name, title = futures[future]
            console.note(f"[{done}/{len(parts)}] Example {name[-1]}: {title}")
    finally:
        pool.shutdown(cancel_futures=True)
    numbers: dict[str, dict] = {name: {} for name in examples}
    # The parts were submitted last first, so this merges them in their own order.
    for future, (name, _) in reversed(futures.items()):
        numbers[name] |= future.result()
    return numbers


def run(args: argparse.Namespace) -> int:
    """Print each example, and return the exit code."""
    folder, names = _figure_folder(args), [f"example_{number}" for number in args.example or "12"]
    examples = {name: importlib.import_module(f"..paper.{name}", __package__) for name in names}
    numbers = _compute(examples)
    for name, example in examples.items():
        if folder is not None:
            for subject, draw in example.FIGURES.items():
                output_files.save_figure(folder / f"{name}_{subject}.png", draw(numbers[name]))
        if not args.json:
            print(example.text(numbers[name]), end="\n\n", flush=True)
    if args.json:
        console.print_json(numbers)
    return console.OK
