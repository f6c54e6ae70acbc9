"""A digest of a user's function, by which a sweep tells whether it is resumed with the same one.

It covers the code, the defaults, and every value that the code reaches by name or by closure. It
leaves out comments and line numbers. Installed libraries count by their names alone.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..run.jobs import on_host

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
    if isinstance(value, jax.Array) and not isinstance(value := on_host(value), np.ndarray):
        value = np.asarray(jax.random.key_data(value))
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
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        own = (vars(kind) for kind in value.__mro__ if not _is_installed(kind.__module__))
        shown = ((name, a) for members in own for name, a in members.items())
        return [value.__name__, *(a for name, a in shown if name[:2] != "__" or name == "__call__")]
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if not jax.tree_util.all_leaves([value]):
        leaves, layout = jax.tree.flatten(value)
        return [type(value), leaves, *_static_values(value, layout)]
    if hasattr(value, "__dict__") and not _is_installed(type(value).__module__):
        return [type(value), vars(value)]
    try:
        return [pickle.dumps(value, protocol=4)]
    except Exception:  # A lock or an open file has no value, and each refuses in its own way.
        return []


def _static_values(value: Any, layout: Any) -> list:
    """Those of a tree that are not leaves, such as a sample time."""
    return [vars(value)] if hasattr(value, "__dict__") else [str(layout)]


def _of_function(function: types.FunctionType) -> list:
    """A library's function may still close over settings, as an optimizer does over its rate."""
    module = function.__globals__.get("__name__")
    if hasattr(function, "__wrapped__") and _is_installed(function.__module__):
        return [function.__module__, function.__qualname__]
    closed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It has no value yet.
            closed.append(cell.cell_contents)
    if _is_installed(module):
        return [module, function.__qualname__, closed]
    used = list(_instructions(function.__code__))
    scope, attributes = (
        function.__globals__,
        [i.argval for i in used if "_ATTR" in i.opname or "_METHOD" in i.opname],
    )
    named = [scope.get(i.argval) for i in used if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    modules = [a for a in named + closed if inspect.ismodule(a) and not _is_installed(a.__name__)]
    named += [vars(own).get(name) for own in modules for name in attributes]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closed, named]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
