"""From a candidate in a file to its matrices or its transfer function."""

import warnings
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..systems.host import System
from ..systems.statespace import system_matrices
from .candidates import GENERALIZED, Candidate
from .delays import stated_delays
from .description import Description
from .file_weights import FLOAT, Roles
from .lookup import Scope
from .matlab_models import describe_object
from .transfer_entries import Ratio, from_coefficients
from .values import as_matrix, is_description, shape_of, unpack
from .variables import Unreadable

_SIGNALS = {"input_names": "InputName", "output_names": "OutputName", "state_names": "StateName"}


def describe(c: Candidate, roles: Roles, label: str = "") -> Description:
    """The model. Messages add the label to the names of its matrices."""
    scope = roles.scope
    if c.kind == "object":
        scope.seen.add(c.name)
        return describe_object(c.name, scope.variables[c.name])
    if c.kind == "transfer":
        entries = _entries(*(_polynomials(scope, key) for key in _ratio_keys(c)))
        return Description(entries, None, None, stated_delays(scope), _names(scope))
    keys = ("A", "B2", "C2") if c.kind == "generalized" else [key + c.suffix for key in "ABC"]
    A, B, C = (_matrix(scope, key) for key in keys)
    if A.ndim == 1 and A.size > 1:
        raise InputError(f"{keys[0]} is a flat list of {A.size} numbers. Give a list of its rows.")
    A, B, C = system_matrices(A, B, C, FLOAT, label)
    (n, m), r = B.shape, len(C)
    roles.sizes = n, m, r
    D = roles.find("D", (r, m), "D22" if c.kind == "generalized" else None)
    G = System(A, B, C, np.zeros((r, m)) if D is None else D)
    return Description(G, roles.find("E", (n, n)), None, stated_delays(scope), _names(scope))


def source_of(c: Candidate, scope: Scope) -> str:
    """The model, in words."""
    if c.kind == "object":
        return f"the MATLAB {scope.variables[c.name].model_class} object {c.name}"
    keys: Any = GENERALIZED if c.kind == "generalized" else [key + c.suffix for key in "ABC"]
    if c.kind == "transfer":
        keys = _ratio_keys(c)
    names = ", ".join(scope.original(str(scope.find(key, outside=False))) for key in keys)
    kinds = {"generalized": "generalized plant", "transfer": "transfer function"}
    return f"the {kinds.get(c.kind, 'matrices')} {names}"


def _ratio_keys(c: Candidate) -> tuple[str, str]:
    return f"num{c.suffix}", "denominator" if c.suffix == "erator" else f"den{c.suffix}"


def _matrix(scope: Scope, key: str) -> np.ndarray:
    name = str(scope.find(key, outside=False))
    scope.seen.add(name)
    return as_matrix(scope.original(name), scope.variables[name])


def _names(scope: Scope) -> dict[str, tuple[str, ...]]:
    found = {}
    for key, matlab in _SIGNALS.items():
        name = scope.find(key, outside=False) or scope.find(matlab, outside=False)
        if name and is_description(scope.variables[name]):
            value = unpack(name, scope.variables[name])
            found[key] = tuple(map(_label, [value] if isinstance(value, str) else value))
    return found


def _label(value: Any) -> str:
    """A name on one line."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    if "\N{REPLACEMENT CHARACTER}" in text:
        warnings.warn(f"The name {text!a:.60} lost letters. Save it as UTF-8.", stacklevel=2)
    return " ".join(text.split())


def _polynomials(scope: Scope, key: str) -> list[list[np.ndarray]]:
    """By output and input. The rows of a matrix are outputs, as ss2tf has them."""
    name = str(scope.find(key, outside=False))
    scope.seen.add(name)
    value = scope.variables[name]
    if isinstance(value, Unreadable) and value.read and not value.model_class:
        try:
            value = [[entry.tolist() for entry in row] for row in value.read()]
        except Exception:  # Whatever else the cells hold, they are not polynomials.
            unpack(name, scope.variables[name])
    if isinstance(value, list) and len(shape_of(value)) > 2:
        if not all(isinstance(row, list) for row in value):
            raise InputError(f"{name} must have a list of polynomials for each output.")
        return [[as_matrix(name, entry).ravel() for entry in row] for row in value]
    M = as_matrix(name, value)
    return [[row] for row in (M if M.ndim == 2 and M.shape[1] > 1 else [M.ravel()])]


def _entries(num: list[list[np.ndarray]], den: list[list[np.ndarray]]) -> list[list[Ratio]]:
    sizes = [len(row) for row in num]
    if [len(row) for row in den] == [1]:
        den = [den[0] * size for size in sizes]
    if len(set(sizes)) != 1 or not sizes[0] or [len(row) for row in den] != sizes:
        raise InputError("num must have the same inputs for each output, and den one entry or all.")
    return [list(map(from_coefficients, *row)) for row in zip(num, den, strict=True)]


def generalized_weights(scope: Scope, G: System) -> dict[str, np.ndarray]:
    """Those for which the cost is the squared H2 norm from w to ``z = C1 x + D12 u``."""
    (n, m), r = G.B.shape, len(G.C)
    B1 = checks.matrix("B1", _matrix(scope, "B1"), FLOAT, n, None, " to match A")
    C1 = checks.matrix("C1", _matrix(scope, "C1"), FLOAT, None, n, " to match A")
    D12 = checks.matrix("D12", _matrix(scope, "D12"), FLOAT, len(C1), m, " to match C1 and B2")
    D21 = checks.matrix("D21", _matrix(scope, "D21"), FLOAT, r, B1.shape[1], " to match C2 and B1")
    if scope.find("D11", outside=False) and _matrix(scope, "D11").any():
        raise InputError("D11 is not zero. The noise must not reach the cost directly.")
    for name, M, signal in ("D12", D12, "input"), ("D21", D21.T, "measurement"):
        if not checks.is_definite(M.T @ M, strict=True):
            raise InputError(f"{name} must have full rank, so that every {signal} has a weight.")
    costs = {"Q": C1.T @ C1, "N": C1.T @ D12, "R": D12.T @ D12}
    return costs | {"W": B1 @ B1.T, "WV": B1 @ D21.T, "V": D21 @ D21.T}
