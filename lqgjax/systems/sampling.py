"""A continuous plant under digital control, as an exact discrete problem.

A delay is put on the measurement. In the steady state that is the same loop as with the delay on
the input, and it leaves each input its own cost in the step where it is chosen.

While u is held, [x; u] moves by ``F = [A B; 0 0]``. With E(t) = exp(F t), the sampled plant has

    [A B]        the first n rows of E(dt)
    W            the integral of exp(A t) W exp(A't) over one step
    [Q N; N' R]  the mean of E(t)' [Q N; N' R] E(t) over one step

Its constant cost is the mean of ``<Q, X(t)>`` over a step, where X(t) is the covariance that the
noise has built up since the step began.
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
    require_no_cross_noise(plant, "discretize")
    step, delay = (
        checks.real_array(name, time, plant.A.dtype)
        for name, time in (("dt", dt), ("delay", delay))
    )
    require_times(step, delay)
    sampled = _discretize(bare(plant), step, delay, line_length(step, delay, delay_samples))
    if not is_traced(sampled) and not all(np.isfinite(M).all() for M in jax.tree.leaves(sampled)):
        raise InputError(
            "The sampled plant overflows: dt is too long for an unstable mode, or for the fastest."
        )
    sampled = with_names(sampled, plant.names)
    fixed = not (is_traced(dt) or np.ndim(dt))
    return with_fields(sampled, period=FixedPeriod(float(dt))) if fixed else sampled


def require_no_cross_noise(plant: Plant, who: str) -> None:
    """Refuse a continuous plant with a WV. ``who`` is what would sample it, for the message."""
    if not is_traced(plant.WV) and np.asarray(plant.WV).any():
        raise InputError(
            f"{who} needs WV = 0: an instant's sample shares no noise with the process, so a "
            "cross intensity has no sampled form. plant.replace(WV=None, H=None) drops it, which "
            "changes the problem. For a generalized plant, sample the whole system instead, as "
            "with control.c2d, and give that to as_plant."
        )


def require_times(dt: Any, delay: Any) -> None:
    """Refuse a concrete sample time or delay that is out of range."""
    if not is_traced(dt) and not (dt > 0).all():
        raise InputError(f"dt must be positive, but it is {dt.min():g}.")
    if not is_traced(delay) and not (delay >= 0).all():
        raise InputError(f"delay must not be negative, but it is {delay.min():g}.")


def delay_in_samples(dt: Any, delay: Any) -> Any:
    """``ceil(delay / dt)``, the number of samples that a delay spans, in NumPy or in JAX.

    A ratio that is at most eight roundings above a whole number counts as that number.
    """
    return -(-delay / dt * (1 - 8 * np.finfo(dt.dtype).eps) // 1)


def line_length(dt: Any, delay: Any, given: int | None) -> int:
    """The number of samples that the delay line holds. ``given`` is the user's delay_samples."""
    if not is_traced(delay) and not delay.any():
        return 0 if given is None else checks.count("delay_samples", given)
    # Under a derivative alone, `stop_gradient` gives concrete values. A derivative in the delay
    # needs a state to act on, so the line then holds at least one sample.
    varies = is_traced(delay)
    dt, delay = (jax.lax.stop_gradient(a) if is_traced(a) else a for a in (dt, delay))
    if not is_traced((dt, delay)):
        needed = int(delay_in_samples(*np.broadcast_arrays(dt, delay)).max())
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
    """`discretize` with a delay line of this length. The A is NaN if the input is invalid."""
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
    # The remainder is what adding 1 rounded away from the diagonal of exp(A dt) - I. The barrier
    # keeps the compiler from cancelling that 1 against the one that is subtracted here.
    rounded = jax.lax.optimization_barrier(jax.lax.stop_gradient(jnp.diagonal(sampled.A))) - 1
    remainder = jax.lax.stop_gradient(jnp.diagonal(both.growth[0])[:n] - rounded)
    sampled = with_fields(sampled, remainder=remainder)
    samples = delay_in_samples(*jax.lax.stop_gradient((dt, delay)))
    if length:
        # No delay is the limit of short ones, which gives it a derivative, unless D is in the way.
        samples = jnp.maximum(samples, ~plant.D.any())
        lead = _at_least_zero(samples * dt - delay)
        # With a D, the plant jumps at zero delay. This term is 0, but its derivative is NaN there.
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
    """``max(x, 0)`` for an x that only round-off makes negative, with x's own derivative."""
    return x - jax.lax.stop_gradient(jnp.minimum(x, 0))


def _transition(growth: Matrix) -> Matrix:
    return jnp.eye(len(growth), dtype=growth.dtype) + growth


def _delayed(
    p: Plant, held: Matrix, noise: Matrix, samples: Array, lead: Array, length: int
) -> Plant:
    """The sampled plant p with a delay line for its measurements, as its last states.

    Args:
        p: The sampled plant with no delay.
        held: The continuous state matrix of [x; u] while u is held.
        noise: The intensity of the noise on [x; u].
        samples: The place in the line, counted from 1, that the controller reads. With 0 it reads
            y itself.
        lead: How long after the start of a step y is taken. It enters the line when the step ends.
        length: The number of places in the line, each of r states.
    """
    n, r, whole_line = p.states, p.outputs, (0, length * p.outputs)
    parts = jax.vmap(flow, (None, None, 0))(held, noise, jnp.stack([lead, p.dt - lead]))
    sensed, early_noise = jnp.hstack([p.C, p.D]), parts.covariance[0]
    sample, to_end = dot(sensed, _transition(parts.growth[0])), _transition(parts.growth[1])[:n]
    # The noise before y is taken is both in that sample and in the next state.
    cross = dot(to_end, early_noise, sensed.T)
    W = jnp.block([[p.W, cross], [cross.T, dot(sensed, early_noise, sensed.T)]])

    later_places = (0, (length - 1) * r)
    shift = jnp.pad(jnp.eye(length * r, k=-r, dtype=p.A.dtype), (n, 0))
    tap = jnp.kron(jnp.arange(1, length + 1) == samples, jnp.eye(r, dtype=p.A.dtype))
    return p.replace(
        A=jnp.pad(jnp.vstack([p.A, sample[:, :n]]), (later_places, whole_line)) + shift,
        B=jnp.pad(jnp.vstack([p.B, sample[:, n:]]), (later_places, (0, 0))),
        C=jnp.hstack([p.C * (samples == 0), tap]),
        D=p.D * (samples == 0),
        Q=jnp.pad(p.Q, whole_line),
        N=jnp.pad(p.N, (whole_line, (0, 0))),
        W=jnp.pad(W, later_places),
        WV=None,
    )
