"""Doubling for a balanced Riccati equation of either time domain, on lanes.

Structure-preserving doubling (Chu, Fan and Lin) gives the stabilizing X, and Newton's
method polishes it where the residual or the proof of stability is in doubt.
Doubling needs Q to see every unstable mode.
Where it fails, it runs again with a definite Q, and Newton's method walks back to the given one.
Doubling also needs an R that is not tiny or singular, as that of the equation for X - x I is not.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import CANCELLED, SETTLED, TRUSTED
from ..arithmetic.lanes import (
    Lanes,
    identity_like,
    inverse,
    product,
    squared_norm,
    symmetric,
    transpose,
)
from ..arithmetic.passes import diagonal_change, until_settled
from ..arithmetic.summation import total
from ..arithmetic.updates import not_overwritten
from ..lyapunov.smith import MANY_SQUARINGS, relative_size, smith
from .riccati_forms import Continuous, Riccati

_MOST_SQUARINGS = 50
_MOST_NEWTON_STEPS = 80
_STABILITY_MARGIN = 0.9
# For each attempt: the shift, what is added to Q, and x, each over its natural size.
# The first attempt is the quick one, with no pivoting.
_ATTEMPTS = ((0.83, 0.0, 0.0), (0.61, 0.0, 0.0), (1.37, 1e-6, 0.0), (0.29, 1.0, 0.0))
_FOR_ANY_R = ((0.71, 0.0, 1.3), (1.13, 0.0, 7e-5), (0.93, 1e-3, 0.9))


def _double(E: Lanes, G: Lanes, X: Lanes, pivot: Array | bool) -> tuple[Lanes, Array, Array]:
    """X by doubling or NaN, the squarings that it took, and whether they show that X stabilizes.

    After k of them E is ``(I + G X)`` times the closed loop to the power 2^k, so it vanishes only
    for a stable loop. That holds in floating point while the I keeps its digits beside G X.
    """
    eps, identity = float(jnp.finfo(E.dtype).eps), identity_like(E)

    def unfinished(size: Array) -> Array:
        return (size > eps) & (size < jnp.inf)

    def double(state: tuple) -> tuple:
        E, G, X, size, steps = state
        active = unfinished(size)
        W = inverse(identity + product(G, X), pivot)
        WE = product(W, E)
        X = jnp.where(active, not_overwritten(X) + product(transpose(E), product(X, WE)), X)
        G = jnp.where(active, not_overwritten(G) + product(E, product(W, G), transpose(E)), G)
        E = product(E, WE)
        return E, G, X, jnp.where(active, squared_norm(E), size), steps + active

    def is_running(state: tuple) -> Array:
        *_, size, steps = state
        return (unfinished(size) & (steps < _MOST_SQUARINGS)).any()

    start = E, G, X, jnp.ones_like(E[0, 0]), jnp.zeros_like(E[0, 0], jnp.int32)
    _, G, X, size, steps = jax.lax.while_loop(is_running, double, start)
    found, shown = (
        (size <= eps) & (steps <= _MOST_SQUARINGS),
        total(abs(G * X), 0, 1) <= eps**-CANCELLED,
    )
    return jnp.where(found, symmetric(X), jnp.nan), steps, shown


def feedback_gramian(loop: Lanes, C: Lanes, discrete: bool, pivot: bool = True) -> Lanes:
    """A designed loop's Gramian, unrefined. NaN unless it is stable by the Riccati margin."""
    X, stable, _ = smith(loop, None, C, _STABILITY_MARGIN, pivot, discrete)
    return jnp.where(stable, X, jnp.nan)


def _newton_step(equation: Riccati, X: Lanes, pivot: bool) -> Lanes:
    """The Newton correction of X, or NaN if X is not stabilizing."""
    residual, K = equation.residual(X)
    loop = transpose(equation.A - product(equation.B, K))
    return symmetric(feedback_gramian(loop, residual, equation.discrete, pivot))


def _polish(
    equation: Riccati, X: Lanes, active: Array, marginal: Array, enough: Array, pivot: bool
) -> Lanes:
    """Newton's method on the active lanes. NaN where it finds no stabilizing solution.

    With poles on the axis Newton's method converges linearly, and a small step proves nothing. So
    ``marginal`` lanes go on until the steps either shrink quadratically or stop shrinking.
    """
    eps, B_T = float(jnp.finfo(X.dtype).eps), transpose(equation.B)

    def step(found: tuple, _: Array) -> tuple[tuple, Array]:
        X, previous = found
        change = _newton_step(equation, X, pivot)
        X += change
        # In poor coordinates the gain can still be halving while X seems to be at rest.
        gain = abs(product(B_T, X)) + eps**0.4 * product(abs(B_T), abs(X))
        size = jnp.maximum(relative_size(change, X), relative_size(product(B_T, change), gain))
        converged = (size <= enough) & (~marginal | (size <= 0.1 * previous))
        at_round_off = (size <= eps**TRUSTED) & (size >= 0.95 * previous)
        return (X, size), (size > 0) & ~converged & ~at_round_off

    start = X, jnp.full_like(X[0, 0], jnp.nan)
    (X, _), active = until_settled(step, start, active, _MOST_NEWTON_STEPS)
    return jnp.where(active, jnp.nan, X)


def doubling_twice(A: Lanes, B: Lanes, Q: Lanes) -> Lanes:
    """The continuous X for R = I in the least code, or NaN unless it comes easily.

    The error of X solves a Riccati equation too, that of its loop and its residual. So one doubling
    gives X, and then corrects it, measures its error and shows that it stabilizes.
    """
    eps, G = float(jnp.finfo(A.dtype).eps), product(B, transpose(B))
    rate = jnp.sqrt(total(abs(A * transpose(A)) + abs(G * Q), 0, 1) / len(A))
    shift = _ATTEMPTS[0][0] * jnp.where(rate > 0, rate, 1)

    def correct(X: Lanes, passes: Array) -> tuple[Lanes, Array]:
        residual, K = Continuous(A, B, Q).residual(X)
        equation = Continuous(A - product(B, K), B, residual)
        change, steps, _ = _double(*equation.fixed_point(shift, False), False)
        X = jnp.where(steps <= _many_squarings(eps), X + change, jnp.nan)
        return X, (diagonal_change(change, X) > eps**SETTLED) | (passes == 0)

    X, unsettled = until_settled(correct, jnp.zeros_like(A), jnp.ones(A.shape[2], bool), 4)
    return jnp.where(unsettled, jnp.nan, X)


def _many_squarings(eps: float) -> float:
    return min(MANY_SQUARINGS, -0.4 * math.log2(eps))


def balanced_doubling(equation: Riccati, wanted: Array, thorough: bool) -> tuple[Lanes, Array]:
    """X in the wanted lanes or NaN, and whether it came so slowly that it may be marginal.

    Unless it is ``thorough``, it makes only the first attempt.
    """
    A, Q, G = equation.A, equation.Q, equation.coupling()
    G_size = jnp.sqrt(squared_norm(G))
    rate = jnp.sqrt((squared_norm(A) + abs(G * Q).sum((0, 1))) / len(A))
    rate = jnp.where(rate > 0, rate, 1)
    X_size = rate / jnp.where(G_size > 0, G_size, 1)
    any_R = equation.R is not None and thorough
    attempts = _ATTEMPTS + _FOR_ANY_R * any_R
    eps = float(jnp.finfo(A.dtype).eps)

    def attempt(state: tuple) -> tuple:
        X, slow, failed, number = state
        shift, added, x = jnp.asarray(attempts, A.dtype)[number] if thorough else attempts[0]
        tried = dataclasses.replace(equation, Q=Q + added * rate * X_size * identity_like(A))
        if any_R:
            tried = jax.lax.cond(x > 0, lambda: equation.around(x * X_size), lambda: tried)
        first, steps, shown = _double(*tried.fixed_point(shift * rate, number > 0), number > 0)
        if any_R:
            first += x * X_size * identity_like(A)
        slow = jnp.where(failed, (steps > _many_squarings(eps)) | (number > 0), slow)
        rough = failed & (slow | ~shown | ~equation.looks_accurate(first))
        # With a tiny R, parts of X that are nearly round-off still decide the gain.
        enough = jnp.where(number > 0, eps**0.9, eps**SETTLED)
        X = jnp.where(failed, _polish(equation, first, rough, slow, enough, thorough), X)
        return X, slow, failed & ~jnp.isfinite(X).all((0, 1)), number + 1

    def may_try_again(state: tuple) -> Array:
        _, _, failed, number = state
        return failed.any() & (number < len(attempts))

    start = jnp.zeros_like(A), jnp.zeros_like(wanted), wanted, 0
    if not thorough:
        return attempt(start)[:2]
    X, slow, failed, _ = jax.lax.while_loop(may_try_again, attempt, start)
    return jnp.where(failed, jnp.nan, X), slow
