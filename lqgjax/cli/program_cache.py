"""Keeping traced programs between runs of the command.

JAX's cache saves the compilation, but finds its entry only by tracing the function again, which
is half of a short run. So the traced program is kept too, in the same folder.
"""

import contextlib
import dataclasses
import hashlib
import os
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jaxlib
import numpy as np

from ..base.atomic import atomic_write
from ..base.contexts import lean, reporter
from ..base.errors import InputError
from ..base.hurry import run_hurried
from .jax_setup import active_cache

Returned = TypeVar("Returned")


def call(function: Callable[..., Returned], *args: Any, **static: Any) -> Returned:
    """`run_hurried` through the cache. One that is missing or damaged costs only time.

    The function's return annotation gives the result's structure.
    """
    if reporter.value is not None:  # A program that calls back cannot be stored.
        return run_hurried(function, *args, **static)
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Any) -> Any:
        return _as_dicts(function(*jax.tree.unflatten(structure, leaves), **static))

    shapes = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
    name = function.__module__, function.__name__
    try:
        program = _program(flat, leaves, (name, structure, shapes, static, lean.value))
    except InputError:
        raise
    except Exception:  # JAX cannot export every program, nor read every release's.
        return run_hurried(function, *args, **static)
    return _assemble(typing.get_type_hints(function)["return"], run_hurried(program.call, *leaves))


def _as_dicts(value: Any) -> Any:
    """JAX can store a program that returns dicts, but not our classes."""
    if not isinstance(value, eqx.Module):
        return value
    return {name: _as_dicts(field) for name, field in vars(value).items()}


def _assemble(kind: Any, fields: Any) -> Any:
    if not (isinstance(kind, type) and issubclass(kind, eqx.Module)):
        return fields
    value = object.__new__(kind)
    vars(value).update(
        {f.name: _assemble(f.type, fields[f.name]) for f in dataclasses.fields(kind)}
    )
    return value


def _key(description: tuple) -> str:
    """A digest of everything that a trace depends on, the package's own source included."""
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    digest = hashlib.sha256(repr((description, versions, settings, jax.default_backend())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py*")):
        if source.parent.name != "__pycache__":
            digest.update(source.read_bytes())
    return digest.hexdigest()


def _program(flat: Callable, leaves: list, description: tuple) -> jax.export.Exported:
    """The traced function. Its file is a checksum and then the program."""
    folder = active_cache()
    path = Path(folder, f"lqgjax-{_key(description)}-program") if folder else None
    with contextlib.suppress(OSError):
        data = path.read_bytes() if path else b""
        if data[:32] == hashlib.sha256(data[32:]).digest():
            return jax.export.deserialize(bytearray(data[32:]))
    program = jax.export.export(jax.jit(flat))(*leaves)
    if path:
        with contextlib.suppress(OSError, ImportError), atomic_write(path) as file:
            data = bytes(program.serialize())
            file.write(hashlib.sha256(data).digest() + data)
    return program
