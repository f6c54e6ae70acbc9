"""How far small errors in a loop's state matrix can move its cost.

The quick routes solve for a loop that differs from the user's by rounding: they form its matrix in
working precision, or take a controller for the ideal observer that it was rounded from. An error dA
changes the cost in two ways.

- To first order, by ``2 <P Sigma, dA>``. In discrete time ``P (I + A) Sigma`` takes that place.
- To second order, ``dA x`` is one more disturbance of the state x. This term alone is left at an
  optimum, and with high gains it can be far larger than the cost itself. Entry (i, j) pushes state
  i with the variance ``dA_ij^2 Sigma_jj``, and a white push on that state costs ``P_ii``. The push
  is not white, but its spectrum is at most its variance times the time for which it is correlated.

The gap to the optimum and the second term are the squared norms of two transfer functions, and for
an error in the controller the first term is twice their inner product. That bounds it too, which
helps near the optimum, where the computed ``P Sigma`` may be all round-off.

Neither term depends on the units of the states or of time.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic.summation import total


def rounding_loss(
    errors: Array,
    slope: Array,
    P_diagonal: Array,
    variances: Array,
    horizon: Array,
    gap: Array | None = None,
) -> Array:
    """A bound on the change in the cost, for one matrix or in each lane.

    Args:
        errors: Bounds on the errors of a square block of the loop's state matrix.
        slope: That block of ``P Sigma``, or of ``P (I + A) Sigma``.
        P_diagonal: The cost to go of each of the block's states.
        variances: The variance of each.
        horizon: The time, or the number of steps, in which the loop's modes die away. It is at
            least eight time constants, which leaves room for errors that add up and do not cancel.
        gap: How far the loop's cost is above the optimum, if the block is the controller's.
    """
    disturbance = abs(P_diagonal[:, None] * variances[None]) * errors**2
    first, second = total(2 * abs(slope) * errors, 0, 1), horizon * total(disturbance, 0, 1)
    if gap is not None:
        first = jnp.minimum(first, 2 * jnp.sqrt(gap * second))
    return first + second
