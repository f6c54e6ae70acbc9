"""A Gramian with twice the digits: X with ``A X + X A' + Q = 0``, for A and Q that have them too.

In discrete time A is the increment, and the equation also has the term ``A X A'``. This is the
thorough form of `gramian_pair.py`. It serves where the wanted number is a small sum of X's large
entries, as the cost of a loop with high gains is.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.numerics import numerics
from ...base.powers import TRUSTED
from ...run import compiled, over_lanes
from ..arithmetic.extended import Wide
from ..arithmetic.lanes import symmetric
from ..arithmetic.small import Matrix, dot
from . import margins
from .implicit import lyapunov
from .refinement import Refined, refine


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@compiled("discrete")
def wide_gramian(A: Wide, Q: Wide, weight: Matrix, discrete: bool) -> Refined:
    """The Gramian X, or NaN if A is unstable or even marginal.

    X is refined until its inner product with the weight has settled. The weight only serves to
    measure that error, so it need not be exact.
    """

    def kernel(A: Wide, Q: Wide, weight: Matrix) -> Refined:
        return refine(A, None, Q, weight, margins.LOOP, discrete)

    like = Refined(Wide(weight, weight), weight.sum())
    return over_lanes(kernel, len(weight), like)(A, Q, weight) if weight.size else like


@wide_gramian.defjvp
@numerics
def _wide_gramian_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[Refined, Refined]:
    """The derivative solves the same equation in working precision.

    Its constant term is ``dA X + X dA' + dQ``, with ``X (I + A)'`` for the first X and its
    transpose for the second in discrete time.
    """
    refined, A, (dA, dQ, _) = wide_gramian(*primals, discrete), primals[0].high, tangents
    X = refined.X.high
    half = dot(dA.high, X + dot(X, A.T) if discrete else X)
    dX = lyapunov(A, symmetric(2 * half + dQ.high), discrete=discrete)
    return refined, Refined(Wide(dX, jnp.zeros_like(dX)), jnp.zeros_like(refined.doubt))


def settled(value: Array, Sigma: Refined) -> Float[Array, ""]:
    """``value``, a weighted sum of Sigma's entries, or +inf unless refinement made it accurate."""
    return jnp.where(Sigma.doubt <= jnp.finfo(value.dtype).eps ** TRUSTED * value, value, jnp.inf)
