"""A digest of a user's function, by which a sweep tells whether it is resumed with the same one.

It covers the code, the defaults, and every value that the code reaches by name or by closure. It
leaves out comments and line numbers. Installed libraries count by their names alone.
"""

import argparse
import contextlib
import dis
import functools
import hashlib
import importlib
import inspect
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..base.trees import key_numbers

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range)
# What a function changes while it runs, such as a count of its calls, does not make it another.
_BEFORE_RUNNING: dict[str, str] = {}


@contextlib.contextmanager
def identified(function: Callable) -> Iterator[str]:
    """The digest of a function that is about to run."""
    found = _digest(function, ())
    found = _BEFORE_RUNNING.get(found, found)
    try:
        yield found
    finally:
        _BEFORE_RUNNING[_digest(function, ())] = found


def _digest(value: Any, inside: tuple[int, ...]) -> str:
    if isinstance(value, _ATOMS):
        return repr(value)
    if isinstance(value, jax.core.Tracer):
        return "traced"
    if id(value) in inside:
        return f"cycle {inside.index(id(value))}"
    if isinstance(value, jax.Array):
        value = np.asarray(key_numbers(value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    parts = [_digest(part, (*inside, id(value))) for part in _parts(value)]
    parts = sorted(parts) if isinstance(value, set | frozenset) else parts
    return hashlib.sha256(repr((type(value).__name__, parts)).encode()).hexdigest()


def _is_installed(module: str | None) -> bool:
    name = module or ""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    ours = name.partition(".")[0] in ("lqgjax", *sys.stdlib_module_names) and name != "__main__"
    return ours or "site-packages" in path or "dist-packages" in path


def _parts(value: Any) -> list:
    """What a value that is neither a number nor an array is made of."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, classmethod | staticmethod):
        return [value.__func__]
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        own = (vars(kind) for kind in value.__mro__ if not _is_installed(kind.__module__))
        members = ((name, a) for scope in own for name, a in scope.items())
        return [
            value.__name__,
            *(a for name, a in members if name[:2] != "__" or inspect.isfunction(a)),
        ]
    return _of_object(value)


def _of_object(value: Any) -> list:
    held = getattr(value, "__dict__", {})
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if not jax.tree_util.all_leaves([value]):
        # A tree's attributes include those that are not leaves, such as a sample time.
        return [type(value), jax.tree.leaves(value), held or str(jax.tree.structure(value))]
    is_own = not _is_installed(type(value).__module__)
    if isinstance(value, types.SimpleNamespace | argparse.Namespace) or (is_own and held):
        return [type(value), held]
    try:
        return [type(value), pickle.dumps(value, protocol=4)]
    except Exception:  # It holds a lambda, or a lock or a file, and each refuses in its own way.
        return [type(value), *filter(inspect.isfunction, held.values())]


def _of_function(function: types.FunctionType) -> list:
    """One that a library makes on demand holds settings, as an optimizer does its rate."""
    exported = getattr(sys.modules.get(function.__module__), function.__name__, None)
    if exported is function and _is_installed(function.__module__):
        return [function.__module__, function.__name__]
    closed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It has no value yet.
            closed.append(cell.cell_contents)
    if _is_installed(module := function.__globals__.get("__name__")):
        return [module, function.__qualname__, closed]
    used = list(_instructions(function.__code__))

    def names(*operations: str) -> list[str]:
        return [step.argval for step in used if step.opname in operations]

    named = list(map(function.__globals__.get, names("LOAD_GLOBAL", "LOAD_NAME")))
    for name in names("IMPORT_NAME"):
        with contextlib.suppress(ImportError, ValueError):
            named.append(importlib.import_module(name))
    modules = [a for a in named + closed if inspect.ismodule(a) and not _is_installed(a.__name__)]
    attributes = names("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
    named += [vars(own).get(name) for own in modules for name in attributes]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, vars(function), closed, named]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
