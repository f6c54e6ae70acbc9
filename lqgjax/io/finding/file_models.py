"""From a candidate in a file to its matrices or its transfer function."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...systems.host import System
from ...systems.statespace import system_matrices
from ..formats.values import as_array, as_matrix, as_roots, shape_of
from ..formats.variables import Cells, inside
from ..limits import MAX_MODELS
from ..realizing.descriptor import explicit
from ..realizing.realization import realize
from ..realizing.transfer_entries import Ratio, from_coefficients, from_roots
from .candidates import Candidate
from .description import Description
from .fields import names_in, polynomial_variable, signal_names, stated_delays, stated_remarks
from .file_weights import FLOAT, Roles
from .lookup import Scope, Workspace
from .matlab_models import describe_object, model_count
from .partition import as_generalized, stated_counts
from .sample_time import file_sample_time
from .stacks import Page, stack_of
from .time_marks import BESIDE

_KINDS = {"generalized": "generalized plant", "transfer": "transfer function"}
_KINDS |= {"roots": "zeros, poles and gain", "matrices": "matrices", "packed": "matrices in"}
# To count the states of a transfer matrix is to realize it, which takes seconds beyond this size.
_MOST_POLES_IN_A_TABLE = 120


def members_of(space: Workspace, c: Candidate) -> list[Candidate]:
    """The models that a candidate stands for: itself, or those of its array."""
    members: list[Candidate] = []
    for member in c.members or [c]:
        count, stack = None, None
        if member.page is None and member.kind == "object":
            count = model_count(member.name, space.variables[member.name])
        elif member.page is None and member.kind == "matrices":
            names = [space.nearest(member.prefix, part)[0] for part in member.parts]
            stack = stack_of(space.variables, names)
            count = stack.count if stack else None
        if len(members) + (count or 1) > MAX_MODELS:
            raise InputError(f"{c.name} is past the limit of {MAX_MODELS} models.")
        pages = (Page(number, stack) for number in range(count or 0))
        members += [member._replace(name=inside(member.name, p.number), page=p) for p in pages] or [
            member
        ]
    return members


def describe(
    c: Candidate, scope: Scope, roles: Roles | None = None, label: str = ""
) -> Description:
    """The description of one model. A C that it lacks is I.

    Messages add ``label`` to the names of its matrices.
    """
    if c.kind == "object":
        scope.seen.add(name := c.prefix[:-1])
        return describe_object(c.name, scope.variables[name], c.page and c.page.number)
    roles, E, blocks, names = roles or Roles(scope, c), None, None, signal_names(scope)
    model: Any
    if c.kind in ("transfer", "roots"):
        model = _ratios(c, scope) if c.kind == "transfer" else _roots(c, scope)
    elif c.kind == "packed":
        model, packed_names = _unpacked(scope)
        names = {key: names[key] or packed_names[key] for key in names}
    else:
        model = _matrices(c, roles, label)
        E = roles.find("E", model.A.shape)
    if c.kind == "generalized":
        keys = (key for key in ("B1", "C1", "D11", "D12", "D21") if scope.find(key, outside=False))
        blocks = {key: _matrix(scope, key) for key in keys}
    remarks = *stated_remarks(scope), *(c.page.stack.remarks if c.page and c.page.stack else ())
    description = Description(model, E, None, stated_delays(scope), names, remarks, blocks)
    counts = not blocks and isinstance(model, System) and stated_counts(scope, model)
    return as_generalized(description, *counts) if counts else description


def glance(space: Workspace, c: Candidate) -> Description:
    """`describe` for the first model of a candidate, whose variables still count as not used."""
    first = members_of(space, c)[0]
    scope = Scope(space, first.prefix, page=first.page)
    scope.seen = set()
    return describe(first, scope)


def source_of(c: Candidate, scope: Scope) -> str:
    """What the model was read from, in words, such as "the matrices A, B, C"."""
    if c.kind == "object":
        return f"the MATLAB {scope.variables[c.prefix[:-1]].class_name} object {c.prefix[:-1]}"
    names = ", ".join(scope.original(_name(scope, key)) for key in c.parts)
    return f"the {_KINDS[c.kind]} {names}"


def summary(space: Workspace, c: Candidate) -> list[str]:
    """A model's row in a table: its kind, states, inputs, outputs and time domain."""
    first = (c.members or [c])[0]
    kind = space.variables[first.name].class_name if c.kind == "object" else c.kind
    row = [{"transfer": "num, den", "roots": "zpk", "packed": "matrices"}.get(kind, kind), *"????"]
    with contextlib.suppress(InputError):
        count, model = len(members_of(space, c)), glance(space, first)
        row[0], scope = (
            f"{count} x {row[0]}" if count > 1 else row[0],
            Scope(space, first.prefix, BESIDE),
        )
        row[1:4] = _state_count(model), *map(str, model.sizes[1:])
        dt = file_sample_time(first, scope, model, []).dt
        row[4] = f"dt = {dt:g}" if dt else "continuous"
    return row


def _state_count(model: Description) -> str:
    """The states that the plant will have, apart from those of delays, for a table."""
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        if isinstance(G := model.model, System):
            return str(len(G.A if model.E is None else explicit(G, model.E).A))
        degrees = [g.degree for row in G for g in row]
        if sum(degrees) <= _MOST_POLES_IN_A_TABLE:
            return str(len(realize(G, bool(model.dt)).A))
        return f"up to {sum(degrees)}"
    return "?"


def _name(scope: Scope, key: str) -> str:
    """The full name of the variable that is this part of the model."""
    return scope.find(key, outside=False) or scope.space.nearest(scope.prefixes[0], key)[0]


def _value(scope: Scope, key: str) -> tuple[str, Any]:
    """The file's name for a part of the model, and its value. The variable then counts as read."""
    name = _name(scope, key)
    scope.seen.add(name)
    return scope.original(name), scope.value(name)


def _matrix(scope: Scope, key: str) -> np.ndarray:
    return as_matrix(*_value(scope, key))


def _matrices(c: Candidate, roles: Roles, label: str) -> System:
    keys = ("A", "B2", "C2") if c.kind == "generalized" else c.parts
    A, B, *C = (_matrix(roles.scope, key) for key in keys)
    if A.ndim == 1 and A.size > 1:
        raise InputError(f"{keys[0]} is a flat list of {A.size} numbers. Give a list of its rows.")
    A, B, output = system_matrices(A, B, C[0] if C else np.eye(len(np.atleast_2d(A))), FLOAT, label)
    (n, m), r = B.shape, len(output)
    roles.sizes = n, m, r
    D = roles.find("D", (r, m), "D22" if c.kind == "generalized" else None) if C else None
    return System(A, B, output, np.zeros((r, m)) if D is None else D)


def _unpacked(scope: Scope) -> tuple[System, dict[str, tuple[str, ...]]]:
    """Modelica's ``ABCD = [A B; C D]``, with the names of its states, inputs and outputs."""
    if not scope.find("nx", outside=False):
        raise InputError(
            f"ABCD needs nx, its number of states. If that is n, {scope.how_to_name('nx', 'n')}."
        )
    if "binTrans" in names_in(scope, "aclass"):
        raise InputError("Aclass says binTrans, so ABCD may be transposed. Save A, B, C and D.")
    M, nx = np.atleast_2d(_matrix(scope, "ABCD")), _matrix(scope, "nx")
    if nx.size != 1 or nx.item() % 1 or not 0 < nx.item() < min(M.shape):
        raise InputError(
            f"nx must be the number of states, which leaves an input and an output in ABCD, of "
            f"shape {M.shape}. It is {nx.squeeze().tolist()!s:.40}."
        )
    n, inputs, names = int(nx.item()), M.shape[1], names_in(scope, "xuyname")
    names = names if len(names) == sum(M.shape) - n else ()
    own = {"state_names": names[:n], "input_names": names[n:inputs], "output_names": names[inputs:]}
    return System(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]), own


def _by_channel(scope: Scope, key: str, read: Callable) -> list[list[np.ndarray]] | None:
    """A list for each output and input, if the variable is cells or nested lists of them."""
    name, value = _value(scope, key)
    if isinstance(value, Cells):
        if len(value.shape) != 2:
            raise InputError(f"{name} must have a cell for each output and input.")
        rows = [value.entries()[row :: value.shape[0]] for row in range(value.shape[0])]
    elif isinstance(value, list) and len(shape_of(value)) > 2:
        rows = value
    else:
        return None
    if not all(isinstance(row, list) for row in rows):
        raise InputError(f"{name} must have a list for each output, with one for each input.")
    return [[read(name, entry).ravel() for entry in row] for row in rows]


def _polynomials(scope: Scope, key: str) -> list[list[np.ndarray]]:
    """The polynomials by output and input. The rows of a matrix are outputs, as in ss2tf."""
    if (found := _by_channel(scope, key, as_matrix)) is not None:
        return found
    M = _matrix(scope, key)
    return [[row] for row in (M if M.ndim == 2 and M.shape[1] > 1 else [M.ravel()])]


def _shared(tops: list[list], bottoms: list[list], names: tuple[str, ...]) -> list[list]:
    """The denominators or poles ``bottoms``, one for each entry. A single one serves them all."""
    sizes = [len(row) for row in tops]
    if [len(row) for row in bottoms] == [1]:
        bottoms = [bottoms[0] * size for size in sizes]
    if len(set(sizes)) != 1 or not sizes[0] or [len(row) for row in bottoms] != sizes:
        raise InputError(
            f"{names[0]} must have the same inputs for each output, and {names[1]} one or all."
        )
    return bottoms


def _ratios(c: Candidate, scope: Scope) -> list[list[Ratio]]:
    """The rows of a transfer matrix that is given by numerators and denominators."""
    num, den = (_polynomials(scope, key) for key in c.parts)
    inverse = (variable := polynomial_variable(c, scope)) is not None and variable.inverse
    return [
        [from_coefficients(*pair, inverse=inverse) for pair in zip(*rows, strict=True)]
        for rows in zip(num, _shared(num, den, c.parts), strict=True)
    ]


def _roots(c: Candidate, scope: Scope) -> list[list[Ratio]]:
    """The rows of a transfer matrix that is given by zeros, poles and gains."""
    zeros, poles = (
        _by_channel(scope, key, as_roots) or [[as_roots(*_value(scope, key))]]
        for key in c.parts[:2]
    )
    poles, (name, value) = _shared(zeros, poles, c.parts), _value(scope, c.parts[2])
    gains = checks.matrix(name, as_array(name, value), FLOAT, len(zeros), len(zeros[0]))
    return [list(map(from_roots, *row)) for row in zip(zeros, poles, gains, strict=True)]
