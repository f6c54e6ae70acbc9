"""All that depends on the time domain. The layers above ask this module, and never which it is.

Bases and quadrature always live in the s-plane. A time domain says where a system's poles lie in
that plane, and at which point a system is evaluated for each of its frequencies.
"""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Float

from ..linalg import implicit
from ..linalg.implicit_riccati import care
from ..linalg.small import Matrix, dot, solve_definite
from ..linalg.spectrum import spectrum


class TimeDomain(eqx.Module):
    """Continuous time, ``dx/dt = A x + B u``."""

    def gramian(self, A: Matrix, Q: Matrix) -> Matrix:
        """The covariance X of a state with the noise Q, ``A X + X A' + Q = 0``. NaN if unstable."""
        return implicit.gramian(A, Q)

    def riccati(self, A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix) -> Matrix:
        """The least cost to go, ``x'P x``. NaN if no stabilizing gain attains it."""
        return care(A, B, Q, R, N, definite=True)

    def gain(self, A: Matrix, B: Matrix, R: Matrix, N: Matrix, P: Matrix) -> Matrix:
        """The best ``u = -K x`` against the cost to go P: ``K = R^-1 (B'P + N')``."""
        return solve_definite(R, dot(B.T, P) + N.T)

    def point(self, frequencies: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """The point on the boundary of stability, jw."""
        return 1j * frequencies

    def poles(self, A: Matrix) -> Complex[Array, " n"]:
        """The modes of A in the s-plane, where the stable ones are on the left. No derivative."""
        return spectrum(A)

    def is_stable(self, A: Matrix) -> Bool[Array, ""]:
        """Whether A is stable by the margin that `gramian` asks for."""
        return implicit.is_stable(A)


def time_domain(system: Any) -> TimeDomain:
    """That of a plant or a state-space system."""
    return TimeDomain()
