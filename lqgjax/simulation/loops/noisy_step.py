"""One exact step of ``dx/dt = A x + B w + held``, for unit white noise w.

A factor of the step's covariance would give the right statistics, but would not tie the runs of
two controllers to the same noise. So the step is driven by the mean and the slope of w over the
interval, which belong to w alone, and by a remainder that makes the covariance exact.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...base.numerics import numerics
from ...linalg.arithmetic.small import Matrix, root, safe_sqrt
from ...linalg.exponential import flow


class Step(eqx.Module):
    """``x+ = transition x + noise e + hold held``.

    e is standard normal: the scaled mean of w, its scaled slope, then one entry for each state.
    ``accumulated`` is the integral over the step of the covariance that the noise builds up in it.
    """

    transition: Matrix
    noise: Matrix
    hold: Matrix
    accumulated: Matrix


@numerics
def exact_step(A: Matrix, B: Matrix, dt: Array) -> Step:
    """The `Step` of length dt, which is exact however long dt is beside A's time constants."""
    growth, covariance, accumulated, hold, ramp = flow(A, B @ B.T, dt)
    # With s the time to the end of the step, the noise adds the integral of exp(A s) B w. The mean
    # and the slope are the coefficients of w on the orthonormal functions 1 / sqrt(dt) and sqrt(3 /
    # dt) (1 - 2 s / dt), so they are independent and standard normal.
    root_dt = jnp.sqrt(jnp.where(dt > 0, dt, 1))
    mean, slope = hold @ B / root_dt, 3**0.5 * (hold - 2 * ramp / root_dt**2) @ B / root_dt
    # The remainder has the covariance that those two leave. Its root is taken with each state
    # scaled to unit variance, so that the states' units do not matter.
    scale = safe_sqrt(jnp.diagonal(covariance))
    divisor = jnp.where(scale > 0, scale, 1)
    rest = (covariance - mean @ mean.T - slope @ slope.T) / jnp.outer(divisor, divisor)
    # The symmetric root is continuous in A and B, so it too keeps nearby loops together.
    remainder = scale[:, None] * root(jnp.nan_to_num(rest, posinf=0, neginf=0))
    transition = jnp.eye(len(A), dtype=A.dtype) + growth
    return Step(transition, jnp.hstack([mean, slope, remainder]), hold, accumulated)
