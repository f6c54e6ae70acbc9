"""Overshoot, rise time and settling time, from the exact response and not from a grid.

The response is followed in steps of a fifth of a radian of the fastest mode that is still alive. A
step is halved until it ends just past any turning point or crossing that could change a figure.
So every such event is among the points that are visited, and the figures are read from those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base import checks
from ...base.derivatives import refuse_derivative
from ...base.errors import InputError, SolverError
from ...base.powers import CANCELLED, NOISE
from ...base.status import Result, Status, first_failure, require
from ...base.trees import all_finite, astype, is_traced, nan_unless, select
from ...linalg.arithmetic.dense import solve
from ...linalg.arithmetic.small import Matrix, apply, dot
from ...linalg.eigen.spectrum import spectrum
from ...run import Block, batched, compiled
from ...systems.controller import Controller, check_loop, reference_drive, with_direct
from ...systems.plant import Plant
from ...systems.statespace import StateSpace, evened
from ...systems.time_domain import time_domain
from .derivative_action import allowing_derivative, with_same_loop_gain
from .steps import driven_loop

# A step is at most this many radians of the fastest mode that is still alive, or else one sample.
_TURN = 0.2
# A step of level l is 2^l times the shortest, for l below _LEVELS. The shortest is one sample in
# discrete time. In continuous time it is 2^-_FINEST of the first step, which sets how closely an
# event is located.
_LEVELS, _FINEST = 96, 40
# A mode that needs more steps than this to die out gives the status MAX_STEPS.
_MOST_STEPS = 20_000_000


class StepMetrics(Result):
    """What `step_metrics` returns: a number for one reference, and else one for each.

    The other figures are relative to ``steady_state``, and are NaN if that is zero.

    Attributes:
        overshoot: How far the output goes past its steady state, in percent.
        rise_time: From its first reaching 10% of that to its first reaching 90%.
        settling_time: When it has come within 2% for good.
        steady_state: Its final value, which is 1 under a servo.
        undershoot: How far it goes the wrong way from zero, in percent.
        peak_time: When the overshoot is largest. It is infinite if there is none.
    """

    overshoot: Float[Array, "*p"]
    rise_time: Float[Array, "*p"]
    settling_time: Float[Array, "*p"]
    steady_state: Float[Array, "*p"]
    undershoot: Float[Array, "*p"]
    peak_time: Float[Array, "*p"]


@allowing_derivative(with_same_loop_gain)
@batched()
def step_metrics(
    plant: Plant, k: Controller, *, band: Any = 0.02, rise: Any = (0.1, 0.9), throw: bool = True
) -> StepMetrics:
    """The figures of each output after a unit step in its own reference. There is no derivative.

    They are exact but for round-off, whatever the loop's time scales. Very high gains can magnify
    that to about 1e-5 of the step. In discrete time the figures are those of the samples. The time
    grows as the damping falls, and a ratio below about 1e-5 gives the status MAX_STEPS.

    Args:
        plant: The plant.
        k: The controller. One with no reference input is fed ``y - r``.
        band: The share of the steady state within which the output has settled.
        rise: The two shares of it between which the rise is timed.
        throw: Whether a concrete status other than OK raises `SolverError`, as instability does.

    Example:
        >>> import lqgjax as lj
        >>> found = lj.robust.step_metrics(lj.Plant(0, 1, 1), lj.Controller(-1, 1, -1))
        >>> print(f"{found.overshoot:.2f}% {found.settling_time:.3f}")
        16.30% 8.076
    """
    loop, dtype = check_loop(plant, k), plant.A.dtype
    band, rise = checks.positive("band", band, dtype), checks.real_array("rise", rise, dtype)
    if rise.shape != (2,) or not (is_traced(rise) or 0 <= rise[0] < rise[1] <= 1):
        raise InputError(f"rise must be two rising shares from 0 to 1, as (0.1, 0.9), not {rise}.")
    if not (is_traced(band) or band < 1):
        raise InputError(f"band is a share of the steady state, such as 0.02, and not {band}.")
    whole, outputs = astype(with_direct(k, k.direct, None), dtype), range(plant.outputs)
    metrics = _step_metrics(*loop, whole, band, rise, k.tracked or tuple(outputs))
    if throw and not is_traced(metrics) and int(metrics.status) == Status.MAX_STEPS:
        raise SolverError("The loop rings for too long to be followed.", Status.MAX_STEPS, metrics)
    require(metrics.status, throw, metrics)
    return metrics


@compiled("tracked", block=Block.LONG, long=True)
def _step_metrics(
    plant: Plant, k: Controller, whole: Controller, band: Array, rise: Array, tracked: tuple
) -> StepMetrics:
    """`step_metrics` for checked input. k is the feedback part of the ``whole`` controller."""
    plant, k, whole, band, rise = refuse_derivative(
        (plant, k, whole, band, rise), "step_metrics", "use step_responses"
    )
    domain, m = time_domain(plant), plant.inputs
    G, rows = driven_loop(plant, k, reference_drive(plant, whole)), m + np.array(tracked)
    G = evened(StateSpace(G.A, G.B[:, m:], G.C[rows], G.D[rows, m:]))
    eps, stable = jnp.finfo(G.A.dtype).eps, domain.is_stable(G.A)

    # For each reference, the state less its final value starts at A^-1 B, and then decays freely.
    # The output ends at D - C A^-1 B, which counts as zero if it is round-off beside its terms.
    starts = solve(G.A, G.B).T
    final = jnp.diagonal(G.D) - (G.C * starts).sum(1)
    terms = abs(jnp.diagonal(G.D)) + abs(G.C * starts).sum(1)
    final = jnp.where(abs(final) <= eps**NOISE * terms, 0, final)

    rates = domain.rates(spectrum(G.A))
    finest = _TURN / abs(rates).max() * 2.0**-_FINEST
    shortest, growth = domain.growth_over(G.A, jnp.maximum(finest, domain.shortest_time))
    # Each level's transition matrix less I. Doubling the step turns F into (I + F)^2 - I.
    growths = jax.lax.scan(lambda F, _: (2 * F + dot(F, F), F), growth, length=_LEVELS)[1]
    # A mode's life, in shortest steps, is 30 time constants, in which it falls to 1e-13. A repeated
    # pole outlives a single one, so each state adds three more.
    lives = jnp.where(stable, (30 + 3 * len(G.A)) / -rates.real, 0) / shortest
    levels = jnp.clip(jnp.floor(jnp.log2(_TURN / abs(rates) / shortest)), 0, _LEVELS - 1)
    in_time = (lives / 2**levels).max() <= _MOST_STEPS
    # If following the modes would take too long, lives of zero end the walk at once.
    clock = _Clock(growths, jnp.where(in_time, lives, 0), levels.astype(jnp.int32))

    def of_output(x: Array, c: Array, final: Array) -> tuple:
        """One output's five figures, and whether it was followed to its end."""
        readout = jnp.stack([c, apply(G.A.T, c) * shortest / domain.unit]) / jnp.where(
            final == 0, jnp.inf, final
        )
        seen, settled, ended = _follow(x, readout, clock, band, rise)
        times = (shortest * t for t in (seen.high - seen.low, settled, seen.peak_time))
        return nan_unless(final != 0, (100 * seen.peak, 100 * seen.trough, *times)), ended

    (over, under, rising, settled, peak_time), ended = jax.vmap(of_output)(starts, G.C, final)
    status = first_failure(
        (
            all_finite((plant, k, G.A)) & (band > 0) & (band < 1) & (rise[0] < rise[1]),
            Status.INVALID_INPUT,
        ),
        (stable | ~domain.is_unstable(G.A), Status.NOT_STABILIZING),
        (stable & all_finite((final, lives)) & (lives > 0).all(), Status.ILL_CONDITIONED),
        (in_time & ended.all(), Status.MAX_STEPS),
    )
    figures = nan_unless(status == Status.OK, (over, rising, settled, final, under, peak_time))
    return StepMetrics(status, *(a[0] if len(a) == 1 else a for a in figures))


class _Clock(NamedTuple):
    """The steps by which a response is followed. A step of level k is 2^k shortest steps.

    Attributes:
        growths: Each level's transition matrix less I.
        lives: Each mode's life, in shortest steps.
        levels: The highest level that each mode allows while it lives.
    """

    growths: Array
    lives: Array
    levels: Array


class _Point(NamedTuple):
    """A time, the state less its final value, and the output's relative error and its slope."""

    t: Array
    x: Array
    error: Array
    slope: Array


class _Seen(NamedTuple):
    """The figures so far, as shares of the steady state and in units of the shortest step.

    Attributes:
        peak: The largest overshoot.
        peak_time: When it was reached, or +inf.
        trough: The largest undershoot.
        low: When the output first reached the lower mark of the rise, or +inf.
        high: When it first reached the upper mark, or +inf.
        outside: The last point that lay outside the band.
    """

    peak: Array
    peak_time: Array
    trough: Array
    low: Array
    high: Array
    outside: _Point


def _follow(x: Array, errors: Matrix, clock: _Clock, band: Array, rise: Array) -> tuple:
    """Follow one output's response until every mode has died out.

    Returns the `_Seen` figures, the settling time, and whether the output was followed to its end.

    Args:
        x: The state less its final value, at time 0.
        errors: Two rows that map x to the output's relative error, and to its slope. The error is
            -1 where the output is zero. The slope is its change in the shortest step.
        clock: The steps that may be taken, and when.
        band: The share of the steady state within which the output has settled.
        rise: The two shares of it between which the rise is timed.
    """
    (growths, lives, levels), noise = clock, jnp.finfo(x.dtype).eps ** CANCELLED

    def level_at(t: Array) -> Array:
        """The level of the longest step that all the modes still alive at t allow."""
        return jnp.where(t < lives, levels, _LEVELS - 1).min()

    def is_outside(point: _Point) -> Array:
        return (point.error < -band) | (point.error >= band)

    def has_event(a: _Point, b: _Point, seen: _Seen) -> Array:
        """Whether the step from a to b passes a mark of the rise, or a turn that matters.

        A turning point matters if it may be an extreme, or hide a crossing between a and b.
        """
        # A mark that has been reached already moves to infinity.
        marks = jnp.where(jnp.stack([seen.low, seen.high]) < jnp.inf, jnp.inf, rise - 1)
        slack = (b.t - a.t) * jnp.maximum(abs(a.slope), abs(b.slope))
        least, most = jnp.minimum(a.error, b.error) - slack, jnp.maximum(a.error, b.error) + slack
        near = jnp.append(marks, jnp.stack([-band, band]))
        matters = ((least <= near) & (near <= most)).any()
        matters |= (most > jnp.maximum(seen.peak, noise)) | (least < -1 - seen.trough)
        turns = (a.slope > 0) != (b.slope > 0)
        return (turns & matters) | (b.error >= marks).any()

    def visit(seen: _Seen, now: _Point) -> _Seen:
        """The figures with one more point taken into account."""
        higher = (now.slope <= 0) & (now.error > jnp.maximum(seen.peak, noise))
        low, high = jnp.where(now.error >= rise - 1, now.t, jnp.inf)
        return _Seen(
            *select(higher, (now.error, now.t), (seen.peak, seen.peak_time)),
            jnp.maximum(seen.trough, jnp.where(now.error < -1 - noise, -1 - now.error, 0)),
            jnp.minimum(seen.low, low),
            jnp.minimum(seen.high, high),
            select(is_outside(now), now, seen.outside),
        )

    def walk(start: _Point, seen: _Seen, is_event: Callable, goes_on: Callable) -> tuple:
        """Step on from ``start`` while ``goes_on``. Returns the last point and the figures.

        A step that has an event is not taken, but starts a bisection. ``beyond`` is the nearest
        point known to lie past the event, and the walk moves there when the level reaches 0.
        """

        def try_step(state: tuple) -> tuple:
            now, beyond, level, halving, seen, tries = state
            x = now.x + apply(growths[level], now.x)
            new = _Point(now.t + jnp.ldexp(jnp.ones_like(now.t), level), x, *apply(errors, x))
            event = is_event(now, new, seen)
            beyond, halving = select(event, new, beyond), halving | event
            ends = halving & (level == 0)
            reached, halving = select(ends, beyond, select(event, now, new)), halving & ~ends
            level = jnp.where(halving, level - 1, level_at(reached.t))
            return reached, beyond, level, halving, visit(seen, reached), tries + 1

        def runs(state: tuple) -> Array:
            now, *_, tries = state
            return goes_on(now) & (now.t < lives.max()) & (tries < 2 * _MOST_STEPS)

        state = start, start, level_at(start.t), jnp.array(False), seen, jnp.int32(0)
        last, *_, seen, _ = jax.lax.while_loop(runs, try_step, state)
        return last, seen

    zero = jnp.zeros((), x.dtype)
    start, never = _Point(zero, x, *apply(errors, x)), zero + jnp.inf
    seen = visit(_Seen(zero, never, zero, never, never, start), start)
    last, seen = walk(start, seen, has_event, lambda _: True)
    # Of all the times that it enters the band, only the last is found exactly.
    settled = walk(seen.outside, seen, lambda a, b, _: ~is_outside(b), is_outside)[0]
    return seen, settled.t, (last.t >= lives.max()) & ~is_outside(last)
