"""A transfer matrix as coefficients on an orthonormal basis."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..base import checks
from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.numerics import numerics
from ..base.periods import require_continuous
from ..base.trees import astype, is_traced, nan_unless
from ..linalg.arithmetic.dense import solve
from ..linalg.arithmetic.small import Matrix
from ..linalg.lyapunov.implicit import lyapunov
from ..run import batched, compiled
from ..systems.statespace import StateSpace, feedthrough
from .basis import Basis, PoleResidue

# Conjugate residues give real coefficients. An imaginary part up to this share of the largest
# coefficient passes as round-off, which leaves room for that of float32.
_IMAGINARY_TOLERANCE = 1e-5
# Poles count as repeated if their gap is below eps to this power, times their size. Rounding
# splits a double pole by about the root of eps, and this is somewhat wider.
_LEAST_GAP = 0.4


class Transfer(Indexed):
    """The stable transfer matrix ``D + sum_k coefficients[k] * phi_k(s)``, of fixed size.

    Transfers on the same basis add and subtract, and any transfer scales by a number. To change
    the basis, or to come from state space, use `project`. One that comes from a discrete
    `YoulaProblem` is a function of z.

    Args:
        basis: A `Laguerre` or a `PoleResidue` basis.
        coefficients: One matrix for each basis function; a flat list is a scalar function.
        D: The value at infinity. The default is zero.
    """

    basis: Basis
    coefficients: Float[Array, "terms outputs inputs"]
    D: Float[Array, "outputs inputs"]

    def __init__(self, basis: Basis, coefficients: Any, D: Any = None) -> None:
        dtype = checks.working_dtype(coefficients, D)
        coefficients = checks.real_array("coefficients", coefficients, dtype)
        if coefficients.ndim == 1:
            coefficients = coefficients[:, None, None]
        if coefficients.ndim != 3 or len(coefficients) != check_basis(basis).terms:
            raise InputError(
                f"coefficients must have shape ({basis.terms}, outputs, inputs) to match the "
                f"basis, but they have shape {coefficients.shape}."
            )
        self.basis = astype(basis, dtype)
        self.coefficients = jnp.asarray(coefficients)
        self.D = jnp.asarray(feedthrough(D, dtype, *coefficients.shape[1:]))

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.D.shape[:-2]

    @staticmethod
    def from_residues(poles: Any, residues: Any, D: Any = None) -> "Transfer":
        """``D + sum_i residues[i] / (s - poles[i])`` on a `PoleResidue` basis.

        A complex pole comes with its conjugate, which has the conjugate residue.
        """
        basis = PoleResidue(poles)
        poles, residues = jnp.ravel(jnp.asarray(poles)), jnp.asarray(residues)
        if residues.ndim not in (1, 3) or len(residues) != len(poles):
            raise InputError(
                f"residues must have shape ({len(poles)}, outputs, inputs) to match the poles, "
                f"but they have shape {residues.shape}."
            )
        coefficients = _from_residues(basis, poles, residues)
        if (
            not is_traced(coefficients)
            and abs(coefficients.imag).max() > _IMAGINARY_TOLERANCE * abs(coefficients).max()
        ):
            raise InputError("Conjugate poles must have conjugate residues.")
        return Transfer(basis, coefficients.real, D)

    @batched()
    @numerics
    def __call__(self, s: Any) -> Complex[Array, "*points outputs inputs"]:
        """The value at one complex point or an array of them."""
        return jnp.einsum("k...,kij->...ij", self.basis(s), self.coefficients) + self.D

    @batched()
    def __add__(self, other: "Transfer") -> "Transfer":
        if not isinstance(other, Transfer):
            return NotImplemented
        _require_same_shape(self, other)
        same = eqx.tree_equal(self.basis, other.basis)
        if not is_traced(same) and not same:
            raise InputError("The transfers have different bases. Use project on one of them.")
        return _sum(self, other, same)

    @batched()
    @numerics
    def __mul__(self, factor: Any) -> "Transfer":
        factor = checks.real_array("The factor", factor, self.D.dtype)
        if factor.ndim:
            raise InputError(f"The factor must be one number, but it has shape {factor.shape}.")
        return Transfer(self.basis, factor * self.coefficients, factor * self.D)

    __rmul__ = __mul__

    def __neg__(self) -> "Transfer":
        return self * -1

    def __sub__(self, other: "Transfer") -> "Transfer":
        return self + -other

    @batched()
    def inner(self, other: "Transfer") -> Float[Array, ""]:
        """The H2 inner product of the strictly proper parts, plus the Frobenius one of the Ds.

        This is the paper's inner product. The two bases may differ.
        """
        require_continuous("Transfer.inner", self, other)
        _require_same_shape(self, other)
        return _inner(self, other)

    @batched()
    @numerics
    def residue(self) -> Matrix:
        """The sum of the residues at all poles: the impulse response just after time zero."""
        require_continuous("Transfer.residue", self)
        return jnp.einsum("k,kij->ij", self.basis.realization()[1], self.coefficients)

    @batched()
    @compiled()
    def residues(self) -> tuple[Complex[Array, " terms"], Complex[Array, "terms outputs inputs"]]:
        """The poles and the residue at each. The residues are NaN if a pole repeats."""
        require_continuous("Transfer.residues", self)
        poles, eps = self.basis.poles(), jnp.finfo(self.D.dtype).eps
        # The added diagonal keeps each pole from counting as a repeat of itself.
        gaps = abs(poles[:, None] - poles) + jnp.diag(abs(poles))
        distinct = (gaps > eps**_LEAST_GAP * abs(poles)).all()
        # This inverts `_from_residues`, by which the coefficients are basis(-poles) @ residues.
        residues = solve(self.basis(-poles), self.coefficients.reshape(len(poles), -1) + 0j)
        return poles, jnp.where(distinct, residues.reshape(self.coefficients.shape), jnp.nan)

    @batched()
    @compiled()
    def to_state_space(self) -> StateSpace:
        """An exact realization, of order ``terms * min(outputs, inputs)``."""
        outputs, inputs = self.D.shape
        # The realization has the basis's states once for each input, so the transpose's is smaller.
        if outputs < inputs:
            T = Transfer(self.basis, self.coefficients.mT, self.D.T).to_state_space()
            return StateSpace(T.A.T, T.C.T, T.B.T, T.D.T, dt=T.period)
        (F, g), identity = self.basis.realization(), jnp.eye(inputs, dtype=self.D.dtype)
        # A basis of discrete time may begin with a constant, which needs no state.
        constant, rest = jnp.split(self.coefficients, [len(self.coefficients) - len(F)])
        C, D = rest.swapaxes(0, 1).reshape(outputs, -1), self.D + constant.sum(0)
        A, B = jnp.kron(F, identity), jnp.kron(g[:, None], identity)
        return StateSpace(A, B, C, D, dt=self.basis.period)


def check_basis(basis: Any) -> Basis:
    """Refuse anything but a basis."""
    if not isinstance(basis, Basis):
        raise InputError(f"basis must be a Laguerre or a PoleResidue, not {type(basis).__name__}.")
    return basis


def _require_same_shape(G: Transfer, H: Transfer) -> None:
    if G.D.shape != H.D.shape:
        raise InputError(f"The transfers have different shapes, {G.D.shape} and {H.D.shape}.")


@compiled()
def _from_residues(basis: Basis, poles: Array, residues: Array) -> Array:
    """The complex coefficients of ``sum_i residues[i] / (s - poles[i])`` on the basis.

    The inner product of 1 / (s - p) with a basis function is that function at -p.
    """
    residues = residues[:, None, None] if residues.ndim == 1 else residues
    return jnp.einsum("kp,pij->kij", basis(-poles), residues)


@compiled()
def _sum(G: Transfer, H: Transfer, same_basis: Array | bool) -> Transfer:
    """G + H, or NaN if their bases differ, which cannot raise under a transform."""
    return Transfer(G.basis, *nan_unless(same_basis, (G.coefficients + H.coefficients, G.D + H.D)))


@compiled()
def _inner(G: Transfer, H: Transfer) -> Array:
    (F_G, g_G), (F_H, g_H) = G.basis.realization(), H.basis.realization()
    # The inner products of the two bases' functions solve F_G X + X F_H' + g_G g_H' = 0.
    overlap = lyapunov(F_G, jnp.outer(g_G, g_H), F_H.T)
    return jnp.einsum("kij,kl,lij->", G.coefficients, overlap, H.coefficients) + jnp.vdot(G.D, H.D)
