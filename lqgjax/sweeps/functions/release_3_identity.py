"""The digest of a function as release 3 made it, by which the folders of that release resume.

It must give the same digests for ever, faults included: it does not see into an object that holds
a lambda, and some objects have another digest in every process. `resuming.py` makes up for both.
"""

import argparse
import contextlib
import hashlib
import importlib
import inspect
import pickle
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...base.jax_insides import is_tracer
from ...base.trees import key_numbers
from ...systems.plant import NamedPlant, Plant
from .function_identity import (
    ATOMS,
    array_digest,
    closed_values,
    instructions,
    is_exported,
    is_installed,
    plain_parts,
)


def release_3_digest(function: Callable) -> str:
    """What release 3 stored as the setting "function"."""
    return _digest(function, ())[:16]


def _digest(value: Any, inside: tuple[int, ...]) -> str:
    """Text that stands for a value. ``inside`` has the ids of those that enclose it, for cycles."""
    if isinstance(value, ATOMS):
        return repr(value)
    if is_tracer(value):
        return "traced"
    if id(value) in inside:
        return f"cycle {inside.index(id(value))}"
    if isinstance(value, jax.Array):
        value = np.asarray(key_numbers(value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return array_digest(value)
    if type(value) is Plant and value.origin is not None:
        value = _as_named_plant(value)
    parts = [_digest(part, (*inside, id(value))) for part in _parts(value)]
    parts = sorted(parts) if isinstance(value, set | frozenset) else parts
    return hashlib.sha256(repr((type(value).__name__, parts)).encode()).hexdigest()


def _as_named_plant(plant: Plant) -> NamedPlant:
    """A plant that has an origin, laid out as release 3 held it.

    That was a `NamedPlant`, with the origin after the names.
    """
    matrices = {name: M for name, M in vars(plant).items() if name != "origin"}
    named = object.__new__(NamedPlant)
    vars(named).update(matrices, names=None, origin=plant.origin)
    return named


def _parts(value: Any) -> list:
    """What a value that is neither a number nor an array is made of."""
    if isinstance(value, set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    parts = plain_parts(value)
    return _of_object(value) if parts is None else parts


def _of_object(value: Any) -> list:
    """The parts of an object of no special kind: a wrapper, a pytree or any other instance."""
    attributes = getattr(value, "__dict__", {})
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if not jax.tree_util.all_leaves([value]):
        return [type(value), jax.tree.leaves(value), attributes or str(jax.tree.structure(value))]
    is_users = not is_installed(type(value).__module__)
    if isinstance(value, types.SimpleNamespace | argparse.Namespace) or (is_users and attributes):
        return [type(value), attributes]
    try:
        return [type(value), pickle.dumps(value, protocol=4)]
    except Exception:  # It holds a lambda, or a lock or a file, and each refuses in its own way.
        return [type(value), *filter(inspect.isfunction, attributes.values())]


def _of_function(function: types.FunctionType) -> list:
    """The parts of a function: a library's by name, and a user's by its code and what it uses."""
    if is_exported(function):
        return [function.__module__, function.__name__]
    closed = closed_values(function)
    if is_installed(module := function.__globals__.get("__name__")):
        return [module, function.__qualname__, closed]
    steps = list(instructions(function.__code__))

    def names(*operations: str) -> list[str]:
        return [step.argval for step in steps if step.opname in operations]

    named = list(map(function.__globals__.get, names("LOAD_GLOBAL", "LOAD_NAME")))
    for name in names("IMPORT_NAME"):
        with contextlib.suppress(ImportError, ValueError):
            named.append(importlib.import_module(name))
    modules = [a for a in named + closed if inspect.ismodule(a) and not is_installed(a.__name__)]
    attributes = names("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
    named += [vars(users_module).get(name) for users_module in modules for name in attributes]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, vars(function), closed, named]
