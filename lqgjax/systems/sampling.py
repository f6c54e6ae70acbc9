"""A continuous plant under digital control, as an exact discrete problem.

A delay is put on the measurement. In the steady state that is the same loop as with the delay on
the input, and it leaves each input its own cost in the step where it is chosen.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base import checks
from ..base.derivatives import undefined_at
from ..base.errors import InputError
from ..base.periods import FixedPeriod
from ..base.trees import all_finite, is_traced, with_fields
from ..linalg.arithmetic.small import Matrix, dot
from ..linalg.exponential import flow
from ..run import batched, compiled
from .plant import (
    Plant,
    bare,
    check_plant,
    cost_weight,
    is_valid,
    with_names,
    with_remainder_of,
)


def discretize(plant: Plant, dt: Any, *, delay: Any = 0, delay_samples: int | None = None) -> Plant:
    """The problem of a controller that samples y every dt and holds u in between.

    The result is a discrete `Plant` whose cost is the continuous one, the time between samples
    included. A sample has the noise covariance ``V / dt``. It has derivatives in the plant, dt and
    the delay. That in the delay is from the right at zero, where it exists only for D = 0.

    It needs a cross weight, and a ``constant_cost`` for the noise that no controller can answer
    within a step. With a delay, x is the state at the moments when the input changes. The digits of
    a mode that hardly moves in a step are kept beside A, where the solvers use them. They are lost
    if the matrices are taken out of the plant.

    Args:
        plant: A continuous plant with no cross intensity WV.
        dt: The sample time.
        delay: The time from a sample until its input takes effect. It adds r states for each
            sample time or part of one, which hold the measurements that are on their way.
        delay_samples: The most samples that the delay can span. It fixes the number of states where
            dt or the delay is traced. The result is NaN if it is too few.

    Example:
        >>> import lqgjax as lj
        >>> plant = lj.Plant(-1, 1, 1)
        >>> print(f"{lj.optimal_cost(plant):.4f} {lj.optimal_cost(lj.discretize(plant, 1)):.4f}")
        0.4853 0.4882
    """
    if not isinstance(plant, Plant):
        check_plant(plant)
    if plant.dt is not None:
        raise InputError("discretize takes a continuous plant, and this one has a dt already.")
    if not is_traced(plant.WV) and np.asarray(plant.WV).any():
        raise InputError(
            "discretize needs WV = 0: an instant's sample shares no noise with the process, so a "
            "cross intensity has no sampled form. plant.replace(WV=None, H=None) drops it, which "
            "changes the problem. For a generalized plant, sample the whole system instead, as "
            "with control.c2d, and give that to as_plant."
        )
    step, delay = (
        checks.real_array(name, time, plant.A.dtype)
        for name, time in (("dt", dt), ("delay", delay))
    )
    _require_times(step, delay)
    sampled = _discretize(bare(plant), step, delay, _line_length(step, delay, delay_samples))
    if not is_traced(sampled) and not all(np.isfinite(M).all() for M in jax.tree.leaves(sampled)):
        raise InputError(
            "The sampled plant overflows: dt is too long for an unstable mode, or for the fastest."
        )
    sampled = with_names(sampled, plant.names)
    fixed = not (is_traced(dt) or np.ndim(dt))
    return with_fields(sampled, period=FixedPeriod(float(dt))) if fixed else sampled


def _require_times(dt: Any, delay: Any) -> None:
    if not is_traced(dt) and not (dt > 0).all():
        raise InputError(f"dt must be positive, but it is {dt.min():g}.")
    if not is_traced(delay) and not (delay >= 0).all():
        raise InputError(f"delay must not be negative, but it is {delay.min():g}.")


def _samples(dt: Any, delay: Any) -> Any:
    """The samples that a delay spans. One that is whole but for round-off counts as whole."""
    return -(-delay / dt * (1 - 8 * np.finfo(dt.dtype).eps) // 1)


def _line_length(dt: Any, delay: Any, given: int | None) -> int:
    if not is_traced(delay) and not delay.any():
        return 0 if given is None else checks.count("delay_samples", given)
    # Under a derivative alone, the values are known. One in the delay needs a state to act on.
    varies = is_traced(delay)
    dt, delay = (jax.lax.stop_gradient(a) if is_traced(a) else a for a in (dt, delay))
    if not is_traced((dt, delay)):
        needed = int(_samples(*np.broadcast_arrays(dt, delay)).max())
        if given is None:
            return max(needed, varies)
        return checks.count("delay_samples", given, needed)
    if given is None:
        raise InputError(
            "The delay sets the number of states, so where it or dt is traced, give delay_samples: "
            "the most samples that it can span."
        )
    return checks.count("delay_samples", given)


@batched(dt=0, delay=0)
@compiled("length")
def _discretize(plant: Plant, dt: Array, delay: Array, length: int) -> Plant:
    n, weight = plant.states, cost_weight(plant)
    held = jnp.pad(jnp.hstack([plant.A, plant.B]), ((0, plant.inputs), (0, 0)))
    noise = jnp.pad(plant.W, (0, plant.inputs))
    # The weight on [x; u] accumulates as a noise does on the transposed system.
    sides = jnp.stack([held, held.T]), jnp.stack([noise, weight])
    both = jax.vmap(flow, (0, 0, None))(*sides, dt)
    step, W, weight = _transition(both.growth[0])[:n], both.covariance[0], both.covariance[1] / dt
    sampled = Plant(
        step[:, :n],
        step[:, n:],
        plant.C,
        weight[:n, :n],
        weight[n:, n:],
        W[:n, :n],
        plant.V / dt,
        D=plant.D,
        N=weight[:n, n:],
        dt=dt,
        constant_cost=_at_least_zero(jnp.vdot(plant.Q, both.accumulated[0, :n, :n])) / dt,
    )
    # The barrier keeps the compiler from cancelling the 1 that was added.
    rounded = jax.lax.optimization_barrier(jax.lax.stop_gradient(jnp.diagonal(sampled.A))) - 1
    remainder = jax.lax.stop_gradient(jnp.diagonal(both.growth[0])[:n] - rounded)
    sampled = with_fields(sampled, remainder=remainder)
    samples = _samples(*jax.lax.stop_gradient((dt, delay)))
    if length:
        # No delay is the limit of short ones, which gives it a derivative, unless D is in the way.
        samples = jnp.maximum(samples, ~plant.D.any())
        lead = _at_least_zero(samples * dt - delay)
        jump = undefined_at(samples == 0, delay)
        delayed = _delayed(
            with_fields(sampled, C=sampled.C + jump), held, noise, samples, lead, length
        )
        sampled = with_remainder_of(sampled, delayed)
    else:
        sampled = with_fields(sampled, C=sampled.C + undefined_at(True, delay))
    valid = is_valid(plant) & ~plant.WV.any() & (dt > 0) & (delay >= 0) & (samples <= length)
    return with_fields(sampled, A=jnp.where(valid & all_finite(sampled), sampled.A, jnp.nan))


def _at_least_zero(x: Array) -> Array:
    """Without the round-off that made x negative, and with x's own derivative."""
    return x - jax.lax.stop_gradient(jnp.minimum(x, 0))


def _transition(growth: Matrix) -> Matrix:
    return jnp.eye(len(growth), dtype=growth.dtype) + growth


def _delayed(
    p: Plant, held: Matrix, noise: Matrix, samples: Array, lead: Array, length: int
) -> Plant:
    """y is taken at ``lead`` into a step, and passes through so many ``samples`` of a line."""
    n, r, more = p.states, p.outputs, (0, length * p.outputs)
    parts = jax.vmap(flow, (None, None, 0))(held, noise, jnp.stack([lead, p.dt - lead]))
    sensed, early = jnp.hstack([p.C, p.D]), parts.covariance[0]
    taken, later = dot(sensed, _transition(parts.growth[0])), _transition(parts.growth[1])[:n]
    cross = dot(later, early, sensed.T)
    W = jnp.block([[p.W, cross], [cross.T, dot(sensed, early, sensed.T)]])

    rest = (0, (length - 1) * r)
    line = jnp.pad(jnp.eye(length * r, k=-r, dtype=p.A.dtype), (n, 0))
    tap = jnp.kron(jnp.arange(1, length + 1) == samples, jnp.eye(r, dtype=p.A.dtype))
    return p.replace(
        A=jnp.pad(jnp.vstack([p.A, taken[:, :n]]), (rest, more)) + line,
        B=jnp.pad(jnp.vstack([p.B, taken[:, n:]]), (rest, (0, 0))),
        C=jnp.hstack([p.C * (samples == 0), tap]),
        D=p.D * (samples == 0),
        Q=jnp.pad(p.Q, more),
        N=jnp.pad(p.N, (more, (0, 0))),
        W=jnp.pad(W, rest),
        WV=None,
    )
