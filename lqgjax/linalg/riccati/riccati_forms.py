"""The Riccati equations of the two time domains, on lanes: all in which their solvers differ.

Doubling takes either as ``X = H + E'X (I + G X)^-1 E``.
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


class Riccati(eqx.Module):
    """An equation whose closed loop is ``A - B K``."""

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
        """The gain K, the G for which a change in X takes G times itself from the loop, and U.

        In discrete time that is the inverse of the gain's weight.
        """

    def determines_gain(self, X: Lanes, K: Lanes, U: Lanes) -> Array | bool:
        """Whether X, as rounded, has this `feedback`. A nearly singular weight spoils that."""
        return True

    @abc.abstractmethod
    def around(self, x: PerLane) -> "Riccati":
        """The equation for ``X - x I``."""

    @abc.abstractmethod
    def fixed_point(self, shift: PerLane, pivot: Array | bool) -> tuple[Lanes, Lanes, Lanes]:
        """E, G and H."""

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
        return M if self.R is None else self.R * M

    def coupling(self) -> Lanes:
        return product(self.B, self._signed(transpose(self.B)))

    def feedback(self, X: Lanes) -> tuple[Lanes, Lanes, Lanes | None]:
        return self._signed(product(transpose(self.B), X)), self.coupling(), None

    def around(self, x: PerLane) -> Riccati:
        A, G = self.A, x * self.coupling()
        return dataclasses.replace(self, A=A - G, Q=self.Q + x * (A + transpose(A) - G))

    def fixed_point(self, shift: PerLane, pivot: Array | bool) -> tuple[Lanes, Lanes, Lanes]:
        """By a Cayley transform of the Hamiltonian."""
        Q, identity = self.Q, identity_like(self.A)
        shifted = self.A - shift * identity
        U = inverse(shifted, pivot)
        UG = product(U, self.coupling())
        K = inverse(transpose(shifted) + product(Q, UG), pivot)
        E = identity + 2 * shift * transpose(K)
        return E, 2 * shift * product(UG, K), 2 * shift * product(K, Q, U)

    def looks_accurate(self, X: Lanes) -> Bool[Array, " lanes"]:
        XA, BX = product(X, self.A), product(transpose(self.B), X)
        quadratic = product(transpose(BX), self._signed(BX))
        residual = XA + transpose(XA) - quadratic + self.Q
        return _is_round_off(residual, largest(2 * abs(XA) + abs(quadratic) + abs(self.Q)))

    def residual(self, X: Lanes) -> tuple[Lanes, Lanes]:
        n, both = len(X), jnp.concatenate([self.A, self.B], axis=1)
        high, low = extended_product(transpose(both), X, twice=False)
        BX = high[n:] + low[n:]
        K = self._signed(BX)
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
        """For each input, what it costs now and in the next step stands in for R."""

        def cost(B: Lanes) -> Lanes:
            return (B * B * abs(jnp.diagonal(self.Q)).T[:, None]).sum(0)

        now = abs(jnp.diagonal(self.R)).T + cost(self.B)
        weight = jnp.where(now > 0, now, cost(self.B + product(self.A, self.B)))
        return product(self.B / jnp.where(weight > 0, weight, 1), transpose(self.B))

    def _input_terms(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """``R + B'X B`` and S'."""
        BX = product(transpose(self.B), X)
        return self.R + product(BX, self.B), BX + product(BX, self.A) + transpose(self.N)

    def feedback(self, X: Lanes) -> tuple[Lanes, Lanes, Lanes | None]:
        weight, S_T = self._input_terms(X)
        U = inverse(weight)
        return product(U, S_T), product(self.B, U, transpose(self.B)), U

    def determines_gain(self, X: Lanes, K: Lanes, U: Lanes) -> Array:
        (weight, S_T), B = self._input_terms(X), abs(self.B)
        lost = total(abs(U) * (abs(self.R) + product(transpose(B), abs(X), B)), 0, 1)
        moved = total(
            (abs(product(U, S_T - product(weight, K))) - 0.01 * abs(K)) * transpose(B), 0, 1
        )
        return (jnp.finfo(X.dtype).eps * lost <= 0.1) & (moved <= 0.01)

    def around(self, x: PerLane) -> Riccati:
        A, A_T = self.A, transpose(self.A)
        R, S_T = self._input_terms(x * identity_like(A))
        return Discrete(A, self.B, self.Q + x * (A + A_T + product(A_T, A)), R, transpose(S_T))

    def fixed_point(self, shift: PerLane, pivot: Array | bool) -> tuple[Lanes, Lanes, Lanes]:
        """The equation has that form as it stands, if R is invertible."""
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
        # An error in X adds about itself to the residual, however large the other terms are.
        return _is_round_off(residual, jnp.minimum(terms, 4 * largest(X)))

    def _step_weight(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """The weight on [x; u] of one step's cost and its change of x'X x, in two parts."""
        both = jnp.concatenate([self.A, self.B], axis=1)
        high, low = extended_product(transpose(both), X, twice=False)
        square = extended_product(transpose(both), transpose(high), twice=False)
        rows = jnp.hstack([self.Q, self.N]), jnp.hstack([transpose(self.N), self.R])
        wide = [jnp.pad(M, ((0, 0), (0, len(self.R)), (0, 0))) for M in (high, low)]
        total, carried = extended_sum(square[0], wide[0], transpose(wide[0]), jnp.vstack(rows))
        rest = square[1] + product(transpose(both), transpose(low)) + 2 * symmetric(wide[1])
        return extended_sum(total, carried + rest)

    def residual(self, X: Lanes) -> tuple[Lanes, Lanes]:
        """The weight on x alone under ``u = -K x``, in which K's error is of second order."""
        n, (high, low) = len(X), self._step_weight(X)
        U = inverse(high[n:, n:])

        def improve(_: Array, state: tuple) -> tuple[Lanes, Lanes]:
            """A nearly singular weight leaves few digits in the first K."""
            _, K = state
            fed = extended_product(Wide(high[:, n:], low[:, n:]), K, twice=False)
            closed = (high[:, :n] - fed.high) + (low[:, :n] - fed.low)
            K += product(U, closed[n:])
            return symmetric(closed[:n] - product(transpose(K), closed[n:])), K

        return jax.lax.fori_loop(0, 2, improve, (X, product(U, high[n:, :n])))


def _is_round_off(residual: Lanes, terms: PerLane) -> Bool[Array, " lanes"]:
    return largest(residual) <= _ROUNDINGS * jnp.finfo(residual.dtype).eps * terms
