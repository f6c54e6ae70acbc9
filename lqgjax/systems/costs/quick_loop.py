"""The quick route to a loop's Gramians and cost, for a controller of any structure.

`loop_matrices.py` gives the loop's A, Q and W, and `linalg/lyapunov/gramian_pair.py` its Gramians P
and Sigma. The cost is ``<Q, Sigma>``. All of this is in working precision, so the route estimates
its own error, as the sum of the sizes of these terms:

1. ``<P, A Sigma + Sigma A' + W>``. To first order, that is what the error of Sigma costs.
2. ``<Q, Sigma> - <P, W>``, which is zero for the true Gramians, and so tests P as well.
3. What the rounding of A's entries can cost, from `rounding_loss.py`.
4. What the rounding of Q's and W's entries can cost.

Where the sum is too large, the route gives no answer, and `thorough_loop.py` has to find one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...base.powers import SETTLED
from ...base.trees import item
from ...linalg.arithmetic.lanes import Lanes, PerLane, diagonal, product, transpose
from ...linalg.arithmetic.summation import total
from ...linalg.arithmetic.updates import in_own_stage
from ...linalg.lyapunov import margins
from ...linalg.lyapunov.gramian_pair import GramianPair, gramian_pair
from ...run import over_lanes
from .loop_matrices import (
    LoopMatrices,
    LoopParts,
    Shear,
    estimate_share,
    has_valid_values,
    weighted,
    wiring,
)
from .rounding_loss import rounding_loss

# A cost is given if its estimated error is at most eps**SETTLED of it, and at most this share. In
# both precisions that is 20 to 40 times below the error that `cost` promises.
_LARGEST_ERROR = 5e-5
# A lower bound on the cost allows for this many times its estimated error.
_DOUBT = 100


class Solved(NamedTuple):
    """A loop's cost and Gramians.

    Attributes:
        cost: +inf if the loop is not stable, and NaN if the route that was taken cannot tell.
        P: The cost Gramian in the coordinates of ``Shear.to_errors(share)``, or NaN if the cost is
            not finite.
        Sigma: The covariance in those coordinates, or NaN on the same condition.
        share: 1 if the controller begins with an estimate of x, as `estimate_share` decides.
        at_least: A number that the cost is surely above, even where it is NaN. That is enough for a
            line search to refuse a point.
    """

    cost: Any
    P: Any = None
    Sigma: Any = None
    share: Any = None
    at_least: Any = None


class _Rounding(NamedTuple):
    """What rounding may have done to a loop's matrices.

    Attributes:
        A: A bound on the error of each entry of A.
        Q: For each state, the error in its weight. An entry off the diagonal is wrong by about the
            root of the product of two of these, so they alone estimate the effect of all.
        W: For each state, the error in the intensity of its noise, with the same meaning.
    """

    A: Lanes
    Q: Array
    W: Array


def _loop_and_rounding(parts: LoopParts, shear: Shear) -> tuple[LoopMatrices, _Rounding]:
    """The loop's matrices, and their errors.

    An error is eps times the same sum of products, taken of absolute values. So one pass wires
    both, with the absolute values in a second set of lanes. That is half the code to compile.
    """
    lanes, eps = parts.A.shape[-1], jnp.finfo(parts.A.dtype).eps
    sizes, shear_sizes = jax.tree.map(abs, (parts, shear))
    if parts.G is not None:
        # Closing an algebraic loop that is nearly singular magnifies the rounding in it.
        sizes = sizes._replace(G=sizes.G + product(sizes.G, sizes.D, sizes.G))
    joined = jax.tree.map(lambda *M: jnp.concatenate(M, -1), (parts, shear), (sizes, shear_sizes))
    both = wiring(*joined)
    wired, terms = item(both, np.s_[..., :lanes]), item(both, np.s_[..., lanes:])

    def of_weight(of_state: Lanes, of_signal: Lanes, signals: Lanes) -> Array:
        weights = jnp.concatenate([diagonal(of_state), diagonal(of_signal)])
        return eps * total(weights[:, None] * signals**2, 0)

    of_Q = of_weight(sizes.Q, sizes.R, terms.weighed)
    of_W = of_weight(sizes.W, sizes.V, transpose(terms.noises))
    return weighted(parts, wired), _Rounding(eps * terms.A, of_Q, of_W)


def _cost_and_error(
    loop: LoopMatrices, errors: _Rounding, found: GramianPair, discrete: bool
) -> tuple[PerLane, PerLane]:
    """The cost, and the estimate of its error that heads this file."""
    P, Sigma = found.P, found.Sigma
    # The sum of the entries of ``decay`` is the inner product of P with the equation's terms in A.
    if discrete:
        change = product(loop.A, Sigma)
        slope = product(P, Sigma + change)
        decay = slope * loop.A + P * change
    else:
        slope = product(P, Sigma)
        decay = 2 * slope * loop.A
    cost, dual_cost = total(loop.Q * Sigma, 0, 1), total(P * loop.W, 0, 1)
    error = abs(total(decay, 0, 1) + dual_cost) + abs(cost - dual_cost)
    error += rounding_loss(errors.A, slope, diagonal(P), diagonal(Sigma), found.horizon)
    error += total(errors.Q * abs(diagonal(Sigma)) + errors.W * abs(diagonal(P)), 0)
    return cost + loop.passed, error


def _solve(parts: LoopParts, discrete: bool, validate: bool) -> Solved:
    """The `Solved` of each lane: close the loop, find its Gramians, and judge the cost's error."""
    share, eps = estimate_share(parts), float(jnp.finfo(parts.A.dtype).eps)
    loop, errors = _loop_and_rounding(parts, Shear.to_errors(share, len(parts.A)))
    solve = functools.partial(gramian_pair, discrete=discrete, margin=margins.QUICK_LOOP)
    judge = functools.partial(_cost_and_error, discrete=discrete)
    valid = has_valid_values(parts) if validate else jnp.isfinite(loop.A).all((0, 1))
    pair = in_own_stage(valid, solve, loop.A, errors.A, loop.Q, loop.W)
    cost, error = in_own_stage(pair.stable, judge, loop, errors, pair)

    accurate = (error <= min(eps**SETTLED, _LARGEST_ERROR) * cost) & (cost < jnp.inf)
    vouched = valid & pair.stable & accurate
    at_least = jnp.where(pair.stable, jnp.fmax(cost - _DOUBT * error, 0), 0)
    cost = jnp.where(vouched, cost, jnp.where(pair.unstable | ~valid, jnp.inf, jnp.nan))
    P, Sigma = (jnp.where(vouched, M, jnp.nan) for M in (pair.P, pair.Sigma))
    return Solved(cost, P, Sigma, share, at_least)


def quick_loop(parts: LoopParts, discrete: bool, validate: bool) -> Solved:
    """The Gramians and the cost of one loop, without the plant's constant cost. No derivative.

    The cost is +inf if an entry is not finite or, to ``validate``, if a weight is not definite.
    """
    n, size = len(parts.A), len(parts.A) + len(parts.A_K)
    number, square = (jax.ShapeDtypeStruct(shape, parts.A.dtype) for shape in ((), (size, size)))
    like = Solved(number, square, square, number if size >= 2 * n else None, number)
    kernel = functools.partial(_solve, discrete=discrete, validate=validate)
    return over_lanes(kernel, size, like)(parts)
