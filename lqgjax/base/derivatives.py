"""Derivatives that do not exist, and how they are kept from spoiling those that do.

Reverse mode multiplies a failed item's NaN by the zero that says it is not wanted, and adds that
NaN to the gradient of whatever the batch shares. JAX's own operations cannot tell that zero from a
number, so `_linear` is a primitive whose transpose may.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .errors import InputError
from .jax_insides import is_tracer
from .meshes import has_mesh, varying_alike
from .numerics import Function, numerics
from .trees import Tree, is_inexact, placed, unmapped


def with_derivative_of(plain: Function, quick: Callable[..., Any]) -> Function:
    """A function that is ``quick``, except that under a derivative it is the equal ``plain``."""
    function = jax.custom_jvp(numerics(lambda *args: quick(*jax.lax.stop_gradient(args))))
    function.defjvp(numerics(functools.partial(jax.jvp, plain)))
    return cast(Function, function)


def refuse_derivative(arguments: Tree, name: str, instead: str) -> Tree:
    """The arguments of a function that has no derivative. Asking for one raises, and is not 0."""

    @jax.custom_jvp
    def identity(arguments: Tree) -> Tree:
        return arguments

    @identity.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise InputError(
            f"{name} has no derivative. Apply jax.lax.stop_gradient to its arguments, or {instead}."
        )

    return identity(arguments)


def without_derivative(part: Tree, source: Array, name: str, advice: str = "") -> Tree:
    """A part of a result that has no derivative, beside a number, ``source``, that has.

    Reverse mode raises if it reaches the part. Forward mode asks for every part, and gets NaN.
    """

    def refuse(*_: Array) -> tuple:
        raise InputError(f"{name} has no derivative. {advice}".strip())

    @jax.custom_jvp
    def mark(a: Array, source: Array) -> Array:
        return a

    @mark.defjvp
    def undefined(primals: tuple, tangents: tuple) -> tuple:
        change = jnp.zeros_like(primals[0]) + tangents[1].astype(primals[0].dtype)
        return mark(*primals), _entrywise(lambda a: [jnp.full_like(a, jnp.nan)], refuse, change)[0]

    return jax.tree.map(numerics(lambda a: mark(a, source) if is_inexact(a) else a), part)


def undefined_where(mask: Array, change: Array) -> Array:
    """A tangent that is NaN under the mask and else zero, and depends on a scalar one.

    In reverse mode that scalar gets NaN if an entry under the mask is wanted, and otherwise zero.
    """
    return _nan_if_wanted(mask, change, 0)


def undefined_at(condition: Any, x: Array) -> Array:
    """Zero, whose derivative in the number x is NaN if the condition holds."""
    return _undefined_at(jnp.asarray(condition), x)


@jax.custom_jvp
def _undefined_at(condition: Array, x: Array) -> Array:
    return jnp.zeros_like(x)


@_undefined_at.defjvp
def _undefined_at_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _undefined_at(*primals), undefined_where(primals[0], tangents[1])


@numerics
def _nan_if_wanted(mask: Array, change: Array, otherwise: int, dtype: Any = None) -> Array:
    def forward(change: Array, mask: Array) -> list:
        return [jnp.where(mask, jnp.nan, jnp.zeros_like(change))]

    def backward(wanted: Array, mask: Array) -> list:
        return [jnp.where(wanted == 0, 0, jnp.where(mask, jnp.nan, otherwise)).astype(wanted.dtype)]

    change = change.astype(dtype or change.dtype)
    return _entrywise(forward, backward, change * (mask | True), known=(mask,))[0]


def isolating(function: Callable) -> Callable:
    """Under a transform, a failed item must not spoil the derivatives of the others."""

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        traced = [i for i, a in enumerate(leaves) if is_tracer(a)]
        # A function, such as an optimizer, may close over tracers, which a derivative rule cannot.
        if not any(_may_vary(leaves[i]) for i in traced) or any(map(inspect.isroutine, leaves)):
            return function(*args, **kwargs)

        def of_traced(values: list) -> Any:
            args, kwargs = jax.tree.unflatten(structure, placed(leaves, traced, values))
            return function(*args, **kwargs)

        # JAX's derivative rules reject a NumPy array under vmap, unless jit has seen it.
        given = (leaves[i] if _may_vary(leaves[i]) else _as_is(leaves[i]) for i in traced)
        return _isolated(of_traced, list(given))

    return run


_as_is = jax.jit(lambda a: a.copy())


def _may_vary(a: Any) -> bool:
    """False for concrete numbers under vmap alone, of which no derivative can be asked."""
    return is_tracer(unmapped(a))


def _isolated(function: Callable[[list], Tree], leaves: list) -> Tree:
    """``function(leaves)`` for one item of traced arrays, with a derivative that is safe to batch.

    That of an entry which is not finite is NaN. An item of which nothing is wanted adds nothing.
    """

    @jax.custom_jvp
    def run(leaves: list) -> Tree:
        return _alike(leaves, function(leaves))

    def derivative(primals: tuple[list], tangents: tuple[list]) -> tuple[Tree, Tree]:
        (leaves,), (changes,) = primals, tangents
        # On a mesh, a shared array must have the mesh of the batch, as its tangent will.
        leaves = _alike(leaves, leaves) if has_mesh(leaves) else leaves
        varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def of_varied(*values: Array) -> Tree:
            return function(placed(leaves, varied, values))

        entered, signal = _enter(leaves, [changes[i] for i in varied])
        result, change = jax.jvp(of_varied, [leaves[i] for i in varied], entered)
        return _leave(leaves, result, change, signal)

    run.defjvp(derivative, symbolic_zeros=True)
    return run(leaves)


@jax.jit
@numerics
def _alike(leaves: list, tree: Tree) -> Tree:
    """The same tree. Under vmap it has a batch axis if any of the leaves has."""
    is_key = functools.partial(jax.dtypes.issubdtype, b=jax.dtypes.prng_key)
    numbers = (jax.random.key_data(a) if is_key(a.dtype) else a for a in leaves)
    # The compiler folds this to a constant, and the products away.
    true = functools.reduce(jnp.logical_or, ((a != a).any() for a in numbers)) | True
    return jax.tree.map(lambda a: a if is_key(a.dtype) else a * true, tree)


@jax.jit
@numerics
def _enter(leaves: list, changes: list) -> tuple[list, Array]:
    """The tangents, and a signal by which reverse mode tells them what is wanted of the result."""

    def backward(found: Array, wanted: Array) -> list:
        return [jnp.where((wanted == 0) & jnp.isnan(found), 0, found) + 0 * wanted]

    pairs = [
        _entrywise(lambda a: [a, jnp.zeros_like(a)], backward, change, results=2)
        for change in _alike(leaves, changes)
    ]
    signals = (signal.sum().real.astype(jnp.float32) for _, signal in pairs)
    return [change for change, _ in pairs], functools.reduce(jnp.add, signals)


@jax.jit
@numerics
def _leave(leaves: list, result: Tree, change: Tree, signal: Array) -> tuple[Tree, Tree]:
    def marked(a: Array, change: Array) -> Array:
        if not is_inexact(a):
            return change
        return change + _nan_if_wanted(~jnp.isfinite(a), signal, 1, a.dtype)

    result = _alike(leaves, result)
    return result, jax.tree.map(marked, result, change)


def _entrywise(
    forward: Callable, backward: Callable, a: Array, known: tuple = (), results: int = 1
) -> list:
    """A linear map of a, entry by entry, whose transpose is ``backward``. All have one shape."""
    return _linear.bind(
        *varying_alike([a, *known]), forward=forward, backward=backward, results=results
    )


def _transpose(cotangents: list, a: Any, *known: Array, backward: Callable, **_: Any) -> list:
    if not ad.is_undefined_primal(a) or all(isinstance(c, ad.Zero) for c in cotangents):
        return [None] * (1 + len(known))
    found = numerics(backward)(*map(ad.instantiate_zeros, cotangents), *known)
    return [*found, *[None] * len(known)]


def _jvp(primals: tuple, tangents: tuple, **parameters: Any) -> tuple[list, list]:
    change = ad.instantiate_zeros(tangents[0])
    return _linear.bind(*primals, **parameters), _linear.bind(change, *primals[1:], **parameters)


def _batch(axis: Any, arguments: tuple, places: tuple, **parameters: Any) -> tuple[list, list]:
    if all(place is None for place in places):
        return _linear.bind(*arguments, **parameters), [None] * parameters["results"]
    whole = (
        batching.bdim_at_front(a, place, axis.size, axis.explicit_mesh_axis)
        for a, place in zip(arguments, places, strict=True)
    )
    return _linear.bind(*whole, **parameters), [0] * parameters["results"]


def _apply(*arguments: Array, forward: Callable, **_: Any) -> list:
    return numerics(forward)(*arguments)


_linear = Primitive("lqgjax_linear")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda a, *_, results, **__: [a] * results)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.fancy_primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_apply))
