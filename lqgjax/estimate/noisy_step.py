"""One exact step of ``dx/dt = A x + B w + held``, for unit white noise w.

A factor of the step's covariance would give the right statistics, but would not tie the runs of
two controllers to the same noise. So the step is driven by the mean and the slope of w over the
interval, which belong to w alone, and by a remainder that makes the covariance exact.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.numerics import numerics
from ..linalg.small import Matrix, root

_TAYLOR_TERMS = 16
_MOST_DOUBLINGS = 100


class Step(eqx.Module):
    """``x+ = transition x + noise e + hold held``.

    e is standard normal: the scaled mean of w, its scaled slope, then one entry for each state.
    """

    transition: Matrix
    noise: Matrix
    hold: Matrix


@numerics
def exact_step(A: Matrix, B: Matrix, dt: Array) -> Step:
    """The step of length dt, however long that is beside the time constants of A."""
    growth, hold, ramp, covariance = _integrals(A, B, dt)
    span = jnp.sqrt(jnp.where(dt > 0, dt, 1))
    mean, slope = hold @ B / span, 3**0.5 * (hold @ B - 2 * ramp / span**2) / span
    scale = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0))
    safe = jnp.where(scale > 0, scale, 1)
    rest = (covariance - mean @ mean.T - slope @ slope.T) / jnp.outer(safe, safe)
    # The symmetric root is continuous in A and B, so it too keeps nearby loops together.
    remainder = scale[:, None] * root(jnp.nan_to_num(rest, posinf=0, neginf=0))
    transition = jnp.eye(len(A), dtype=A.dtype) + growth
    return Step(transition, jnp.hstack([mean, slope, remainder]), hold)


def _integrals(A: Matrix, B: Matrix, dt: Array) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """With E = exp(A t): E(dt) - I, and the integrals of E, t E B and E B B' E' up to dt.

    They come from a series on a short interval, then doubling. Van Loan's block exponential holds
    exp(-A dt), which overflows for a stiff loop.
    """
    size = jnp.maximum(abs(A).sum(0).max(), abs(A).sum(1).max())
    doublings = jnp.clip(jnp.ceil(jnp.log2(4 * size * dt)), 0, _MOST_DOUBLINGS)
    h = dt / 2**doublings

    def add_term(state: tuple, k: Array) -> tuple[tuple, None]:
        power, spread, hold, ramp, covariance = state
        sums = hold + power * h / (k + 1), ramp + power @ B * h * h / (k + 2), covariance + spread
        moved = h * A @ spread / (k + 2)
        return (h * A @ power / (k + 1), moved + moved.T, *sums), None

    start = jnp.eye(len(A), dtype=A.dtype), h * B @ B.T, 0 * A, 0 * B, 0 * A
    *_, hold, ramp, covariance = jax.lax.scan(
        add_term, start, jnp.arange(_TAYLOR_TERMS, dtype=A.dtype)
    )[0]

    def double(state: tuple) -> tuple:
        done, growth, hold, ramp, covariance = state
        E = start[0] + growth
        return (
            done + 1,
            2 * growth + growth @ growth,
            hold + E @ hold,
            ramp + E @ (ramp + h * 2**done * hold @ B),
            covariance + E @ covariance @ E.T,
        )

    first = jnp.zeros_like(doublings), A @ hold, hold, ramp, covariance
    return jax.lax.while_loop(lambda state: state[0] < doublings, double, first)[1:]
