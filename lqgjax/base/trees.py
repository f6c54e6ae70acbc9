"""Small operations on pytrees of arrays."""

import functools
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .jax_insides import as_mapped, is_tracer

Tree = TypeVar("Tree")


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """One tree or the other, by a traced condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(condition: Any, tree: Tree) -> Tree:
    """The tree, or NaN in every entry and every derivative."""
    return jax.tree.map(lambda a: a * jnp.where(condition, 1, jnp.nan).astype(a.dtype), tree)


def stack(*trees: Tree) -> Tree:
    """Trees of one shape as one tree with a leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def item(tree: Tree, index: Any) -> Tree:
    """One item of a tree with a leading axis."""
    return jax.tree.map(lambda a: a[index], tree)


def with_fields(module: Tree, /, **fields: Any) -> Tree:
    """A module with some fields replaced, without its constructor's checks."""
    new: Any = object.__new__(type(module))
    vars(new).update(vars(module), **fields)
    return new


def placed(leaves: Iterable, places: Iterable[int], values: Iterable) -> list:
    """The leaves, with other values at some places."""
    return list((dict(enumerate(leaves)) | dict(zip(places, values, strict=True))).values())


def is_inexact(a: Any) -> bool:
    """Whether a leaf is real or complex, and so has a derivative."""
    return hasattr(a, "dtype") and jnp.issubdtype(a.dtype, jnp.inexact)


def astype(tree: Tree, dtype: Any) -> Tree:
    """The tree with every leaf in one dtype."""
    return jax.tree.map(lambda a: a if a.dtype == dtype else a.astype(dtype), tree)


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether no entry is NaN or infinite."""
    return functools.reduce(jnp.logical_and, (jnp.isfinite(a).all() for a in jax.tree.leaves(tree)))


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transform, so that its value cannot be read."""
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def unmapped(a: Any) -> Any:
    """What any vmaps have wrapped, with their axes."""
    while (mapped := as_mapped(a)) is not None:
        a = mapped.whole
    return a


def known_values(a: Any) -> np.ndarray | None:
    """The numbers of `unmapped`, or None if they are being traced."""
    return None if is_traced(a := unmapped(a)) else np.asarray(a)


def is_key(a: Any) -> bool:
    """Whether a leaf holds random keys of the kind that `jax.random.key` makes."""
    return isinstance(a, jax.Array) and jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)


def key_numbers(a: Any) -> Any:
    """Random keys as their numbers, which are keys too, of the old kind. Anything else as it is."""
    return jax.random.key_data(a) if is_key(a) else a


def array_module(tree: Any) -> Any:
    """NumPy, which compiles nothing, unless a leaf is traced."""
    return jnp if is_traced(tree) else np


def inner(a: Tree, b: Tree) -> Array:
    """The dot product over all the leaves."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b))).sum()
