"""A linear system in state-space form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base import checks
from ..base.compile import compiled
from ..linalg.dense import eigenvalues
from ..linalg.implicit import gramian
from ..linalg.resolvent import before, resolvent_times
from ..linalg.small import safe_sqrt


def system_matrices(A: Any, B: Any, C: Any, dtype: np.dtype, suffix: str = "") -> tuple:
    """Checked A, B and C. Messages add the suffix to their names."""
    A = checks.square("A" + suffix, A, dtype)
    why = f" to match A{suffix}"
    B = checks.matrix("B" + suffix, B, dtype, A.shape[-1], None, why)
    return A, B, checks.matrix("C" + suffix, C, dtype, None, A.shape[-1], why)


def feedthrough(D: Any, dtype: np.dtype, outputs: int, inputs: int) -> checks.Matrix:
    """A checked D. None or a bare 0 is the zero matrix."""
    if D is None or (isinstance(D, int | float) and D == 0):
        return np.zeros((outputs, inputs), dtype)
    return checks.matrix("D", D, dtype, outputs, inputs, " to match the outputs and inputs")


class StateSpace(eqx.Module):
    """The transfer matrix ``G(s) = C (sI - A)^-1 B + D``."""

    A: Float[Array, "n n"]
    B: Float[Array, "n inputs"]
    C: Float[Array, "outputs n"]
    D: Float[Array, "outputs inputs"]

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None) -> None:
        dtype = checks.working_dtype(A, B, C, D)
        A, B, C = system_matrices(A, B, C, dtype)
        D = feedthrough(D, dtype, C.shape[-2], B.shape[-1])
        self.A, self.B, self.C, self.D = checks.common_batch(A=A, B=B, C=C, D=D)

    def __call__(self, s: Any) -> Complex[Array, "*points outputs inputs"]:
        """G(s) at one complex point or an array of them."""
        return _evaluate(self, jnp.asarray(s))

    def poles(self) -> Complex[Array, " n"]:
        """The eigenvalues of A. They have no derivative."""
        return _poles(self.A)

    def h2_norm(self) -> Float[Array, ""]:
        """The H2 norm, which is infinite unless A is stable and D is zero."""
        return _h2_norm(self)

    def markov_parameters(self, count: int | None = None) -> Float[Array, "count outputs inputs"]:
        """``C A^i B`` for i below ``count``, which defaults to the order."""
        return _markov(self, len(self.A) if count is None else checks.count("count", count, 1))


_poles = compiled()(eigenvalues)


def as_points(s: Array, dtype: Any) -> Complex[Array, " points"]:
    """An array of points as a flat one, in the complex type that goes with a real dtype."""
    return s.ravel().astype(jnp.result_type(dtype, jnp.complex64))


@compiled()
def _evaluate(G: StateSpace, s: Array) -> Array:
    values = before(G.C, resolvent_times(G.A, G.B, as_points(s, G.A.dtype)))
    return jnp.moveaxis(values, -1, 0).reshape(*s.shape, *G.D.shape) + G.D


@compiled()
def _h2_norm(G: StateSpace) -> Array:
    squared = jnp.vdot(G.C.T @ G.C, gramian(G.A, G.B @ G.B.T))
    return jnp.where(jnp.isfinite(squared) & (G.D == 0).all(), safe_sqrt(squared), jnp.inf)


@compiled("count")
def _markov(G: StateSpace, count: int) -> Array:
    return jax.lax.scan(lambda B, _: (G.A @ B, G.C @ B), G.B, length=count)[1]
