"""The models that a file could be meant to hold, and the choice among them."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import InputError
from .lookup import drop, groups_with, leaf, listing
from .matlab_models import describe_object
from .values import shape_of
from .variables import Unreadable, Variables

Kind = Literal["matrices", "generalized", "transfer", "object"]

GENERALIZED = ("A", "B1", "B2", "C1", "C2", "D12", "D21")
CONTROLLER_SUFFIXES = ("_k", "k", "_c", "c")
# Sets that are more likely a closed loop, an observer or an augmented model than the plant.
_DERIVED = re.compile(
    r"_?(cl\w*|obs\w*|est\w*|aug\w*|hat|tilde|bar|[aefikco]|ctrl|con\w*|reg|lq\w*)"
)
_ROLES = (
    *GENERALIZED,
    *["B", "C", "D", "E", "G", "Q", "R", "W", "V", "N", "WV", "D11", "D22", "num", "den", "dt"],
)


class Candidate(NamedTuple):
    """A model in the struct ``prefix``, with ``suffix`` on its variables, or an object."""

    name: str
    kind: Kind
    prefix: str
    suffix: str = ""

    @property
    def is_plain(self) -> bool:
        """Whether it is A, B and C."""
        return self.kind == "matrices" and not self.suffix


def candidates(variables: Variables) -> list[Candidate]:
    """Every model in the structs that are open."""
    lower = {name.lower() for name in variables}
    found = [Candidate(p[:-1] or "A", "matrices", p) for p in groups_with(variables, "ABC")]
    found += [Candidate(p + "B1", "generalized", p) for p in groups_with(variables, GENERALIZED)]
    sets: dict[Kind, tuple] = {"matrices": ("a", "b", "c"), "transfer": ("num", "den")}
    for name, value in variables.items():
        prefix, last = name.removesuffix(leaf(name)), leaf(name)
        if isinstance(value, Unreadable) and value.model_class:
            found.append(Candidate(name, "object", f"{name}."))
        elif last.lower() == "numerator" and f"{prefix}denominator".lower() in lower:
            found.append(Candidate(name, "transfer", prefix, "erator"))
        for kind, (first, *others) in sets.items():
            suffix = last[len(first) :]
            if last.lower().startswith(first) and (suffix or kind == "transfer"):
                complete = all((prefix + other + suffix).lower() in lower for other in others)
                found += [Candidate(name, kind, prefix, suffix)] * complete
    return found


def open_needed(
    variables: Variables, ignored: Iterable[str], enough: Callable[[], bool], variable: str | None
) -> list[str]:
    """Open the structs that may matter, and drop what is ignored. It returns the absent names."""
    ignore = [ignored] if isinstance(ignored, str) else list(ignored)
    absent = drop(variables, ignore, any_case=False)
    named = {"weights", (variable or "").split(".")[0].lower()}
    variables.open_structs(lambda name: name.lower() in named)
    if not enough():
        variables.open_structs()
    # An ignored name counts inside the structs too.
    still = drop(variables, ignore, any_case=False)
    return drop(variables, [name for name in absent if name in still])


def rename(variables: Variables, names: Mapping[str, str] | None) -> None:
    """Put the variables that the user has named at the top level, under their roles."""
    if not isinstance(names, Mapping | None):
        raise InputError('names must be a dict from roles to variables, such as {"A": "A2"}.')
    moved = {}
    for role, name in (names or {}).items():
        if role not in _ROLES:
            raise InputError(f"{role!r:.40} is no role. They are {listing(_ROLES)}.")
        if name not in variables:
            raise InputError(f"There is no {name!r:.60}. The file has: {listing(variables)}.")
        moved[role] = variables[name]
    for role, name in (names or {}).items():
        if not (role == "G" and leaf(name).upper().startswith("B")):
            variables.pop(name, None)
    variables.update(moved)
    variables.renamed = dict(names or {})


def called(found: list[Candidate], variable: str) -> list[Candidate]:
    """Those that a name stands for: a struct, an object, or the first matrix of a set."""
    for fold in str, str.lower:
        wanted = fold(variable)
        for match in (
            lambda c, fold=fold: fold(c.name),
            lambda c, fold=fold: fold(c.prefix[:-1]),
            lambda c, fold=fold: fold(leaf(c.name)),
        ):
            if named := [c for c in found if match(c) == wanted]:
                return named
    return []


def choose_plant(variables: Variables, found: list[Candidate], variable: str | None) -> Candidate:
    """The model that was named, or else the one that is beyond doubt."""
    if variable is not None:
        return the_only(variables, called(found, variable), variable, "--variable")
    likely = [c for c in found if not _is_derived(variables, c)]
    plain = [c for c in likely if c.is_plain]
    # A generalized plant is often saved with its B1 and B2 side by side as B.
    plain = [c for c in plain if not _is_stacked(variables, c, likely)]
    for name in "", "plant":
        if len(named := [c for c in plain if leaf(c.prefix[:-1]).lower() == name]) == 1:
            plain = named
    # Three numbers beside a model are as likely its coefficients.
    if len(plain) == 1 and not has_one_state(variables, plain[0]):
        return plain[0]
    others = [c for c in likely if not c.is_plain]
    if not (plain or others) and found:
        raise InputError(
            f"The file holds {listing(c.name for c in found)}, which may not be a plant. If it is, "
            'name it with --variable NAME (in Python, variable="NAME").'
        )
    return the_only(variables, plain + others, None, "--variable")


def _is_derived(variables: Variables, c: Candidate) -> bool:
    if c.kind == "object":
        return variables[c.name].model_class.startswith("pid")
    return bool(_DERIVED.fullmatch(c.suffix.lower()))


def _shape(variables: Variables, name: str) -> tuple[int, ...]:
    return shape_of(next(v for key, v in variables.items() if key.lower() == name.lower()))


def has_one_state(variables: Variables, c: Candidate) -> bool:
    """Whether A, B and C are only numbers, or not even that."""
    return max(_shape(variables, c.prefix + "A"), default=1) == 1


def _is_stacked(variables: Variables, c: Candidate, found: list[Candidate]) -> bool:
    if Candidate(c.prefix + "B1", "generalized", c.prefix) not in found:
        return False
    sizes = [int(np.prod(_shape(variables, c.prefix + key))) for key in ("B", "B1", "B2")]
    return sizes[0] == sizes[1] + sizes[2]


def the_only(
    variables: Variables, found: list[Candidate], variable: str | None, flag: str
) -> Candidate:
    """One candidate, or one model that is stored several times."""
    if not found:
        raise InputError(_nothing_found(variables, variable))
    if len(found) > 1 and not _are_copies(variables, found):
        raise InputError(
            f"The file holds several models: {listing(_label(variables, c) for c in found)}. "
            f'Choose one with {flag} NAME (in Python, variable="NAME").'
        )
    return found[0]


def _label(variables: Variables, c: Candidate) -> str:
    if c.kind == "object":
        return f"{c.name} ({variables[c.name].model_class})"
    return "A (with B and C)" if c.is_plain and not c.prefix else c.name


def _are_copies(variables: Variables, found: list[Candidate]) -> bool:
    def contents(c: Candidate) -> str:
        with np.printoptions(threshold=2**62, floatmode="unique"):
            return repr(describe_object(c.name, variables[c.name])[:4])

    try:
        return all(c.kind == "object" for c in found) and len(set(map(contents, found))) == 1
    except InputError:
        return False


def _nothing_found(variables: Variables, variable: str | None) -> str:
    names = sorted(variables, key=lambda name: name != variable)
    unreadable = [name for name in names if isinstance(variables[name], Unreadable)]
    where = "" if variable is None else f" in {variable}"
    missing = [name for name in "ABC" if not groups_with(variables, name)]
    message = f"Found no {' and no '.join(missing) or 'set of A, B and C'}{where}."
    message += f" The file has: {listing(names) or 'no variables'}."
    message += "".join(f" {name} {variables[name].reason}" for name in unreadable[:1])
    return message + ' To take other names, use --names A=A2,C=Cy (in Python, names={"A": "A2"}).'
