"""The arguments that name a plant and its weights."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.errors import InputError
from .console import note

if TYPE_CHECKING:
    from ..systems.plant import Plant

_EXAMPLE_FOLDER = Path(__file__).parents[1] / "examples"
_WEIGHTS = {
    "Q": "state weight",
    "R": "input weight",
    "W": "process noise intensity",
    "V": "sensor noise intensity",
    "N": "cross weight, 2 x'Nu",
    "WV": "cross intensity, E[w v']",
}


def add_plant_arguments(parser: argparse.ArgumentParser) -> None:
    """FILE or --example, --variable, --ignore and the weights, for `read_plant`."""
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="the plant, as .mat, .npz, .json or .toml"
    )
    parser.add_argument(
        "--example",
        choices=sorted(path.stem for path in _EXAMPLE_FOLDER.glob("*.toml")),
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


def read_plant(args: argparse.Namespace) -> "Plant":
    """The float64 plant that the arguments name. What was read, and what was not, is noted."""
    from ..io.models import read_plant
    from ..io.values import parse_matrix

    if (args.file is None) == (args.example is None):
        raise InputError("Give either a plant's FILE or --example NAME.")
    path = args.file if args.example is None else _EXAMPLE_FOLDER / f"{args.example}.toml"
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
