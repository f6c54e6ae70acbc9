"""The cost to go of a state feedback, on lanes: P with ``F'P + P F + Q + K'K = 0``, F = A - B K.

With a high gain, forming F rounds away digits of A. The residual is that of the Riccati equation
plus ``(K - B'P)'(K - B'P)``, which needs no F. So refinement on it gives those digits back. Moving
K to B'P before a pass makes that pass a step of Newton's method. Discrete time has ``F'P F`` too,
and the weight ``I + B'P B`` on the gain's error.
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
from ...linalg.lyapunov.smith import smith
from ...linalg.riccati.riccati_forms import Continuous, Discrete, Riccati

_MOST_PASSES = 8
# A loop with a mode slower than eps to this power times its rate is left to `refinement`.
_MARGIN = 0.6
# Newton's method polishes only a gain that is within this share of the one that its P asks for.
_NEAR = 0.1


class FeedbackCost(NamedTuple):
    """What `feedback_cost` returns.

    Attributes:
        K: The gain, after any polishing.
        P: Its cost to go.
        error: K less the best gain against P.
        squarings: Those that F took to vanish.
        miss: With a polish, the size of the error beside K, in no units. Without one, the relative
            error that doubling on F left in P before any refinement.
    """

    K: Lanes
    P: Lanes
    error: Lanes
    squarings: Array
    miss: PerLane


def is_polished(miss: Array) -> Array:
    """Whether the error of a gain is round-off."""
    return miss <= jnp.finfo(miss.dtype).eps ** DATA


def feedback_cost(
    A: Lanes, B: Lanes, Q: Lanes, K: Lanes, cross: Lanes, polish: Any, discrete: bool
) -> FeedbackCost:
    """NaN unless F is clearly stable and the diagonal of P settles.

    The equation is that of the gain ``K - cross``. Newton's method moves K in the lanes to polish.
    """
    info, B_T = jnp.finfo(A.dtype), transpose(B)
    equation: Riccati = Continuous(A, B, Q)
    if discrete:
        unit = identity_like(B_T) + 0 * K[:, :1]
        equation = Discrete(A, B, Q, unit, jnp.zeros_like(B))

    def weight(P: Lanes) -> Lanes:
        return identity_like(B_T) + product(B_T, P, B)

    def moves(miss: PerLane, passes: Array) -> Array:
        return polish & (miss <= _NEAR) & ~is_polished(miss) & (passes < _MOST_PASSES - 2)

    def correct(found: FeedbackCost, passes: Array) -> tuple[FeedbackCost, Array]:
        residual, gain = jax.lax.cond(
            passes == 0, lambda: (Q, jnp.zeros_like(K)), lambda: equation.residual(found.P)
        )
        own = found.K
        if polish is not None:
            own = jnp.where(moves(found.miss, passes), gain + cross, own)
        F, error = A - product(B, own - cross), own - cross - gain
        weighed = product(weight(found.P), error) if discrete else error
        residual += product(transpose(error), weighed)
        change, stable, squarings = smith(transpose(F), None, residual, _MARGIN, False, discrete)
        change = jnp.where(stable, symmetric(change), jnp.nan)
        P, told = found.P + change, product(B_T, change)
        error = weighed - told
        if discrete:
            error = product(inverse(weight(P), pivot=False), error - product(told, F))
        moved = diagonal_change(change, P)
        miss, unsettled = jnp.where(passes == 1, moved, found.miss), moved > info.eps**TRUSTED
        if polish is not None:
            scale = jnp.where(diagonal(P) > info.tiny, diagonal(P), jnp.inf)
            wrong, whole = (total(M / scale, 0, 1) for M in (error**2, own**2 + (own - cross) ** 2))
            miss = jnp.where(wrong == 0, 0, jnp.sqrt(wrong / whole))
            unsettled |= moves(miss, passes + 1)
        return FeedbackCost(own, P, error, squarings, miss), unsettled

    zero = jnp.zeros_like(A[0, 0])
    start = FeedbackCost(
        K, jnp.zeros_like(A), K, zero.astype(jnp.int32), zero + (polish is not None)
    )
    found, active = until_settled(correct, start, zero == 0, _MOST_PASSES)
    failed = active | _cancels_too_much(found, Q, cross)
    return found._replace(P=jnp.where(failed, jnp.nan, found.P))


def _cancels_too_much(found: FeedbackCost, Q: Lanes, cross: Lanes) -> Array:
    """Whether the gain's error dwarfs the terms that drive P, as it can when R is tiny.

    Its square enters the residual twice, with opposite signs. The rounding of that square then
    swamps the residual, and the passes can settle on any P. Dividing by P's diagonal removes the
    units of the states.
    """
    info, P = jnp.finfo(Q.dtype), diagonal(found.P)
    drive = abs(diagonal(Q)) / len(cross) + (found.K - cross) ** 2
    excess = info.eps ** (1 - CANCELLED) * found.error**2 - drive
    return total(excess / jnp.where(abs(P) > info.tiny, abs(P), jnp.inf), 0, 1) > 0
