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

# A response has settled once it stays within the share _SETTLED of its range. The default duration
# is _BEYOND times as long as that takes.
_SETTLED, _BEYOND = 0.004, 1.3
# How many trial runs shorten the default duration, each on the times that the last one left.
_REFINEMENTS = 3
# Uneven times begin at most _FIRST_TURN radians of the fastest mode apart. Their interval doubles
# from one level to the next, and _MOST_LEVELS bounds the number of levels.
_FIRST_TURN, _MOST_LEVELS = 0.04, 64
# Even times serve if they miss no more of an extreme than this share of the response's range.
_MISSED = 1e-3
# An undamped mode is shown for this many periods.
_PERIODS = 5


class Responses(Shown, Indexed):
    """What `step_responses` returns. Entry ``[t, i, j]`` is signal i after a unit step in j.

    Attributes:
        times: The times, from the step on.
        y_from_reference: The outputs after a step in each reference.
        u_from_reference: What the controller commands then.
        y_from_disturbance: The outputs after a step that adds to each of the plant's inputs.
        u_from_disturbance: What the controller commands then.
        input_names: The names of the plant's inputs.
        output_names: The names of the plant's outputs.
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
    """The loop from [d; r] to the controller's command and y, with the increment for its A.

    d adds to the plant's input. ``reference`` is the controller's [D; B] for the references r.
    """
    p, (n, m), r = ports(plant, k), plant.B.shape, plant.outputs
    inputs = jnp.hstack([jnp.eye(len(reference), m, dtype=reference.dtype), reference])
    # The ports give the plant's input, so d is subtracted to leave the command.
    D = dot(jnp.vstack([p.D12[n:], p.D22[:r]]), inputs).at[:m, :m].subtract(inputs[:m, :m])
    return StateSpace(p.A, dot(p.B2, inputs), jnp.vstack([p.C1[n:], p.C2[:r]]), D)


@compiled("points", block=Block.LONG)
def _responses(plant: Plant, k: Controller, whole: Controller, duration: Any, points: int) -> tuple:
    """The times, then y and u after the references, and then y and u after the disturbances.

    k is the feedback part of the ``whole`` controller. A duration of None is chosen here.
    """
    G, domain = driven_loop(plant, k, reference_drive(plant, whole)), time_domain(plant)
    n, m = len(G.A), plant.inputs

    def run(G: StateSpace, duration: Array, levels: Array | None = None) -> tuple[Array, Array]:
        """The times, and the step responses of G at them.

        The intervals have ``levels`` lengths, each twice the last. By default they are all equal.
        """
        # With the constant inputs as further states, one transition matrix advances the loop
        # exactly.
        held = jnp.pad(jnp.hstack([G.A, G.B]), ((0, G.B.shape[1]), (0, 0)))
        lengths = _lengths(jnp.int32(1) if levels is None else levels, points, G.A.dtype)
        interval, growth = domain.growth_over(held, duration / lengths[1:].sum())

        lengths_used = 1 if levels is None else min(_MOST_LEVELS, points)

        def double(F: Matrix, level: Array) -> tuple[Matrix, Matrix]:
            """The transition less I over twice the interval, and the states' rows of this one."""
            # A level that is not used must not overflow.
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
        finest = jnp.maximum(_FIRST_TURN / abs(rates).max(), domain.shortest_time)
        trial = functools.partial(run, jax.lax.stop_gradient(G))
        chosen = _chosen_times(trial, _longest(rates), finest, points, m)
        times, values = run(G, *jax.lax.stop_gradient(chosen))
    else:
        times, values = run(G, duration)
    return times, values[:, m:, m:], values[:, :m, m:], values[:, m:, :m], values[:, :m, :m]


def _longest(rates: Array) -> Array:
    """The first duration to try, from the exponents of the loop's modes.

    It covers ten time constants of each decaying mode, and `_PERIODS` of each undamped one. If a
    mode grows, it is three time constants of the fastest to do so. If every mode is at zero, the
    loop has no time scale, and it is 3.
    """
    sizes, eps = abs(rates), jnp.finfo(rates.dtype).eps
    still = sizes <= eps**FINE * sizes.max()
    undamped = abs(rates.real) <= eps**HALF * sizes
    times = jnp.where(undamped, 2 * jnp.pi * _PERIODS / sizes, 10 / abs(rates.real))
    growth = jnp.where(still | undamped, 0, rates.real).max()
    steady = jnp.where(still.all(), 3, jnp.where(still, 0, times).max())
    return jnp.where(growth > 0, 3 / growth, steady)


def _lengths(levels: Array, points: int, dtype: Any) -> Array:
    """The interval before each time, as a multiple of the first. Levels share the times equally."""
    level = jnp.maximum(jnp.arange(points) - 1, 0) * levels // (points - 1)
    return jnp.ldexp(jnp.ones(points, dtype), level)


def _chosen_times(
    run: Callable, longest: Array, finest: Array, points: int, inputs: int
) -> tuple[Array, Array]:
    """The default duration, and the number of levels of interval, from trial runs.

    There is one level, for even times, unless those would hide an extreme. The duration is rounded,
    so that nearby loops share their times. ``finest`` is the first interval that uneven times aim
    for, and ``inputs`` is the number of rows of u that come before y in a run's values.
    """
    choices = jnp.arange(1, min(_MOST_LEVELS, points))
    totals = jax.vmap(lambda levels: _lengths(levels, points, finest.dtype)[1:].sum())(choices)

    def levels_for(duration: Array) -> Array:
        """The fewest levels that make the first interval at most ``finest``, or else the most."""
        return choices[(duration / totals[:-1] > finest).sum()]

    def try_out(state: tuple, number: Array) -> tuple[tuple, None]:
        """One trial run. The first `_REFINEMENTS` shorten the duration to what still moves.

        The next records the extremes on uneven times, and the last checks whether even times miss
        any.
        """
        duration, extremes, _ = state
        times, values = run(duration, jnp.where(number > _REFINEMENTS, 1, levels_for(duration)))
        y, new_extremes = values[:, inputs:], jnp.stack([values.max(0), -values.min(0)])
        moving = (abs(y - y[-1]) > _SETTLED * abs(y).max((0, 1))).any((1, 2))
        shorter = _rounded(_BEYOND * jnp.where(moving, times, times[1]).max())
        duration = jnp.where(number < _REFINEMENTS, jnp.minimum(duration, shorter), duration)
        # A signal that is round-off beside the others has no extremes to miss.
        spans = new_extremes.sum(0) + jnp.finfo(y.dtype).eps ** HALF * abs(new_extremes).max((0, 1))
        return (duration, new_extremes, (extremes - new_extremes > _MISSED * spans).any()), None

    blank = jnp.zeros((2, *jax.eval_shape(run, longest)[1].shape[1:]), longest.dtype)
    start = _rounded(longest), blank, jnp.array(False)
    duration, _, hidden = jax.lax.scan(try_out, start, jnp.arange(_REFINEMENTS + 2))[0]
    return duration, jnp.where(hidden, levels_for(duration), 1)


def _rounded(time: Array) -> Array:
    """The time rounded up to a whole number of sixteenths of the power of two below it."""
    unit = power_of_two(time) / 16
    return jnp.where(time < jnp.inf, jnp.ceil(time / unit) * unit, time)
