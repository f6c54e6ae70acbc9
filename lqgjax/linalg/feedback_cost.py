"""The cost to go of a state feedback, on lanes: P with ``F'P + P F + Q + K'K = 0``, F = A - B K.

With a high gain, forming F rounds away digits of A. The residual is that of the Riccati equation
plus ``(K - B'P)'(K - B'P)``, which needs no F. So refinement on it gives those digits back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.powers import TRUSTED
from .lanes import Lanes, product, symmetric, transpose
from .passes import diagonal_change, until_settled
from .riccati_forms import Continuous
from .smith import smith

_MOST_PASSES = 4
# A loop with a mode slower than eps to this power times its rate is left to `refinement`.
_MARGIN = 0.6


class FeedbackCost(NamedTuple):
    """What `feedback_cost` returns.

    Attributes:
        P: The cost to go.
        error: ``K - B'P``.
        squarings: Those that F took to vanish.
        roughness: The relative error that doubling on F left before any refinement.
    """

    P: Lanes
    error: Lanes
    squarings: Array
    roughness: Array


def feedback_cost(A: Lanes, B: Lanes, Q: Lanes, K: Lanes) -> FeedbackCost:
    """NaN unless F is clearly stable and the diagonal of P settles."""
    F, enough = transpose(A - product(B, K)), jnp.finfo(A.dtype).eps ** TRUSTED

    def correct(found: FeedbackCost, passes: Array) -> tuple[FeedbackCost, Array]:
        def from_residual() -> tuple[Lanes, Lanes]:
            residual, gain = Continuous(A, B, Q).residual(found.P)
            return residual, K - gain

        residual, error = jax.lax.cond(passes == 0, lambda: (Q, K), from_residual)
        residual += product(transpose(error), error)
        change, stable, squarings = smith(F, None, residual, _MARGIN, pivot=False)
        change = jnp.where(stable, symmetric(change), jnp.nan)
        P = found.P + change
        moved = diagonal_change(change, P)
        roughness = jnp.where(passes == 1, moved, found.roughness)
        new = FeedbackCost(P, error - product(transpose(B), change), squarings, roughness)
        return new, moved > enough

    zero = jnp.zeros_like(A)
    start = FeedbackCost(zero, K, zero[0, 0].astype(jnp.int32), zero[0, 0])
    found, active = until_settled(correct, start, zero[0, 0] == 0, _MOST_PASSES)
    return found._replace(P=jnp.where(active, jnp.nan, found.P))
