"""Finding a model's variables in a file, whatever their letter case and struct."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

from ..base.errors import InputError
from .values import is_description
from .variables import Variables

_METADATA = (
    "format_version",
    "name",
    "source",
    "version",
    "optimal_cost",
    "refined_cost",
    "optimal_cost_without_feedthrough",
)


def leaf(name: str) -> str:
    """``A`` of ``sys.A``."""
    return name.rpartition(".")[2]


def listing(names: Iterable[str]) -> str:
    """Names for a message."""
    names = [f"{name:.60}" for name in names]
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def how_to_ignore(name: str) -> str:
    """The way past a variable, from the command and from Python."""
    return f'--ignore {name} (in Python, ignore=["{name}"])'


@contextlib.contextmanager
def or_ignore(name: str) -> Iterator[None]:
    """Add the way past an optional variable to any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{error} If {name} means something else, leave it out with {how_to_ignore(name)}."
        ) from None


def drop(variables: Variables, ignore: Iterable[str], any_case: bool = True) -> list[str]:
    """Remove variables or whole structs, and return the names that matched nothing."""

    def matches(name: str, wanted: str) -> bool:
        return f".{wanted}." in f".{name}."

    missing = []
    for wanted in dict.fromkeys(ignore):
        wanted = wanted.strip()
        names = [name for name in variables if matches(name, wanted)]
        if any_case and not names:
            names = [name for name in variables if matches(name.lower(), wanted.lower())]
        missing += [] if names else [wanted]
        for name in names:
            del variables[name]
    return missing


def groups_with(variables: Variables, leaves: Sequence[str]) -> list[str]:
    """The prefixes, such as ``sys.`` or the empty one, under which all these names exist."""
    lower = {name.lower() for name in variables}
    prefixes = dict.fromkeys(name.removesuffix(leaf(name)) for name in variables)
    return [p for p in prefixes if all((p + name).lower() in lower for name in leaves)]


class Scope:
    """The variables that one model can see: its struct's, then those of the structs around it."""

    def __init__(self, variables: Variables, group: str, siblings: Sequence[str] = ()) -> None:
        parts = group.split(".")[:-1]
        around = ["".join(f"{p}." for p in parts[:depth]) for depth in range(len(parts), -1, -1)]
        beside = {f"{prefix}{name}.".lower() for prefix in around for name in siblings}
        self.variables = variables
        self.prefixes = around + [p for p in groups_with(variables, ()) if p.lower() in beside]
        self.seen: set[str] = set()

    def find(self, wanted: str, *, outside: bool = True) -> str | None:
        """The variable's name in the file. Its exact spelling comes before any other case."""
        for prefix in self.prefixes if outside else self.prefixes[:1]:
            full = prefix + wanted
            if full in self.variables:
                return full
            here = [name for name in self.variables if name.startswith(prefix)]
            names = [name for name in here if name.lower() == full.lower()]
            if len(names) > 1:
                raise InputError(
                    f"{listing(names)} could each be {wanted}. Leave one out with "
                    f"{how_to_ignore(names[-1])}."
                )
            if names:
                return names[0]
            fields = [name for name in here if name.startswith(f"{full}.")]
            if fields and not self.prefixes[0].startswith(f"{full}."):
                with or_ignore(full):
                    raise InputError(f"{full} must be numbers, but it has {listing(fields)}.")
        return None

    def original(self, name: str) -> str:
        """What the file calls a variable."""
        return self.variables.renamed.get(name, name)

    def unused(self) -> list[str]:
        """The variables that were not read and might have been meant to be."""
        return [
            name
            for name, value in self.variables.items()
            if name not in self.seen and leaf(name).lower() not in _METADATA
            if not is_description(value)
        ]
