"""The first derivative of an eigenvalue: ``y dA x``, for its two eigenvectors with y x = 1."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ...base.derivatives import refuse_derivative, undefined_where
from ...base.numerics import numerics
from ...base.powers import DATA
from ..arithmetic.dense import eigenvalues, factorize
from ..arithmetic.small import Matrix
from .coordinates import state_scales

Values = Complex[Array, " n"]


def moving_eigenvalues(A: Matrix) -> Values:
    """The eigenvalues of a balanced A, with first derivatives.

    The derivative of one that is repeated, to round-off, is NaN.
    """
    return following(A, eigenvalues(A), False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def following(A: Matrix, values: Values, hold_repeated: bool) -> Values:
    """``values``, which must be A's eigenvalues, with their first derivatives in A.

    A repeated eigenvalue has none. It gets zero if ``hold_repeated``, and otherwise NaN.
    """
    return values


@following.defjvp
@numerics
def _following_jvp(hold_repeated: bool, primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    A, values = refuse_derivative(primals, "The derivative of a pole", "use differences")
    finite, d = jnp.isfinite(A).all(), state_scales(A)
    A, dA = A / d * d.T, tangents[0] / d * d.T

    def vectors(A: Matrix) -> Array:
        """A's unit eigenvectors, in the order of ``values``."""
        computed, vectors = factorize(lambda A: tuple(jnp.linalg.eig(A)), A)
        return vectors[:, abs(values[:, None] - computed).argmin(1)]

    # The vectors of a repeated pole can be dependent, so the left ones are not their inverse.
    right, left = jax.vmap(vectors)(jnp.where(finite, jnp.stack([A, A.T]), 0))
    overlap = (left * right).sum(0)
    gaps = jnp.where(jnp.eye(len(A), dtype=bool), jnp.inf, abs(values[:, None] - values)).min(1)
    # An error in A moves an eigenvalue by up to its size over the overlap. The eigenvalue is simple
    # if the gap to its nearest neighbour is wider than that.
    simple = finite & (gaps * abs(overlap) > jnp.finfo(A.dtype).eps ** DATA * abs(A).max())
    change = (jnp.where(simple, left / overlap, 0) * (dA @ right)).sum(0)
    return values, change if hold_repeated else change + undefined_where(~simple, dA.sum())
