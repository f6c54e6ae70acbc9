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
    """The tree if the condition holds, and otherwise NaN in every entry and every derivative.

    It multiplies by NaN, since selecting NaN would leave a derivative of zero.
    """
    return jax.tree.map(lambda a: a * jnp.where(condition, 1, jnp.nan).astype(a.dtype), tree)


def stack(*trees: Tree) -> Tree:
    """Trees of one shape as one tree with a leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def item(tree: Tree, index: Any) -> Tree:
    """The tree with every leaf indexed. A number picks one item, and None adds a leading axis."""
    return jax.tree.map(lambda a: a[index], tree)


def with_fields(module: Tree, /, **fields: Any) -> Tree:
    """A module with some fields replaced, without its constructor's checks."""
    new: Any = object.__new__(type(module))
    vars(new).update(vars(module), **fields)
    return new


def placed(leaves: Iterable, places: Iterable[int], values: Iterable) -> list:
    """The leaves as a list, with those at the indices ``places`` replaced by ``values``."""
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
    """The whole array inside any vmaps that have wrapped a leaf, with their axes of items."""
    while (mapped := as_mapped(a)) is not None:
        a = mapped.whole
    return a


def known_values(a: Any) -> np.ndarray | None:
    """The whole array inside any vmaps, in NumPy, or None if another transform is tracing it."""
    return None if is_traced(a := unmapped(a)) else np.asarray(a)


def is_key(a: Any) -> bool:
    """Whether a leaf holds random keys of the kind that `jax.random.key` makes."""
    return isinstance(a, jax.Array) and jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)


def key_numbers(a: Any) -> Any:
    """Random keys as their uint32 data, which are keys of the old kind. Anything else as it is."""
    return jax.random.key_data(a) if is_key(a) else a


def array_module(tree: Any) -> Any:
    """`jax.numpy` if a leaf is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def inner(a: Tree, b: Tree) -> Array:
    """The dot product over all the leaves."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b))).sum()
