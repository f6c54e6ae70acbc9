"""Factorizations by LAPACK, or by cuSOLVER on a GPU, that are safe under vmap.

On a CPU, jaxlib 0.10 splits a large batched LAPACK call over XLA's thread pool and waits inside
that pool. When every thread makes such a call at once, the program hangs for ever. A call below a
fixed amount of work is never split, so under vmap these functions loop over batches that small.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.numerics import numerics
from ...run import compiled, in_chunks, over_lanes
from ...run.method_sizes import FEWEST_LANES, FEWEST_LANES_OFF_CPU, LARGEST_PIVOTED_ON_LANES
from .pivoting import pivoted_inverse

# The number of operations from which jaxlib splits a batched call over its threads.
_WORK_THAT_IS_SPLIT = 200_000


def factorize(
    function: Callable, *matrices: Any, work: float = 40, accelerated: Callable | None = None
) -> Any:
    """``function(*matrices)`` for a `jax.numpy.linalg` function, safe under vmap. No derivative.

    ``work`` bounds the operations for a real matrix, in units of the cube of its longer side.
    A complex one counts three times. ``accelerated`` takes the function's place off the CPU.
    """
    first = matrices[0]
    work_per_item = work * max(*first.shape, 1) ** 3 * (3 if jnp.iscomplexobj(first) else 1)
    items_per_call = max(1, int((_WORK_THAT_IS_SPLIT - 1) // work_per_item))
    return in_chunks(
        jax.vmap(function), items_per_call, accelerated=jax.vmap(accelerated or function)
    )(*matrices)


def _lu_solve(A: Array, B: Array) -> Array:
    # Factoring [A, B] carries the row swaps along, which saves XLA a loop over the pivots.
    factored = jax.lax.linalg.lu(jnp.hstack([A, B]))[0]
    return jax.lax.linalg.triangular_solve(
        factored[:, : len(A)], factored[:, len(A) :], left_side=True
    )


@compiled()
def _solve(A: Array, B: Array) -> Array:
    if B.size == 0:
        return B
    return factorize(_lu_solve, A, B, work=1 + B.shape[1] / len(A), accelerated=jnp.linalg.solve)


@numerics
def solve(A: Array, B: Array) -> Array:
    """A^-1 B for real or complex matrices of one dtype, with partial pivoting."""
    return jax.lax.custom_linear_solve(
        lambda X: A @ X, B, lambda _, B: _solve(A, B), lambda _, B: _solve(A.T, B)
    )


@jax.custom_jvp
@compiled()
def invert(A: Array) -> Array:
    """The inverse of a real or complex matrix."""

    def by_lu(A: Array) -> Array:
        return _solve(A, jnp.eye(len(A), dtype=A.dtype))

    def on_lanes(fewest: int, A: Array) -> Array:
        return pivoted_inverse(A) if A.shape[2] >= fewest else jax.vmap(by_lu, 2, 2)(A)

    if not 0 < len(A) <= LARGEST_PIVOTED_ON_LANES:
        return by_lu(A)
    on_cpu = functools.partial(on_lanes, FEWEST_LANES)
    accelerated = functools.partial(on_lanes, FEWEST_LANES_OFF_CPU if len(A) > 2 else 1)
    return over_lanes(on_cpu, len(A) // 2, like=A, accelerated=accelerated)(A)


@invert.defjvp
@numerics
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    X = invert(*primals)
    return X, -X @ tangents[0] @ X


@jax.custom_jvp
def triangular_factor(M: Array) -> Array:
    """The upper triangular U with a positive diagonal and ``U'U = M'M``, for a tall real M."""
    U = factorize(lambda M: jnp.linalg.qr(M, mode="r"), M)
    return jnp.sign(jnp.diagonal(U))[:, None] * U


@triangular_factor.defjvp
@numerics
def _triangular_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative, from the upper triangular ``Y = dU U^-1`` with ``Y + Y' = half + half'``.

    Here ``half = (M U^-1)'(dM U^-1)``. That follows from the derivative of ``U'U = M'M``.
    """
    U = triangular_factor(*primals)
    half = solve(U.T, primals[0].T) @ solve(U.T, tangents[0].T).T
    return U, (jnp.triu(half) + jnp.tril(half, -1).T) @ U


def eigenvalues(A: Array, accelerated: Callable | None = None) -> Array:
    """The eigenvalues of A, with no derivative. NaN for a matrix that is not finite.

    Without ``accelerated``, a GPU sends each matrix to the host. `spectrum` does not.
    """
    finite = jnp.isfinite(A).all()
    values = factorize(jnp.linalg.eigvals, jnp.where(finite, A, 0), accelerated=accelerated)
    return jnp.where(finite, values, jnp.nan)


def eigh(M: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of a Hermitian matrix, with no derivative."""
    return factorize(lambda M: tuple(jnp.linalg.eigh(M)), M)


def svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition ``U, values, Vh``, with no derivative."""
    return factorize(lambda M: tuple(jnp.linalg.svd(M, full_matrices=False)), M)


def singular_values(M: Array) -> Array:
    """The falling singular values, with no derivative."""
    return factorize(jnp.linalg.svdvals, M)
