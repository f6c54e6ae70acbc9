"""A digest of a user's function, by which a sweep tells whether it is resumed with the same one.

It covers the code, the defaults, and every value that the code reaches by name or by closure. It
leaves out comments and line numbers. The functions and classes of installed libraries count by
their names alone. No digest sees everything, so `recheck.py` also compares some rows.

Folders store these digests. A change to how one is made therefore needs a new `PREFIX`, and the
old way must be kept, as `release_3_identity.py` keeps the one before this.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib
import inspect
import pickle
import re
import sys
import types
import weakref
from collections.abc import Callable, ItemsView, Iterator, KeysView, ValuesView
from typing import Any

import jax
import numpy as np

from ...base.jax_insides import is_tracer
from ...base.trees import key_numbers
from .draws import GENERATORS, global_generators, seed_of

PREFIX = "2:"
# The types whose values are fully described by their repr.
ATOMS = (type(None), bool, int, float, complex, str, bytes, range)
# What a function changes while it runs, such as a count of its calls, does not make it another.
# This maps the digest that a function had after a sweep to the one that it had before.
_BEFORE_RUNNING: dict[str, str] = {}
# python-control numbers the systems that have no name, in the order in which a process makes them.
_AUTOMATIC_NAME = re.compile(r"sys\[\d+\]")


def digest_of(function: Callable) -> str:
    """The digest of a function as it is now."""
    return PREFIX + Survey(function).digest[:16]


@contextlib.contextmanager
def identified(function: Callable, digest: Callable[[Callable], str] = digest_of) -> Iterator[str]:
    """A context for running a function, which yields its digest.

    On leaving, it remembers what the run made of the digest. A later sweep in this process then
    gets the same digest as this one, even if the function has changed its own state.
    """
    original = digest(function)
    original = _BEFORE_RUNNING.get(original, original)
    try:
        yield original
    finally:
        _BEFORE_RUNNING[digest(function)] = original


class _HoldsResource(Exception):
    """A library's object holds a lock, a file or the like, and so is more than data."""


class Survey:
    """What one walk finds in a function, and in all that the function reaches.

    Attributes:
        digest: A hash of all of it.
        instructions: The bytecode of the user's own functions.
        generators: The random generators of NumPy and of Python that it may draw from.
        imported_code: A digest of the code of each function that lives in one of the user's
            modules, by the module's name and its own. A Dask worker imports these for itself.
        imported_values: A digest of each value that the code reads from such a module.
        rests_on_libraries: Whether the digest depends on how a library arranges its objects or its
            modules, which an upgrade may change.
    """

    def __init__(self, function: Callable) -> None:
        self.instructions: list[dis.Instruction] = []
        self.generators: list[Any] = []
        self.imported_code: dict[tuple[str, str], str] = {}
        self.imported_values: dict[tuple[str, str], str] = {}
        self.rests_on_libraries = False
        # Each finished value is kept with its digest, so that no other value can take its id.
        self._finished: dict[int, tuple[Any, str]] = {}
        self._unfinished: set[int] = set()
        self._in_library_object = False
        self.digest = self._digest(function)
        self.generators += global_generators(self.instructions)

    def _digest(self, value: Any) -> str:
        """Text that stands for any value: the repr of an atom, or else a hash of type and parts."""
        if type(value) in weakref.ProxyTypes:  # It leads back to its owner, or to nothing any more.
            return "proxy"
        if isinstance(value, str):
            return repr(_AUTOMATIC_NAME.sub("sys", value))
        if isinstance(value, ATOMS):
            return repr(value)
        if is_tracer(value):
            return "traced"
        if id(value) in self._unfinished:
            return "cycle"
        if id(value) not in self._finished:
            self._unfinished.add(id(value))
            try:
                text = repr((type(value).__name__, self._digests_of_parts(value)))
            finally:
                self._unfinished.discard(id(value))
            self._finished[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._finished[id(value)][1]

    def _digest_apart(self, value: Any) -> str:
        """A digest that leaves no trace in later ones, for members that come in no fixed order.

        Members of an enumeration reach each other, so their digests depend on which comes first.
        """
        count = len(self._finished)
        digest = self._digest(value)
        while len(self._finished) > count:
            self._finished.popitem()
        return digest

    def _digests_of_parts(self, value: Any) -> list[str]:
        """The digests of what a value is made of, in an order that every process agrees on."""
        if isinstance(value, jax.Array):
            value = np.asarray(key_numbers(value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [array_digest(value)]
        # The order of a set of strings differs in every process, and so does that of a dict which
        # was built from one.
        if isinstance(value, set | frozenset | KeysView | ValuesView | ItemsView):
            return sorted(map(self._digest_apart, value))
        if isinstance(value, dict | types.MappingProxyType):
            entries = sorted(value.items(), key=lambda entry: self._digest_apart(entry[0]))
            extras = getattr(value, "__dict__", None), getattr(value, "default_factory", None)
            return [self._digest(entries), self._digest(extras)]
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, GENERATORS):
            self.generators.append(value)
            return [self._digest(seed_of(value))]
        parts = plain_parts(value)
        return self._of_object(value) if parts is None else list(map(self._digest, parts))

    def _of_object(self, value: Any) -> list[str]:
        """The digest of an object of no special kind, as a list of one.

        It comes from the first of these that applies: the function that the object wraps, its
        contents as a pytree, the attributes of a user's class or of a namespace, the parts that
        pickle would take, pickle's bytes, and at last only its functions and arrays.
        """
        if callable(value) and hasattr(value, "__wrapped__"):
            return [self._digest(value.__wrapped__)]
        self.rests_on_libraries = True
        attributes = getattr(value, "__dict__", {})
        if not jax.tree_util.all_leaves([value]):
            # A tree's attributes include those that are not leaves, such as a sample time.
            children, static = jax.tree_util.flatten_one_level(value)
            return [self._digest([type(value), attributes or [static, list(children)]])]
        if not is_installed(type(value).__module__) or type(value).__name__.endswith("Namespace"):
            # This gives the slots too, and no __getstate__ of the user's can hide any attribute.
            with contextlib.suppress(TypeError):  # It extends a built-in type with a state.
                if state := object.__getstate__(value):
                    return [self._digest([type(value), state])]
        # If a part deep inside holds a resource, the error passes up to the outermost library
        # object, and that whole object takes the fallbacks below.
        is_outermost, self._in_library_object = not self._in_library_object, True
        try:
            return [self._digest(_pickled_parts(value))]
        except (_HoldsResource, RecursionError):
            if not is_outermost:
                raise
        finally:
            self._in_library_object = not is_outermost
        with contextlib.suppress(Exception):  # Pickle knows a few more kinds, and goes deeper.
            return [self._digest([type(value), pickle.dumps(value, protocol=4)])]
        # A progress bar or a connection has clocks and counters, which say nothing about the rows.
        telling_types = (types.FunctionType, np.ndarray, jax.Array)
        return [
            self._digest(
                [type(value), *(a for a in attributes.values() if isinstance(a, telling_types))]
            )
        ]

    def _of_function(self, function: types.FunctionType) -> list[str]:
        """The digests of a function's code and of the values that it uses.

        A library's function gives its name in place of its code. For a user's function, this also
        records its instructions, and what a Dask worker would import for itself.
        """
        module = function.__globals__.get("__name__")
        closed = closed_values(function)
        if is_exported(function) or is_installed(module):
            self.rests_on_libraries = True
            library = (function.__module__ or "").partition(".")[0]
            # One that a library makes on demand holds settings, as an optimizer does its rate.
            settings = [] if is_exported(function) else closed
            return [library, function.__qualname__, self._digest(settings)]
        self.instructions += instructions(function.__code__)
        code = self._digest(function.__code__)
        if _is_imported(function.__globals__):
            self.imported_code[str(module), function.__code__.co_qualname] = code
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        digests = [code, self._digest([defaults, vars(function), closed])]
        for scope, name in _names_read(function, closed + defaults):
            digests.append(self._digest(scope[name]))
            if _is_imported(scope):
                self.imported_values[scope["__name__"], name] = digests[-1]
        return digests


def _pickled_parts(value: Any) -> list:
    """What pickle would make an object from.

    Pickle's bytes would not serve: they depend on the order of sets, and it refuses any object
    that holds a lambda, as every system of python-control does.
    """
    reduce = copyreg.dispatch_table.get(type(value))
    try:
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:  # A lock, a file and a socket each refuse in their own way.
        raise _HoldsResource from error
    if isinstance(reduced, str):  # It is the name of a global.
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _names_read(function: types.FunctionType, held: list) -> Iterator[tuple[dict, str]]:
    """Each global that a function reads, and each attribute that it may read of a user's module.

    Each is yielded as the dict that holds it, and its name there. ``held`` has the function's
    closure and defaults, which may be modules too.
    """
    steps = list(instructions(function.__code__))

    def names(*operations: str) -> list[str]:
        return list(dict.fromkeys(step.argval for step in steps if step.opname in operations))

    scope, reached = function.__globals__, list(held)
    for name in names("LOAD_GLOBAL", "LOAD_NAME"):
        if name in scope:
            reached.append(scope[name])
            yield scope, name
    for name in names("IMPORT_NAME"):
        # An instruction's name has lost the dots of a relative import, so both are tried.
        for spelling in (name, f".{name}"):
            with contextlib.suppress(ImportError, ValueError, TypeError):
                reached.append(importlib.import_module(spelling, scope.get("__package__")))
                break
    attributes, seen = names("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"), set()
    while reached:
        module = reached.pop()
        if inspect.ismodule(module) and module not in seen and not is_installed(module.__name__):
            seen.add(module)
            for name in filter(vars(module).__contains__, attributes):
                reached.append(vars(module)[name])  # It may be a module of the user's package.
                yield vars(module), name


def _is_imported(scope: dict) -> bool:
    """Whether these are a module's own globals, and not a copy that came with a pickle."""
    name = scope.get("__name__", "")
    return name != "__main__" and getattr(sys.modules.get(name), "__dict__", None) is scope


def is_installed(module: str | None) -> bool:
    """Whether a module belongs to Python, to lqgjax or to another installed library."""
    name = module or ""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    ours = name.partition(".")[0] in ("lqgjax", *sys.stdlib_module_names) and name != "__main__"
    return ours or "site-packages" in path or "dist-packages" in path


def is_exported(function: types.FunctionType) -> bool:
    """Whether an installed library has this very function under its name."""
    exported = getattr(sys.modules.get(function.__module__), function.__name__, None)
    return exported is function and is_installed(function.__module__)


def array_digest(array: np.ndarray) -> str:
    """The type, the shape and a hash of the entries."""
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def plain_parts(value: Any) -> list | None:
    """What a value of one of Python's own kinds is made of, or None for any other object."""
    if isinstance(value, list | tuple):
        return list(value)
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
    if isinstance(value, type):
        users_scopes = (vars(kind) for kind in value.__mro__ if not is_installed(kind.__module__))
        members = ((name, a) for scope in users_scopes for name, a in scope.items())
        return [
            value.__name__,
            *(a for name, a in members if name[:2] != "__" or inspect.isfunction(a)),
        ]
    return None


def closed_values(function: types.FunctionType) -> list:
    """The values in a function's closure."""
    closed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It has no value yet.
            closed.append(cell.cell_contents)
    return closed


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """The instructions of some code, and then those of the functions that are defined in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)
