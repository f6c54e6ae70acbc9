"""The test of stability, in two halves: a matrix is surely stable, or surely not.

A matrix that passes neither is too ill-conditioned to tell. `is_stable` is the quicker, and
`is_unstable` is mostly asked for the cause of a failure. In discrete time A is the `increment`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...base.powers import NOISE, TRUSTED
from ...run import compiled, over_lanes
from ..arithmetic.lanes import Lanes
from ..arithmetic.small import Matrix
from ..eigen.spectrum import balanced_spectrum, growth_of
from . import margins
from .smith import smith

# Two computations show only roughly how wrong an eigenvalue is. So a mode plainly grows only if its
# rate is this many times their difference.
_ERROR_FACTOR = 30


@compiled("discrete")
def is_stable(A: Matrix, discrete: bool = False) -> Bool[Array, ""]:
    """Whether the powers of A die away, by the margin that a closed loop must have."""

    def kernel(A: Lanes) -> Array:
        # Only the squarings count, so any matrix will do as the constant term.
        return smith(A, None, A, margins.LOOP, discrete=discrete).stable

    return over_lanes(kernel, len(A))(A)


@compiled("discrete")
def is_unstable(A: Matrix, discrete: bool = False) -> Bool[Array, ""]:
    """Whether some mode grows, or is marginal, by more than the error of the eigenvalues.

    The eigenvalues of A and of A' are rounded differently, which shows that error.
    """
    eps = jnp.finfo(A.dtype).eps
    poles = jax.vmap(balanced_spectrum)(jnp.stack([A, A.T]))
    growth = growth_of(poles, discrete).max(1, initial=-jnp.inf)
    # A discrete increment was rounded as I + A, so its rate counts as at least 1.
    rate, error = abs(poles).max(initial=1 if discrete else 0), abs(growth[0] - growth[1])
    # A double pole on the boundary is found only to the root of eps.
    marginal = (growth.max() >= -(eps**NOISE) * rate) & (error <= eps**TRUSTED * rate)
    return marginal | (growth.min() > _ERROR_FACTOR * error)
