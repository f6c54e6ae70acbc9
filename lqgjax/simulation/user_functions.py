"""A user's two functions of the state and the input, and the batch axes of the arrays they hold."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.parts import Parts
from ..base.trees import array_module, is_key
from .index_bounds import require_indices_in_range

_TRACING_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError
# What a function can raise if an array that it holds has an axis too many. It includes InputError.
_SHAPE_ERRORS = TypeError, ValueError, IndexError

Shape = tuple[int, ...]


class Signature(NamedTuple):
    """How the functions are called.

    Attributes:
        states: The size of x.
        inputs: The size of u.
        dtype: The dtype of both.
        scalars: Whether x0, and whether u0, was a plain number. If so the functions get a number
            there, and not a vector.
    """

    states: int
    inputs: int
    dtype: np.dtype
    scalars: tuple[bool, bool]

    def evaluate(self, function: Callable | None, x: Any, u: Any) -> Any:
        """``function(x, u)`` as a vector. None stands for the function that returns x."""
        x, u = (a[0] if is_scalar else a for a, is_scalar in zip((x, u), self.scalars, strict=True))
        return jnp.ravel(jnp.asarray(x if function is None else function(x, u))).astype(self.dtype)

    def change(self, f: Callable, x: Any, u: Any) -> Any:
        """`evaluate` for f, which must return as many numbers as x has."""
        change = self.evaluate(f, x, u)
        if change.size != self.states:
            raise InputError(f"f must return {self.states} numbers, as x0 has, not {change.size}.")
        return change

    @property
    def arguments(self) -> list[jax.ShapeDtypeStruct]:
        """The types of x and u."""
        return [jax.ShapeDtypeStruct((size,), self.dtype) for size in (self.states, self.inputs)]


def require_callable(f: Any, output: Any) -> None:
    """Refuse an f or an output that is no function."""
    if not callable(f) or not (output is None or callable(output)):
        raise InputError("f and output must be functions of the state and the input, as f(x, u).")


@contextlib.contextmanager
def in_users_terms() -> Iterator[None]:
    """Turn JAX's errors about a user's function into an `InputError` that says what to change."""
    try:
        yield
    except _SHAPE_ERRORS as error:
        if any(isinstance(e, _TRACING_ERRORS) for e in (error, error.__cause__)):
            raise InputError(
                "JAX cannot differentiate the model. Write it with jax.numpy in place of numpy and "
                "math, and with jnp.where in place of an if on a value."
            ) from error
        if isinstance(error, IndexError):
            raise InputError(f"The model uses more entries than an array has: {error}") from error
        raise


def _as_tree(function: Any, dtype: np.dtype | None) -> Parts:
    """A function as a tree of arrays. With a dtype, the Python floats that it holds are arrays."""
    if type(function) is functools.partial:
        function = eqx.Partial(function.func, *function.args, **function.keywords)
    elif type(function).__hash__ is None and jax.tree_util.all_leaves([function]):
        # A dataclass has no hash, which the static part of a tree needs. Its bound method has.
        function = function.__call__
    if dtype is not None:
        function = jax.tree.map(
            lambda a: np.asarray(a, dtype) if isinstance(a, float) else a, function
        )
    return Parts.of(function)


def held_functions(
    functions: tuple, known: list[Shape | None], signature: Signature
) -> tuple[tuple[Parts, ...], list[Shape], int]:
    """f and output as trees of arrays, the batch shape of each array, and the size of y.

    ``known`` has the batch shape of each function's arrays, or None if it is to be found.

    A Python float that a function holds becomes an array, so that a new value compiles nothing and
    has a derivative. The floats stay as they are if the functions need that, as for ``math.sqrt``.
    """

    def held(dtype: np.dtype | None) -> tuple[tuple[Parts, ...], list[Shape], int]:
        pairs = list(zip(functions, known, strict=True))
        trees = tuple(_as_tree(one, dtype if batch is None else None) for one, batch in pairs)
        of_leaves = [b for tree, b in zip(trees, known, strict=True) for _ in jax.tree.leaves(tree)]
        batches = _batches(trees, of_leaves, signature)
        return trees, batches, _outputs(trees, batches, signature)

    try:
        return held(signature.dtype)
    except _SHAPE_ERRORS:
        with in_users_terms():
            return held(None)


def trace(
    trees: tuple[Parts, ...], batches: list[Shape], signature: Signature, which: int
) -> ClosedJaxpr:
    """The trace of f, or with ``which=1`` of output, for one item of a batch.

    Its arguments are the arrays of both trees, and then x and u.
    """
    leaves, structure = jax.tree.flatten(trees)
    pairs = zip(leaves, batches, strict=True)
    item = [jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype) for a, batch in pairs]

    def call(arrays: list, x: Any, u: Any) -> Any:
        function = jax.tree.unflatten(structure, arrays)[which].whole()
        return (signature.evaluate if which else signature.change)(function, x, u)

    return jax.make_jaxpr(numerics(call))(item, *signature.arguments)


def _outputs(trees: tuple[Parts, ...], batches: list[Shape], signature: Signature) -> int:
    """The size of y. It raises unless both functions work with these batch axes on their arrays."""
    traces = [trace(trees, batches, signature, which) for which in (0, 1)]
    for one in traces:
        require_indices_in_range(one)
    return traces[1].out_avals[0].size  # type: ignore[attr-defined]


def _batches(
    trees: tuple[Parts, ...], known: list[Shape | None], signature: Signature
) -> list[Shape]:
    """The batch shape of each array of the functions, where that is not ``known``.

    An array does not say which of its axes are a batch's. So the arrays are one item if the
    functions work with them as they are. Otherwise we look for leading axes without which they
    work, and take those off every array that has them. Each such array must need that,
    unless all of them have those axes, and these are too long to be a part of the state.
    """
    leaves = jax.tree.leaves(trees)

    def without(batch: Shape, spared: Any = None) -> list[Shape]:
        """The batch shapes if each array that begins with these axes has them, except one."""
        return [
            batch
            if own is None and a.shape[: len(batch)] == batch and a is not spared
            else own or ()
            for a, own in zip(leaves, known, strict=True)
        ]

    def works(batches: list[Shape]) -> bool:
        with contextlib.suppress(*_SHAPE_ERRORS):
            return _outputs(trees, batches, signature) >= 0
        return False

    unknown = [a for a, own in zip(leaves, known, strict=True) if own is None]
    leading = sorted({a.shape[:axes] for a in unknown for axes in range(1, a.ndim + 1)})
    if not leading or works(without(())):
        return without(())
    batch = next((batch for batch in leading if works(without(batch))), ())
    is_plain = batch and batch[0] > signature.states and all(without(batch))
    for a in [] if is_plain else unknown:
        if batch and a.shape[: len(batch)] == batch and works(without(batch, a)):
            raise InputError(
                f"The model holds a batch of the shape {batch}, and an array of the shape "
                f"{a.shape} that could belong to the batch or be shared by its items. Apply "
                "jax.vmap to a function that makes one whole Model."
            )
    return without(batch)


def spread(trees: tuple[Parts, ...], batches: list[Shape], batch: Shape) -> tuple[Parts, ...]:
    """The trees with these batch axes on every array. ``batches`` has those that each has now."""

    def broadcast(a: Any, own: Shape) -> Any:
        xp = jnp if is_key(a) else array_module(a)
        return jnp.asarray(xp.broadcast_to(a, batch + a.shape[len(own) :]))

    leaves, structure = jax.tree.flatten(trees)
    return jax.tree.unflatten(structure, list(map(broadcast, leaves, batches)))
