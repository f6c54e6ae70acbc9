"""Integrals of exp(A t), by a series on a short interval and then doubling.

Van Loan's block exponential holds exp(-A t), which overflows for a stiff A. Doubling on
``exp(A t) - I`` does not, and keeps the digits of slow modes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.derivatives import with_derivative_of
from ..base.powers import ROUNDINGS
from ..base.trees import nan_unless, select
from ..run import compiled
from .arithmetic.lanes import symmetric
from .arithmetic.small import Matrix, dot
from .eigen.coordinates import state_scales

# On the short interval h, the norm of h A is at most 1 / 4. The first term that is left out is then
# below 4^-16 / 16!, which is far below eps.
_TERMS = 16
# The loop of doublings has this fixed length. A longer time than it covers gives NaN.
_MOST_DOUBLINGS = 64


class Flow(NamedTuple):
    """What ``dx/dt = A x + w`` does in a time t, for noise of the intensity W.

    Attributes:
        growth: ``exp(A t) - I``.
        covariance: The covariance of x at t, from rest.
        accumulated: The integral of that covariance up to t.
        held: The integral of ``exp(A s)`` up to t, which is what a constant input does.
        ramp: The integral of ``s exp(A s)`` up to t.
    """

    growth: Matrix
    covariance: Matrix
    accumulated: Matrix
    held: Matrix
    ramp: Matrix


@compiled()
def flow(A: Matrix, W: Matrix, t: Array) -> Flow:
    """The `Flow` of A and W over the time t, with derivatives of any order in all three."""
    # The quick form skips its idle doublings with a branch. JAX cannot transpose a branch that is
    # batched after it has been differentiated, so derivatives take the plain form, which has none.
    plain, quick = (functools.partial(_flow, skips=skips) for skips in (False, True))
    return with_derivative_of(plain, quick)(A, W, t)


def _flow(A: Matrix, W: Matrix, t: Array, skips: bool) -> Flow:
    """`flow`. The doublings that are not needed are skipped if ``skips``, and else discarded."""
    d = state_scales(A)
    sizes = abs(jax.lax.stop_gradient(t * A / d * d.T))
    # Halve t until a row and a column of the balanced h A sum to at most 1 / 4.
    doublings = jnp.maximum(jnp.ceil(jnp.log2(4 * (sizes + sizes.T).sum(0).max())), 0)
    h = t / 2**doublings

    def add_term(state: tuple, k: Array) -> tuple[tuple, None]:
        """Add term k of each series.

        ``power`` comes in as ``(h A)^(k-1) / (k-1)!``, and ``spread`` as the covariance's term k.
        """
        power, spread, so_far = state
        held, ramp = power * (h / k), power * (h * h / (k + 1))
        power, moved = dot(h * A, power) / k, dot(h * A, spread) / (k + 1)
        terms = Flow(power, spread, spread * h / (k + 1), held, ramp)
        return (power, moved + moved.T, jax.tree.map(jnp.add, so_far, terms)), None

    def double(current: Flow, h: Array, terms: Matrix) -> tuple[Flow, Array, Matrix]:
        """The flow over 2h from that over h, then 2h, and the largest size of each growth so far.

        The second half repeats the first, carried on by the transition ``E = exp(A h)``.
        """
        growth, X, S, held, ramp = current
        E = identity + growth
        X, S = X + dot(E, X, E.T), S + h * X + dot(E, S, E.T)
        current = Flow(
            growth + dot(E, growth), X, S, held + dot(E, held), ramp + dot(E, ramp + h * held)
        )
        return current, 2 * h, jnp.maximum(terms, abs(growth))

    def step(state: tuple, left: Array) -> tuple[tuple, None]:
        """Double if no more steps are ``left`` than doublings are needed.

        The idle steps come first, so that under vmap they cannot overflow.
        """
        if not skips:
            return select(left <= doublings, double(*state), state), None
        return jax.lax.cond(left <= doublings, double, lambda *state: state, *state), None

    identity, zero = jnp.eye(len(A), dtype=A.dtype), jnp.zeros_like(A)
    start = identity, h * W, Flow(*[zero] * 5)
    short = jax.lax.scan(add_term, start, jnp.arange(1, _TERMS + 1, dtype=A.dtype))[0][2]
    end = jax.lax.scan(step, (short, h, zero), jnp.arange(_MOST_DOUBLINGS, 0, -1))[0]
    (growth, X, S, *integrals), _, terms = end
    # After a whole number of half turns, an oscillation leaves round-off where there is nothing.
    noise = abs(growth) <= jnp.finfo(A.dtype).eps ** ROUNDINGS * terms
    growth -= jax.lax.stop_gradient(jnp.where(noise, growth, 0))
    return nan_unless(
        doublings <= _MOST_DOUBLINGS, Flow(growth, symmetric(X), symmetric(S), *integrals)
    )
