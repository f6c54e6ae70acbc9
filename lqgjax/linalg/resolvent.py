"""(sI - A)^-1 at many points, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..base.compile import compiled, numerics
from .coordinates import hessenberg, state_scales
from .dense import solve
from .lanes import Lanes, inverse
from .small import Matrix

_ENTRIES_AT_ONCE = 2**21
_LARGEST_BY_LU = 16


def _in_parts(evaluate: Callable[[Array], Any], A: Matrix, s: Array) -> Any:
    """``evaluate(sI - A)`` on lanes of points, a few at a time if A is large."""

    def part(s: Array) -> Any:
        return evaluate(s * jnp.eye(len(A), dtype=A.dtype)[..., None] - A[..., None])

    total, width = len(s), max(1, _ENTRIES_AT_ONCE // max(1, A.size))
    if total <= width:
        return part(s)
    parts = jax.lax.map(part, jnp.pad(s, (0, -total % width), mode="edge").reshape(-1, width))
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)[..., :total], parts
    )


def with_resolvent(use: Callable[[Lanes], Any], A: Matrix, s: Complex[Array, " points"]) -> Any:
    """``use(X)``, where X holds (sI - A)^-1 with one lane for each point.

    ``use`` returns arrays with the lanes last.
    """
    d = state_scales(A)
    return _in_parts(lambda shifted: use(inverse(shifted) * (d / d.T)[..., None]), A * (d.T / d), s)


def resolvent_times(A: Matrix, B: Matrix, s: Complex[Array, " points"]) -> Lanes:
    """(sI - A)^-1 B, with one lane for each point."""
    B = B.astype(s.dtype)
    if len(A) <= _LARGEST_BY_LU:
        d = state_scales(A)
        at_each = jax.vmap(lambda shifted: d * solve(shifted, B / d), 2, 2)
        return _in_parts(at_each, A * (d.T / d), s)
    return jax.lax.custom_linear_solve(
        numerics(lambda X: s * X - before(A, X)),
        jnp.broadcast_to(B[..., None], (*B.shape, len(s))),
        lambda _, B: _shifted_solve(A, s, B),
        lambda _, B: _shifted_solve(A.T, s, B),
    )


@compiled()
def _shifted_solve(A: Matrix, s: Array, B: Lanes) -> Lanes:
    """One Hessenberg reduction, and then n^2 work for each point in place of n^3.

    Rotations of neighbouring columns make sI - H triangular from the right. Back substitution uses
    each column as it is finished, so the triangle is never stored.
    """
    A, s = jax.lax.stop_gradient((A, s))
    H, T, T_inverse = (M[..., 0] for M in hessenberg(A[..., None]))
    n = len(A)

    def column(k: Array | int) -> Array:
        return jnp.where(jnp.arange(n)[:, None] == k, s, 0) - H[:, k, None]

    def eliminate(state: tuple, k: Array) -> tuple:
        current, real, imaginary = state
        neighbour, alpha, beta = column(k - 1), -H[k, k - 1], current[k]
        size = jnp.hypot(alpha, abs(beta))
        alpha, beta, y = alpha / size, beta / size, jax.lax.complex(real[k], imaginary[k]) / size
        finished = beta.conj() * current + alpha * neighbour
        # XLA vectorizes real arithmetic, and not complex.
        u, v = finished.real[:, None], finished.imag[:, None]
        real, imaginary = real - (u * y.real - v * y.imag), imaginary - (u * y.imag + v * y.real)
        return (beta * neighbour - alpha * current, real, imaginary), (alpha, beta, y)

    def rotate_back(carried: Array, step: tuple) -> tuple[Array, Array]:
        alpha, beta, y = step
        return y * beta.conj() - carried * alpha, y * alpha + carried * beta

    B = before(T_inverse, B)
    start = column(n - 1), B.real, B.imag
    steps: tuple
    (current, *B_parts), steps = jax.lax.scan(eliminate, start, jnp.arange(1, n), reverse=True)
    last, others = jax.lax.scan(rotate_back, jax.lax.complex(*B_parts)[0] / current[0], steps)
    return before(T, jnp.concatenate([others, last[None]]))


def before(M: Matrix, X: Lanes) -> Lanes:
    """M X in each lane, for one real M and complex X."""
    return jax.lax.complex(*(jnp.einsum("ik,kjl->ijl", M, part) for part in (X.real, X.imag)))


def after(X: Lanes, M: Matrix) -> Lanes:
    """X M in each lane, for complex X and one real M."""
    return before(M.T, X.swapaxes(0, 1)).swapaxes(0, 1)


def adjoint(X: Lanes) -> Lanes:
    """The conjugate transpose in each lane."""
    return X.swapaxes(0, 1).conj()
