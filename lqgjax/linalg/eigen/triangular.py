"""An exact change to coordinates in which a state matrix is nearly triangular.

Sampled fast, a transfer function in companion form has poles that hang on the last digits of its
coefficients, and any arithmetic on them loses those. Made with twice the digits, this change loses
none, and leaves each pole on the diagonal, where rounding hardly moves it.
"""

import jax
import jax.numpy as jnp

from ...run import compiled
from ..arithmetic.extended import Wide, joined, wide_dot
from ..arithmetic.small import Matrix, dot
from .coordinates import state_scales
from .spectrum import real_schur


@compiled()
def triangularized(A: Wide, B: Wide, C: Wide) -> tuple[Matrix, Matrix, Matrix]:
    """``T^-1 A T``, ``T^-1 B`` and ``C T``, each rounded once. T has no derivative."""
    n, d = len(A.high), state_scales(A.high)
    if n < 2:
        return A.high, B.high, C.high
    U = real_schur(jax.lax.stop_gradient(A.high) / d * d.T)[1]
    T, nearly_inverse = d * U, U.T / d.T
    AT, CT = (wide_dot(M, T) for M in (A, C))
    products = wide_dot(nearly_inverse, joined(1, T, AT, B))
    # U is orthogonal only to round-off, so ``nearly_inverse T = I + error``. To first order, the
    # true inverse is ``(I - error) nearly_inverse``.
    error = (products.high[:, :n] - jnp.eye(n, dtype=d.dtype)) + products.low[:, :n]
    high, low = products.high[:, n:], products.low[:, n:]
    corrected = high + (low - dot(error, high))
    return corrected[:, :n], corrected[:, n:], CT.high
