"""A complex matrix as a real one of twice its size.

``[[Re, -Im], [Im, Re]]`` has the same sums and products, and its transpose is the conjugate
transpose. So the real kernels solve complex equations.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def real_form(M: Any) -> Array:
    """The real form, over the first two axes. A real matrix stays as it is."""
    if not jnp.iscomplexobj(M):
        return M
    return jnp.concatenate([jnp.hstack([M.real, -M.imag]), jnp.hstack([M.imag, M.real])])


def from_real_form(M: Array, like: Array) -> Array:
    """The inverse of `real_form`, for a result with the shape and the dtype of ``like``."""
    if not jnp.iscomplexobj(like):
        return M
    n, m = like.shape[:2]
    return jax.lax.complex((M[:n, :m] + M[n:, m:]) / 2, (M[n:, :m] - M[:n, m:]) / 2)
