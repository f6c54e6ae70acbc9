"""`dense.py` as a solver for Optimistix, since its own can hang in a large batch."""

from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array

from ...base.powers import HALF
from .dense import solve
from .small import Matrix, apply


def least_squares(M: Matrix, B: Array, is_used: Any = True) -> Array:
    """The X that brings M X nearest to B, with zero rows for the columns of M that are not used.

    The columns that are used must be independent, and of a size near 1. It solves

        a R + M X = B           M'R = 0

    for X and the scaled residual R. With a small a, that loses fewer digits than the normal
    equations do, and unlike a factorization it has derivatives of any order.
    """
    (rows, columns), weight = M.shape, jnp.finfo(M.dtype).eps ** HALF
    is_used = jnp.broadcast_to(is_used, columns)
    M, unused = jnp.where(is_used, M, 0), jnp.diag(jnp.where(is_used, 0, 1).astype(M.dtype))
    augmented = jnp.block([[weight * jnp.eye(rows, dtype=M.dtype), M], [M.T, unused]])
    sides = jnp.pad(B.reshape(rows, -1), ((0, columns), (0, 0)))
    return solve(augmented, sides)[rows:].reshape(columns, *B.shape[1:])


class DenseSolver(lx.AbstractLinearSolver):
    """Solves a small system by least squares. Its unknown is one vector."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Matrix:
        """The pseudo-inverse."""
        M = operator.as_matrix()
        return least_squares(M, jnp.eye(len(M), dtype=M.dtype))

    def compute(self, state: Matrix, vector: Any, options: dict[str, Any]) -> tuple:
        """The solution, Lineax's code for success, and no statistics."""
        return apply(state, jax.flatten_util.ravel_pytree(vector)[0]), lx.RESULTS.successful, {}

    def transpose(self, state: Matrix, options: dict[str, Any]) -> tuple[Matrix, dict[str, Any]]:
        """The state for the transposed system."""
        return state.T, options

    def conj(self, state: Matrix, options: dict[str, Any]) -> tuple[Matrix, dict[str, Any]]:
        """The state for the conjugate system."""
        return state.conj(), options

    def assume_full_rank(self) -> bool:
        """The columns are taken to be independent."""
        return True
