"""The Riccati equations of the two time domains, on lanes.

The two classes hold everything in which the solvers of those domains differ. Doubling takes either
equation in the fixed-point form ``X = H + E'X (I + G X)^-1 E``.
"""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..arithmetic.extended import Wide, extended_product, extended_sum
from ..arithmetic.lanes import (
    Lanes,
    PerLane,
    identity_like,
    inverse,
    largest,
    product,
    symmetric,
    transpose,
)
from ..arithmetic.summation import total

# A residual of up to so many roundings of its terms needs no Newton step.
_ROUNDINGS = 128
# Rounding may change the inverse of the gain's weight by this share, which leaves it one digit.
_LARGEST_LOSS = 0.1
# The gain is determined if refining it once changes it by no more than this share of itself, apart
# from a remainder that changes the trace of the loop by no more than this number.
_GAIN_TOLERANCE = 0.01


class Riccati(eqx.Module):
    """A Riccati equation in each lane, whose closed loop is ``A - B K``."""

    A: Lanes
    B: Lanes
    Q: Lanes
    R: Lanes | None = None
    N: Lanes | None = None
    discrete: ClassVar[bool]

    @abc.abstractmethod
    def coupling(self) -> Lanes:
        """``B R^-1 B'``, or a matrix of that scale."""

    @abc.abstractmethod
    def feedback(self, X: Lanes) -> tuple[Lanes, Lanes, Lanes | None]:
        """The gain K of this X, the coupling G at this X, and the inverse U of the gain's weight.

        A change dX takes about ``G dX`` from the loop. In discrete time U is ``(R + B'X B)^-1``,
        and in continuous time it is None.
        """

    def determines_gain(self, X: Lanes, K: Lanes, U: Lanes) -> Array | bool:
        """Whether the K and U from `feedback` are accurate, in spite of the rounding of X.

        They are not if the gain's weight is nearly singular, as it can be in discrete time.
        """
        return True

    @abc.abstractmethod
    def around(self, x: PerLane) -> "Riccati":
        """The equation for ``X - x I``."""

    @abc.abstractmethod
    def fixed_point(self, shift: PerLane, pivot: Array | bool) -> tuple[Lanes, Lanes, Lanes]:
        """The E, G and H with which the equation is ``X = H + E'X (I + G X)^-1 E``."""

    @abc.abstractmethod
    def looks_accurate(self, X: Lanes) -> Bool[Array, " lanes"]:
        """Whether the residual, in working precision, is round-off."""

    @abc.abstractmethod
    def residual(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """The residual and the gain K, both free of the cancellation in their terms."""


class Continuous(Riccati):
    """``A'X + X A - X B R B' X + Q = 0``. R is a column of signs, or None if all are positive."""

    discrete = False

    def _signed(self, M: Lanes) -> Lanes:
        """The product R M."""
        return M if self.R is None else self.R * M

    def coupling(self) -> Lanes:
        return product(self.B, self._signed(transpose(self.B)))

    def feedback(self, X: Lanes) -> tuple[Lanes, Lanes, Lanes | None]:
        return self._signed(product(transpose(self.B), X)), self.coupling(), None

    def around(self, x: PerLane) -> Riccati:
        A, G = self.A, x * self.coupling()
        return dataclasses.replace(self, A=A - G, Q=self.Q + x * (A + transpose(A) - G))

    def fixed_point(self, shift: PerLane, pivot: Array | bool) -> tuple[Lanes, Lanes, Lanes]:
        """E, G and H, by a Cayley transform of the Hamiltonian with the shift p.

        With the coupling G0, ``U = (A - pI)^-1`` and ``V = ((A - pI)' + Q U G0)^-1``, they are

            E = I + 2p V',        G = 2p U G0 V,        H = 2p V Q U.
        """
        Q, identity = self.Q, identity_like(self.A)
        shifted = self.A - shift * identity
        U = inverse(shifted, pivot)
        UG = product(U, self.coupling())
        V = inverse(transpose(shifted) + product(Q, UG), pivot)
        E = identity + 2 * shift * transpose(V)
        return E, 2 * shift * product(UG, V), 2 * shift * product(V, Q, U)

    def looks_accurate(self, X: Lanes) -> Bool[Array, " lanes"]:
        XA, BX = product(X, self.A), product(transpose(self.B), X)
        quadratic = product(transpose(BX), self._signed(BX))
        residual = XA + transpose(XA) - quadratic + self.Q
        return _is_round_off(residual, largest(2 * abs(XA) + abs(quadratic) + abs(self.Q)))

    def residual(self, X: Lanes) -> tuple[Lanes, Lanes]:
        # One extended product gives A'X in the first n rows, and B'X in the others.
        n, AB = len(X), jnp.concatenate([self.A, self.B], axis=1)
        high, low = extended_product(transpose(AB), X, twice=False)
        BX = high[n:] + low[n:]
        K = self._signed(BX)
        # What the high parts leave out: the rounding of BX in the quadratic term, and A'X's low
        # part.
        error = product(transpose(K), (high[n:] - BX) + low[n:]) - low[:n]
        square_high, square_low = extended_product(transpose(K), BX, twice=False)
        residual, carried = extended_sum(high[:n], transpose(high[:n]), -square_high, self.Q)
        return residual - (square_low + error + transpose(error) - carried), K


class Discrete(Riccati):
    """``(I + A)'X (I + A) - X - S (R + B'X B)^-1 S' + Q = 0``, with ``S = (I + A)'X B + N``.

    A is the increment. R may be singular.
    """

    R: Lanes
    N: Lanes
    discrete = True

    def coupling(self) -> Lanes:
        """``B R^-1 B'`` with a diagonal weight in the place of R, which may be singular.

        An input's weight is its own cost plus that of the state that it makes. If both are zero, it
        is the cost of that state a step later.
        """

        def state_cost(B: Lanes) -> Lanes:
            return (B * B * abs(jnp.diagonal(self.Q)).T[:, None]).sum(0)

        first_cost = abs(jnp.diagonal(self.R)).T + state_cost(self.B)
        weight = jnp.where(first_cost > 0, first_cost, state_cost(self.B + product(self.A, self.B)))
        return product(self.B / jnp.where(weight > 0, weight, 1), transpose(self.B))

    def _input_terms(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """The weight ``R + B'X B`` and S', so that the gain K solves ``weight K = S'``."""
        BX = product(transpose(self.B), X)
        return self.R + product(BX, self.B), BX + product(BX, self.A) + transpose(self.N)

    def feedback(self, X: Lanes) -> tuple[Lanes, Lanes, Lanes | None]:
        weight, S_T = self._input_terms(X)
        U = inverse(weight)
        return product(U, S_T), product(self.B, U, transpose(self.B)), U

    def determines_gain(self, X: Lanes, K: Lanes, U: Lanes) -> Array:
        (weight, S_T), B = self._input_terms(X), abs(self.B)
        # The weight's condition number, counted from the terms that it is the sum of.
        condition = total(abs(U) * (abs(self.R) + product(transpose(B), abs(X), B)), 0, 1)
        # How far a step of refinement on K would move the trace of B K, beyond K's tolerance.
        moved = total(
            (abs(product(U, S_T - product(weight, K))) - _GAIN_TOLERANCE * abs(K)) * transpose(B),
            0,
            1,
        )
        return (jnp.finfo(X.dtype).eps * condition <= _LARGEST_LOSS) & (moved <= _GAIN_TOLERANCE)

    def around(self, x: PerLane) -> Riccati:
        A, A_T = self.A, transpose(self.A)
        R, S_T = self._input_terms(x * identity_like(A))
        return Discrete(A, self.B, self.Q + x * (A + A_T + product(A_T, A)), R, transpose(S_T))

    def fixed_point(self, shift: PerLane, pivot: Array | bool) -> tuple[Lanes, Lanes, Lanes]:
        """E, G and H for an invertible R. Only the cross weight has to go, with no shift."""
        U = inverse(self.R, pivot)
        K = product(U, transpose(self.N))
        E = identity_like(self.A) + (self.A - product(self.B, K))
        return E, product(self.B, U, transpose(self.B)), self.Q - product(self.N, K)

    def looks_accurate(self, X: Lanes) -> Bool[Array, " lanes"]:
        XA, (weight, S_T) = product(X, self.A), self._input_terms(X)
        square = product(transpose(self.A), XA)
        quadratic = product(transpose(S_T), product(inverse(weight, False), S_T))
        residual = XA + transpose(XA) + square - quadratic + self.Q
        terms = largest(2 * abs(XA) + abs(square) + abs(quadratic) + abs(self.Q))
        # An error in X adds about itself to the residual, however large the other terms are. So the
        # scale is at most a few times X.
        return _is_round_off(residual, jnp.minimum(terms, 4 * largest(X)))

    def _step_weight(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """The weight on [x; u] of one step's cost and its change of x'X x.

        It comes as a high and a low part. With the increment A, it is

            [Q  N; N' R] + [A B]'X [A B] + [A B]'X [I 0] + [I 0]'X [A B].
        """
        AB = jnp.concatenate([self.A, self.B], axis=1)
        high, low = extended_product(transpose(AB), X, twice=False)
        square = extended_product(transpose(AB), transpose(high), twice=False)
        rows = jnp.hstack([self.Q, self.N]), jnp.hstack([transpose(self.N), self.R])
        cross = [jnp.pad(M, ((0, 0), (0, len(self.R)), (0, 0))) for M in (high, low)]
        leading, carried = extended_sum(square[0], cross[0], transpose(cross[0]), jnp.vstack(rows))
        rest = square[1] + product(transpose(AB), transpose(low)) + 2 * symmetric(cross[1])
        return extended_sum(leading, carried + rest)

    def residual(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """The residual and the gain K.

        The residual is `_step_weight` on x alone under ``u = -K x``. Written so, it has only a
        second-order term in K's error.
        """
        n, (high, low) = len(X), self._step_weight(X)
        U = inverse(high[n:, n:])

        def improve(_: Array, state: tuple) -> tuple[Lanes, Lanes]:
            """The residual and a refined K, since a nearly singular weight spoils the first K."""
            _, K = state
            fed_back = extended_product(Wide(high[:, n:], low[:, n:]), K, twice=False)
            closed = (high[:, :n] - fed_back.high) + (low[:, :n] - fed_back.low)
            # The input's rows are ``S' - (R + B'X B) K``, the residual of K's own equation.
            K += product(U, closed[n:])
            return symmetric(closed[:n] - product(transpose(K), closed[n:])), K

        return jax.lax.fori_loop(0, 2, improve, (X, product(U, high[n:, :n])))


def _is_round_off(residual: Lanes, terms: PerLane) -> Bool[Array, " lanes"]:
    return largest(residual) <= _ROUNDINGS * jnp.finfo(residual.dtype).eps * terms
