"""The cost to go of a state feedback, on lanes: P with ``F'P + P F + Q + K'K = 0``, F = A - B K.

This is equation (1) of this folder's ``__init__.py`` once the cross weight has been removed, and on
the estimation side it is (2). With a high gain, forming F rounds away digits of A. But the residual
of the equation can be written without F::

    (A'P + P A - P B B'P + Q) + (K - B'P)'(K - B'P)

The first term is the residual of the Riccati equation, and the second is the square of the gain's
error (3). Each pass solves ``F'dP + dP F + residual = 0`` and adds dP to P, which gives the lost
digits back. The first pass begins at P = 0, and so is the plain solution. Moving K to B'P before a
pass makes that pass a step of Newton's method, which is called the *polish*.

In discrete time the equation also has the term ``F'P F``, and the gain's error has the weight
``I + B'P B``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import CANCELLED, DATA, TRUSTED
from ...linalg.arithmetic.lanes import (
    Lanes,
    PerLane,
    diagonal,
    identity_like,
    inverse,
    product,
    symmetric,
    transpose,
)
from ...linalg.arithmetic.passes import diagonal_change, until_settled
from ...linalg.arithmetic.summation import total
from ...linalg.lyapunov import margins
from ...linalg.lyapunov.smith import smith
from ...linalg.riccati.riccati_forms import Continuous, Discrete, Riccati

# The limit on passes, with or without the polish. A P that has not settled by then is NaN.
_MOST_PASSES = 8
# Newton's method polishes only a gain that is within this share of the one that its P asks for.
_NEAR = 0.1


class FeedbackCost(NamedTuple):
    """What `feedback_cost` returns.

    Attributes:
        K: The gain, after any polishing.
        P: Its cost to go.
        error: K less the best gain against P, which is dK of (3).
        squarings: How many squarings Smith's doubling took on F. A slower loop takes more.
        miss: The size of ``error`` relative to K, which no units affect. If ``polish`` was None, it
            is instead the relative error that the first pass left in P.
    """

    K: Lanes
    P: Lanes
    error: Lanes
    squarings: Array
    miss: PerLane


def is_polished(miss: Array) -> Array:
    """Whether the relative error of a gain, its `FeedbackCost.miss`, is down to round-off."""
    return miss <= jnp.finfo(miss.dtype).eps ** DATA


def feedback_cost(
    A: Lanes, B: Lanes, Q: Lanes, K: Lanes, cross: Lanes, polish: Any, discrete: bool
) -> FeedbackCost:
    """The cost to go of a gain, and its error. P is NaN unless F is clearly stable and P settles.

    A, B and Q come from `DualEquations.equations`, so the gain that acts on them is ``K - cross``.
    ``polish`` is a flag for each lane that lets Newton's method move K, or None to leave that code
    out of the program.
    """
    info, B_T = jnp.finfo(A.dtype), transpose(B)
    equation: Riccati = Continuous(A, B, Q)
    if discrete:
        # The input weight R = I. Adding zeros gives it an entry for each lane.
        unit = identity_like(B_T) + 0 * K[:, :1]
        equation = Discrete(A, B, Q, unit, jnp.zeros_like(B))

    def weight(P: Lanes) -> Lanes:
        """``I + B'P B``, the weight of the gain's error in discrete time."""
        return identity_like(B_T) + product(B_T, P, B)

    def takes_newton_step(miss: PerLane, passes: Array) -> Array:
        """Whether this pass is a Newton step. The last two never are, so that P can settle."""
        return polish & (miss <= _NEAR) & ~is_polished(miss) & (passes < _MOST_PASSES - 2)

    def correct(result: FeedbackCost, passes: Array) -> tuple[FeedbackCost, Array]:
        """One pass: the corrected values, and the lanes that need another."""
        # The Riccati residual at P, and the best gain against P. At P = 0 they are Q and zero.
        residual, best_gain = jax.lax.cond(
            passes == 0, lambda: (Q, jnp.zeros_like(K)), lambda: equation.residual(result.P)
        )
        new_K = result.K
        if polish is not None:
            new_K = jnp.where(takes_newton_step(result.miss, passes), best_gain + cross, new_K)
        F, error = A - product(B, new_K - cross), new_K - cross - best_gain
        weighted_error = product(weight(result.P), error) if discrete else error
        # Adding the square of the gain's error makes it the residual of (1).
        residual += product(transpose(error), weighted_error)
        found = smith(
            transpose(F), None, residual, margins.OBSERVER_ROUTE, pivot=False, discrete=discrete
        )
        change = symmetric(found.solution)
        # Equation (3) for the new P, as an update of the old error: B'P has moved by B'dP. In
        # discrete time the weighted error has moved by B'dP (I + F).
        P, B_change = result.P + change, product(B_T, change)
        error = weighted_error - B_change
        if discrete:
            error = product(inverse(weight(P), pivot=False), error - product(B_change, F))
        P_moved = diagonal_change(change, P)
        miss, unsettled = jnp.where(passes == 1, P_moved, result.miss), P_moved > info.eps**TRUSTED
        if polish is not None:
            # Dividing a gain's squared columns by P's diagonal removes the units of the states. A
            # state with no cost to go is left out.
            scale = jnp.where(diagonal(P) > info.tiny, diagonal(P), jnp.inf)
            error_square, gain_square = (
                total(M / scale, 0, 1) for M in (error**2, new_K**2 + (new_K - cross) ** 2)
            )
            miss = jnp.where(error_square == 0, 0, jnp.sqrt(error_square / gain_square))
            unsettled |= takes_newton_step(miss, passes + 1)
        return FeedbackCost(new_K, P, error, found.squarings, miss), unsettled

    zero = jnp.zeros_like(A[0, 0])
    # With a polish the miss begins at 1, which is not near, so the first pass keeps the given K.
    start = FeedbackCost(
        K, jnp.zeros_like(A), K, zero.astype(jnp.int32), zero if polish is None else zero + 1
    )
    result, never_settled = until_settled(correct, start, zero == 0, _MOST_PASSES)
    failed = never_settled | _cancels_too_much(result, Q, cross)
    return result._replace(P=jnp.where(failed, jnp.nan, result.P))


def _cancels_too_much(found: FeedbackCost, Q: Lanes, cross: Lanes) -> Array:
    """Whether the gain's error dwarfs the terms that drive P, as it can when R is tiny.

    Its square enters the residual twice, with opposite signs. The rounding of that square then
    swamps the residual, and the passes can settle on any P. Dividing by P's diagonal removes the
    units of the states.
    """
    info, P = jnp.finfo(Q.dtype), diagonal(found.P)
    # The diagonal of Q + K'K, with Q shared among the inputs since the total runs over them.
    drive = abs(diagonal(Q)) / len(cross) + (found.K - cross) ** 2
    # This is positive where eps times the error's square is above eps**CANCELLED times the drive.
    excess = info.eps ** (1 - CANCELLED) * found.error**2 - drive
    return total(excess / jnp.where(abs(P) > info.tiny, abs(P), jnp.inf), 0, 1) > 0
