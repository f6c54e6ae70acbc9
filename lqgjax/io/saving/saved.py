"""Saving and loading the package's own values."""

import contextlib
import dataclasses
import importlib
import json
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...base import checks
from ...base.errors import InputError
from ...base.periods import FixedPeriod, Period
from ...base.status import Result
from ...base.trees import is_traced
from ...simulation.network import ContractingNetwork
from ...systems.controller import GeneralController
from ...systems.improper import ImproperController
from ...systems.origins import origin_as_saved, origin_from_saved
from ...systems.plant import DiscretePlant, NamedPlant, Plant, labelled
from ...systems.statespace import DiscreteStateSpace
from ..finding.candidates import Candidate
from ..finding.choice import called, the_only
from ..finding.lookup import Workspace, leaf
from ..formats.files import FilePath, open_variables, write_variables
from ..formats.values import unpack
from ..formats.variables import Variables
from ..limits import MAX_NESTING
from .layout import Layout, array_type, header, take_layout

# A file names a class, and only the public names of these packages are ever looked up.
_PACKAGES = ("lqgjax", "lqgjax.robust", "lqgjax.estimate")
# A whitened problem has a name of its own, so that no earlier release takes it for a plain one.
_PROBLEMS = ("YoulaProblem", "WhitenedYoulaProblem")
# A system with a dt, a D, references or names is also stored under a class name of its own. Its
# fields are stored under the names in `_PUBLIC_NAMES`.
_GENERAL = {
    kind.__name__: kind
    for kind in (DiscretePlant, NamedPlant, GeneralController, DiscreteStateSpace)
}
# Other classes that may be saved, though they are not looked up in those packages.
_PARTS = {kind.__name__: kind for kind in (ContractingNetwork, ImproperController)}
_PUBLIC_NAMES = {"period": "dt", "direct": "D"}
# Fields that an earlier release did not have, in classes that are no `Result`.
_ADDED = {("Margins", "delay"), ("DiskMargin", "tight")}
_SCALARS = {"bool": bool, "int": int, "float": float}
# A name that MATLAB allows for a field, which has at most 63 characters.
_KEY = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")


def save(path: FilePath, value: Any) -> None:
    """Save a plant, a controller, a policy, a result, or a dict of them, for `load`.

    The file is written whole or not at all, and holds its format version. A `Descent` is saved
    with its problem, so training can resume from it. A `YoulaParameter` has no meaning without
    its problem, so save the two together: ``{"problem": problem, "parameter": parameter}``.

    Fields keep their names, joined by dots in ``.npz``. The variable ``format_version`` is 1, and
    ``lqgjax_layout`` gives the type of each field. A discrete system also has ``dt``, and a
    controller that was built with a D has ``D``. JSON is strict, so NaN and infinity are the
    strings "nan" and "inf". An optimizer's state is not saved.

    Args:
        path: The file. Its suffix picks the format: ``.json``, ``.npz`` or ``.mat``.
        value: What to save. It may be a batch, but not a value inside a JAX transform.
    """
    if not isinstance(value, eqx.Module | dict):
        raise InputError(
            f"save takes a path and then an lqgjax value or a dict, not {type(value).__name__}."
        )
    types: dict[str, str] = {}
    variables: dict[str, Any] = {}
    _flatten("", value, types, variables)
    kinds = set(types.values())
    if "YoulaParameter" in kinds and kinds.isdisjoint(_PROBLEMS) and not isinstance(value, Result):
        raise InputError(
            "A YoulaParameter has no meaning without its problem. Save the whole Descent, or "
            '{"problem": problem, "parameter": parameter}.'
        )
    header_variables = header(types)
    if clash := set(header_variables) & set(types):
        raise InputError(f"The name {min(clash)} is kept for the file's header.")
    write_variables(path, header_variables | variables)


def _public_class(kind: str) -> type | None:
    """The class that a file means by this name, or None if it is not one that may be loaded."""
    if kind in _GENERAL | _PARTS:
        return (_GENERAL | _PARTS)[kind]
    for package in map(importlib.import_module, _PACKAGES):
        if kind in package.__all__:
            exported = getattr(package, kind)
            return (
                exported
                if isinstance(exported, type) and issubclass(exported, eqx.Module)
                else None
            )
    return None


def _parts(value: Any) -> tuple[str, dict]:
    """The kind of a value that has fields, and those fields."""
    if isinstance(value, dict):
        return "dict", value
    kind = type(value).__name__
    if kind == "Model":
        raise InputError("A Model holds code, and cannot be saved. Save lqgjax.linearize(model).")
    if kind == "YoulaProblem":
        return _PROBLEMS[value.whitened], value._saved()
    if kind == "YoulaPolicy" and not isinstance(value.learned, ContractingNetwork | None):
        raise InputError(
            "Cannot save a network of your own, whose class is code. Save "
            "policy.replace(network=None), and the network with equinox.tree_serialise_leaves."
        )
    if kind == "BilinearBasis":
        raise InputError("Cannot save a discrete Transfer. Save its to_state_space().")
    if _is_plain_with_origin(value):
        return "NamedPlant", public_fields(value)
    return kind if _public_class(kind) is type(value) else "dict", public_fields(value)


def _is_plain_with_origin(value: Any) -> bool:
    """Whether the value is a continuous `Plant` that has an origin but no names.

    A file holds such a plant as a NamedPlant with no names, which has a field for the origin.
    """
    return type(value) is Plant and value.origin is not None


def public_fields(value: Any) -> dict[str, Any]:
    """The fields of a dataclass, with a system's D and dt under those names."""
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if _is_plain_with_origin(value):
        fields |= {"names": None, "origin": value.origin}
    elif type(value).__name__ not in _GENERAL:
        return fields
    if (origin := fields.pop("origin", None)) is not None:
        fields["origin"] = origin_as_saved(origin, value.W)
    return {_PUBLIC_NAMES.get(name, name): field for name, field in fields.items()} | {
        "dt": value.dt
    }


def _flatten(name: str, value: Any, types: dict[str, str], variables: dict[str, Any]) -> None:
    """Add a value and all its fields to ``types`` and ``variables``, under their dotted names."""
    if isinstance(value, eqx.Module | dict):
        types[name], fields = _parts(value)
        for key, field in fields.items():
            if not (isinstance(key, str) and _KEY.fullmatch(key)) or name.count(".") >= MAX_NESTING:
                raise InputError(f"Cannot save {key!r}: use names that MATLAB allows as fields.")
            _flatten(f"{name}.{key}".removeprefix("."), field, types, variables)
    elif value is None:
        types[name] = "None"
    elif isinstance(value, str):
        types[name], variables[name] = "str", value
    elif isinstance(value, tuple) and _is_labels(value):
        types[name], variables[name] = "tuple", json.dumps(value)
    elif is_traced(value):
        raise InputError("Cannot save inside a JAX transform. Return the value, then save it.")
    else:
        variables[name] = _array(name, value)
        scalar = type(value).__name__
        types[name] = scalar if scalar in _SCALARS else array_type(variables[name])


def _is_labels(value: Any) -> bool:
    """Whether the value is a name or an index, or nested tuples of them."""
    return all(map(_is_labels, value)) if isinstance(value, tuple) else type(value) in (str, int)


def _labels(name: str, text: Any) -> tuple:
    """The nested tuples of names or indices that `_flatten` stored as JSON text."""

    def as_tuples(value: Any) -> Any:
        return tuple(map(as_tuples, value)) if isinstance(value, list) else value

    with contextlib.suppress(ValueError, TypeError, RecursionError):
        if isinstance(labels := as_tuples(json.loads(text)), tuple) and _is_labels(labels):
            return labels
    raise InputError(f"The file is damaged: {name} is not a list of names.")


def _array(name: str, value: Any) -> np.ndarray:
    """The value as a NumPy array, if it can be saved and read back exactly."""
    dtype = str(getattr(value, "dtype", ""))
    if dtype in ("float32", "float64", "int32", "uint32", "int64", "bool") or (
        type(value) in _SCALARS.values()
    ):
        array = np.asarray(value)
        # Integers pass through float64 when they are read.
        if array.dtype.kind in "fb" or (array.dtype.kind in "iu" and (abs(array) <= 2**53).all()):
            return array
    raise InputError(f"Cannot save {name}, which is {value!r:.60}. It must be a real array.")


def load(path: FilePath) -> Any:
    """Load what `save` or ``--output`` wrote, with every saved array the same bit for bit.

    Files of this release open in every later one. For other people's files, use `load_plant` or
    `load_controller`.

    Raises:
        InputError: If the file is not one of ours, is damaged, or has a newer format version.
        OSError: If it cannot be opened.
    """
    with open_variables(path) as variables:
        layout = take_layout(variables)
        if layout is None:
            raise InputError("lqgjax did not save this file. Use load_plant or load_controller.")
        return restore("", layout, variables)


def restore(name: str, layout: Layout, variables: Variables) -> Any:
    """The value of this dotted name in a file of ours."""
    kind = layout.kind(name)
    if kind == "None":
        return None
    if kind == "str":
        return str(unpack(name, variables.get(name, "")))
    if kind == "tuple":
        return _labels(name, unpack(name, variables.get(name, "")))
    if kind in _SCALARS:
        return _SCALARS[kind](layout.array(variables, name))
    if kind.endswith("]"):
        array = layout.array(variables, name)
        checks.working_dtype(array)  # This warns if float64 is about to be rounded.
        return jax.device_put(array)
    fields = {key: restore(full, layout, variables) for key, full in layout.fields(name).items()}
    return fields if kind == "dict" else _build(kind, fields)


def saved_system(
    variables: Variables, layout: Layout, kind: str, variable: str | None
) -> tuple[Any, list[str], str]:
    """The "Plant" or the "Controller" in a file of ours, as ``kind`` says.

    Returns the system, the names of its fields that were not ignored, and its dotted name.
    ``variable`` chooses among several.
    """
    space = Workspace(variables)
    groups = [prefix[:-1] for prefix, names in space.groups.items() if names.keys() >= set("abc")]
    of_kind = [name for name in groups if layout.kind(name).endswith(kind)]
    if kind == "Controller":
        # A problem's start, a direction and a static part have only the type of a controller.
        of_kind = [
            name
            for name in of_kind
            if leaf(name) in ("", "controller") or layout.kind(name.rpartition(".")[0]) == "dict"
        ]
    if kind == "Controller" and not of_kind and "ImproperController" in layout.types.values():
        raise InputError("The saved controller has an ideal derivative. Open it with io.load.")
    if groups and not of_kind:
        raise InputError(f"The file holds a saved {layout.kind('')}, and no {kind.lower()}.")
    # `called` and `the_only` choose among candidates, so each system becomes one.
    prefixes = (f"{name}.".removeprefix(".") for name in of_kind)
    choices = [Candidate(p[:-1] or "A", "matrices", p, ("A", "B", "C")) for p in prefixes]
    choices = choices if variable is None else called(choices, variable)
    for preferred in ("", "plant") if kind == "Plant" else ("controller", "k"):
        if len(named := [c for c in choices if leaf(c.prefix[:-1]).lower() == preferred]) == 1:
            choices = named
    flag = "--variable" if kind == "Plant" else "--controller-variable"
    name = the_only(space, choices, variable, flag).prefix[:-1]
    # A matrix that the layout lists and the variables lack is one that the user left out.
    ignored = {
        key
        for key, full in layout.fields(name).items()
        if kind == "Plant" and key.isupper() and full not in variables
    }
    fields = {
        key: None if key in ignored else restore(full, layout, variables)
        for key, full in layout.fields(name).items()
    }
    return _build(layout.kind(name), fields), [key for key in fields if key not in ignored], name


def saved_operating_point(variables: Variables, layout: Layout, plant: str) -> tuple | None:
    """The u0 and y0 that `identify` found for the plant of this dotted name, or else None.

    A user's own dict may have a u0 and a y0 too. They must not change what its limits mean.
    """
    beside = layout.fields(plant.rpartition(".")[0]) if plant else {}
    if not beside.keys() >= {"fit", "doubts", "closed_loop"}:
        return None
    if not all(key in beside and layout.kind(beside[key]).endswith("]") for key in ("u0", "y0")):
        return None
    if not all(beside[key] in variables for key in ("u0", "y0")):  # The user has left them out.
        return None
    return layout.array(variables, beside["u0"]), layout.array(variables, beside["y0"])


def _with_private_names(kind: str, fields: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """A system's stored fields under the names that its class has, with dt as its period."""
    stored = {name: _PUBLIC_NAMES.get(name, name) for name in names}
    if missing := [name for name in stored.values() if name not in fields]:
        raise InputError(f"The file is damaged: its {kind} has no {missing[0]}.")
    fields, dt = {name: fields[stored[name]] for name in names}, fields["dt"]
    if dt is None and kind == "GeneralController":
        return fields
    if not (isinstance(dt, jax.Array) or (isinstance(dt, float) and 0 < dt < np.inf)):
        raise InputError(f"The file is damaged: its {kind} has the dt {dt!r:.60}.")
    return fields | {"period": FixedPeriod(dt) if isinstance(dt, float) else Period(dt)}


def _build(kind: str, fields: dict[str, Any]) -> Any:
    """An instance of the class named ``kind``, from the fields that a file has for it."""
    cls: Any = _public_class(_PROBLEMS[0] if kind in _PROBLEMS else kind)
    if cls is None:
        raise InputError(f"The file holds a {kind:.60}, which this lqgjax does not have.")
    names = [field.name for field in dataclasses.fields(cls)]
    if kind in _PROBLEMS:
        names = ["plant", "k0", "basis", "reduced"]
        if kind == _PROBLEMS[1]:
            names.append("spectral")
    if "origin" in names:
        fields = fields | {"origin": origin_from_saved(fields.get("origin"), fields.get("W"))}
    if "period" in names:
        fields = _with_private_names(kind, fields, names)
    missing = [name for name in names if name not in fields and (kind, name) not in _ADDED]
    # A result from an earlier release has None in any field that was added since.
    if missing and not (issubclass(cls, Result) and "status" in fields):
        raise InputError(f"The file is damaged: its {kind} has no {missing[0]}.")
    if kind in _PROBLEMS:
        return cls._restored(*(fields[name] for name in names))
    # A constructor would refuse the NaN of a failed result.
    value: Any = object.__new__(cls)
    vars(value).update({name: fields.get(name) for name in names})
    return labelled(value, value.names, value.origin) if cls is NamedPlant else value
