"""Plants and controllers from users' own files."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.trees import changed
from ..systems.controller import Controller
from ..systems.plant import Plant
from ..systems.statespace import system_matrices
from .formats import FilePath, open_variables
from .layout import Layout, take_layout
from .lookup import Scope, choose_group, drop, groups_with, how_to_ignore, leaf, listing, or_ignore
from .sample_time import SampleTime, plant_sample_time, require_no_delay, stated_sample_time
from .saved import GENERAL_KINDS, restore
from .values import as_matrix, shape_of
from .variables import Unreadable, Variables

_FLOAT = np.dtype(np.float64)
_ROLES = {
    "D": "the feedthrough",
    "E": "the descriptor matrix",
    "Q": "the state weight",
    "R": "the input weight",
    "W": "the process noise intensity",
    "V": "the sensor noise intensity",
    "N": "the cross weight",
    "WV": "the cross intensity",
}
_WEIGHTS = ("Q", "R", "W", "V")


class Reading(NamedTuple):
    """A plant, remarks on how it was read, the weights that are I, and where its dt is from."""

    plant: Plant
    remarks: list[str]
    defaults: list[str]
    dt_source: str | None


def load_plant(
    path: FilePath,
    *,
    variable: str | None = None,
    ignore: Iterable[str] = (),
    dt: Any = None,
    **weights: Any,
) -> Plant:
    """Read a plant from a MATLAB ``.mat``, ``.npz``, JSON or TOML file.

    The file has A, B and C, and may have D, E, Q, R, W, V, N and WV, in any letter case and
    inside a struct or not. A warning lists the variables that were not used, so that a misspelt
    weight does not pass for the identity.

    Args:
        path: The file.
        variable: The struct or table that holds the plant, if there are several.
        ignore: Variables to leave out, such as an R that is not the input weight.
        dt: The sample time, or 0 for continuous time, whatever the file says. By default a ``dt``
            or ``Ts`` in the file makes the plant discrete, unless A looks continuous: then this
            argument is asked for.
        **weights: Q, R, W, V, N or WV, as for `Plant`, in place of the file's.

    Raises:
        InputError: If the file is damaged, ambiguous or past a limit, or is not a valid plant.
        OSError: If it cannot be opened.
    """
    plant, remarks, *_ = read_plant(path, variable, ignore, weights, dt=dt)
    if remarks:
        warnings.warn(f"{path}: {' '.join(remarks)}", stacklevel=2)
    return plant


def read_plant(
    path: FilePath,
    variable: str | None,
    ignore: Iterable[str],
    weights: dict[str, Any],
    widen: bool = False,
    dt: Any = None,
) -> Reading:
    """`load_plant` with its remarks. ``widen`` reads a saved float32 plant as float64."""
    unknown = sorted(set(weights) - {*_WEIGHTS, "N", "WV"})
    if unknown:
        raise InputError(f"The weights are Q, R, W, V, N and WV, not {listing(unknown)}.")
    with open_variables(path) as variables:
        layout = take_layout(variables)
        absent = drop(variables, ignore)
        groups = _groups(variables, layout, "Plant")
        group = choose_group(variables, groups, variable, ("", "plant"), "--variable")
        scope = Scope(variables, group, siblings=("weights",))
        require_no_delay(scope)
        matrices, remarks = _system(scope, ("A", "B", "C")), list[str]()
        optional = _optional(scope, matrices, weights, remarks)
        if "E" in optional:
            matrices = _explicit(matrices, *optional.pop("E"))
            remarks.append("E is taken as a descriptor matrix: A and B are E^-1 A and E^-1 B.")
        time, more = _saved_time(scope, layout, group, dt) if layout else (None, {})
        time = time or plant_sample_time(scope, matrices[0], dt, remarks)
        found = dict(zip("ABC", matrices, strict=True)) | {k: M for k, (_, M) in optional.items()}
        if layout and not widen:
            found = {key: M.astype(layout.dtype(f"{group}A")) for key, M in found.items()}
        plant = Plant(**(found | weights), dt=time.dt, constant_cost=more.get("constant_cost"))
        if more and more["remainder"].shape == plant.remainder.shape:
            plant = changed(
                plant, remainder=jax.device_put(more["remainder"].astype(plant.A.dtype))
            )
    defaults = [name for name in _WEIGHTS if (found | weights).get(name) is None]
    if not layout and (unused := scope.unused()):
        remarks.append(f"Not used: {listing(unused)}.")
    if absent:
        remarks.append(f"Nothing to ignore by the name {listing(absent)}.")
    return Reading(plant, remarks, defaults, time.source)


def _saved_time(scope: Scope, layout: Layout, group: str, given: Any) -> tuple[SampleTime, dict]:
    """The sample time and the constant of a plant of ours, which leaves no doubt about them."""
    if layout.kind(group[:-1]) == "Plant":
        return SampleTime(0) if given is None else SampleTime(given, "as given"), {}
    more = {name: _saved(scope, layout, group + name) for name in ("constant_cost", "remainder")}
    dt = _saved(scope, layout, group + "dt")
    if given is not None and given != dt:
        raise InputError(f"The file holds a saved plant with dt = {dt}, not {given}.")
    return SampleTime(float(dt), "dt"), more


def _groups(variables: Variables, layout: Layout | None, kind: str) -> list[str]:
    """Where A, B and C are. A file of ours also says whether they are a plant or a controller."""
    groups = groups_with(variables, "ABC")
    if layout is None or not groups:
        return groups
    groups = [group for group in groups if layout.kind(group[:-1]) in (kind, GENERAL_KINDS[kind])]
    # A problem's start, a direction and a static part have only the type of a controller.
    if kind == "Controller":
        groups = [
            group
            for group in groups
            if leaf(group[:-1]) in ("", "controller")
            or layout.kind(group[:-1].rpartition(".")[0]) == "dict"
        ]
    if not groups:
        raise InputError(f"The file holds a saved {layout.kind('')}, and no {kind.lower()}.")
    return groups


def _system(scope: Scope, spellings: Iterable[str], suffix: str = "") -> tuple:
    """A, B and C, checked against each other."""
    names = [str(scope.find(spelling, outside=False)) for spelling in spellings]
    scope.seen.update(names)
    A, B, C = (as_matrix(name, scope.variables[name]) for name in names)
    if A.ndim == 1 and A.size > 1:
        raise InputError(f"{names[0]} is a flat list of {A.size} numbers. Give a list of its rows.")
    return system_matrices(A, B, C, _FLOAT, suffix)


def _optional(
    scope: Scope, system: tuple, given: dict[str, Any], remarks: list[str]
) -> dict[str, tuple[str, np.ndarray]]:
    """The name in the file and the checked value of each other matrix that the file has."""
    (n, m), r = system[1].shape, len(system[2])
    shapes = {"D": (r, m), "E": (n, n), "Q": (n, n), "R": (m, m), "W": (n, n), "V": (r, r)}
    shapes |= {"N": (n, m), "WV": (n, r)}
    capitals = all(leaf(str(scope.find(key, outside=False))) == key for key in "ABC")
    found = {}
    for key, shape in shapes.items():
        if key in given:
            scope.seen.update(prefix + key for prefix in scope.prefixes)
            continue
        name = scope.find(key, outside=key not in "DE")
        if name is None:
            continue
        value = scope.variables[name]
        if value is None or 0 in shape_of(value):
            scope.seen.add(name)
            continue
        if leaf(name) != key:
            # Beside a capital A, w is as likely a list of frequencies, and n a count.
            if _is_size(scope, name, key, (n, m, r), capitals):
                continue
            if capitals and not _could_be(key, shape, shape_of(value)):
                continue
            remarks += [f"{name} is taken as {_ROLES[key]} {key}."] * capitals
        with or_ignore(name):
            found[key] = name, _checked(scope, name, key, shape)
        scope.seen.add(name)
    return found


def _could_be(key: str, wanted: tuple[int, int], shape: tuple[int, ...]) -> bool:
    """Whether a shape is anything like this matrix's. Any square could be a faulty weight."""
    long = tuple(size for size in shape if size != 1)
    if key in _WEIGHTS:
        return long in ((), wanted[:1]) or (len(long) == 2 and long[0] == long[1])
    return sorted(long) == sorted(size for size in wanted if size != 1)


def _scalar(scope: Scope, name: str) -> float | None:
    if name not in scope.variables or set(shape_of(scope.variables[name])) - {1}:
        return None
    try:
        array = as_matrix(name, scope.variables[name])
    except InputError:
        return None
    return float(array.item()) if array.size == 1 else None


def _is_size(scope: Scope, name: str, key: str, sizes: tuple[int, ...], capitals: bool) -> bool:
    """Whether n is the number of states. An r or q that might be a count as well is refused."""
    value, states = _scalar(scope, name), sizes[0]
    if key == "N" and value == states and sizes[:2] != (1, 1):
        return True
    counts = capitals or _scalar(scope, name[:-1] + "n") == states
    # A weight of 1 is the default, so either reading of it gives the same plant.
    if value in sizes and (key == "N" or (key in ("Q", "R") and counts and value != 1)):
        raise InputError(
            f"{name} = {value:g} could be {_ROLES[key]} {key}, or one of the plant's sizes. Rename "
            f"it {key}, or leave it out with {how_to_ignore(name)}."
        )
    return False


def _checked(scope: Scope, name: str, key: str, shape: tuple[int, int]) -> np.ndarray:
    M = as_matrix(name, scope.variables[name])
    if key not in _WEIGHTS and key != "E" and M.size == 1 and not M.any():
        return np.zeros(shape)
    try:
        if key not in _WEIGHTS:
            return checks.matrix(name, M, _FLOAT, *shape)
        # MATLAB has no scalars or flat lists, only thin matrices.
        M = checks.weight(name, M.squeeze() if scope.variables.from_matlab else M, _FLOAT, shape[0])
        checks.require_definite(name, M, strict=key in "RV")
        return M
    except InputError as error:
        raise InputError(f"{name} cannot be {_ROLES[key]}: {error}") from None


def _explicit(system: tuple, name: str, E: np.ndarray) -> tuple:
    """The system without its descriptor matrix. Units do not decide whether E is singular."""
    (A, B, C), rows = system, abs(E).max(1, keepdims=True)
    scaled = E / np.where(rows > 0, rows, 1)
    columns = abs(scaled).max(0)
    values = np.linalg.svd(scaled / np.where(columns > 0, columns, 1), compute_uv=False)
    with or_ignore(name):
        if values[-1] <= 1e-12 * values[0]:
            raise InputError(
                f"The descriptor matrix {name} is singular or nearly so, and cannot be inverted. "
                "Eliminate the algebraic states first."
            )
    return np.linalg.solve(scaled, A / rows), np.linalg.solve(scaled, B / rows), C


def load_controller(
    path: FilePath, *, variable: str | None = None, ignore: Iterable[str] = (), dt: Any = None
) -> Controller:
    """Read a controller for ``u = +K y``, from a saved result or from a file of matrices.

    The matrices are A_K, B_K and C_K, or Ak, Bk and Ck (or the same with c), or A, B and C. In
    continuous time a feedthrough D must be zero. ``dt`` is the sample time of a file that states
    none, and 0 makes any file of matrices continuous. Formats, the other arguments and errors are
    those of `load_plant`.
    """
    with open_variables(path) as variables:
        layout = take_layout(variables)
        drop(variables, ignore)
        suffix, groups = _controller_names(variables, layout, variable)
        group = choose_group(
            variables, groups, variable, ("controller", "k"), "--controller-variable"
        )
        scope = Scope(variables, group)
        if layout:
            for key in "ABC":
                _saved(scope, layout, group + key)
            k = restore(group[:-1], layout, variables)
            return Controller(k.A, k.B, k.C, k.direct, dt=k.period)
        if not (suffix or variable) and leaf(group[:-1]).lower() not in ("controller", "k"):
            _refuse_plant(scope)
        require_no_delay(scope)
        dt = None if dt == 0 else stated_sample_time(scope).dt or dt
        matrices = _system(scope, [key + suffix for key in "ABC"], "_K")
        name = scope.find("D" + suffix, outside=False)
        D = (
            as_matrix(name, variables[name])
            if name and variables[name] is not None
            else np.zeros(0)
        )
        if D.any() and dt is None:
            raise InputError(
                f"{name} is not zero. A continuous controller must be strictly proper, or the "
                "sensor noise reaches the input directly and the cost is infinite."
            )
        name = scope.find("E" + suffix, outside=False)
        if name and variables[name] is not None and 0 not in shape_of(variables[name]):
            matrices = _explicit(matrices, name, _checked(scope, name, "E", matrices[0].shape))
        A, B, C = matrices
        return Controller(A, B, C, D if D.any() else None, dt=dt)


def _controller_names(
    variables: Variables, layout: Layout | None, variable: str | None
) -> tuple[str, list[str]]:
    """The suffix on the controller's A, B and C, and the groups that have them."""
    found = {s: groups_with(variables, [key + s for key in "ABC"]) for s in ("_K", "k", "_c", "c")}
    if variable is not None:
        found = {s: [g for g in found[s] if g[:-1].lower() == variable.lower()] for s in found}
    suffixes = [suffix for suffix, groups in found.items() if groups]
    if len(suffixes) > 1:
        names = listing(f"A{suffix}" for suffix in suffixes)
        raise InputError(f"The file holds several controllers: {names}. Save one on its own.")
    if suffixes:
        return suffixes[0], found[suffixes[0]]
    return "", _groups(variables, layout, "Controller")


def _refuse_plant(scope: Scope) -> None:
    """A bare A, B and C beside weights, or beside a MATLAB model, are likely the plant's."""
    for other, value in scope.variables.items():
        if isinstance(value, Unreadable) and value.is_model:
            raise InputError(
                f"The controller could be A, B and C, or {other}, which {value.reason}"
            )
    weights = [name for key in _WEIGHTS if (name := scope.find(key, outside=False))]
    if weights or scope.prefixes[0].lower() == "plant.":
        raise InputError(
            f"A, B and C look like a plant's, beside {listing(weights) or 'no controller'}. Name "
            "the controller's matrices Ak, Bk and Ck, or save them on their own."
        )


def _saved(scope: Scope, layout: Layout, name: str) -> np.ndarray:
    M = layout.array(scope.variables, name)
    if not np.isfinite(M).all():
        raise InputError(f"{name} is NaN or infinite: the run that saved it found no controller.")
    return M
