"""Doubling for a balanced equation A'X + X A - X B B' X + Q = 0, on lanes.

Structure-preserving doubling (Chu, Fan and Lin) gives the stabilizing X, and Newton's
method polishes it where the residual asks for that. Doubling needs Q to see every unstable mode.
Where it fails, it runs again with a definite Q, and Newton's method walks back to the given one.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..base.contexts import lean
from .extended import extended_product, extended_sum
from .lanes import (
    Lanes,
    PerLane,
    identity_like,
    inverse,
    product,
    squared_norm,
    symmetric,
    transpose,
)
from .smith import MANY_SQUARINGS, relative_size, smith

_MOST_SQUARINGS = 50
_MOST_NEWTON_STEPS = 80
STABILITY_MARGIN = 0.9
# For each attempt: the shift over the size of the Hamiltonian, and how much is added to Q.
# The first attempt is the quick one, with no pivoting.
_ATTEMPTS = ((0.83, 0.0), (0.61, 0.0), (1.37, 1e-6), (0.29, 1.0))


def _double(A: Lanes, G: Lanes, Q: Lanes, shift: PerLane, pivot: Array) -> tuple[Lanes, Array]:
    """X by doubling, NaN where that does not converge, and the squarings that it took."""
    eps, identity = float(jnp.finfo(A.dtype).eps), identity_like(A)
    shifted = A - shift * identity
    U = inverse(shifted, pivot)
    UG = product(U, G)
    K = inverse(transpose(shifted) + product(Q, UG), pivot)
    E = identity + 2 * shift * transpose(K)
    G, X = 2 * shift * product(UG, K), 2 * shift * product(K, Q, U)

    def unfinished(size: Array) -> Array:
        return (size > eps) & (size < jnp.inf)

    def double(state: tuple) -> tuple:
        E, G, X, size, steps = state
        active = unfinished(size)
        W = inverse(identity + product(G, X), pivot)
        WE = product(W, E)
        X = jnp.where(active, X + product(transpose(E), product(X, WE)), X)
        G = G + product(E, product(W, G), transpose(E))
        E = product(E, WE)
        return E, G, X, jnp.where(active, squared_norm(E), size), steps + active

    start = E, G, X, jnp.ones_like(shift), jnp.zeros_like(shift, jnp.int32)
    _, _, X, size, steps = jax.lax.while_loop(
        lambda state: (unfinished(state[3]) & (state[4] < _MOST_SQUARINGS)).any(), double, start
    )
    return jnp.where((size <= eps) & (steps <= _MOST_SQUARINGS), symmetric(X), jnp.nan), steps


def _looks_accurate(A: Lanes, B: Lanes, Q: Lanes, X: Lanes) -> Bool[Array, " lanes"]:
    XA, gain = product(X, A), product(transpose(B), X)
    quadratic = product(transpose(gain), gain)
    residual = XA + transpose(XA) - quadratic + Q
    terms = 2 * abs(XA) + abs(quadratic) + abs(Q)
    return relative_size(residual, terms) <= 128 * jnp.finfo(A.dtype).eps


def extended_residual(A: Lanes, B: Lanes, Q: Lanes, X: Lanes) -> tuple[Lanes, Lanes]:
    """The residual and the gain B'X, both free of the cancellation in their terms."""
    high, low = extended_product(transpose(jnp.concatenate([A, B], axis=1)), X, twice=False)
    n = len(A)
    gain = high[n:] + low[n:]
    gain_error = product(transpose(gain), (high[n:] - gain) + low[n:]) - low[:n]
    square_high, square_low = extended_product(transpose(gain), gain, twice=False)
    residual, carried = extended_sum(high[:n], transpose(high[:n]), -square_high, Q)
    return residual - (square_low + gain_error + transpose(gain_error) - carried), gain


def _newton_step(A: Lanes, B: Lanes, Q: Lanes, X: Lanes) -> Lanes:
    """The Newton correction of X, or NaN if X is not stabilizing."""
    residual, gain = extended_residual(A, B, Q, X)
    change, stable, _ = smith(transpose(A - product(B, gain)), None, residual, STABILITY_MARGIN)
    return jnp.where(stable, symmetric(change), jnp.nan)


def _polish(A: Lanes, B: Lanes, Q: Lanes, X: Lanes, active: Array, wary: Array) -> Lanes:
    """Newton's method on the active lanes. NaN where it finds no stabilizing solution.

    With poles on the axis Newton's method converges linearly, and a small step proves nothing. So
    ``wary`` lanes go on until the steps either shrink quadratically or stop shrinking.
    """
    eps, B_T = float(jnp.finfo(A.dtype).eps), transpose(B)

    def step(state: tuple) -> tuple:
        X, previous, active, steps = state
        change = _newton_step(A, B, Q, X)
        X = jnp.where(active, X + change, X)
        # In poor coordinates the gain can still be halving while X seems to be at rest.
        gain = abs(product(B_T, X)) + eps**0.4 * product(abs(B_T), abs(X))
        size = jnp.maximum(relative_size(change, X), relative_size(product(B_T, change), gain))
        converged = (size <= eps**0.55) & (~wary | (size <= 0.1 * previous))
        at_round_off = (size <= eps**0.45) & (size >= 0.95 * previous)
        return X, size, active & (size > 0) & ~converged & ~at_round_off, steps + 1

    start = X, jnp.full(A.shape[2], jnp.nan, A.dtype), active, 0
    X, _, active, _ = jax.lax.while_loop(
        lambda state: state[2].any() & (state[3] < _MOST_NEWTON_STEPS), step, start
    )
    return jnp.where(active, jnp.nan, X)


def balanced_doubling(A: Lanes, B: Lanes, Q: Lanes, wanted: Array) -> tuple[Lanes, Array]:
    """X in the wanted lanes or NaN, and whether it came so slowly that it may be marginal."""
    G = product(B, transpose(B))
    G_size = jnp.sqrt(squared_norm(G))
    rate = jnp.sqrt((squared_norm(A) + abs(G * Q).sum((0, 1))) / len(A))
    rate = jnp.where(rate > 0, rate, 1)
    definite = identity_like(A) * rate**2 / jnp.where(G_size > 0, G_size, 1)
    many = min(MANY_SQUARINGS, -0.4 * math.log2(jnp.finfo(A.dtype).eps))

    def attempt(state: tuple) -> tuple:
        X, slow, failed, number = state
        shift, added = _ATTEMPTS[0] if lean.value else jnp.asarray(_ATTEMPTS, A.dtype)[number]
        first, steps = _double(A, G, Q + added * definite, shift * rate, pivot=number > 0)
        slow = jnp.where(failed, (steps > many) | (number > 0), slow)
        rough = failed & (slow | ~_looks_accurate(A, B, Q, first))
        X = jnp.where(failed, _polish(A, B, Q, first, rough, slow), X)
        return X, slow, failed & ~jnp.isfinite(X).all((0, 1)), number + 1

    start = jnp.zeros_like(A), jnp.zeros_like(wanted), wanted, 0
    if lean.value:
        return attempt(start)[:2]
    X, slow, failed, _ = jax.lax.while_loop(
        lambda state: state[2].any() & (state[3] < len(_ATTEMPTS)), attempt, start
    )
    return jnp.where(failed, jnp.nan, X), slow
