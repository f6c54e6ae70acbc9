"""Frequency responses: the resolvent ``(sI - A)^-1`` at many points, in bounded memory.

`response` gives a system's transfer matrix. `on_both_sides` stops short of the last product, for a
caller that needs the states. `with_resolvent` gives the whole matrix, on which both build when A is
small. A large A is reduced to Hessenberg form once, for `shifted.py`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ...base.derivatives import with_derivative_of
from ...base.numerics import numerics
from ...base.trees import item
from ...run import compiled, in_parts
from ...run.method_sizes import LARGEST_FACTORED_AT_EACH_POINT
from ..arithmetic.dense import solve
from ..arithmetic.lanes import Lanes, inverse
from ..arithmetic.small import Matrix
from .coordinates import hessenberg, state_scales
from .shifted import shifted_solve

# The points are taken in parts of about this many entries, which is 32 MiB in complex128.
_ENTRIES_AT_ONCE = 2**21


def _shifted(A: Matrix, s: Array) -> Lanes:
    """sI - A, with one lane for each point."""
    return s * jnp.eye(len(A), dtype=A.dtype)[..., None] - A[..., None]


def _in_parts(part: Callable[[Array], Any], s: Array, entries: int) -> Any:
    """``part(s)`` on lanes of points, a few at a time if each takes many entries."""
    return in_parts(part, (s,), max(1, _ENTRIES_AT_ONCE // max(1, entries)), axis=-1)


def with_resolvent(use: Callable[[Lanes], Any], A: Matrix, s: Complex[Array, " points"]) -> Any:
    """``use(X)``, where X holds (sI - A)^-1 with one lane for each point.

    ``use`` returns arrays with the lanes last.
    """
    d = state_scales(A)
    A, units = A * (d.T / d), (d / d.T)[..., None]
    return _in_parts(lambda s: use(inverse(_shifted(A, s)) * units), s, A.size)


def response(
    A: Matrix, B: Matrix, C: Matrix, s: Complex[Array, " points"], thorough: bool = False
) -> Lanes:
    """``C (sI - A)^-1 B``, with one lane for each point.

    For a small A, the quick form multiplies by the inverse of sI - A, which vectorizes over the
    points. The ``thorough`` form solves with its factors, which keeps more digits near a pole.
    """

    def from_states(A: Matrix, B: Matrix, C: Matrix, s: Array) -> Lanes:
        return before(C, _state_response(A, B, s))

    if thorough:
        return from_states(A, B, C, s)
    if len(A) <= LARGEST_FACTORED_AT_EACH_POINT:
        return with_resolvent(lambda X: after(before(C, X), B), A, s)
    return with_derivative_of(from_states, _response_in_parts)(A, B, C, s)


def on_both_sides(
    A: Matrix, B: Matrix, C: Matrix, s: Complex[Array, " points"]
) -> tuple[Lanes, Lanes]:
    """``(sI - A)^-1 B`` and ``C (sI - A)^-1``, with one lane for each point."""
    if len(A) <= LARGEST_FACTORED_AT_EACH_POINT:
        return with_resolvent(lambda X: (after(X, B), before(C, X)), A, s)
    # The second is the transpose of (sI - A')^-1 C'. Padded to one width, both share one code.
    width = max(B.shape[1], len(C))
    sides = (jnp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M in (B, C.T))
    right, left = jax.vmap(_state_response, (0, 0, None))(
        jnp.stack([A, A.T]), jnp.stack([*sides]), s
    )
    return right[:, : B.shape[1]], left.swapaxes(0, 1)[: len(C)]


def _state_response(A: Matrix, B: Matrix, s: Complex[Array, " points"]) -> Lanes:
    """``(sI - A)^-1 B`` by a linear solve at each point, with derivatives."""
    B = B.astype(s.dtype)
    if len(A) <= LARGEST_FACTORED_AT_EACH_POINT:
        d = state_scales(A)
        at_each = jax.vmap(lambda shifted: d * solve(shifted, B / d), 2, 2)
        return _in_parts(lambda s: at_each(_shifted(A * (d.T / d), s)), s, A.size)
    return jax.lax.custom_linear_solve(
        numerics(lambda X: s * X - before(A, X)),
        jnp.broadcast_to(B[..., None], (*B.shape, len(s))),
        solve=lambda _, B: _by_hessenberg(A, s, B),
        transpose_solve=lambda _, B: _by_hessenberg(A.T, s, B),
    )


@compiled()
def _by_hessenberg(A: Matrix, s: Array, B: Lanes) -> Lanes:
    """``(sI - A)^-1 B`` with no derivative, for a B that has a lane for each point."""
    A, s = jax.lax.stop_gradient((A, s))
    H, T, T_inverse = item(hessenberg(A[..., None]), (..., 0))
    return before(T, shifted_solve(H, s, before(T_inverse, B)))


def _response_in_parts(A: Matrix, B: Matrix, C: Matrix, s: Array) -> Lanes:
    """``C (sI - A)^-1 B`` with no derivative, never holding the states at all points at once."""
    H, T, T_inverse = item(hessenberg(A[..., None]), (..., 0))
    B, C = T_inverse @ B, C @ T
    return _in_parts(lambda s: before(C, shifted_solve(H, s, B)), s, B.size)


def before(M: Matrix, X: Lanes) -> Lanes:
    """M X in each lane, for one real M and complex X."""
    return jax.lax.complex(*(jnp.einsum("ik,kjl->ijl", M, part) for part in (X.real, X.imag)))


def after(X: Lanes, M: Matrix) -> Lanes:
    """X M in each lane, for complex X and one real M."""
    return before(M.T, X.swapaxes(0, 1)).swapaxes(0, 1)


def adjoint(X: Lanes) -> Lanes:
    """The conjugate transpose in each lane."""
    return X.swapaxes(0, 1).conj()
