"""The closed loop's responses to steps, exact at each of their times."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base import checks
from ...base.batches import Indexed
from ...base.powers import FINE, HALF
from ...base.printing import Shown
from ...base.trees import astype
from ...linalg.arithmetic.extended import power_of_two
from ...linalg.arithmetic.small import Matrix, dot
from ...linalg.eigen.spectrum import spectrum
from ...run import Block, batched, compiled
from ...systems.controller import Controller, check_loop, reference_drive, with_direct
from ...systems.plant import Plant
from ...systems.ports import ports
from ...systems.statespace import StateSpace
from ...systems.time_domain import time_domain

# A response has settled within this share of its range, and the window is a little longer.
_SETTLED, _BEYOND = 0.004, 1.3
_REFINEMENTS = 3
# Uneven times begin so many radians of the fastest mode apart, and their interval doubles in turn.
_FIRST_TURN, _MOST_LEVELS = 0.04, 64
# Even times serve if they miss no more of an extreme than this share of the response's range.
_MISSED = 1e-3
_PERIODS = 5


class Responses(Shown, Indexed):
    """What `step_responses` returns. Entry ``[t, i, j]`` is signal i after a unit step in j.

    Attributes:
        times: The times, from the step on.
        y_from_reference: The outputs after a step in each reference.
        u_from_reference: What the controller commands then.
        y_from_disturbance: The outputs after a step that adds to each of the plant's inputs.
        u_from_disturbance: What the controller commands then.
        input_names: The plant's.
        output_names: The plant's.
        reference_names: The outputs that have a reference.
    """

    times: Float[Array, " points"]
    y_from_reference: Float[Array, "points r p"]
    u_from_reference: Float[Array, "points m p"]
    y_from_disturbance: Float[Array, "points r m"]
    u_from_disturbance: Float[Array, "points m m"]
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    reference_names: tuple[str, ...] = eqx.field(static=True)

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.times.shape[:-1]


@batched(duration=0)
def step_responses(
    plant: Plant, k: Controller, *, duration: Any = None, points: int = 400
) -> Responses:
    """The responses of the loop, without noise, to steps in the references and at the inputs.

    Args:
        plant: The plant.
        k: The controller, which need not stabilize it. One with no reference input, unlike those
            of `servo`, is fed ``y - r``.
        duration: The last of evenly spaced times. The default is a little after the outputs have
            settled, or a few periods of a loop that never does. Then the times are closer at first
            if even ones would hide an overshoot.
        points: The number of times. In discrete time they are a whole number of samples apart, so
            they may run on past the duration.
    """
    loop = check_loop(plant, k)
    duration = None if duration is None else checks.positive("duration", duration, plant.A.dtype)
    whole = astype(with_direct(k, k.direct, None), plant.A.dtype)
    points = checks.count("points", points, 2)
    times, y_r, u_r, y_d, u_d = _responses(*loop, whole, duration, points)
    names = plant.output_names
    tracked = names if k.tracked is None else tuple(names[i] for i in k.tracked)
    return Responses(times, y_r, u_r, y_d, u_d, plant.input_names, names, tracked)


def driven_loop(plant: Plant, k: Controller, reference: Matrix) -> StateSpace:
    """From [d; r] to the command and y, with the increment for its A. ``reference`` is [D; B]."""
    p, (n, m), r = ports(plant, k), plant.B.shape, plant.outputs
    inputs = jnp.hstack([jnp.eye(len(reference), m, dtype=reference.dtype), reference])
    D = dot(jnp.vstack([p.D12[n:], p.D22[:r]]), inputs).at[:m, :m].subtract(inputs[:m, :m])
    return StateSpace(p.A, dot(p.B2, inputs), jnp.vstack([p.C1[n:], p.C2[:r]]), D)


@compiled("points", block=Block.LONG)
def _responses(plant: Plant, k: Controller, whole: Controller, duration: Any, points: int) -> tuple:
    G, domain = driven_loop(plant, k, reference_drive(plant, whole)), time_domain(plant)
    n, m = len(G.A), plant.inputs

    def run(G: StateSpace, duration: Array, levels: Array | None = None) -> tuple[Array, Array]:
        """With so many lengths of interval, each twice the last, and by default one."""
        held = jnp.pad(jnp.hstack([G.A, G.B]), ((0, G.B.shape[1]), (0, 0)))
        lengths = _lengths(jnp.int32(1) if levels is None else levels, points, G.A.dtype)
        interval, growth = domain.growth_over(held, duration / lengths[1:].sum())

        lengths_used = 1 if levels is None else min(_MOST_LEVELS, points)

        def double(F: Matrix, level: Array) -> tuple[Matrix, Matrix]:
            """A level that is not used must not overflow."""
            used = jnp.where(2.0 ** (level + 1) <= lengths[-1], F, 0)
            return 2 * used + dot(used, used), F[:n]

        def step(X: Matrix, level: Array) -> tuple[Matrix, Matrix]:
            return X + (dot(growths[level, :, :n], X) + growths[level, :, n:]), dot(G.C, X) + G.D

        growths = jax.lax.scan(double, growth, jnp.arange(lengths_used, dtype=G.A.dtype))[1]
        level = jnp.cumsum(jnp.append(lengths[1:] > lengths[:-1], False))
        values = jax.lax.scan(step, 0 * G.B, level)[1]
        return interval * (jnp.cumsum(lengths) - 1), values

    if duration is None:
        rates = domain.rates(spectrum(G.A))
        finest = jnp.maximum(_FIRST_TURN / abs(rates).max(), domain.discrete * domain.unit)
        trial = functools.partial(run, jax.lax.stop_gradient(G))
        chosen = _chosen_times(trial, _longest(rates), finest, points, m)
        times, values = run(G, *jax.lax.stop_gradient(chosen))
    else:
        times, values = run(G, duration)
    return times, values[:, m:, m:], values[:, :m, m:], values[:, m:, :m], values[:, :m, :m]


def _longest(rates: Array) -> Array:
    """A time in which every mode dies out, rings a few times, or the fastest to grow shows."""
    sizes, eps = abs(rates), jnp.finfo(rates.dtype).eps
    still = sizes <= eps**FINE * sizes.max()
    undamped = abs(rates.real) <= eps**HALF * sizes
    times = jnp.where(undamped, 2 * jnp.pi * _PERIODS / sizes, 10 / abs(rates.real))
    growth = jnp.where(still | undamped, 0, rates.real).max()
    steady = jnp.where(still.all(), 3, jnp.where(still, 0, times).max())
    return jnp.where(growth > 0, 3 / growth, steady)


def _lengths(levels: Array, points: int, dtype: Any) -> Array:
    """The interval before each time, over the first. Each level has an equal share of the times."""
    level = jnp.maximum(jnp.arange(points) - 1, 0) * levels // (points - 1)
    return jnp.ldexp(jnp.ones(points, dtype), level)


def _chosen_times(
    run: Callable, longest: Array, finest: Array, points: int, inputs: int
) -> tuple[Array, Array]:
    """A duration and a number of levels. They are round, so nearby loops share them."""
    choices = jnp.arange(1, min(_MOST_LEVELS, points))
    totals = jax.vmap(lambda levels: _lengths(levels, points, finest.dtype)[1:].sum())(choices)

    def enough(duration: Array) -> Array:
        return choices[(duration / totals[:-1] > finest).sum()]

    def try_out(state: tuple, number: Array) -> tuple[tuple, None]:
        """Shorten the duration to what still moves. The last turn tries even times instead."""
        duration, extremes, _ = state
        times, values = run(duration, jnp.where(number > _REFINEMENTS, 1, enough(duration)))
        y, found = values[:, inputs:], jnp.stack([values.max(0), -values.min(0)])
        moving = (abs(y - y[-1]) > _SETTLED * abs(y).max((0, 1))).any((1, 2))
        shorter = _rounded(_BEYOND * jnp.where(moving, times, times[1]).max())
        duration = jnp.where(number < _REFINEMENTS, jnp.minimum(duration, shorter), duration)
        # A signal that is round-off beside the others has no extremes to miss.
        spans = found.sum(0) + jnp.finfo(y.dtype).eps ** HALF * abs(found).max((0, 1))
        return (duration, found, (extremes - found > _MISSED * spans).any()), None

    blank = jnp.zeros((2, *jax.eval_shape(run, longest)[1].shape[1:]), longest.dtype)
    start = _rounded(longest), blank, jnp.array(False)
    duration, _, hidden = jax.lax.scan(try_out, start, jnp.arange(_REFINEMENTS + 2))[0]
    return duration, jnp.where(hidden, enough(duration), 1)


def _rounded(time: Array) -> Array:
    """Upwards, to a whole number of sixteenths of a power of two."""
    unit = power_of_two(time) / 16
    return jnp.where(time < jnp.inf, jnp.ceil(time / unit) * unit, time)
