"""One exact step of ``dx/dt = A x + B w + held``, for unit white noise w.

A factor of the step's covariance would give the right statistics, but would not tie the runs of
two controllers to the same noise. So the step is driven by the mean and the slope of w over the
interval, which belong to w alone, and by a remainder that makes the covariance exact.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..base.numerics import numerics
from ..linalg.arithmetic.small import Matrix, root, safe_sqrt
from ..linalg.exponential import flow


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
    growth, covariance, _, hold, ramp = flow(A, B @ B.T, dt)
    span = jnp.sqrt(jnp.where(dt > 0, dt, 1))
    mean, slope = hold @ B / span, 3**0.5 * (hold - 2 * ramp / span**2) @ B / span
    scale = safe_sqrt(jnp.diagonal(covariance))
    safe = jnp.where(scale > 0, scale, 1)
    rest = (covariance - mean @ mean.T - slope @ slope.T) / jnp.outer(safe, safe)
    # The symmetric root is continuous in A and B, so it too keeps nearby loops together.
    remainder = scale[:, None] * root(jnp.nan_to_num(rest, posinf=0, neginf=0))
    transition = jnp.eye(len(A), dtype=A.dtype) + growth
    return Step(transition, jnp.hstack([mean, slope, remainder]), hold)
