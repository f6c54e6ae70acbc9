"""The matrices of an H-infinity problem, and what can be done to them."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ...base.powers import CANCELLED, ROUNDINGS
from ...base.trees import nan_unless
from ...linalg.arithmetic.dense import invert, triangular_factor
from ...linalg.arithmetic.small import Matrix, dot, solve_lower
from ...linalg.eigen.coordinates import state_scales
from ...systems.controller import closing_inverse


class Matrices(NamedTuple):
    """A system with no time domain of its own, and no checks."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    def warped(self, c: Any) -> "Matrices":
        """The system whose value at ``s / (1 + c s)`` is this one's at s. With -c it comes back."""
        d = state_scales(self.A)
        A, B, C = self.A / d * d.T, self.B / d, self.C * d.T
        U = invert(jnp.eye(len(A), dtype=A.dtype) + c * A)
        UB = dot(U, B)
        D = cancelled(self.D - c * dot(C, UB), abs(self.D) + abs(c) * dot(abs(C), abs(UB)))
        return Matrices(dot(U, A), UB, dot(C, U), D)

    def around(self, D22: Matrix) -> "Matrices":
        """For a controller that was made for ``y - D22 u``, the same law as one that is fed y."""
        closing = closing_inverse(self.D, -D22)
        C, D = dot(closing, self.C), dot(closing, self.D)
        through = dot(self.B, D22)
        return Matrices(self.A - dot(through, C), self.B - dot(through, D), C, D)


def cancelled(M: Matrix, terms: Matrix) -> Matrix:
    """M, with zero for each entry that is only the round-off of terms of these sizes."""
    return jnp.where(abs(M) <= jnp.finfo(M.dtype).eps ** ROUNDINGS * terms, 0, M)


class Blocks(NamedTuple):
    """The system from [w; u] to [z; y]."""

    A: Matrix
    B1: Matrix
    B2: Matrix
    C1: Matrix
    C2: Matrix
    D11: Matrix
    D12: Matrix
    D21: Matrix
    D22: Matrix

    @classmethod
    def of(cls, system: Matrices, measurements: int, controls: int) -> "Blocks":
        """The blocks of a system whose last outputs are y, and whose last inputs are u."""
        (A, B, C, D), z, w = system, -measurements, -controls
        return cls(A, B[:, :w], B[:, w:], C[:z], C[z:], D[:z, :w], D[:z, w:], D[z:, :w], D[z:, w:])

    @property
    def whole(self) -> Matrices:
        """The blocks joined again."""
        D = jnp.block([[self.D11, self.D12], [self.D21, self.D22]])
        return Matrices(self.A, jnp.hstack([self.B1, self.B2]), jnp.vstack([self.C1, self.C2]), D)

    @property
    def dual(self) -> "Blocks":
        """The transposed problem, in which control and estimation change places."""
        A, B1, B2, C1, C2, D11, D12, D21, D22 = (M.T for M in self)
        return Blocks(A, C1, C2, B1, B2, D11, D21, D12, D22)

    def warped(self, c: Any) -> "Blocks":
        """`Matrices.warped` for the whole system."""
        return Blocks.of(self.whole.warped(c), *self.D22.shape)

    def in_units(self, to_u: Matrix, from_y: Matrix) -> "Blocks":
        """The problem whose input v and measurement e have ``u = to_u v`` and ``e = from_y y``."""
        return self._replace(
            B2=dot(self.B2, to_u),
            D12=dot(self.D12, to_u),
            C2=dot(from_y, self.C2),
            D21=dot(from_y, self.D21),
            D22=dot(from_y, self.D22, to_u),
        )

    def closed(self, k: Matrices) -> Matrices:
        """The loop from w to z under ``u = +K y``. Its state is the plant's and then K's."""
        p, k = self, k.around(-self.D22)
        B2_D, D12_D = dot(p.B2, k.D), dot(p.D12, k.D)
        return Matrices(
            jnp.block([[p.A + dot(B2_D, p.C2), dot(p.B2, k.C)], [dot(k.B, p.C2), k.A]]),
            jnp.vstack([p.B1 + dot(B2_D, p.D21), dot(k.B, p.D21)]),
            jnp.hstack([p.C1 + dot(D12_D, p.C2), dot(p.D12, k.C)]),
            p.D11 + dot(D12_D, p.D21),
        )


def orthonormalizer(D: Matrix) -> Matrix:
    """The T that gives D T orthonormal columns, or NaN unless D's are independent."""
    rows, columns = D.shape
    U = triangular_factor(jnp.pad(D, ((0, max(columns - rows, 0)), (0, 0))))
    least = jnp.finfo(D.dtype).eps ** CANCELLED * abs(D).max(0)
    inverse = solve_lower(U.T, jnp.eye(columns, dtype=D.dtype)).T
    return nan_unless((jnp.diagonal(U) > least).all(), inverse)
