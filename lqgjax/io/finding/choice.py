"""Which of a file's models is meant. No more of the file is opened than that takes."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ...base.display import format_table
from ...base.errors import InputError
from ..formats.values import shape_of
from ..formats.variables import Cells, Unreadable, Variables
from .candidates import GENERALIZED, Candidate, Rank, candidates
from .file_models import describe, members_of, summary
from .lookup import (
    Scope,
    Workspace,
    drop,
    flag_with,
    indices_of,
    is_last_answer,
    leaf,
    listing,
    without_indices,
)
from .stacks import matrix_shape
from .time_marks import BESIDE, has_conflicting_names

# The roles that ``names`` can give to a variable.
_ROLES = (
    *GENERALIZED,
    *["B", "C", "D", "E", "G", "Q", "R", "W", "V", "N", "WV", "D11", "D22", "num", "den", "dt"],
    *["H", "ABCD", "nx", "InputDelay", "OutputDelay", "IODelay"],
)
# Names that suggest a controller or some other model that is not the plant.
_CONTROLLERS = re.compile(r"(?i)([kcsz]|k[cd]|cd|[kc](\d+|_.*)|c(on)?tro?l.*|comp.*|reg.*|lq.*)$")
# The most models that the table in a message lists.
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
    if not isinstance(variable, str | None):
        raise InputError(f"variable must be a name, not {variable!r:.40}. A number is an index.")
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
    """Give the named variables their roles."""
    if not isinstance(names, Mapping | None):
        raise InputError('names must be a dict from roles to variables, such as {"A": "A2"}.')
    moved, used, names = dict[str, object](), list[str](), names or {}
    for role, name in names.items():
        if role not in _ROLES:
            raise InputError(f"{role!r:.40} is no role. They are {listing(_ROLES)}.")
        if not (
            places := _places(
                variables, role, name, moves_model=bool(names.keys() & {"A", "ABCD", "num"})
            )
        ):
            raise InputError(f"There is no {name!r:.60}. The file has: {listing(variables)}.")
        moved |= {place: variables[own] for place, own in places.items()}
        variables.renamed |= {role: name} | places
        # Noise at the inputs enters through B, which stays the input matrix too.
        is_shared = role == "G" and re.search(r"(?i)^b|_b$|^gam", leaf(name))
        used += [] if is_shared else places.values()
    for name in used:
        variables.pop(name, None)
    variables.update(moved)


def _places(variables: Variables, role: str, name: str, moves_model: bool) -> dict[str, str]:
    """The names that a role is to have, each with the variable that fills it.

    A field that is named without its struct gets the role in every struct that has it. One that is
    named in full gets it at the top, where any model sees it. It gets it in its own struct too,
    where that struct's model looks for its C, unless the model is being put together at the top.
    """
    if name not in variables:
        fields = (own for own in variables if name in (leaf(own), without_indices(own)))
        return {own.removesuffix(leaf(own)) + role: own for own in fields}
    places = [role] if moves_model else [role, name.removesuffix(leaf(name)) + role]
    return dict.fromkeys(places, name)


def called(found: list[Candidate], variable: str) -> list[Candidate]:
    """The candidates that a name stands for.

    It may name a struct, an object, an array, or the first matrix of a set.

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
        lambda c: leaf(c.prefix[:-1]) or c.name,
    )
    # The exact letter case wins, and then the earliest of those ways to name a candidate.
    for fold in str, str.lower:
        for form in forms:
            if named := [c for c in found if fold(form(c)) == fold(variable)]:
                return [c for c in named if c.rank != Rank.COPY] or named
    return []


def named(space: Workspace, found: list[Candidate], variable: str, flag: str) -> Candidate:
    """The model of this name, which may be one of a stack or of an array of objects."""
    if re.search(r"\d\s*,\s*\d+\s*[)}]", variable) and not called(found, variable):
        raise InputError(f"Give {listing([variable])} one index, which counts down the columns.")
    place = re.fullmatch(r"(.+?)[({][:, ]*(\d+)\s*[)}]", variable)
    if place and not called(found, variable) and called(found, place[1]):
        array = the_only(space, called(found, place[1]), variable, flag)
        return entry_of(space, array, int(place[2]) - 1, f"{place[1]} counts from 1", first=1)
    return the_only(space, called(found, variable), variable, flag)


def entry_of(space: Workspace, c: Candidate, index: int, rule: str, first: int = 0) -> Candidate:
    """One model of an array by its place, which is not changed by entries that are no model.

    ``index`` counts from 0. For the message, ``rule`` says how the user counts, which is from
    ``first``.
    """
    members = members_of(space, c)
    places = [indices_of(member.name) for member in members]
    if all(len(indices) == 1 for indices in places):
        by_place = {indices[0] - 1: member for indices, member in zip(places, members, strict=True)}
    else:
        by_place = dict(enumerate(members))
    if not 0 <= index <= max(by_place):
        raise InputError(
            f"{rule}, so it is at most {max(by_place) + first} here, not {index + first}."
        )
    if index not in by_place:
        array = members[0].name.partition("(")[0]
        raise InputError(f"{array}({index + 1}) is empty, or is no whole model.")
    return by_place[index]


def beyond_doubt(space: Workspace, found: list[Candidate], structs_open: bool) -> bool:
    """Whether nothing that is still closed could be preferred to what is in sight."""
    pool = _likeliest(space, found, Rank.USUAL)
    if len(pool) != 1 or not pool[0].is_plain or _is_doubtful(space, pool[0]):
        return False
    if is_last_answer(pool[0].name):
        return False
    return structs_open or not pool[0].prefix


def _likeliest(space: Workspace, found: list[Candidate], lowest: Rank) -> list[Candidate]:
    """The models to choose from. MATLAB's ``ans`` counts only if no other is likely the plant."""
    pool = _of_first_rank(space, [c for c in found if not is_last_answer(c.name)], lowest)
    if any(not _is_doubtful(space, c) for c in pool):
        return pool
    return _of_first_rank(space, found, lowest)


def _is_doubtful(space: Workspace, c: Candidate) -> bool:
    """Whether a model may well not be the plant, and so rivals the models of any later rank.

    Three numbers beside a model are as likely its coefficients, an object named K is its
    controller, and a continuous model among discrete results is only what they were made from.
    """
    if c.is_plain:
        return _is_scalar(space, c) or has_conflicting_names(c, Scope(space, c.prefix))
    return bool(_CONTROLLERS.match(c.name)) or has_conflicting_names(c, Scope(space, c.prefix))


def _of_first_rank(space: Workspace, found: list[Candidate], lowest: Rank) -> list[Candidate]:
    """The models of the first rank that has any. Within it, a plain A, B and C come first."""
    doubtful: list[Candidate] = []
    for rank in list(Rank)[: lowest + 1]:
        pool = [c for c in found if c.rank == rank]
        # A generalized plant is often saved with its B1 and B2 side by side as B.
        plain = [c for c in pool if c.is_plain and not _is_joined(space, c, pool)]
        for name in "", "plant":
            if len(named := [c for c in plain if leaf(c.prefix[:-1]).lower() == name]) == 1:
                plain = named
        if rank == Rank.WITHOUT_C and doubtful:
            pool, plain = ([c for c in some if not _is_scalar(space, c)] for some in (pool, plain))
        if len(plain) == 1 and not _is_doubtful(space, plain[0]):
            return doubtful + plain
        pool = plain + [c for c in pool if not c.is_plain]
        if len(pool) > 1 or not all(_is_doubtful(space, c) for c in pool):
            return doubtful + pool
        doubtful += pool
    return doubtful


def choose_plant(
    space: Workspace, found: list[Candidate], variable: str | None, full_state: bool, indexed: bool
) -> Candidate:
    """The model that was named, or else the one that is beyond doubt."""
    if indexed and variable is None:  # A loop leaves its last model beside the array.
        found = [c for c in found if _is_array(space, c)] or found
    if full_state and variable is None:
        found = [
            c for c in found if c.kind in ("matrices", "packed") or _is_state_space(space, c)
        ] or found
    if variable is not None:
        chosen = named(space, found, variable, "--variable")
    elif pool := _likeliest(space, found, Rank.WITHOUT_C):
        chosen = the_only(space, pool, None, "--variable")
    elif found:
        raise InputError(
            f"The file holds {listing(c.name for c in found)}, which may not be a plant. If it is, "
            f"name it, as in {flag_with('--variable', found[0].name)} (in Python, "
            f'variable="{found[0].name}").'
        )
    else:
        raise InputError(_nothing_found(space, None))
    if chosen.kind == "matrices" and len(chosen.parts) == 2 and not full_state:
        raise InputError(
            f"Found no C. The file has: {listing(_overview(space))}. If every state is measured, "
            f"say {FULL_STATE}. If C has another name, use --names C=Cy."
        )
    return chosen


def _is_array(space: Workspace, c: Candidate) -> bool:
    try:
        return "(" in c.name or len(members_of(space, c)) > 1
    except InputError:
        return False


def _is_state_space(space: Workspace, c: Candidate) -> bool:
    first = (c.members or [c])[0]
    return first.kind == "object" and space.variables[first.name].class_name.endswith("ss")


def _shape(space: Workspace, c: Candidate, part: str) -> tuple[int, ...]:
    return shape_of(space.variables[space.nearest(c.prefix, part)[0]])


def _is_scalar(space: Workspace, c: Candidate) -> bool:
    """Whether A, B and C are only numbers, or not even that."""
    if not c.is_plain:
        return False
    A = space.variables[space.spellings(c.prefix, "A")[0]]
    return not isinstance(A, Cells) and max(matrix_shape(A), default=1) == 1


def _is_joined(space: Workspace, c: Candidate, found: list[Candidate]) -> bool:
    """Whether c's B is as large as the B1 and B2 of a generalized plant in its struct."""
    if not any(other.kind == "generalized" and other.prefix == c.prefix for other in found):
        return False
    sizes = [int(np.prod(_shape(space, c, key))) for key in ("B", "B1", "B2")]
    return sizes[0] == sizes[1] + sizes[2]


def the_only(space: Workspace, pool: list[Candidate], variable: str | None, flag: str) -> Candidate:
    """The pool's one model, which may be stored several times. Otherwise raise, with a table."""
    if not pool:
        raise InputError(_nothing_found(space, variable))
    if len(pool) == 1 or _are_copies(space, pool):
        return pool[0]
    found = candidates(space)

    def row(c: Candidate) -> tuple[str, ...]:
        name = (
            leaf(c.name) if "Project." in c.name and called(found, leaf(c.name)) == [c] else c.name
        )
        return *summary(space, c), flag_with(flag, name)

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
    """Whether the candidates are all objects, with the same numbers, sample time and delays."""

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
    """The file's variables for a message, with those of an array's entries listed once."""
    return list(dict.fromkeys(without_indices(name, "(:)") for name in space.variables))


def _nothing_found(space: Workspace, variable: str | None) -> str:
    """The message for a file that has no model, or none called ``variable``."""
    variables, names = space.variables, sorted(_overview(space), key=lambda name: name != variable)
    # Of those that cannot be read, an A says most.
    unreadable = [name for name in names if isinstance(variables.get(name), Unreadable)]
    unreadable.sort(key=lambda name: (name != variable, leaf(name).upper() not in ("A", "B")))
    where = "" if variable is None else f" in {listing([variable])}"
    missing = [key for key in "ABC" if not any(key.lower() in g for g in space.groups.values())]
    message = f"Found no {' and no '.join(missing) or 'set of A, B and C'}{where}."
    message += f" The file has: {listing(names) or 'no variables'}."
    message += "".join(f" {name} {variables[name].reason}" for name in unreadable[:1])
    if variable is not None and (models := candidates(space)):
        return f"{message} Its models are {listing(c.name for c in models)}."
    if not space.takes_names:
        return message
    return message + ' To take other names, use --names A=A2,C=Cy (in Python, names={"A": "A2"}).'
