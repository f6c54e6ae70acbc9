"""Keeping traced programs between runs of the command.

JAX's cache saves the compilation, but finds its entry only by tracing the function again, which
is half of a short run. So the traced program is kept too, in the same folder. That folder holds
machine code already, so a pickle in it asks for no more trust.
"""

import contextlib
import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

from ..base.atomic import atomic_write
from ..base.errors import InputError
from ..base.stages import Shapes
from .jax_setup import active_cache


def recall(function: Callable, shapes: Shapes, description: tuple) -> Callable:
    """The function from its stored trace. One that is missing or damaged costs only time."""
    if (folder := active_cache()) is None:
        return function
    path = Path(folder, f"lqgjax-{_key(description)}-program")
    try:
        program, outline = _read(path) or _write(path, function, shapes)
    except InputError:
        raise
    except Exception:  # JAX cannot export every program, nor read every release's.
        return function
    return lambda *arrays: jax.tree.unflatten(jax.tree.structure(outline), program.call(*arrays))


@functools.cache
def _source_digest(package: Path) -> bytes:
    sources = (path for path in sorted(package.rglob("*.py*")) if path.parent.name != "__pycache__")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _key(description: tuple) -> str:
    """A digest of everything that a trace depends on, the package's own source included."""
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    text = repr((description, versions, settings, jax.default_backend())).encode()
    return hashlib.sha256(text + _source_digest(Path(__file__).parents[1])).hexdigest()


def _read(path: Path) -> tuple | None:
    """The file is a checksum, and then the program with its result, all leaves zero."""
    with contextlib.suppress(OSError):
        data = path.read_bytes()
        if data[:32] == hashlib.sha256(data[32:]).digest():
            program, outline = pickle.loads(data[32:])
            return jax.export.deserialize(program), outline
    return None


def _write(path: Path, function: Callable, shapes: Shapes) -> tuple:
    outlines = []

    def flat(*arrays: Any) -> list:
        result = function(*arrays)
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    program = jax.export.export(jax.jit(flat))(*shapes)
    with contextlib.suppress(OSError, ImportError), atomic_write(path) as file:
        data = pickle.dumps((program.serialize(), outlines[0]))
        file.write(hashlib.sha256(data).digest() + data)
    return program, outlines[0]
