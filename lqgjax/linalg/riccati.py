"""The stabilizing solution of A'X + X A - X B B' X + Q = 0, on lanes.

Doubling runs in the given coordinates, and where it fails in Hessenberg ones. An X that it found
slowly is kept only if rounding the data could not have moved its poles off the imaginary axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.contexts import SMALL, lean
from .coordinates import balance, controller_hessenberg
from .doubling import STABILITY_MARGIN, balanced_doubling, extended_residual
from .extended import accurate_product
from .lanes import Lanes, PerLane, largest, product, squared_norm, symmetric, transpose
from .smith import rounding_error, smith

# A pole that rounding alone has moved off the axis has a drift of a half or more.
_LARGEST_DRIFT = 0.2


def _pole_sensitivity(loop: Lanes, B: Lanes) -> Lanes:
    """Z such that a change E in Q moves the poles by about tr(Z E) times their real parts.

    Each Gramian of the loop divides a mode's share by twice its rate of decay.
    """

    def gramian(_: Array, C: Lanes) -> Lanes:
        Z, stable, _ = smith(loop, None, C, STABILITY_MARGIN)
        return jnp.where(stable, Z, jnp.nan)

    return 2 * jax.lax.fori_loop(0, 2, gramian, product(B, transpose(B)))


class _Found(NamedTuple):
    """A solution, with the products that would lose their digits in poor coordinates.

    ``newton_drift`` is tr(Z residual), the drift that one more Newton step would cause. It is
    round-off for an X that has converged, and tenths for one that is still nearing the axis.
    """

    X: Lanes
    gain: Lanes
    Z: Lanes
    XZ: Lanes
    newton_drift: PerLane


def _drift(found: _Found, A: Lanes, B: Lanes, Q: Lanes) -> PerLane:
    """The share of their distance from the axis by which rounding A, B and Q moves the poles."""
    terms = 2 * abs(found.XZ) * (abs(A) + product(abs(B), abs(found.gain))) + abs(found.Z * Q)
    return jnp.finfo(A.dtype).eps * jnp.sqrt(squared_norm(terms)) + 10 * abs(found.newton_drift)


def _solve(A: Lanes, B: Lanes, Q: Lanes, wanted: Array, wary: Array) -> _Found:
    """Unless ``wary``, Z is zero where X came too quickly to be near the axis."""
    d = balance(A, product(B, transpose(B)), Q)
    outer, ratio = d * transpose(d), transpose(d) / d
    A, B, Q = A * ratio, B / d, Q * outer
    X, slow = balanced_doubling(A, B, Q, wanted)
    gain, doubtful = product(transpose(B), X), wanted & (slow | wary)

    def sensitivity() -> tuple[Lanes, Lanes, PerLane]:
        Z = jnp.where(doubtful, _pole_sensitivity(A - product(B, gain), B), 0)
        residual, _ = extended_residual(A, B, Q, X)
        return Z * outer, product(X, Z) * ratio, (Z * residual).sum((0, 1))

    zero = jnp.zeros_like(X)
    rest = zero, zero, jnp.where(doubtful, jnp.nan, zero[0, 0])
    # A large plant nearly always has a slow mode, and takes long to solve twice.
    if not lean.value or len(A) > SMALL:
        rest = jax.lax.cond(doubtful.any(), sensitivity, lambda: rest)
    return _Found(X / outer, gain / transpose(d), *rest)


def _is_firm(found: _Found, A: Lanes, B: Lanes, sizes: tuple) -> Array:
    firm = _drift(found, *sizes) <= _LARGEST_DRIFT
    return firm & (rounding_error(A, A - product(B, found.gain)) <= 0.01)


def _at_first_attempt(A: Lanes, B: Lanes, Q: Lanes) -> Lanes:
    every = jnp.ones(A.shape[2], bool)
    found = _solve(A, B, Q, every, ~every)
    return jnp.where(_is_firm(found, A, B, (A, B, Q)), found.X, jnp.nan)


def stabilizing_solution(A: Lanes, B: Lanes, Q: Lanes) -> Lanes:
    """X in each lane, or NaN where there is no stabilizing solution to working precision."""
    if lean.value:
        return _at_first_attempt(A, B, Q)

    def rotate() -> tuple:
        _, T, inverse = controller_hessenberg(A, B)
        products = (inverse, A, T), (inverse, B), (transpose(T), Q, T)
        A_new, B_new, Q_new = (accurate_product(*factors) for factors in products)
        # A rotation spreads the round-off of the largest entry over them all, zeros included.
        d = abs(T).max(1, keepdims=True)
        units = d / transpose(d), d, 1 / (d * transpose(d))
        sizes = tuple(
            largest(M / unit) * unit + 0 * M for M, unit in zip((A, B, Q), units, strict=True)
        )
        return (A_new, B_new, symmetric(Q_new)), sizes, T, inverse

    def rotate_back(found: _Found, T: Lanes, inverse: Lanes) -> _Found:
        return _Found(
            symmetric(product(transpose(inverse), found.X, inverse)),
            product(found.gain, inverse),
            product(T, found.Z, transpose(T)),
            product(transpose(inverse), found.XZ, transpose(T)),
            found.newton_drift,
        )

    def attempt(state: tuple) -> tuple:
        X, failed, number = state
        rotated = number > 0
        (A_new, B_new, Q_new), sizes, *change = jax.lax.cond(
            rotated, rotate, lambda: ((A, B, Q), (A, B, Q), A, A)
        )
        found = _solve(A_new, B_new, Q_new, failed, rotated)
        found = jax.lax.cond(rotated, rotate_back, lambda found, *_: found, found, *change)
        firm = _is_firm(found, A, B, sizes)
        return jnp.where(failed & firm, found.X, X), failed & ~firm, number + 1

    start = jnp.full_like(A, jnp.nan), jnp.ones(A.shape[2], bool), 0
    return jax.lax.while_loop(lambda state: state[1].any() & (state[2] < 2), attempt, start)[0]
