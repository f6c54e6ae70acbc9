"""Doubling for a balanced Riccati equation of either time domain, on lanes.

Structure-preserving doubling (Chu, Fan and Lin) gives the stabilizing X of

    X = H + E'X (I + G X)^-1 E,

which is the form that `Riccati.fixed_point` gives to either equation. Newton's method polishes X
where the residual or the proof of stability is in doubt.

Doubling needs Q to see every unstable mode. Where it fails, it runs again with a definite Q, and
Newton's method walks back to the given one. Doubling also needs an R that is not tiny or singular.
So the last attempts solve for ``X - x I``, whose discrete equation has ``R + x B'B`` in R's place.
"""

import dataclasses
import math
from typing import NamedTuple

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
from ..lyapunov import margins
from ..lyapunov.smith import MANY_SQUARINGS, relative_size, smith
from .riccati_forms import Continuous, Riccati

# This many squarings cover 2^50 steps of the loop, which is near 1 / eps in float64. A mode that
# has not died away by then cannot be told from one on the boundary of stability.
_MOST_SQUARINGS = 50
# From a poor start, or with poles near the boundary, a Newton step only halves the error. This
# allows more halvings than float64 has bits. A lane that has not settled by then fails.
_MOST_NEWTON_STEPS = 80
# Doubling is slow if its k squarings have 2^k above eps to minus this power. That is more than 9
# squarings in float32. In float64, `MANY_SQUARINGS` is the lower limit.
_SLOW_HORIZON = 0.4
# `doubling_twice` takes one pass to find X, and at most three to correct it.
_MOST_QUICK_PASSES = 4
# B'X may cancel to round-off. So its change is measured against at least eps to this power times
# its terms, and a rounding of those counts as eps**0.6, which is within eps**SETTLED.
_GAIN_FLOOR = 0.4
# A Newton step of at most this share of the last one shows quadratic convergence. In linear
# convergence the share is a half.
_QUADRATIC_RATIO = 0.1
# A small step of at least this share of the last one has stopped shrinking, and is round-off.
_STALLED_RATIO = 0.95
# After the first attempt, Newton's method aims for a step of eps to this power: nearly every digit.
_NEARLY_ALL_DIGITS = 0.9


class _Attempt(NamedTuple):
    """The settings of one attempt, each as a multiple of its natural size.

    Attributes:
        shift: The shift of the Cayley transform, which discrete time does not use. The transform is
            singular if the shift is an eigenvalue of A, so the shifts differ, and are near 1 but
            not round. Their exact values have no other meaning.
        added_to_Q: The multiple of I that is added to Q.
        offset: The x for which the attempt solves for ``X - x I``.
    """

    shift: float
    added_to_Q: float = 0.0
    offset: float = 0.0


# The first attempt is the quick one, with no pivoting, and the second pivots. The third adds a
# little to Q, which leaves Newton's method a short way back, and the fourth adds a lot.
_ATTEMPTS = (
    _Attempt(0.83),
    _Attempt(0.61),
    _Attempt(1.37, added_to_Q=1e-6),
    _Attempt(0.29, added_to_Q=1.0),
)
# Further attempts for an equation that has its own R: a discrete one, or one with signs. They try
# an offset of about X's natural size, a far smaller one, and another of about that size.
_FOR_ANY_R = _Attempt(0.71, offset=1.3), _Attempt(1.13, offset=7e-5), _Attempt(0.93, offset=0.9)


def double(
    E: Lanes, G: Lanes, X: Lanes, pivot: Array | bool, most: Array | int = _MOST_SQUARINGS
) -> tuple[Lanes, Array, Array]:
    """X by doubling or NaN, the squarings that it took, and whether they show that X stabilizes.

    X starts as the H of the fixed-point form. With ``W = (I + G X)^-1``, one squaring is

        X <- X + E'X W E,        G <- G + E W G E',        E <- E W E.

    After k of them E is ``(I + G X)`` times the closed loop to the power 2^k, so it vanishes only
    for a stable loop. That holds in floating point while the I keeps its digits beside G X. A lane
    that needs more than ``most`` squarings fails.
    """
    eps, identity = float(jnp.finfo(E.dtype).eps), identity_like(E)

    def unfinished(size: Array) -> Array:
        return (size > eps) & (size < jnp.inf)

    def square(state: tuple) -> tuple:
        E, G, X, size, steps = state
        # A lane that has finished keeps its X and G, so that it does not depend on its neighbours.
        active = unfinished(size)
        W = inverse(identity + product(G, X), pivot)
        WE = product(W, E)
        X = jnp.where(active, not_overwritten(X) + product(transpose(E), product(X, WE)), X)
        G = jnp.where(active, not_overwritten(G) + product(E, product(W, G), transpose(E)), G)
        E = product(E, WE)
        return E, G, X, jnp.where(active, squared_norm(E), size), steps + active

    def is_running(state: tuple) -> Array:
        *_, size, steps = state
        return (unfinished(size) & (steps < most)).any()

    start = E, G, X, jnp.ones_like(E[0, 0]), jnp.zeros_like(E[0, 0], jnp.int32)
    _, G, X, size, steps = jax.lax.while_loop(is_running, square, start)
    converged, shows_stability = (
        (size <= eps) & (steps <= most),
        total(abs(G * X), 0, 1) <= eps**-CANCELLED,
    )
    return jnp.where(converged, symmetric(X), jnp.nan), steps, shows_stability


def _newton_step(equation: Riccati, X: Lanes, pivot: bool) -> Lanes:
    """The Newton correction of X, or NaN if X is not stabilizing.

    It solves the Lyapunov equation of the loop ``A - B K``, with the residual as the constant term.
    """
    residual, K = equation.residual(X)
    loop = transpose(equation.A - product(equation.B, K))
    found = smith(loop, None, residual, margins.RICCATI, pivot=pivot, discrete=equation.discrete)
    return symmetric(found.solution)


def _polish(
    equation: Riccati, X: Lanes, active: Array, marginal: Array, enough: Array, pivot: bool
) -> Lanes:
    """Newton's method on the active lanes. NaN where it finds no stabilizing solution.

    A lane has converged when a step changes X and B'X by at most the share ``enough``. With poles
    on the axis Newton's method converges linearly, and a small step proves nothing. So ``marginal``
    lanes go on until the steps either shrink quadratically or stop shrinking.
    """
    eps, B_T = float(jnp.finfo(X.dtype).eps), transpose(equation.B)

    def step(state: tuple, _: Array) -> tuple[tuple, Array]:
        X, previous = state
        change = _newton_step(equation, X, pivot)
        X += change
        # In poor coordinates the gain can still be halving while X seems to be at rest.
        gain = abs(product(B_T, X)) + eps**_GAIN_FLOOR * product(abs(B_T), abs(X))
        size = jnp.maximum(relative_size(change, X), relative_size(product(B_T, change), gain))
        converged = (size <= enough) & (~marginal | (size <= _QUADRATIC_RATIO * previous))
        at_round_off = (size <= eps**TRUSTED) & (size >= _STALLED_RATIO * previous)
        # A size of NaN ends the lane too, and then its X is NaN.
        return (X, size), (size > 0) & ~converged & ~at_round_off

    # The first step has no previous one, and NaN makes both comparisons with it false.
    start = X, jnp.full_like(X[0, 0], jnp.nan)
    (X, _), active = until_settled(step, start, active, _MOST_NEWTON_STEPS)
    return jnp.where(active, jnp.nan, X)


def doubling_twice(A: Lanes, B: Lanes, Q: Lanes) -> Lanes:
    """The X with ``A'X + X A - X B B'X + Q = 0`` in the least code, or NaN unless it comes easily.

    The error of X solves a Riccati equation too, that of its loop and its residual. So one doubling
    gives X, and then corrects it, measures its error and shows that it stabilizes.
    """
    eps, G = float(jnp.finfo(A.dtype).eps), product(B, transpose(B))
    # About the size of the Hamiltonian's eigenvalues, in any units of the states.
    rate = jnp.sqrt(total(abs(A * transpose(A)) + abs(G * Q), 0, 1) / len(A))
    shift = _ATTEMPTS[0].shift * jnp.where(rate > 0, rate, 1)

    def correct(X: Lanes, passes: Array) -> tuple[Lanes, Array]:
        residual, K = Continuous(A, B, Q).residual(X)
        equation = Continuous(A - product(B, K), B, residual)
        change, steps, _ = double(*equation.fixed_point(shift, False), False)
        X = jnp.where(steps <= _many_squarings(eps), X + change, jnp.nan)
        return X, (diagonal_change(change, X) > eps**SETTLED) | (passes == 0)

    X, unsettled = until_settled(
        correct, jnp.zeros_like(A), jnp.ones(A.shape[2], bool), _MOST_QUICK_PASSES
    )
    return jnp.where(unsettled, jnp.nan, X)


def _many_squarings(eps: float) -> float:
    """The number of squarings above which the loop may have a pole near the boundary."""
    return min(MANY_SQUARINGS, -_SLOW_HORIZON * math.log2(eps))


def balanced_doubling(equation: Riccati, wanted: Array, thorough: bool) -> tuple[Lanes, Array]:
    """X in the wanted lanes or NaN, and whether it came so slowly that it may be marginal.

    Unless it is ``thorough``, it makes only the first attempt.
    """
    A, Q, G = equation.A, equation.Q, equation.coupling()
    G_size = jnp.sqrt(squared_norm(G))
    # The natural sizes: `rate` is that of the Hamiltonian's eigenvalues, and an X of `X_size` moves
    # the poles by about that much. Their product is the natural size of Q.
    rate = jnp.sqrt((squared_norm(A) + abs(G * Q).sum((0, 1))) / len(A))
    rate = jnp.where(rate > 0, rate, 1)
    X_size = rate / jnp.where(G_size > 0, G_size, 1)
    tries_any_R = equation.R is not None and thorough
    attempts = _ATTEMPTS + _FOR_ANY_R if tries_any_R else _ATTEMPTS
    eps = float(jnp.finfo(A.dtype).eps)

    def attempt(state: tuple) -> tuple:
        """Solve the lanes that have failed so far, with the settings of the next attempt."""
        X, slow, failed, number = state
        shift, added_to_Q, x = jnp.asarray(attempts, A.dtype)[number] if thorough else attempts[0]
        variant = dataclasses.replace(equation, Q=Q + added_to_Q * rate * X_size * identity_like(A))
        if tries_any_R:
            variant = jax.lax.cond(x > 0, lambda: equation.around(x * X_size), lambda: variant)
        doubled, steps, shows_stability = double(
            *variant.fixed_point(shift * rate, number > 0), number > 0
        )
        if tries_any_R:
            doubled += x * X_size * identity_like(A)
        # A later attempt may have solved a changed equation, so it always counts as slow.
        slow = jnp.where(failed, (steps > _many_squarings(eps)) | (number > 0), slow)
        needs_polish = failed & (slow | ~shows_stability | ~equation.looks_accurate(doubled))
        # With a tiny R, parts of X that are nearly round-off still decide the gain.
        enough = jnp.where(number > 0, eps**_NEARLY_ALL_DIGITS, eps**SETTLED)
        X = jnp.where(failed, _polish(equation, doubled, needs_polish, slow, enough, thorough), X)
        return X, slow, failed & ~jnp.isfinite(X).all((0, 1)), number + 1

    def may_try_again(state: tuple) -> Array:
        _, _, failed, number = state
        return failed.any() & (number < len(attempts))

    start = jnp.zeros_like(A), jnp.zeros_like(wanted), wanted, 0
    if not thorough:
        return attempt(start)[:2]
    X, slow, failed, _ = jax.lax.while_loop(may_try_again, attempt, start)
    return jnp.where(failed, jnp.nan, X), slow
