"""Smith's doubling, checked and refined until it is accurate, on lanes.

The arguments are those of `smith`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..base.contexts import lean
from .coordinates import hessenberg, matrix_balance
from .extended import extended_product, extended_sum
from .lanes import Lanes, product, symmetric, transpose
from .smith import MANY_SQUARINGS, entry_rate, relative_size, smith

# Refinement starts again in Hessenberg coordinates after this many passes.
_PLAIN_PASSES = 8
_MOST_PASSES = 16


def checked_smith(A: Lanes, B: Lanes | None, C: Lanes, margin: float, discrete: bool) -> Lanes:
    """One quick pass, and `refined_smith` where its residual or slow convergence asks for that."""
    X, stable, steps = smith(A, B, C, margin, pivot=False, discrete=discrete)
    X = symmetric_like(X, B, C)
    doubtful = ~(stable & (steps <= MANY_SQUARINGS) & _looks_accurate(A, B, C, X, discrete))
    return jax.lax.cond(
        doubtful.any(),
        lambda: jnp.where(doubtful, refined_smith(A, B, C, margin, discrete, doubtful), X),
        lambda: X,
    )


def refined_smith(
    A: Lanes, B: Lanes | None, C: Lanes, margin: float, discrete: bool, wanted: Array | bool = True
) -> Lanes:
    """X by iterative refinement. NaN where A is not stable or X cannot be made accurate."""
    # Pivoting depends on the units of the states, and so does the measure of the error.
    left = matrix_balance(A)
    right = transpose(left if B is None else matrix_balance(transpose(B)))
    B = None if B is None else B * (transpose(right) / right)
    A, C = A * (transpose(left) / left), C / (left * right)
    return _refine(A, B, C, margin, discrete, wanted) * (left * right)


def _refine(
    A: Lanes, B: Lanes | None, C: Lanes, margin: float, discrete: bool, wanted: Array | bool
) -> Lanes:
    eps = float(jnp.finfo(A.dtype).eps)

    def refine(state: tuple) -> tuple:
        X, error, active, passes = state
        X = jnp.where(active & (passes == _PLAIN_PASSES), 0, X)
        residual = jax.lax.cond(
            passes == 0, lambda: C, lambda: extended_residual(A, B, C, X, discrete)
        )
        rotate = passes >= _PLAIN_PASSES
        change, stable = _rotated_smith(A, B, residual, margin, discrete, rotate)
        X = jnp.where(active & stable, X + change, X)
        error = jnp.where(active, jnp.where(stable, relative_size(change, X), jnp.inf), error)
        # Stop at full accuracy, or settle for less rather than start again.
        enough = jnp.where(passes == _PLAIN_PASSES - 1, eps**0.45, eps**0.55)
        active &= ~(error <= enough) & (stable | ~rotate)
        # More plain passes would only fail in the same way again.
        hopeless = ~(active & stable).any()
        return X, error, active, jnp.maximum(passes + 1, _PLAIN_PASSES * hopeless)

    ones = jnp.ones(A.shape[2], A.dtype)
    X, error, _, _ = jax.lax.while_loop(
        lambda state: state[2].any() & (state[3] < _MOST_PASSES),
        refine,
        (jnp.zeros_like(C), ones, wanted & (ones > 0), jnp.int32(0)),
    )
    trusted = (error <= eps**0.45) & jnp.isfinite(X).all((0, 1))
    return jnp.where(trusted, symmetric_like(X, B, C), jnp.nan)


def symmetric_like(X: Lanes, B: Lanes | None, C: Lanes) -> Lanes:
    """X, exactly symmetric where it solves a Lyapunov equation with a symmetric C."""
    if B is not None:
        return X
    root = jnp.sqrt(abs(jnp.diagonal(C))).T
    allowed = 8 * jnp.finfo(C.dtype).eps * (abs(C) + root[:, None] * root)
    return jnp.where((abs(C - transpose(C)) <= allowed).all((0, 1)), symmetric(X), X)


def _looks_accurate(
    A: Lanes, B: Lanes | None, C: Lanes, X: Lanes, discrete: bool
) -> Bool[Array, " lanes"]:
    """Whether each entry of the residual is round-off, on the scale of its row and column of X."""
    info = jnp.finfo(A.dtype)
    AX = product(A, X)
    residual = AX + product(X + AX if discrete else X, transpose(A) if B is None else B) + C
    rows, columns = abs(X).max(1, keepdims=True), abs(X).max(0, keepdims=True)
    rows /= jnp.maximum(rows.max(0), info.tiny)
    allowed = 32 * sum(C.shape[:2]) * info.eps * entry_rate(A) * rows * columns
    return (abs(residual) <= allowed).all((0, 1))


def extended_residual(
    A: Lanes, B: Lanes | None, C: Lanes, X: Lanes, discrete: bool = False
) -> Lanes:
    """The residual, with nearly twice the working digits."""
    left_high, left_low = extended_product(A, X, twice=True)
    B_T, rest = A if B is None else transpose(B), left_low
    if discrete:
        X, carried = extended_sum(X, left_high)
        rest += product(carried + left_low, transpose(B_T))
    right = extended_product(B_T, transpose(X), twice=True)
    high, low = extended_sum(left_high, transpose(right[0]), C)
    return high + (low + rest + transpose(right[1]))


def _rotated_smith(
    A: Lanes, B: Lanes | None, C: Lanes, margin: float, discrete: bool, rotate: Array
) -> tuple[Lanes, Bool[Array, " lanes"]]:
    """`smith`, in Hessenberg coordinates if ``rotate``. That is slower, and a last resort."""
    if lean.value:
        X, stable, _ = smith(A, B, C, margin, discrete=discrete)
        return X, stable & ~rotate

    def there() -> tuple:
        left = hessenberg(A)
        right = left if B is None else hessenberg(transpose(B))
        C_new = product(left.inverse, C, transpose(right.inverse))
        return left.H, None if B is None else transpose(right.H), C_new, left.T, right.T

    def stay() -> tuple:
        left, right = (jnp.zeros((size, size, C.shape[2]), C.dtype) for size in C.shape[:2])
        return A, B, C, left, right

    A_new, B_new, C_new, left, right = jax.lax.cond(rotate, there, stay)
    X, stable, _ = smith(A_new, B_new, C_new, margin, discrete=discrete)
    return jax.lax.cond(rotate, lambda: product(left, X, transpose(right)), lambda: X), stable
