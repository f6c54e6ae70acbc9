"""The stabilizing solution of a Riccati equation of either time domain, on lanes.

Doubling runs in the given coordinates, and where it fails in Hessenberg ones. An X that it found
slowly is kept only if rounding the data could not have made its poles stable.

The test is the *drift*: the share of their distance from the boundary of stability by which that
rounding moves the closed loop's poles.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...run.method_sizes import LARGEST_WITHOUT_DRIFT_CHECK
from ..arithmetic.extended import accurate_product
from ..arithmetic.lanes import (
    Lanes,
    PerLane,
    identity_like,
    largest,
    product,
    squared_norm,
    symmetric,
    transpose,
)
from ..eigen.coordinates import balance, controller_hessenberg
from ..lyapunov import margins
from ..lyapunov.smith import rounding_error, smith
from .doubling import balanced_doubling
from .riccati_forms import Riccati

# A pole that rounding alone has moved off the axis has a drift of a half or more.
_LARGEST_DRIFT = 0.2
# X is refused if A's entries so dwarf the loop's poles that rounding moves those by a larger share.
_LARGEST_POLE_ERROR = 0.01


def _pole_sensitivity(loop: Lanes, G: Lanes, discrete: bool) -> Lanes:
    """Z such that a change E in Q moves the poles by about tr(Z E) times their rates of decay.

    Each Gramian of the loop divides a mode's share by twice its rate of decay. So Z is twice the
    Gramian of the Gramian of the coupling G.
    """

    def gramian(_: Array, C: Lanes) -> Lanes:
        return smith(loop, None, C, margins.RICCATI, discrete=discrete).solution

    return 2 * jax.lax.fori_loop(0, 2, gramian, G)


class _Found(NamedTuple):
    """A solution, with the products that would lose their digits in poor coordinates.

    Attributes:
        X: The solution, or NaN.
        gain: The gain K of that X.
        U: The inverse of the gain's weight in discrete time, and else None.
        Z: The loop's `_pole_sensitivity`, or None if the program leaves that out.
        XZ: ``X Z``, or ``X (I + loop) Z`` in discrete time. It is to a change in the loop what Z is
            to one in Q.
        newton_drift: tr(Z residual), the drift that one more Newton step would cause. It is
            round-off for an X that has converged, and tenths for one that is still nearing the
            axis. It is NaN in a lane that needs a Z and has none.
    """

    X: Lanes
    gain: Lanes
    U: Any
    Z: Lanes
    XZ: Lanes
    newton_drift: PerLane


def _drift(found: _Found, A: Lanes, B: Lanes, Q: Lanes) -> PerLane:
    """The share of their distance from the axis by which rounding A, B and Q moves the poles."""
    if found.Z is None:
        return found.newton_drift
    # The drift from each entry's rounding. Those are independent, so they add as squares.
    terms = 2 * abs(found.XZ) * (abs(A) + product(abs(B), abs(found.gain))) + abs(found.Z * Q)
    # The factor 10 puts an X that is still nearing the axis well past `_LARGEST_DRIFT`, and leaves
    # the Newton drift of a converged X negligible.
    return jnp.finfo(A.dtype).eps * jnp.sqrt(squared_norm(terms)) + 10 * abs(found.newton_drift)


def _solve(equation: Riccati, wanted: Array, rotated: Array, thorough: bool) -> _Found:
    """Balance the equation, solve it in the wanted lanes, and return to the given units.

    Unless the equation is ``rotated``, Z is zero where X came too quickly to be near the axis.
    """
    d = balance(equation.A, equation.coupling(), equation.Q)
    outer, ratio = d * transpose(d), transpose(d) / d
    A, B, N = equation.A * ratio, equation.B / d, None if equation.N is None else equation.N * d
    equation = dataclasses.replace(equation, A=A, B=B, Q=equation.Q * outer, N=N)
    X, slow = balanced_doubling(equation, wanted, thorough)
    (gain, G, U), doubtful = equation.feedback(X), wanted & (slow | rotated)

    def sensitivity() -> tuple[Lanes, Lanes, PerLane]:
        """Z, XZ and the Newton drift, in the given units."""
        loop = A - product(B, gain)
        Z = jnp.where(doubtful, _pole_sensitivity(loop, G, equation.discrete), 0)
        XZ = product(X, Z + product(loop, Z) if equation.discrete else Z)
        return Z * outer, XZ * ratio, (Z * equation.residual(X)[0]).sum((0, 1))

    zero = jnp.zeros_like(X)
    sensitivities: tuple = None, None, jnp.where(doubtful, jnp.nan, zero[0, 0])
    # A large plant nearly always has a slow mode, and takes long to solve twice.
    if thorough or len(A) > LARGEST_WITHOUT_DRIFT_CHECK:
        sensitivities = jax.lax.cond(
            doubtful.any(), sensitivity, lambda: (zero, zero, sensitivities[2])
        )
    return _Found(X / outer, gain / transpose(d), U, *sensitivities)


def _is_insensitive(found: _Found, equation: Riccati, sizes: tuple) -> Array:
    """Whether the solution survives the rounding of A, B and Q, whose entries have these sizes."""
    A, B, Q = sizes
    # In discrete time it is I + A that was rounded, and not the increment.
    stored = abs(A) + identity_like(A) if equation.discrete else A
    loop = equation.A - product(equation.B, found.gain)
    insensitive = _drift(found, stored, B, Q) <= _LARGEST_DRIFT
    insensitive &= equation.determines_gain(found.X, found.gain, found.U)
    return insensitive & (rounding_error(equation.A, loop) <= _LARGEST_POLE_ERROR)


def stabilizing_solution(equation: Riccati, thorough: bool) -> Lanes:
    """X in each lane or NaN. If it is ``thorough``, NaN means that there is none to be had."""
    A, B, Q, all_lanes = equation.A, equation.B, equation.Q, jnp.ones(equation.A.shape[2], bool)
    if not thorough:
        solution = _solve(equation, all_lanes, ~all_lanes, thorough)
        return jnp.where(_is_insensitive(solution, equation, (A, B, Q)), solution.X, jnp.nan)

    def rotate() -> tuple:
        """The equation in Hessenberg coordinates, the sizes for its round-off, T and T^-1."""
        _, T, inverse = controller_hessenberg(A, B)
        # The two long products share their code, side by side in the lanes.
        sides = (inverse, transpose(T)), (A, Q), (T, T)
        A_new, Q_new = jnp.split(accurate_product(*(jnp.concatenate(M, 2) for M in sides)), 2, 2)
        B_new = accurate_product(inverse, B)
        # A rotation spreads the round-off of the largest entry over them all, zeros included.
        d = abs(T).max(1, keepdims=True)
        units = d / transpose(d), d, 1 / (d * transpose(d))
        # Adding 0 * M gives each size the shape of its matrix.
        sizes = tuple(
            largest(M / unit) * unit + 0 * M for M, unit in zip((A, B, Q), units, strict=True)
        )
        N = None if equation.N is None else accurate_product(transpose(T), equation.N)
        rotated = dataclasses.replace(equation, A=A_new, B=B_new, Q=symmetric(Q_new), N=N)
        return rotated, sizes, T, inverse

    def rotate_back(solution: _Found, T: Lanes, inverse: Lanes) -> _Found:
        return _Found(
            symmetric(product(transpose(inverse), solution.X, inverse)),
            product(solution.gain, inverse),
            solution.U,
            product(T, solution.Z, transpose(T)),
            product(transpose(inverse), solution.XZ, transpose(T)),
            solution.newton_drift,
        )

    def attempt(state: tuple) -> tuple:
        """Solve the lanes that have failed so far: first as given, and then rotated."""
        X, failed, number = state
        rotated = number > 0
        # Both branches need the same shapes, so without a rotation A stands in for T and T^-1.
        variant, sizes, *rotation = jax.lax.cond(
            rotated, rotate, lambda: (equation, (A, B, Q), A, A)
        )
        solution = _solve(variant, failed, rotated, thorough)
        solution = jax.lax.cond(
            rotated, rotate_back, lambda solution, *_: solution, solution, *rotation
        )
        insensitive = _is_insensitive(solution, equation, sizes)
        return jnp.where(failed & insensitive, solution.X, X), failed & ~insensitive, number + 1

    def is_running(state: tuple) -> Array:
        _, failed, number = state
        return failed.any() & (number < 2)

    start = jnp.full_like(A, jnp.nan), all_lanes, 0
    return jax.lax.while_loop(is_running, attempt, start)[0]
