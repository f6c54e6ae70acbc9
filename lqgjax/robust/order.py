"""The lowest order that keeps the specification and nearly the cost, verified exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.trees import select
from ..linalg.lanes import Lanes
from ..linalg.small import Matrix
from ..systems.controller import Controller, padded
from ..systems.plant import Plant, cost_weight
from ..systems.reduction import balanced, truncated
from ..transfer.sections import frequency_range
from .analysis import cost_and_covariance
from .centre import Centre, realize
from .maps import MAPS, disturbance_system, sampled_map
from .norm import Peak, largest_gain, search_peak
from .rounds import Trial, tolerance
from .specification import side_by_side, weight_gains, weighted_maps

# How much reduction may add to a ratio that is above 1 already.
_SLIP = 1e-3
_COST_EMPHASIS = 1e-3


class Verified(NamedTuple):
    """A controller with what it truly achieves.

    Attributes:
        controller: The controller, with idle states past its order.
        order: That order.
        cost: Its cost, +inf if it does not stabilize.
        covariance: The covariance of [x; u].
        peaks: The peak of each bounded map over its bound.
        ratio: The largest ratio of a gain or a variance to its limit.
    """

    controller: Controller
    order: Array
    cost: Array
    covariance: Matrix
    peaks: Peak
    ratio: Array


def unverified(at: Centre, order: int) -> Verified:
    """A place holder that any verified controller beats."""
    dtype, size = at.cost.dtype, at.plant.states + at.plant.inputs
    infinite = jnp.array(jnp.inf, dtype)
    peaks = jnp.full(len(at.specification.bounds), infinite)
    k, covariance = padded(at.optimum, order, -1), jnp.full((size, size), infinite)
    return Verified(k, jnp.int32(order), infinite, covariance, Peak(peaks, peaks), infinite)


def _verify(
    at: Centre, k: Controller, order: Array, hints: Array, most_cost: Array, most_ratio: Array
) -> Verified:
    """The exact figures of a controller. Past either limit, they only show that it fails."""
    specification, blank = at.specification, unverified(at, k.order)
    cost, covariance = cost_and_covariance(at.plant, k)
    variances = specification.variances(covariance) / specification.budgets
    hopeful = (cost <= most_cost) & (cost < jnp.inf) & (variances <= most_ratio).all()

    def find_peaks() -> Peak:
        maps = weighted_maps(specification, at.plant.inputs, disturbance_system(at.plant, k))
        return jax.lax.map(lambda pair: search_peak(pair[0], pair[1], most_ratio), (maps, hints))

    peaks = jax.lax.cond(hopeful, find_peaks, lambda: blank.peaks) if len(hints) else blank.peaks
    ratio = jnp.concatenate([variances, peaks.gain]).max(initial=0)
    return Verified(
        k, order, cost, covariance, peaks, jnp.where(hopeful & (ratio >= 0), ratio, jnp.inf)
    )


def _emphasized(at: Centre) -> Plant:
    """The plant with weights on the signals that are limited, each scaled to unit variance.

    Truncation changes the cost only to second order, but a peak to first order. So the states are
    ranked mostly by those signals, which often halves the order.
    """
    plant, n, specification = at.plant, at.plant.states, at.specification
    identity = jnp.eye(n + plant.inputs, dtype=plant.A.dtype)
    sides = {"output": jnp.hstack([plant.C, plant.D]), "input": identity[n:]}
    signals = [sides[MAPS[name][0]] for name in specification.bounds]
    weight = _COST_EMPHASIS * cost_weight(plant) / at.unit
    for rows in signals + [identity[None, index] for index in specification.budgeted]:
        variance = jnp.vdot(rows.T @ rows, at.covariance)
        weight += rows.T @ rows / jnp.where(variance > 0, variance, jnp.inf)
    return plant.replace(Q=weight[:n, :n], R=weight[n:, n:], N=weight[:n, n:])


def _system_matrix(at: Centre, k: Controller, w: Array) -> Lanes:
    """[jw I - A, B; -C, D] of the disturbance system, whose Schur complement is its response."""
    G = disturbance_system(at.plant, k)
    states = jnp.diag(jnp.arange(len(G.A) + len(G.D)) < len(G.A))
    return jnp.block([[-G.A, G.B], [-G.C, G.D]])[..., None] + 1j * w * states[..., None]


def _eliminate(M: Lanes, index: Array) -> Lanes:
    """One step of Gaussian elimination. The corner is then the response of the states so far."""
    return M - M[:, index][:, None] * (M[index] / M[index, index])


def _screen(at: Centre, M: Lanes, w: Array, gains: dict[str, Array]) -> tuple[Array, Array]:
    """A lower bound on the ratio, and for each map the frequency of its largest sample."""
    if not gains:
        return jnp.zeros((), w.dtype), w[:0]
    m, size = at.plant.inputs, at.plant.inputs + at.plant.outputs
    corner = M[-size:, -size:]
    corner = jnp.where(jnp.isfinite(corner).all((0, 1)), corner, jnp.eye(size)[..., None])
    maps = side_by_side([gain * sampled_map(name, m, corner) for name, gain in gains.items()])
    ratios = largest_gain(maps).reshape(len(gains), -1)
    return ratios.max(), w[ratios.argmax(1)]


def reduce_and_verify(at: Centre, trial: Trial) -> Verified:
    """The first balanced truncation of a trial's controller that passes, from order 1 upwards.

    After them comes the controller as it is, whatever it achieves, and if even that cannot be
    verified, the optimum. One elimination gives every truncation's gain at the trial's peaks, which
    rules out most orders at little expense.
    """
    n, c = at.plant.states, trial.coefficients
    full = realize(at, trial.sections, c)
    ordered, weights, _ = balanced(_emphasized(at), full)
    slack = ~c.any()
    full_order = jnp.where(slack, n, full.order)
    last = jnp.minimum((weights > 0).sum(), full_order - 1)

    cost_tolerance = jnp.where(slack, tolerance(c) ** 1.5, at.cost_tolerance / 2)
    most_cost = (at.cost + at.unit * jnp.vdot(c, c)) * (1 + cost_tolerance)
    most_ratio = jnp.where(trial.ratio <= 1, 1 + tolerance(c), trial.ratio * (1 + _SLIP))
    # Elimination without pivoting would break down at zero on a plant with an integrator.
    w = jnp.maximum(jnp.append(trial.added, 0), frequency_range(at.sections)[0] / 100)
    gains = weight_gains(at.specification, w)

    def try_order(state: tuple) -> tuple:
        M, order, found, _ = state
        M = _eliminate(M, jnp.minimum(order, last) + n - 1)
        sampled, hints = _screen(at, M, w, gains)
        final = order > last
        kept = jnp.where(final, jnp.where(order > last + 1, n, full_order), order).astype(jnp.int32)

        def verify() -> Verified:
            k = select(final, select(order > last + 1, optimum, full), ordered)
            limits = (jnp.where(final, jnp.inf, limit) for limit in (most_cost, most_ratio))
            return _verify(at, truncated(k, kept), kept, hints, *limits)

        worth_it = final | ((order > 0) & (sampled <= most_ratio))
        found = jax.lax.cond(worth_it, verify, lambda: found)
        passes = jnp.where(final, found.ratio < jnp.inf, found.ratio <= most_ratio)
        return M, order + 1, found, passes | (order > last + 1)

    blank = unverified(at, full.order)
    optimum = blank.controller
    start = _system_matrix(at, ordered, w), jnp.int32(1 - n), blank, jnp.array(False)
    return jax.lax.while_loop(lambda state: ~state[3], try_order, start)[2]
