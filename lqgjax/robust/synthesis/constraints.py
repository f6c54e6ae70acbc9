"""The convex program of a design on one basis and one set of frequencies, and its operators.

The unknowns x are the real coefficients c of ``Q = sum_k c[k] phi_k``, and a level t::

    minimize    |c|^2 + penalty / 2 (t - 1)^2
    subject to  ||centre + U Q V|| <= t   in each lane,
                variance(c) <= t          for each budget.

Bounds and budgets are scaled to 1, so a large penalty gives t = 1 if that can be met, and nearly
the least t if it cannot. A bound on the norm of G is the matrix inequality [t I, G; G*, t I] >= 0.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...linalg.arithmetic.lanes import Lanes, identity_like, product
from ...linalg.arithmetic.small import Matrix
from ...linalg.eigen.resolvent import adjoint
from ...transfer.quadrature import Coefficients

Unknowns = Float[Array, " unknowns"]

# `Bounds.curvature` forms all its rows at once if that takes at most this many complex numbers.
# Otherwise it saves memory by taking one entry of Q at a time.
_ENTRIES_AT_ONCE = 2**22


class Bounds(eqx.Module):
    """The weighted maps ``centre + U Q V``. The lanes run over the nodes, once for each map.

    ``basis`` has the value of each function phi_k at each node.
    """

    centre: Lanes
    U: Lanes
    V: Lanes
    basis: Complex[Array, "terms nodes"]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the coefficients."""
        return len(self.basis), self.U.shape[1], len(self.V)

    def change(self, c: Coefficients) -> Lanes:
        """``U Q V`` in each lane, for the Q with the coefficients c."""
        parts = (jnp.einsum("kij,kw->ijw", c, part) for part in (self.basis.real, self.basis.imag))
        Q = jnp.tile(jax.lax.complex(*parts), self.U.shape[2] // self.basis.shape[1])
        return product(self.U, Q, self.V)

    def inequality(self, x: Unknowns, offset: Lanes | float) -> Lanes:
        """[t I, G; G*, t I] for ``G = offset + U Q V``."""
        G = offset + self.change(x[:-1].reshape(self.shape))
        rows, columns, _ = G.shape
        upper = jnp.pad(G, ((0, columns), (rows, 0), (0, 0)))
        return upper + adjoint(upper) + x[-1] * identity_like(upper)

    def pull_back(self, Z: Lanes) -> Unknowns:
        """The gradient in x of the inner product of the inequality with Z."""
        rows = len(self.U)
        M = self._over_maps(product(self.V, Z[rows:, :rows] + adjoint(Z[:rows, rows:]), self.U))
        return jnp.append(self._against_basis(M.swapaxes(0, 1)), jnp.trace(Z).real.sum())

    def curvature(self, X: Lanes, Z: Lanes) -> Matrix:
        """The matrix of ``x -> pull_back(X inequality(x, 0) Z)``, for Hermitian X and Z.

        It is summed over the maps in the m by r entries of Q, before the basis enters.
        """
        terms, m, r = self.shape
        # With P = diag(U, V*), the part of the inequality that depends on Q is P [0, Q; Q*, 0] P*.
        # So X and Z enter only through P* X P and P* Z P.
        P = jnp.concatenate(
            [
                jnp.pad(self.U, ((0, 0), (0, r), (0, 0))),
                jnp.pad(adjoint(self.V), ((0, 0), (m, 0), (0, 0))),
            ]
        )
        P = jnp.tile(P, 2)
        X_P, Z_P = jnp.split(product(adjoint(P), jnp.concatenate([X, Z], 2), P), 2, axis=2)

        def pair(left: Lanes, right: Lanes) -> Array:
            """``left[i, i'] right[j, j']`` in each lane, with the axes [i, j, i', j']."""
            return left[:, None, :, None] * right[None, :, None]

        # ``direct`` multiplies the product of two basis functions, and ``mirrored`` that of one
        # with the other's conjugate. Both have the axes [i, j, i', j'] of two entries of Q.
        direct = pair(Z_P[m:, :m].swapaxes(0, 1), X_P[m:, :m]).swapaxes(2, 3)
        direct = self._over_maps(direct + direct.transpose(2, 3, 0, 1, 4))
        mirrored = pair(Z_P[:m, :m].conj(), X_P[m:, m:]) + pair(X_P[:m, :m].conj(), Z_P[m:, m:])
        phi = self.basis[:, None, None]

        def rows(direct: Array, mirrored: Array) -> Matrix:
            """The matrix's rows for one entry of Q, one for each basis function."""
            return self._against_basis(direct * phi + mirrored * phi.conj())

        entries = [M.reshape(m * r, m, r, -1) for M in (direct, self._over_maps(mirrored))]
        if entries[0].size * terms <= _ENTRIES_AT_ONCE:
            block = jax.vmap(rows, out_axes=1)(*entries)
        else:
            block = jax.lax.map(lambda entry: rows(*entry), entries).swapaxes(0, 1)
        block = block.reshape(terms * m * r, -1)
        # The level t enters the inequality as t I, which gives the last row and column.
        of_level = self.pull_back(product(X, Z))
        return jnp.block([[block, of_level[:-1, None]], [of_level[None]]])

    def _over_maps(self, samples: Array) -> Array:
        """The sum over the maps, which leaves one lane for each node."""
        return samples.reshape(*samples.shape[:-1], -1, self.basis.shape[1]).sum(-2)

    def _against_basis(self, samples: Array) -> Array:
        """The real part of the sum over the nodes of each basis function times each entry."""
        samples = samples.reshape(-1, samples.shape[-1])
        return self.basis.real @ samples.real.T - self.basis.imag @ samples.imag.T


class Budgets(eqx.Module):
    """The variances over their budgets, ``centre + 2 <slope, c> + <c, curvature c>``.

    The coefficients are taken as a matrix of r columns, on which the curvature acts from the left.
    """

    centre: Float[Array, " budgets"]
    slope: Float[Array, "budgets terms*m r"]
    curvature: Float[Array, "budgets terms*m terms*m"]

    def at(self, c: Array) -> tuple[Float[Array, " budgets"], Float[Array, "budgets entries"]]:
        """The variances over their budgets at the coefficients c, and their gradients in c."""
        c = c.reshape(self.slope.shape[1:])
        half = self.slope + self.curvature @ c
        return self.centre + ((self.slope + half) * c).sum((1, 2)), 2 * half.reshape(-1, c.size)

    def hessian(self, multipliers: Float[Array, " budgets"]) -> Matrix:
        """The Hessian in c of the sum of these variances, each times its multiplier."""
        identity = jnp.eye(self.slope.shape[2], dtype=self.slope.dtype)
        return 2 * jnp.kron(jnp.tensordot(multipliers, self.curvature, 1), identity)
