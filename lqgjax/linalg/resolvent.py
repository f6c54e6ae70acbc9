"""(sI - A)^-1 at many points, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .lanes import Lanes, inverse
from .small import Matrix

_ENTRIES_AT_ONCE = 2**21


def with_resolvent(use: Callable[[Lanes], Any], A: Matrix, s: Complex[Array, " points"]) -> Any:
    """``use(X)``, where X holds (sI - A)^-1 with one lane for each point.

    ``use`` returns arrays with the lanes last. For a large A it sees a few points at a time.
    """

    def evaluate(s: Array) -> Any:
        return use(inverse(s * jnp.eye(len(A), dtype=A.dtype)[..., None] - A[..., None]))

    total, width = len(s), max(1, _ENTRIES_AT_ONCE // max(1, A.size))
    if total <= width:
        return evaluate(s)
    parts = jax.lax.map(evaluate, jnp.pad(s, (0, -total % width), mode="edge").reshape(-1, width))
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)[..., :total], parts
    )


def before(M: Matrix, X: Lanes) -> Lanes:
    """M X in each lane, for one real M and complex X."""
    return jax.lax.complex(*(jnp.einsum("ik,kjl->ijl", M, part) for part in (X.real, X.imag)))


def after(X: Lanes, M: Matrix) -> Lanes:
    """X M in each lane, for complex X and one real M."""
    return before(M.T, X.swapaxes(0, 1)).swapaxes(0, 1)


def adjoint(X: Lanes) -> Lanes:
    """The conjugate transpose in each lane."""
    return X.swapaxes(0, 1).conj()
