"""Which of a file's models is meant. No more of the file is opened than that takes."""

import re
import shlex
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ...base.display import format_table
from ...base.errors import InputError
from ..formats.values import shape_of
from ..formats.variables import Cells, Unreadable, Variables
from .candidates import GENERALIZED, Candidate, Rank, candidates
from .file_models import describe, members_of, summary
from .lookup import Scope, Workspace, drop, leaf, listing, without_indices
from .stacks import matrix_shape
from .time_marks import BESIDE

_ROLES = (
    *GENERALIZED,
    *["B", "C", "D", "E", "G", "Q", "R", "W", "V", "N", "WV", "D11", "D22", "num", "den", "dt"],
    *["ABCD", "nx", "InputDelay", "OutputDelay", "IODelay"],
)
_MOST_ROWS = 12
FULL_STATE = "--full-state (in Python, full_state=True)"


def open_needed(
    variables: Variables,
    ignored: Iterable[str],
    variable: str | None,
    enough: Callable[[Workspace, list[Candidate], bool], bool] | None,
) -> list[str]:
    """Open structs, and then arrays, until what is in sight is ``enough``, or else all of them.

    That function is told whether the structs are open. What is ignored is dropped, and the names of
    those that match nothing are returned.
    """
    ignore = [ignored] if isinstance(ignored, str) else list(ignored)
    absent = set(drop(variables, ignore, any_case=False))
    named = {"weights", *BESIDE, (variable or "").split(".")[0].lower()}
    variables.open_structs(lambda name: name.lower() in named)
    for stage, step in enumerate((variables.open_structs, variables.open_arrays)):
        # An ignored name counts inside the structs too.
        absent &= set(drop(variables, ignore, any_case=False))
        if enough is not None:
            found = candidates(space := Workspace(variables))
            if called(found, variable) if variable else enough(space, found, stage > 0):
                break
        step()
    absent &= set(drop(variables, ignore, any_case=False))
    return drop(variables, [name for name in map(str.strip, ignore) if name in absent])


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
    """Those that a name stands for: a struct, an object, an array, or the first matrix of a set.

    MATLAB's ``lin(2)``, ``lin{2}`` and ``sys(:,:,2)`` are one model of an array.
    """
    variable = re.sub(r"[({][:, ]*(\d+)\s*[)}]", r"(\1)", variable)
    found = [m for c in found for m in c.members or [c]] if re.search(r"\(\d", variable) else found
    forms: tuple[Callable[[Candidate], str], ...] = (
        lambda c: c.name,
        lambda c: c.prefix[:-1],
        lambda c: leaf(c.name),
        lambda c: without_indices(c.name).replace("(:)", ""),
        lambda c: c.name.partition("(")[0],
    )
    for fold in str, str.lower:
        for form in forms:
            if named := [c for c in found if fold(form(c)) == fold(variable)]:
                return [c for c in named if c.rank != Rank.COPY] or named
    return []


def named(space: Workspace, found: list[Candidate], variable: str, flag: str) -> Candidate:
    """The model of this name, which may be one of a stack or of an array of objects."""
    place = re.fullmatch(r"(.+?)[({][:, ]*(\d+)\s*[)}]", variable)
    if place and not called(found, variable) and called(found, place[1]):
        members = members_of(space, the_only(space, called(found, place[1]), variable, flag))
        if not 1 <= int(place[2]) <= len(members):
            raise InputError(f"{place[1]} has the models 1 to {len(members)}, and no {place[2]}.")
        return members[int(place[2]) - 1]
    return the_only(space, called(found, variable), variable, flag)


def beyond_doubt(space: Workspace, found: list[Candidate], structs_open: bool) -> bool:
    """Whether nothing that is still closed could be preferred to what is in sight."""
    pool = _likeliest(space, found, full_state=False)
    if len(pool) != 1 or pool[0].rank != Rank.USUAL or _is_scalar(space, pool[0]):
        return False
    return structs_open or (pool[0].is_plain and not pool[0].prefix)


def _likeliest(space: Workspace, found: list[Candidate], full_state: bool) -> list[Candidate]:
    """Those of the first rank that has any. Within it, a plain A, B and C come first."""
    numbers: list[Candidate] = []
    for rank in list(Rank)[: Rank.WITHOUT_C + full_state]:
        pool = [c for c in found if c.rank == rank]
        # A generalized plant is often saved with its B1 and B2 side by side as B.
        plain = [c for c in pool if c.is_plain and not _is_joined(space, c, pool)]
        for name in "", "plant":
            if len(named := [c for c in plain if leaf(c.prefix[:-1]).lower() == name]) == 1:
                plain = named
        if len(plain) == 1 and not _is_scalar(space, plain[0]):
            return numbers + plain
        others = [c for c in pool if not c.is_plain]
        if others or len(plain) > 1:
            return numbers + plain + others
        # Three numbers beside a model are as likely its coefficients.
        numbers += plain
    return numbers


def choose_plant(
    space: Workspace, found: list[Candidate], variable: str | None, full_state: bool
) -> Candidate:
    """The model that was named, or else the one that is beyond doubt."""
    if variable is not None:
        chosen = named(space, found, variable, "--variable")
    elif pool := _likeliest(space, found, full_state) or _likeliest(space, found, True):
        chosen = the_only(space, pool, None, "--variable")
    elif found:
        raise InputError(
            f"The file holds {listing(c.name for c in found)}, which may not be a plant. If it is, "
            'name it with --variable NAME (in Python, variable="NAME").'
        )
    else:
        raise InputError(_nothing_found(space, None))
    if chosen.kind == "matrices" and len(chosen.parts) == 2 and not full_state:
        raise InputError(
            f"Found no C. The file has: {listing(_overview(space))}. If every state is measured, "
            f"say {FULL_STATE}. If C has another name, use --names C=Cy."
        )
    return chosen


def _shape(space: Workspace, c: Candidate, part: str) -> tuple[int, ...]:
    return shape_of(space.variables[space.spellings(c.prefix, part)[0]])


def _is_scalar(space: Workspace, c: Candidate) -> bool:
    """Whether A, B and C are only numbers, or not even that."""
    if not c.is_plain:
        return False
    A = space.variables[space.spellings(c.prefix, "A")[0]]
    return not isinstance(A, Cells) and max(matrix_shape(A), default=1) == 1


def _is_joined(space: Workspace, c: Candidate, found: list[Candidate]) -> bool:
    if not any(other.kind == "generalized" and other.prefix == c.prefix for other in found):
        return False
    sizes = [int(np.prod(_shape(space, c, key))) for key in ("B", "B1", "B2")]
    return sizes[0] == sizes[1] + sizes[2]


def the_only(space: Workspace, pool: list[Candidate], variable: str | None, flag: str) -> Candidate:
    """One candidate, or one model that is stored several times."""
    if not pool:
        raise InputError(_nothing_found(space, variable))
    if len(pool) == 1 or _are_copies(space, pool):
        return pool[0]
    found = candidates(space)

    def row(c: Candidate) -> tuple[str, ...]:
        name = (
            leaf(c.name) if "Project." in c.name and called(found, leaf(c.name)) == [c] else c.name
        )
        return *summary(space, c), f"{flag} {shlex.quote(name)}"

    rows = [("model", "states", "inputs", "outputs", "time", "flag"), *map(row, pool[:_MOST_ROWS])]
    raise InputError(
        f"The file holds several models: {listing(_label(space, c) for c in pool)}. Choose one "
        f'with {flag} NAME (in Python, variable="NAME").\n{format_table(rows, "  ", left=True)}'
    )


def _label(space: Workspace, c: Candidate) -> str:
    if c.kind == "object" and not c.members:
        return f"{c.name} ({space.variables[c.name].class_name})"
    return "A (with B and C)" if c.is_plain and not c.prefix else c.name


def _are_copies(space: Workspace, pool: list[Candidate]) -> bool:
    def contents(c: Candidate) -> str:
        with np.printoptions(threshold=2**62, floatmode="unique"):
            members = members_of(space, c)
            return repr([describe(m, Scope(space, m.prefix, page=m.page))[:4] for m in members])

    if any(c.kind != "object" for c in pool):
        return False
    try:
        first = contents(pool[0])
        return all(contents(c) == first for c in pool[1:])
    except InputError:
        return False


def _overview(space: Workspace) -> list[str]:
    return list(dict.fromkeys(without_indices(name, "(:)") for name in space.variables))


def _nothing_found(space: Workspace, variable: str | None) -> str:
    variables, names = space.variables, sorted(_overview(space), key=lambda name: name != variable)
    # Of those that cannot be read, an A says most.
    unreadable = [name for name in names if isinstance(variables.get(name), Unreadable)]
    unreadable.sort(key=lambda name: (name != variable, leaf(name).upper() not in ("A", "B")))
    where = "" if variable is None else f" in {listing([variable])}"
    missing = [key for key in "ABC" if not any(key.lower() in g for g in space.groups.values())]
    message = f"Found no {' and no '.join(missing) or 'set of A, B and C'}{where}."
    message += f" The file has: {listing(names) or 'no variables'}."
    message += "".join(f" {name} {variables[name].reason}" for name in unreadable[:1])
    return message + ' To take other names, use --names A=A2,C=Cy (in Python, names={"A": "A2"}).'
