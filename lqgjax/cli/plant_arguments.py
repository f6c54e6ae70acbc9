"""The arguments that name a plant and its weights."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..base.display import printable
from ..base.errors import InputError
from .console import note

if TYPE_CHECKING:
    from ..io.models import Reading
    from ..systems.controller import Controller
    from ..systems.plant import Plant

_EXAMPLE_FOLDER = Path(__file__).parents[1] / "examples"
_WEIGHTS = {
    "Q": "state weight",
    "R": "input weight",
    "W": "process noise intensity",
    "V": "sensor noise intensity",
    "N": "cross weight, 2 x'Nu",
    "WV": "cross intensity, E[w v']",
    "G": "noise input matrix",
    "H": "noise feedthrough, in y = C x + D u + H w + v",
}


class Problem(NamedTuple):
    """The plant to work on, the continuous one if that was sampled, and any saved u0 and y0."""

    plant: "Plant"
    unsampled: "Plant | None"
    operating_point: tuple | None


def add_feedthrough_argument(add: Callable) -> None:
    """Add --no-feedthrough, with the ``add_argument`` of a parser or a group."""
    meaning = "a discrete controller does not use the present measurement"
    add("--no-feedthrough", dest="feedthrough", action="store_false", help=meaning)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a plant's file.

    `reading_options` collects them. It also needs --dt, which the caller must add.
    """
    add = parser.add_argument_group("reading the file").add_argument
    add("--variable", metavar="NAME", help="the struct, object or matrix of the plant")
    add("--index", type=int, metavar="N", help="one model of an array, counted from 0")
    add("--names", metavar="A=A2,W=Q", help="variables with other names")
    add(
        "--ignore",
        action="extend",
        type=lambda names: names.split(","),
        default=[],
        metavar="NAME",
        help="a variable to leave unread; repeat it, or list names with commas",
    )
    add("--full-state", action="store_true", help="every state is measured, so that C = I")
    add("--nmeas", type=int, metavar="N", help="the last N outputs of a generalized plant are y")
    add("--ncon", type=int, metavar="N", help="its last N inputs are u")
    add("--pade", type=int, metavar="N", help="the order that approximates the model's delays")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `load_plant` that the flags give."""
    keys = ("variable", "index", "ignore", "dt", "pade", "full_state", "nmeas", "ncon")
    return {key: getattr(args, key) for key in keys} | {"names": _names(args.names)}


def add_plant_arguments(parser: argparse.ArgumentParser) -> None:
    """Add what `read_plant` needs: FILE or --example, how to read it, the time and the weights."""
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="the plant, as .mat, .npz, .json, .yaml or .toml"
    )
    parser.add_argument(
        "--example",
        choices=sorted(path.stem for path in _EXAMPLE_FOLDER.glob("*.toml")),
        help="a bundled plant, in place of FILE",
    )
    add_reading_arguments(parser)
    add = parser.add_argument_group("time").add_argument
    add("--dt", type=float, metavar="T", help="the file's model is discrete, or for 0 continuous")
    add("--sample-time", type=float, metavar="T", help="control a continuous plant digitally")
    add("--delay", type=float, metavar="T", help="with --sample-time, from a sample to its input")
    add_feedthrough_argument(add)
    group = parser.add_argument_group(
        "weights",
        "Each replaces the file's. Give a multiple of the identity (0.1), a diagonal (1,10)\n"
        'or a matrix ("[2 1; 1 2]"). Q, R, W and V default to I, and N and WV to zero.',
    )
    for name, meaning in _WEIGHTS.items():
        group.add_argument(f"--{name}", metavar="M", help=meaning)


def read_plants(args: argparse.Namespace) -> "dict[str, Plant]":
    """The float64 plants of the file, by name. What was read, and what was not, is noted."""
    return _reading(args).plants


def _reading(args: argparse.Namespace) -> "Reading":
    """Read FILE or the example with the weights from the flags, and note what was read."""
    from ..io.assembly import Options
    from ..io.formats.values import parse_matrix
    from ..io.models import read_plants

    if (args.file is None) == (args.example is None):
        raise InputError("Give either a plant's FILE or --example NAME.")
    path = args.file if args.example is None else _EXAMPLE_FOLDER / f"{args.example}.toml"
    texts = {name: getattr(args, name, None) for name in _WEIGHTS}
    weights = {k: parse_matrix(f"--{k}", text) for k, text in texts.items() if text is not None}
    reading = read_plants(path, Options(**reading_options(args)), weights, widen=True)
    for line in _account(args.example or args.file, reading, set(weights)):
        note(line)
    return reading


def read_plant(args: argparse.Namespace, several: bool = False) -> Problem:
    """The plant that the arguments name, sampled if --sample-time asks for it.

    A file with an array of models is refused, unless ``several`` is set. They are then one batch.
    """
    from ..io.stacking import stacked

    if args.delay is not None and args.sample_time is None:
        raise InputError("--delay needs --sample-time.")
    plants = (reading := _reading(args)).plants
    count = sum(plant.A.size // plant.states**2 for plant in plants.values())
    if count > 1 and not several:
        raise InputError(
            f"{args.file} holds {count} models. Choose one with {_indices(plants, count)}. "
            "lqgjax sweep solves them all, and lqgjax tune finds one controller for them."
        )
    plant = stacked(plants, args.file)
    if args.sample_time is None:
        return Problem(plant, None, reading.operating_point)
    if plant.dt is not None:
        remedy = "Leave it out." if reading.is_saved else "If that is wrong, add --dt 0."
        raise InputError(
            f"--sample-time is for a continuous plant, and this one was read as discrete. {remedy}"
        )
    return Problem(_sampled(plant, args), plant, reading.operating_point)


def _indices(plants: "dict[str, Plant]", count: int) -> str:
    """In words, the values of --index that give a model. Some entries of an array may hold none."""
    from ..io.finding.lookup import indices_of, listing

    # A model's name counts from 1, as in MATLAB's runs(2), and --index counts from 0.
    places = [subscripts[0] - 1 for name in plants if len(subscripts := indices_of(name)) == 1]
    if len(places) < count or places == list(range(count)):
        return f"--index, from 0 to {count - 1}"
    return f"--index, which is one of {listing(map(str, places))}"


def _names(text: str | None) -> dict[str, str]:
    """The file's variable for each role, from the text of --names, such as A=A2,C=Cy."""
    pairs = [[part.strip() for part in pair.split("=")] for pair in text.split(",")] if text else []
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"--names takes roles and variables, such as A=A2,C=Cy, not {text!r}.")
    return {role: name for role, name in pairs}


def _account(name: str, reading: "Reading", given: set[str]) -> list[str]:
    """Lines for the user: one with all that was taken from the file, and then the remarks.

    ``given`` has the names of the weights that came from flags.
    """
    from ..base.periods import domain_name

    plant, sources = next(iter(reading.plants.values())), reading.sources
    sizes = {"state": plant.states, "input": plant.inputs, "output": plant.outputs}
    counts = ", ".join(f"{size} {word}{'' if size == 1 else 's'}" for word, size in sizes.items())
    if len(reading.plants) > 1:
        counts = f"There are {len(reading.plants)} models. The first has {counts}"
    step_name = f" ({reading.dt_source})" if reading.dt_source not in (None, "dt") else ""
    model = f"{counts}, in {domain_name(plant.period)}{step_name}, read from {reading.model}"
    return [printable(f"{name}: {model}. Weights: {_weights(sources, given)}."), *reading.remarks]


def _weights(sources: dict[str, str], given: set[str]) -> str:
    """In words, where each weight came from. ``sources`` has the file's name for those in it."""
    in_file = [key for key in _WEIGHTS if key in sources]
    parts = []
    if as_named := [key for key in in_file if sources[key] == key]:
        parts.append(f"{', '.join(as_named)} from the file")
    parts += [f"{key} from the file's {sources[key]}" for key in in_file if key not in as_named]
    parts += [f"{key} from --{key}" for key in _WEIGHTS if key in given]
    if defaults := [key for key in "QRWV" if key not in given and key not in sources]:
        parts.append(f"{' = '.join(defaults)} = I by default")
    return "; ".join(parts)


def _sampled(plant: "Plant", args: argparse.Namespace) -> "Plant":
    """The plant sampled as --sample-time and --delay say, with a note that tells the user."""
    from ..systems.sampling import discretize

    sampled = discretize(plant, args.sample_time, delay=args.delay or 0)
    delay = f" and a delay of {args.delay:g}" if args.delay else ""
    note(
        f"The controller is digital, with dt = {sampled.dt:g}{delay}. Costs are those of the "
        "continuous plant, with its input held between samples."
    )
    return sampled


def add_controller_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --controller-variable and --sign, which `read_controller` uses."""
    add = parser.add_argument
    add("--controller-variable", metavar="NAME", help="the struct that holds the controller")
    add("--sign", type=int, choices=(1, -1), help="-1 if the controller's file is for u = -K y")


def read_controller(path: str, plant: "Plant | None", args: argparse.Namespace) -> "Controller":
    """Read a controller's file. If that states no sample time, it gets the plant's or --dt."""
    from ..base.periods import domain_name
    from ..io.controller_files import load_controller

    dt = (plant and plant.dt) or args.dt
    k = load_controller(
        path, variable=args.controller_variable, ignore=args.ignore, dt=dt, sign=args.sign
    )
    if k.dt is not None or args.sign is not None:
        loop = "u = -K y" if args.sign == -1 else "u = +K y"
        note(f"{path}: a controller K of order {k.order} in {domain_name(k.period)}, for {loop}.")
    return k
