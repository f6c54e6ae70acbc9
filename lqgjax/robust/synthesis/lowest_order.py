"""The lowest order that keeps the specification and nearly the cost, verified exactly."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.printing import Progress, report
from ...base.trees import select
from ...linalg.arithmetic.lanes import Lanes
from ...run import Block, compiled
from ...systems.controller import Controller
from ...systems.loop import Route, closed_loop
from ...systems.plant import Plant, cost_weight
from ...systems.reduction import balanced, truncated
from ...systems.time_domain import time_domain
from ...transfer.sections import frequency_range
from ..analysis.maps import MAPS, disturbance_system, sampled_map
from ..analysis.norm import largest_gain
from ..analysis.rounding import tolerance
from .basis_search import Trial
from .design_problem import DesignProblem, realize
from .specification import side_by_side, weight_gains
from .verification import Verified, unverified, verify

# How much reduction may add to a ratio that is above 1 already.
_SLIP = 1e-3
# The weight of the cost in the ranking of the states, beside 1 for each limited signal.
_COST_EMPHASIS = 1e-3
# The most complex entries that the elimination may hold. Past this, the order is found by
# bisection.
_MOST_SCREENED = 2**25


def _emphasized(at: DesignProblem) -> Plant:
    """The plant with weights on the signals that are limited, each scaled to unit variance.

    Truncation changes the cost only to second order, but a peak to first order. So the states are
    ranked mostly by those signals, which often halves the order.
    """
    plant, n, specification = at.plant, at.plant.states, at.specification
    identity, rate = jnp.eye(n + plant.inputs, dtype=plant.A.dtype), frequency_range(at.sections)[0]
    # Each signal comes with a yardstick, so that a variance of round-off is not scaled up to 1.
    sides = {
        "output": (jnp.hstack([plant.C, plant.D]), rate * jnp.diagonal(plant.V).min()),
        "input": (identity[n:], at.unit / jnp.diagonal(plant.R).max()),
    }
    signals = [sides[MAPS[name][0]] for name in specification.bounds]
    for index, budget in zip(specification.budgeted, specification.budgets, strict=True):
        signals.append((identity[None, index], budget))
    weight = _COST_EMPHASIS * cost_weight(plant) / at.unit
    for rows, yardstick in signals:
        variance = jnp.vdot(rows.T @ rows, at.covariance)
        weight += rows.T @ rows / jnp.maximum(variance, tolerance(variance) * yardstick)
    return plant.replace(Q=weight[:n, :n], R=weight[n:, n:], N=weight[:n, n:])


def _system_matrix(at: DesignProblem, k: Controller, w: Array) -> Lanes:
    """[jw I - A, B; -C, D] of the disturbance system, whose Schur complement is its response."""
    G = disturbance_system(at.plant, k, at.specification.tracked)
    states = jnp.diag(jnp.arange(len(G.A) + len(G.D)) < len(G.A))
    return (
        jnp.block([[-G.A, G.B], [-G.C, G.D]])[..., None]
        + time_domain(at.plant).point(w) * states[..., None]
    )


def _eliminate(M: Lanes, index: Array) -> Lanes:
    """One step of Gaussian elimination. The corner is then the response of the states so far."""
    return M - M[:, index][:, None] * (M[index] / M[index, index])


def _screen(at: DesignProblem, M: Lanes, w: Array, gains: dict[str, Array]) -> tuple[Array, Array]:
    """A lower bound on the ratio, and for each map the frequency of its largest sample.

    M is the `_system_matrix` at the frequencies w, with the states of one truncation eliminated.
    ``gains`` has the reciprocal of each bound there.
    """
    if not gains:
        return jnp.zeros((), w.dtype), w[:0]
    m, size = at.plant.inputs, at.plant.inputs + at.plant.outputs - len(at.specification.tracked)
    corner = M[-size:, -size:]
    # Where the elimination broke down, the identity stands in, so that NaN rules out no order.
    corner = jnp.where(jnp.isfinite(corner).all((0, 1)), corner, jnp.eye(size)[..., None])
    maps = side_by_side([gain * sampled_map(name, m, corner) for name, gain in gains.items()])
    ratios = largest_gain(maps).reshape(len(gains), -1)
    return ratios.max(), w[ratios.argmax(1)]


@compiled(block=Block.IN_TURN)
def _emphasized_pair(at: DesignProblem, trial: Trial) -> tuple[Plant, Controller]:
    """The plant whose weights rank the states, and the trial's controller at its full order."""
    return _emphasized(at), realize(at, trial.sections, trial.coefficients)


def rank_states(at: DesignProblem, trial: Trial) -> tuple[Controller, Controller, Array]:
    """A trial's controller, its balanced form with states by falling weight, and those weights."""
    pair = _emphasized_pair(at, trial)
    return pair[1], *balanced(closed_loop(*pair, Route.QUICK_FIRST))


@compiled("progress", block=Block.IN_TURN)
def reduce_and_verify(
    at: DesignProblem, trial: Trial, ranking: tuple, progress: Progress
) -> Verified:
    """The first balanced truncation of a trial's controller that passes, from order 1 upwards.

    After them comes the controller as it is, whatever it achieves, and if even that cannot be
    verified, the optimum. One elimination gives every truncation's gain at the trial's peaks, which
    rules out most orders at little expense. A loop too large for that is searched by bisection.
    """
    n, c, (full, ordered, weights) = at.plant.states, trial.coefficients, ranking
    is_optimum = ~c.any()
    full_order = jnp.where(is_optimum, n, full.order)
    # The weighted signals have unit variance, so a state of less weight than this is round-off.
    slowest, fastest = frequency_range(at.sections)
    least_weight = jnp.finfo(c.dtype).eps / jnp.sqrt(fastest)
    # The highest order to which a truncation is tried.
    last = jnp.minimum((weights > least_weight).sum(), full_order - 1)

    # If the optimum itself keeps the limits, a lower order may cost no more than round-off.
    cost_tolerance = jnp.where(is_optimum, tolerance(c) ** 1.5, at.cost_tolerance / 2)
    most_cost = (at.loop.cost + at.unit * jnp.vdot(c, c)) * (1 + cost_tolerance)
    most_ratio = jnp.where(trial.ratio <= 1, 1, trial.ratio * (1 + _SLIP))
    # Elimination without pivoting would break down at zero on a plant with an integrator.
    w = jnp.maximum(jnp.append(trial.added, 0), slowest / 100)
    gains = weight_gains(at.specification, w)

    blank = unverified(at.plant, at.specification, full)

    def check(order: Array, hints: Array) -> tuple[Verified, Array]:
        """The verified controller of this order, and whether it passes.

        The order ``last + 1`` stands for the full controller, which passes if it can be verified at
        all. ``last + 2`` stands for the optimum, which always passes.
        """
        final = order > last
        used = jnp.where(final, jnp.where(order > last + 1, n, full_order), order).astype(jnp.int32)
        k = select(final, select(order > last + 1, blank.controller, full), ordered)
        limits = (jnp.where(final, jnp.inf, limit) for limit in (most_cost, most_ratio))
        found = verify(at.plant, at.specification, truncated(k, used), hints, *limits)
        found = found._replace(order=used)
        report(progress, "Tried order {}: cost {:.6g}", used, found.cost)
        keeps = jnp.where(trial.ratio <= 1, found.holds, found.ratio <= most_ratio)
        return found, jnp.where(final, found.ratio < jnp.inf, keeps) | (order > last + 1)

    if (n + full.order) ** 2 * len(w) > _MOST_SCREENED:
        return _by_bisection(functools.partial(check, hints=w[:1].repeat(len(gains))), last, blank)

    def try_order(state: tuple) -> tuple:
        """Eliminate one more state, and verify that order unless its samples rule it out."""
        M, order, found, _ = state
        M = _eliminate(M, jnp.minimum(order, last) + n - 1)
        sampled, hints = _screen(at, M, w, gains)
        worth_it = (order > last) | ((order > 0) & (sampled <= most_ratio))
        found, passes = jax.lax.cond(
            worth_it, check, lambda *_: (found, jnp.array(False)), order, hints
        )
        return M, order + 1, found, passes

    def none_passes_yet(state: tuple) -> Array:
        *_, passes = state
        return ~passes

    # The count starts at 1 - n, so that the plant's n states are eliminated before order 1.
    start = _system_matrix(at, ordered, w), jnp.int32(1 - n), blank, jnp.array(False)
    return jax.lax.while_loop(none_passes_yet, try_order, start)[2]


def _by_bisection(check: Callable[[Array], tuple], last: Array, blank: Verified) -> Verified:
    """The verified controller of an order that passes, within a tenth of one that fails.

    If no truncation up to ``last`` passes, it is the first of the two orders after it that does.
    ``passed`` starts at ``last + 3``, which means that none has passed yet.
    """

    def unfinished(state: tuple) -> Array:
        failed, passed, _ = state
        return (passed > last + 2) | ((passed <= last) & (passed - failed > 1 + passed // 10))

    def halve(state: tuple) -> tuple:
        failed, passed, best = state
        high = jnp.minimum(passed, last + 1)
        order = jnp.where(high - failed > 1, (failed + high) // 2, failed + 1).astype(jnp.int32)
        verified, passes = check(order)
        return select(passes, (failed, order, verified), (order, passed, best))

    return jax.lax.while_loop(unfinished, halve, (jnp.int32(0), jnp.int32(last + 3), blank))[2]
