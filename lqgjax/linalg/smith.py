"""Smith's doubling for A X + X B + C = 0 with stable A and B, on lanes.

The Cayley transform E = (pI - A)^-1 (pI + A) turns the equation into X = E X E_B + X_0, and each
squaring of E doubles the number of terms summed. E vanishes only if A is stable, so convergence is
the stability test. The kernels carry F = E - I, which keeps the digits of slow modes that E would
round away. Products and the shift do not depend on the units of the states, so nothing is balanced.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .coordinates import hessenberg
from .extended import extended_product, extended_sum
from .lanes import (
    Lanes,
    PerLane,
    identity_like,
    inverse,
    largest,
    product,
    squared_norm,
    symmetric,
    transpose,
)

# After more squarings than this, the equation is ill-conditioned enough to be refined.
MANY_SQUARINGS = 14
# Refinement starts again in Hessenberg coordinates after this many passes.
_PLAIN_PASSES = 5
_MOST_PASSES = 14


def _rate(A: Lanes) -> PerLane:
    """A typical size of A's eigenvalues that no diagonal scaling changes."""
    return jnp.sqrt(abs(A * transpose(A)).sum((0, 1)) / len(A))


def _spectral_size(A: Lanes) -> PerLane:
    """About the root mean square of a stable A's eigenvalues, in any coordinates."""
    squares = jnp.trace(A) ** 2 / len(A) + abs((A * transpose(A)).sum((0, 1)))
    return jnp.sqrt(squares / (2 * len(A)))


def smith(
    A: Lanes, B: Lanes | None, C: Lanes, margin: float, pivot: bool | Array = True
) -> tuple[Lanes, Bool[Array, " lanes"], Int[Array, " lanes"]]:
    """X, whether the doubling converged, and the squarings that it took. B = None means A'.

    A mode that decays more slowly than eps**margin times the rate of A counts as not stable.
    """
    eps = float(jnp.finfo(A.dtype).eps)
    limit = math.ceil(math.log2(6 / eps**margin))
    sides = [A] if B is None else [A, transpose(B)]
    p = 0.87 * sum(map(_spectral_size, sides)) / len(sides)
    # The margin is relative to the size of the entries, which sets the round-off. A smaller shift
    # saves squarings, so those count as taken.
    saved = jnp.log2(jnp.nan_to_num(sum(map(_rate, sides)) / len(sides) / p, nan=1))
    inverses = [inverse(p * identity_like(M) - M, pivot) for M in sides]
    Fs = [2 * product(U, M) for U, M in zip(inverses, sides, strict=True)]
    X = 2 * p * product(inverses[0], C, transpose(inverses[-1]))

    def unfinished(size: Array) -> Array:
        return (size > eps) & (size < jnp.inf)

    def double(state: tuple) -> tuple:
        Fs, X, size, steps = state
        active = unfinished(size)
        Es = [identity_like(F) + F for F in Fs]
        X = jnp.where(active, X + product(Es[0], X, transpose(Es[-1])), X)
        Fs = [F + product(E, F) for E, F in zip(Es, Fs, strict=True)]
        size = jnp.where(active, sum(squared_norm(identity_like(F) + F) for F in Fs), size)
        return Fs, X, size, steps + active

    start = Fs, X, jnp.ones_like(p), jnp.clip(saved, 0, limit).astype(jnp.int32)
    _, X, size, steps = jax.lax.while_loop(
        lambda state: (unfinished(state[2]) & (state[3] < limit)).any(), double, start
    )
    return X, (size <= eps) & (steps <= limit), steps


def rotated_smith(
    A: Lanes, B: Lanes | None, C: Lanes, margin: float, pivot: bool | Array, rotate: Array
) -> tuple[Lanes, Bool[Array, " lanes"], Int[Array, " lanes"]]:
    """`smith`, in Hessenberg coordinates if ``rotate``. That is slower, and a last resort."""

    def there() -> tuple:
        left = hessenberg(A)
        right = left if B is None else hessenberg(transpose(B))
        C_new = product(left.inverse, C, transpose(right.inverse))
        return left.H, None if B is None else transpose(right.H), C_new, left.T, right.T

    def stay() -> tuple:
        left, right = (jnp.zeros((size, size, C.shape[2]), C.dtype) for size in C.shape[:2])
        return A, B, C, left, right

    A_new, B_new, C_new, left, right = jax.lax.cond(rotate, there, stay)
    X, stable, steps = smith(A_new, B_new, C_new, margin, pivot)
    return (
        jax.lax.cond(rotate, lambda: product(left, X, transpose(right)), lambda: X),
        stable,
        steps,
    )


def relative_size(change: Lanes, X: Lanes) -> PerLane:
    """The largest entry of ``change`` over the largest of X, and 0 where both vanish."""
    return largest(change) / jnp.maximum(largest(X), jnp.finfo(X.dtype).tiny)


def refined_smith(A: Lanes, B: Lanes | None, C: Lanes, margin: float, always: bool) -> Lanes:
    """`smith` with iterative refinement. NaN where it is not stable or cannot be made accurate.

    Refinement runs where the residual or a slow convergence asks for it, or ``always``.
    """
    eps = float(jnp.finfo(A.dtype).eps)
    right = transpose(A) if B is None else B

    def looks_accurate(X: Lanes, steps: Array) -> Array:
        residual = product(A, X) + product(X, right) + C
        rows, columns = abs(X).max(1, keepdims=True), abs(X).max(0, keepdims=True)
        top = jnp.maximum(rows.max(0), jnp.finfo(X.dtype).tiny)
        allowed = 32 * sum(C.shape[:2]) * eps * _rate(A) * (rows / top) * columns
        return (abs(residual) <= allowed).all((0, 1)) & (steps <= MANY_SQUARINGS)

    def extended_residual(X: Lanes) -> Lanes:
        left_high, left_low = extended_product(A, X, twice=True)
        right_high, right_low = map(
            transpose, extended_product(transpose(right), transpose(X), twice=True)
        )
        high, low = extended_sum(left_high, right_high, C)
        return high + (low + left_low + right_low)

    def refine(state: tuple) -> tuple:
        X, error, active, passes = state
        X = jnp.where(active & (passes == _PLAIN_PASSES), 0, X)
        residual = jax.lax.cond(passes == 0, lambda _: C, extended_residual, X)
        rotate, pivot = passes >= _PLAIN_PASSES, always or passes > 0
        change, stable, steps = rotated_smith(A, B, residual, margin, pivot, rotate)
        X = jnp.where(active & stable, X + change, X)
        new_error = relative_size(change, X)
        if not always:
            new_error = jnp.where((passes == 0) & looks_accurate(X, steps), 0, new_error)
        error = jnp.where(active, jnp.where(stable, new_error, jnp.inf), error)
        active &= ~(error <= eps**0.55) & (stable | ~rotate)
        # Plain passes with pivoting would only fail in the same way again.
        hopeless = pivot & ~(active & stable).any()
        return X, error, active, jnp.maximum(passes + 1, _PLAIN_PASSES * hopeless)

    ones = jnp.ones(A.shape[2], A.dtype)
    X, error, _, _ = jax.lax.while_loop(
        lambda state: state[2].any() & (state[3] < _MOST_PASSES),
        refine,
        (jnp.zeros_like(C), ones, ones > 0, jnp.int32(0)),
    )
    if B is None:
        X = jnp.where(relative_size(C - transpose(C), C) <= 4 * eps, symmetric(X), X)
    return jnp.where((error <= eps**0.45) & jnp.isfinite(X).all((0, 1)), X, jnp.nan)
