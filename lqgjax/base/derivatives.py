"""Derivatives that do not exist, and how they are kept from spoiling those that do.

Take a batch of plants that share one controller, and the gradient of the sum of the finite costs.
Reverse mode gives the cost of an unstable item the cotangent 0, which says that it is not wanted.
But that item's Jacobian is NaN, and 0 * NaN is NaN, which is then added to the gradient of the
controller. `isolating` prevents this for every public function. The other functions here let a
routine say that a derivative is missing, with an error or with NaN, where JAX would give zero.

JAX derives reverse mode by transposing the linear code that forward mode runs on tangents. No
linear operation can tell a cotangent of zero from any other number, and `jax.custom_vjp`, which
could, rules out forward mode. So `_linear`, at the end of this file, is a primitive that JAX takes
for a linear map, but whose transpose is any function that we choose.

In this file a ``change`` is a tangent, and an entry is *wanted* if its cotangent is not zero.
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
    """A function that calls ``quick``, but calls ``plain`` under a derivative.

    The two must give the same values. ``quick`` is never differentiated, so it may use code that
    has no derivative.
    """
    function = jax.custom_jvp(numerics(lambda *args: quick(*jax.lax.stop_gradient(args))))
    function.defjvp(numerics(functools.partial(jax.jvp, plain)))
    return cast(Function, function)


def refuse_derivative(arguments: Tree, name: str, instead: str) -> Tree:
    """The arguments unchanged, but a derivative through them raises `InputError`, and is not 0.

    The message names the function ``name``, and ends with the advice ``instead``.
    """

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
    """A part of a result, unchanged, but marked as having no derivative.

    Reverse mode raises if it reaches the part, with a message made of ``name`` and ``advice``.
    Forward mode cannot raise, since it asks for the tangent of every part, used or not. It gets
    NaN.

    ``source`` is a scalar of the same result that does have a derivative. JAX takes a part that was
    computed behind `jax.lax.stop_gradient` for a constant, and would call no rule for it. Making
    its tangent depend on that of ``source`` is what gets the rule called.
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
    """A tangent that is NaN under the mask and zero elsewhere, for a derivative rule to add.

    ``change`` is a scalar made from the rule's input tangents, through which reverse mode reaches
    them. It gets the cotangent NaN if an entry under the mask is wanted, and otherwise zero.
    """
    return _nan_if_wanted(mask, change, 0)


def undefined_at(condition: Any, x: Array) -> Array:
    """Zero, whose derivative in the scalar x is NaN if the condition holds, and otherwise zero."""
    return _undefined_at(jnp.asarray(condition), x)


@jax.custom_jvp
def _undefined_at(condition: Array, x: Array) -> Array:
    return jnp.zeros_like(x)


@_undefined_at.defjvp
def _undefined_at_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _undefined_at(*primals), undefined_where(primals[0], tangents[1])


@numerics
def _nan_if_wanted(mask: Array, change: Array, otherwise: int, dtype: Any = None) -> Array:
    """A tangent of the mask's shape that is NaN under the mask and zero elsewhere.

    In reverse mode the scalar ``change`` gets a sum over the entries that are wanted: NaN for each
    one under the mask, and ``otherwise`` for each other one. So with ``otherwise=1`` it counts
    them.
    """

    def forward(change: Array, mask: Array) -> list:
        return [jnp.where(mask, jnp.nan, jnp.zeros_like(change))]

    def backward(wanted: Array, mask: Array) -> list:
        return [jnp.where(wanted == 0, 0, jnp.where(mask, jnp.nan, otherwise)).astype(wanted.dtype)]

    change = change.astype(dtype or change.dtype)
    # `mask | True` is all ones. The product gives the scalar the mask's shape, and its batch axis
    # under vmap. The transpose of that broadcast is the sum over the entries.
    return _entrywise(forward, backward, change * (mask | True), known=(mask,))[0]


def isolating(function: Callable) -> Callable:
    """A function of one item, wrapped so that a failed item spoils no other item's derivative.

    The traced arguments pass through the derivative rule of `_isolated`, and the rest are closed
    over. A call of which no derivative can be asked goes straight to the function.
    """

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        traced = [i for i, a in enumerate(leaves) if is_tracer(a)]
        # An argument that is a function, such as an optimizer's update, may close over tracers,
        # which a custom derivative rule must not do. So such a call is not isolated.
        if not any(_may_vary(leaves[i]) for i in traced) or any(map(inspect.isroutine, leaves)):
            return function(*args, **kwargs)

        def of_traced(values: list) -> Any:
            args, kwargs = jax.tree.unflatten(structure, placed(leaves, traced, values))
            return function(*args, **kwargs)

        # JAX's derivative rules reject a NumPy array that a vmap has wrapped. So the leaves that
        # may be such arrays are first made into JAX's.
        arrays = (leaves[i] if _may_vary(leaves[i]) else _through_jit(leaves[i]) for i in traced)
        return _isolated(of_traced, list(arrays))

    return run


# A copy of an array that has been through jit, and so is a JAX array even if NumPy's went in.
_through_jit = jax.jit(lambda a: a.copy())


def _may_vary(a: Any) -> bool:
    """Whether a derivative could be asked of a leaf: not if it is concrete inside any vmaps."""
    return is_tracer(unmapped(a))


def _isolated(function: Callable[[list], Tree], leaves: list) -> Tree:
    """``function(leaves)`` for one item of traced arrays, with a derivative that is safe to batch.

    The derivative of an entry that is not finite is NaN. In reverse mode, an item of which nothing
    is wanted adds nothing to the gradient. For that, the arguments' end of the backward pass must
    know what was wanted at the result's end. So a scalar tangent, the *signal*, bypasses the
    function:

        changes --> _enter --> the function's own derivative --> _leave --> the result's change
                       |                                            |
                       +------------------ signal ------------------+

    Forwards the signal is zero. Backwards `_leave` makes it the number of the result's entries that
    are wanted, or NaN if one of those is not finite, and `_enter` acts on that.
    """

    @jax.custom_jvp
    def run(leaves: list) -> Tree:
        # `_leave` does the same, so the function and its rule agree on which results are batched.
        return _batched_alike(leaves, function(leaves))

    def derivative(primals: tuple[list], tangents: tuple[list]) -> tuple[Tree, Tree]:
        (leaves,), (changes,) = primals, tangents
        # On a mesh, a shared array must have the mesh of the batch, as its tangent will.
        leaves = _batched_alike(leaves, leaves) if has_mesh(leaves) else leaves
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
def _batched_alike(leaves: list, tree: Tree) -> Tree:
    """The tree with the same values, but under vmap with a batch axis if any of ``leaves`` has one.

    Code under vmap cannot ask for a batch axis. It gets one only by depending on an array that has
    it. So the tree is multiplied by a True that is computed from all the leaves. Random keys cannot
    be multiplied, and stay as they are.
    """
    is_key = functools.partial(jax.dtypes.issubdtype, b=jax.dtypes.prng_key)
    numbers = (jax.random.key_data(a) if is_key(a.dtype) else a for a in leaves)
    # Any scalar flag of each leaf would do, since `| True` discards its value. The compiler folds
    # this to a constant, and the products away.
    true = functools.reduce(jnp.logical_or, ((a != a).any() for a in numbers)) | True
    return jax.tree.map(lambda a: a if is_key(a.dtype) else a * true, tree)


@jax.jit
@numerics
def _enter(leaves: list, changes: list) -> tuple[list, Array]:
    """The pair of the arguments' tangents, unchanged, and the signal that `_isolated` describes.

    In reverse mode this is the last step, and it mends each argument's cotangent. If nothing of the
    item is wanted, NaN becomes zero. If a wanted entry is not finite, the whole cotangent becomes
    NaN.
    """

    def backward(cotangent: Array, wanted: Array) -> list:
        # Only NaN is replaced. A cotangent can be zero and still have a derivative, as at the
        # minimum of a squared error, and a second derivative needs that. `0 * wanted` is zero,
        # unless the signal is NaN.
        return [jnp.where((wanted == 0) & jnp.isnan(cotangent), 0, cotangent) + 0 * wanted]

    # `_batched_alike` gives each item its own copy of a shared tangent. The transpose of that is
    # the sum over the batch, which therefore comes after each item's NaN has been removed.
    pairs = [
        _entrywise(lambda a: [a, jnp.zeros_like(a)], backward, change, results=2)
        for change in _batched_alike(leaves, changes)
    ]
    # The tangents may differ in shape and dtype, so each one's signal becomes a float32 scalar.
    signals = (signal.sum().real.astype(jnp.float32) for _, signal in pairs)
    return [change for change, _ in pairs], functools.reduce(jnp.add, signals)


@jax.jit
@numerics
def _leave(leaves: list, result: Tree, change: Tree, signal: Array) -> tuple[Tree, Tree]:
    """The pair of the result and its tangent, which is made NaN where the result is not finite.

    In reverse mode this is the first step. It gives the signal the number of entries that are
    wanted, or NaN if one of those is not finite.
    """

    def marked(a: Array, change: Array) -> Array:
        if not is_inexact(a):
            return change
        return change + _nan_if_wanted(~jnp.isfinite(a), signal, 1, a.dtype)

    result = _batched_alike(leaves, result)
    return result, jax.tree.map(marked, result, change)


def _entrywise(
    forward: Callable, backward: Callable, a: Array, known: tuple = (), results: int = 1
) -> list:
    """The list ``forward(a, *known)``, which JAX takes to be linear in the tangent ``a``.

    Reverse mode calls ``backward(*cotangents, *known)`` in place of the true transpose, and expects
    a list of one cotangent. ``results`` is the length of the list that ``forward`` returns. The
    ``known`` arrays have no derivative.

    All the arrays have one shape, and both functions work entry by entry. That is why `_batch` can
    hand them arrays with more axes.
    """
    return _linear.bind(
        *varying_alike([a, *known]), forward=forward, backward=backward, results=results
    )


def _transpose(cotangents: list, a: Any, *known: Array, backward: Callable, **_: Any) -> list:
    """The transpose rule of `_linear`: the cotangent of ``a``, and None for each known array."""
    if not ad.is_undefined_primal(a) or all(isinstance(c, ad.Zero) for c in cotangents):
        return [None] * (1 + len(known))
    of_a = numerics(backward)(*map(ad.instantiate_zeros, cotangents), *known)
    return [*of_a, *[None] * len(known)]


def _jvp(primals: tuple, tangents: tuple, **parameters: Any) -> tuple[list, list]:
    """The derivative rule of `_linear`, for higher derivatives. A linear map is its own."""
    change = ad.instantiate_zeros(tangents[0])
    return _linear.bind(*primals, **parameters), _linear.bind(change, *primals[1:], **parameters)


def _batch(axis: Any, arguments: tuple, places: tuple, **parameters: Any) -> tuple[list, list]:
    """The vmap rule of `_linear`. ``places`` has each argument's batch axis, or None.

    Every argument gets the batch axis in front, so that all have one shape again.
    """
    if all(place is None for place in places):
        return _linear.bind(*arguments, **parameters), [None] * parameters["results"]
    whole = (
        batching.bdim_at_front(a, place, axis.size, axis.explicit_mesh_axis)
        for a, place in zip(arguments, places, strict=True)
    )
    return _linear.bind(*whole, **parameters), [0] * parameters["results"]


def _apply(*arguments: Array, forward: Callable, **_: Any) -> list:
    """The value of `_linear`, both on concrete arrays and in a compiled program."""
    return numerics(forward)(*arguments)


# The primitive behind `_entrywise`. Each of its results has the type of its first argument.
_linear = Primitive("lqgjax_linear")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda a, *_, results, **__: [a] * results)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.fancy_primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_apply))
