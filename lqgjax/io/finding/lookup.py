"""Finding a model's variables in a file, whatever their letter case and struct."""

import contextlib
import functools
import json
import re
import shlex
from collections.abc import Iterable, Iterator
from typing import Any

from ...base.display import printable
from ...base.errors import InputError
from ..formats.values import is_description
from ..formats.variables import Cells, Struct, Variables
from .stacks import Page

# Variables that only describe a file, and so are never reported as not used.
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
    """The last part of a dotted name: ``A`` of ``sys.A``."""
    return name.rpartition(".")[2]


def without_indices(name: str, put: str = "") -> str:
    """The name with ``put`` in place of each index: by default ``runs.A`` of ``runs(2).A``."""
    return re.sub(r"\(\d+\)", put, name)


def indices_of(name: str) -> list[int]:
    """The indices in a name: ``[2]`` of ``runs(2).A``."""
    return list(map(int, re.findall(r"\((\d+)\)", name)))


def plain(name: str) -> str:
    """A name's last part in lower case, unseparated: ``sampletime`` of ``sys.Sample_Time``."""
    return leaf(name).lower().replace("_", "").replace(" ", "").replace("-", "")


def is_last_answer(name: str) -> bool:
    """Whether a variable is MATLAB's ``ans``, or inside it. That is whatever was computed last."""
    return re.match(r"ans($|[.(])", name) is not None


def listing(names: Iterable[str]) -> str:
    """The names joined for a message, with long names and a long list cut short."""
    names = [f"{printable(name):.60}" for name in names]
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def flag_with(flag: str, value: str) -> str:
    """A flag and its value as a shell takes them. One that begins with a dash needs an = sign."""
    return flag + ("=" if value.startswith("-") else " ") + shlex.quote(value)


def _as_typed(name: str) -> str:
    """A variable's name as a user would give it in a flag.

    It has no indices, so it stands for that variable of each model in an array. Commas and = signs
    part the names in a flag, so a name that has one is cut to its last part.
    """
    return leaf(name) if re.search("[,=]", name) else without_indices(name)


def how_to_ignore(*names: str) -> str:
    """The flag and the Python argument that leave these variables out, for a message."""
    typed = list(map(_as_typed, names))
    listed = json.dumps(typed, ensure_ascii=False)
    return f"{flag_with('--ignore', ','.join(typed))} (in Python, ignore={listed})"


def how_to_name(role: str, name: str) -> str:
    """The flag and the Python argument that give a variable a role, for a message."""
    name = _as_typed(name)
    pairs = json.dumps({role: name}, ensure_ascii=False)
    return f"{flag_with('--names', f'{role}={name}')} (in Python, names={pairs})"


@contextlib.contextmanager
def or_ignore(name: str) -> Iterator[None]:
    """Add to any `InputError` in the block how to leave this optional variable out."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{error} If {name} means something else, leave it out with {how_to_ignore(name)}."
        ) from None


def drop(variables: Variables, ignore: Iterable[str], any_case: bool = True) -> list[str]:
    """Remove variables or whole structs, and return the names that matched nothing."""

    def matches(name: str, wanted: str) -> bool:
        return any(f".{wanted}." in f".{form}." for form in (name, without_indices(name)))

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


class Workspace:
    """A file's variables by their struct, and those that have been read.

    Attributes:
        groups: For each prefix, such as ``sys.`` or the empty one, its names by their lower case.
        takes_names: Whether ``--names`` applies to this file. It is for the plant's only.
    """

    def __init__(self, variables: Variables, takes_names: bool = True) -> None:
        self.variables, self.seen, self.takes_names = variables, set[str](), takes_names
        self.groups: dict[str, dict[str, list[str]]] = {"": {}}
        for name in variables:
            prefix = name.removesuffix(leaf(name))
            self.groups.setdefault(prefix, {}).setdefault(leaf(name).lower(), []).append(name)
        self._by_case: dict[str, list[str]] = {}
        for prefix in dict.fromkeys(p for group in self.groups for p in _around(group)):
            self._by_case.setdefault(prefix.lower(), []).append(prefix)
        self.matching = functools.cache(self._matching)

    def _matching(self, prefix: str, rule: str) -> list[str]:
        """The variables of one struct whose `plain` names match an expression, but no struct."""
        names = (name for names in self.groups.get(prefix, {}).values() for name in names)
        found = (name for name in names if re.fullmatch(rule, plain(name)))
        return [name for name in found if not isinstance(self.variables[name], Struct)]

    def nearest(self, prefix: str, wanted: str) -> list[str]:
        """The `spellings` of a name in a model's struct, or for one in an array, around it too."""
        places = _around(prefix) if "(" in prefix else [prefix]
        return next(filter(None, (self.spellings(place, wanted) for place in places)), [])

    def spellings(self, prefix: str, wanted: str) -> list[str]:
        """The variable of this name, or failing that those of any letter case."""
        if prefix + wanted in self.variables:
            return [prefix + wanted]
        return self.groups.get(prefix, {}).get(wanted.lower(), [])

    def structs(self, prefix: str) -> list[str]:
        """The prefixes that are this one in any letter case."""
        return self._by_case.get(prefix.lower(), [])

    def unused(self) -> list[str]:
        """The variables that were not read and might have been meant to be."""
        opened = {name.partition("(")[0] for name in self.variables if "(" in name}
        names = (
            without_indices(name, "(:)")
            for name, value in self.variables.items()
            if leaf(name).lower() not in _METADATA and not is_last_answer(name)
            if not (is_description(value) or (isinstance(value, Cells) and name in opened))
        )
        # A variable that was given a role may have it in two places, and is read in only one.
        renamed = self.variables.renamed
        originals = {renamed[name] for name in self.seen if name in renamed}
        twins = {name for name, original in renamed.items() if original in originals}
        read = {without_indices(name, "(:)") for name in self.seen | twins}
        return [name for name in dict.fromkeys(names) if name not in read]


def _around(prefix: str) -> list[str]:
    """A struct's prefix, then those of the structs around it, down to the top's empty one."""
    parts = prefix.split(".")[:-1]
    return ["".join(f"{p}." for p in parts[:depth]) for depth in range(len(parts), -1, -1)]


class Scope:
    """The variables that one model can see: its struct's, then those of the structs around it.

    Of a variable that is a stack of matrices, the model sees its own ``page``.
    """

    def __init__(
        self, space: Workspace, group: str, siblings: Iterable[str] = (), page: Page | None = None
    ) -> None:
        self.space, self.variables, self.seen, self.page = space, space.variables, space.seen, page
        around = _around(group)
        beside = (space.structs(f"{prefix}{name}.") for prefix in around for name in siblings)
        self.prefixes = around + [prefix for found in beside for prefix in found]

    def value(self, name: str) -> Any:
        """The value of a variable by its full name. Of a stack, it is this model's page."""
        return self.variables[name] if self.page is None else self.page.of(name, self.variables)

    def find(self, wanted: str, *, outside: bool = True) -> str | None:
        """The variable's name in the file. Its exact spelling comes before any other case."""
        for prefix in self.prefixes if outside else self.prefixes[:1]:
            full, names = prefix + wanted, self.space.spellings(prefix, wanted)
            if len(names) > 1:
                raise InputError(
                    f"{listing(names)} could each be {wanted}. Leave one out with "
                    f"{how_to_ignore(names[-1])}."
                )
            if names:
                return names[0]
            if f"{full}." in self.space.structs(f"{full}.") and f"{full}." not in self.prefixes:
                fields = [name for name in self.variables if name.startswith(f"{full}.")]
                with or_ignore(full):
                    raise InputError(f"{full} must be numbers, but it has {listing(fields)}.")
        return None

    def like(self, rule: str, *, outside: bool = True) -> list[str]:
        """The variables whose `plain` names match an expression, nearest first, but no struct."""
        prefixes = self.prefixes if outside else self.prefixes[:1]
        return [name for prefix in prefixes for name in self.space.matching(prefix, rule)]

    def or_ignore(self, name: str) -> contextlib.AbstractContextManager:
        """The function `or_ignore`, but silent on a variable whose role the user has named."""
        return contextlib.nullcontext() if name in self.variables.renamed else or_ignore(name)

    def how_to_name(self, role: str, name: str) -> str:
        """The words that tell a user how to give a variable its role."""
        return f"say {how_to_name(role, name)}" if self.space.takes_names else f"rename it {role}"

    def original(self, name: str) -> str:
        """What the file calls a variable."""
        return self.variables.renamed.get(name, name)
