"""The cost of a loop, its Gramians and their derivatives: by the quick route, or else the thorough.

`quick_loop.py` works in the working precision and vouches for its own answer. Only a loop that it
cannot vouch for goes on to `thorough_loop.py`, which has twice the digits. Without ``safeguards``
that branch is left out of the program, and such a loop's cost is NaN.

Every derivative comes from the two Gramians, whichever route found them. For a change in the loop's
state matrix A, weight Q and intensity W, the cost changes by

    2 <P Sigma, dA> + <Sigma, dQ> + <P, dW>,

with ``P (I + A) Sigma`` in discrete time. So a gradient needs no further equation. A second
derivative needs the changes of P and Sigma, which solve two more Lyapunov equations of the same A.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ...base.derivatives import with_derivative_of
from ...base.numerics import numerics
from ...base.trees import item, nan_unless, placed, stack
from ...linalg.arithmetic.lanes import product, reversible_product, symmetric
from ...linalg.arithmetic.small import dot
from ...linalg.lyapunov.implicit import lyapunov
from ...run import Block, compiled, or_else, over_lanes
from ..controller import Controller
from ..plant import Plant, has_valid_step
from ..time_domain import time_domain
from .loop_matrices import LoopMatrices, LoopParts, Shear, Times, loop_matrices, parts_of
from .quick_loop import Solved, quick_loop
from .thorough_loop import thorough_loop


class Loop(NamedTuple):
    """A checked plant and controller, and a discount or None."""

    plant: Plant
    k: Controller
    discount: Any = None


class _Attempt(NamedTuple):
    """What a route found. `or_else` reads the flag, which is set if the route could not tell."""

    needs_thorough: Array
    solved: Solved


class _Wanted(NamedTuple):
    """The static options.

    Attributes:
        gramians: Whether to return P and Sigma beside the cost.
        safeguards: Whether to take the thorough route where the quick one cannot tell.
        validated: Whether the caller tests the plant with `is_valid`, as a descent does only once.
    """

    gramians: bool
    safeguards: bool
    validated: bool


@compiled("wanted", block=Block.ONE_EQUATION)
def _quick(loop: Loop, wanted: _Wanted) -> _Attempt:
    """The quick route's attempt, with the plant's constant cost and the tests of its numbers."""
    plant, _, discount = loop
    solved = quick_loop(parts_of(*loop), time_domain(plant).discrete, not wanted.validated)
    solved = solved._replace(cost=solved.cost + plant.constant_cost)
    if plant.dt is not None or discount is not None:
        valid = has_valid_numbers(loop)
        P, Sigma = nan_unless(valid, (solved.P, solved.Sigma))
        solved = solved._replace(cost=jnp.where(valid, solved.cost, jnp.inf), P=P, Sigma=Sigma)
    return _Attempt(jnp.isnan(solved.cost), solved if wanted.gramians else Solved(solved.cost))


def has_valid_numbers(loop: Loop) -> Array:
    """Whether the discount, the sample time and the constant cost are finite and in range."""
    plant, _, discount = loop
    valid = jnp.array(True) if discount is None else (discount >= 0) & (discount < jnp.inf)
    return valid if plant.dt is None else valid & has_valid_step(plant)


@compiled("gramians", block=Block.SAFEGUARD)
def _thorough(loop: Loop, gramians: bool) -> _Attempt:
    found = thorough_loop(*loop, with_P=gramians)
    return _Attempt(jnp.array(False), found.solved if gramians else Solved(found.cost))


def _by_either_route(loop: Loop, wanted: _Wanted) -> Solved:
    """The quick route's answer or, with safeguards, the thorough one's where it cannot tell."""
    attempt = _quick(loop, wanted)
    if wanted.safeguards:
        thorough = functools.partial(_thorough, gramians=wanted.gramians)
        attempt = or_else(attempt, thorough, loop, width=Block.SAFEGUARD)
    return attempt.solved


def _as_lanes(tree: Any) -> Any:
    """The arrays of one problem, with a last axis of one lane."""
    return item(tree, (..., None))


def _slopes_on_lanes(parts: LoopParts, found: Solved, discrete: bool, times: Times) -> LoopParts:
    """The cost's gradient in each of the parts, by the formula that heads this file."""
    shear = Shear.to_errors(found.share, len(parts.A))
    loop, pull_back = jax.vjp(lambda parts: loop_matrices(parts, shear, times), parts)
    advanced = found.Sigma + product(loop.A, found.Sigma) if discrete else found.Sigma
    of_A = 2 * product(found.P, advanced)
    slopes = pull_back(LoopMatrices(of_A, found.Sigma, found.P, jnp.ones_like(loop.passed)))[0]
    # A weight stands for its symmetric part, so its gradient is symmetric.
    return slopes._replace(**{name: symmetric(getattr(slopes, name)) for name in "QRWV"})


def _slopes(parts: LoopParts, found: Solved, discrete: bool) -> LoopParts:
    """`_slopes_on_lanes` for one loop. It has derivatives, and so the cost has higher ones."""
    kernel = functools.partial(_slopes_on_lanes, discrete=discrete)

    def in_one_lane(parts: LoopParts, found: Solved) -> LoopParts:
        return item(kernel(*_as_lanes((parts, found)), times=product), (..., 0))

    # `reversible_product` is quicker under `jax.vjp` but has no other derivative, so a higher
    # derivative goes through `in_one_lane`.
    quick = functools.partial(kernel, times=reversible_product)
    in_many_lanes = over_lanes(quick, len(found.P), like=parts)
    return with_derivative_of(in_one_lane, in_many_lanes)(
        parts, found._replace(cost=None, at_least=None)
    )


def _jvp_of_some(function: Any, loop: Loop, change: Loop) -> tuple[Any, Any]:
    """`jax.jvp` in only the arrays that do change, so that no work is done on zeros."""
    (leaves, structure), changes = jax.tree.flatten(loop), jax.tree.leaves(change)
    varied = [i for i, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero)]

    def of_varied(*values: Array) -> Any:
        return function(jax.tree.unflatten(structure, placed(leaves, varied, values)))

    return jax.jvp(of_varied, [leaves[i] for i in varied], [changes[i] for i in varied])


def _cost_change(loop: Loop, change: Loop, found: Solved) -> Array:
    """The cost's derivative along ``change``: its gradient in the parts, times their change."""
    slopes = _slopes(parts_of(*loop), found, time_domain(loop.plant).discrete)

    def linearized(loop: Loop) -> Array:
        terms = jax.tree.map(lambda a, b: (a * b).sum(), slopes, parts_of(*loop))
        return sum(jax.tree.leaves(terms)) + loop.plant.constant_cost

    return _jvp_of_some(linearized, loop, change)[1]


def _gramian_changes(loop: Loop, change: Loop, found: Solved, safeguards: bool) -> Array:
    """The changes of P and of Sigma, stacked, from the derivatives of their Lyapunov equations.

    For X = Sigma and C = W that is ``A dX + dX A' + dA X + X dA' + dC = 0``, and P has A' and Q. In
    discrete time there is also ``A dX A'``, and ``(I + A) X`` stands for X.
    """
    domain, shear = time_domain(loop.plant), Shear.to_errors(found.share, loop.plant.states)

    def matrices(loop: Loop) -> LoopMatrices:
        return item(loop_matrices(_as_lanes(parts_of(*loop)), shear), (..., 0))

    def solve(A: Array, dA: Array, X: Array, dC: Array) -> Array:
        drive = symmetric(2 * dot(dA, domain.advanced(A, X).T) + dC)
        return lyapunov(A, drive, discrete=domain.discrete, thorough=safeguards)

    (A, *_), (dA, dQ, dW, _) = _jvp_of_some(matrices, loop, change)
    return jax.vmap(solve)(*stack((A.T, dA.T, found.P, dQ), (A, dA, found.Sigma, dW)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@numerics
def _differentiable(loop: Loop, wanted: _Wanted) -> Solved:
    """`_by_either_route` with the derivative rule that heads this file."""
    return _by_either_route(jax.lax.stop_gradient(loop), wanted)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@numerics
def _differentiable_jvp(wanted: _Wanted, primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    (loop,), (change,) = primals, tangents
    solved = _differentiable(loop, wanted._replace(gramians=True))
    d_cost = _cost_change(loop, change, solved)
    if not wanted.gramians:
        return Solved(solved.cost), Solved(d_cost)
    dP, dSigma = _gramian_changes(loop, change, solved, wanted.safeguards)
    no_change = jax.tree.map(jnp.zeros_like, (solved.share, solved.at_least))
    return solved, Solved(d_cost, dP, dSigma, *no_change)


@compiled("wanted", stages=_by_either_route)
def _solved(loop: Loop, wanted: _Wanted) -> Solved:
    return _differentiable(loop, wanted)


def loop_cost(
    loop: Loop, *, gramians: bool = False, safeguards: bool = True, validated: bool = False
) -> Solved:
    """The cost of a checked loop, which is +inf if it is not stable or the input is invalid.

    The options are explained in `_Wanted`. Without ``gramians`` the result has only its cost.
    """
    return _solved(loop, _Wanted(gramians, safeguards, validated))


@compiled(block=Block.ONE_EQUATION)
def controller_gradient(loop: Loop, found: Solved) -> Controller:
    """The cost's gradient, as a tree like the controller. It is NaN if the Gramians are."""
    parts, pull_back = jax.vjp(lambda k: parts_of(*loop._replace(k=k)), loop.k)
    return pull_back(_slopes(parts, found, time_domain(loop.plant).discrete))[0]


def gramians_on_states(found: Solved, n: int) -> tuple[Array, Array]:
    """P and Sigma on the loop's own state [x; z], for a plant of n states."""
    back = Shear.to_errors(found.share, n).inverse
    P, Sigma = _as_lanes((found.P, found.Sigma))
    return item((back.weight(P), back.covariance(Sigma)), (..., 0))
