"""Rounds of the convex program: first on better bases, then on better frequencies.

The program is posed a small margin inside the specification, which leaves room for the gain
between the nodes and for the reduction of the order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base.trees import select
from ..transfer.quadrature import Nodes
from ..transfer.sections import Sections
from .centre import Centre, sample_bounds, sample_budgets
from .interior import minimize
from .maps import MAPS
from .nodes import local_peaks, phase_nodes
from .norm import largest_gain
from .poles import adapted_sections, first_sections
from .program import Bounds, Coefficients

MOST_ROUNDS = 24
_MOST_BASES = 12
# The gain is watched at this many frequencies for each section, and bounded at every third.
_WATCHED, _STRIDE = 15, 3
# The margin is between these, and otherwise as wide as the cost tolerance pays for.
_LEAST_MARGIN, _MOST_MARGIN = 2e-5, 0.1
# A new basis is tried while the last one saved this share of the cost, or of the violation.
_SAVING, _APPROACH = 2.5e-3, 0.03


class Trial(NamedTuple):
    """The outcome of one round.

    Attributes:
        sections: The basis.
        coefficients: The parameter on it.
        added: The frequencies where the gain peaked in this round and the two before it.
        ratio: The largest ratio of a gain or a variance to its limit, at the watched frequencies.
        level: The same at the bounded frequencies only.
        cost: ``1 + |c|^2``, less what the margin costs to first order.
        margin: The margin of this round.
        next_margin: The margin that the cost tolerance pays for.
        reached: Whether the specification holds at the bounded frequencies.
    """

    sections: Sections
    coefficients: Coefficients
    added: Nodes
    ratio: Array
    level: Array
    cost: Array
    margin: Array
    next_margin: Array
    reached: Array


class Search(NamedTuple):
    """The state of the rounds: the best trial, and whether the basis is still being adapted."""

    best: Trial
    adapting: Array
    rounds: Array
    running: Array


def start_search(at: Centre, terms: int) -> Search:
    """The state before the first round."""
    sections, dtype = first_sections(at.sections, -(-terms // 2)), at.cost.dtype
    c = jnp.zeros((2 * len(sections), at.plant.inputs, at.plant.outputs), dtype)
    added = phase_nodes(at.sections, 3 * _peak_count(at, sections))
    infinite, one, yes = jnp.array(jnp.inf, dtype), jnp.ones((), dtype), jnp.array(True)
    margin = _widest_margin(at) / 2
    best = Trial(sections, c, added, infinite, infinite, one, margin, margin, ~yes)
    return Search(best, yes, jnp.int32(0), yes)


def _peak_count(at: Centre, sections: Sections) -> int:
    return max(2, (len(sections) + len(at.sections)) * (2 + len(at.specification.bounds)) // 4)


def _widest_margin(at: Centre) -> Array:
    """A sensitivity tends to I at high frequencies, so the margin must leave its bound above 1."""
    margin = jnp.clip(2 * at.cost_tolerance, 8 * tolerance(at.cost), _MOST_MARGIN)
    for name, W in at.specification.weights.items():
        if MAPS[name][0] == MAPS[name][1] and not MAPS[name][2]:
            margin = jnp.minimum(margin, abs(1 - abs(W.D[0, 0])) / 10)
    return margin


def _restricted(bounds: Bounds, watched: int, factor: Array) -> Bounds:
    """The maps times a factor, at the bounded frequencies."""

    def kept(M: Array) -> Array:
        M = M.reshape(*M.shape[:-1], -1, bounds.basis.shape[1])
        M = jnp.concatenate([M[..., :watched:_STRIDE], M[..., watched:]], axis=-1)
        return M.reshape(*M.shape[:-2], -1)

    centre, U, V, basis = map(kept, (bounds.centre, bounds.U, bounds.V, bounds.basis))
    return Bounds(factor * centre, factor * U, V, basis)


def _try_basis(at: Centre, sections: Sections, last: Trial) -> Trial:
    poles = jnp.concatenate([sections, at.sections])
    watched = phase_nodes(poles, _WATCHED * len(poles) + 1)
    bounds = sample_bounds(at, sections, jnp.concatenate([watched, last.added]))
    budgets, margin = sample_budgets(at, sections), last.next_margin
    factor = 1 / (1 - margin)

    ratio = jnp.append(at.variances, largest_gain(bounds.centre)).max()
    wanted, eps = ratio > 1 + tolerance(ratio), jnp.finfo(ratio.dtype).eps
    c, level, price = minimize(
        _restricted(bounds, len(watched), factor),
        jax.tree.map(lambda a: factor * a, budgets),
        level=factor * ratio,
        scale=last.cost,
        penalty=jnp.minimum(1e7 * last.cost, max(1e7, eps**-0.8)),
        wanted=wanted,
    )
    level, price = jnp.where(wanted, level / factor, ratio), jnp.where(wanted, price, 0)

    gains = largest_gain(bounds.centre + bounds.change(c)).reshape(-1, bounds.basis.shape[1])
    peaks, height = local_peaks(watched, gains[:, : len(watched)], _peak_count(at, sections))
    cost = 1 + jnp.vdot(c, c)
    reached = ~wanted | (level <= 1 - 0.75 * margin)
    affordable = jnp.maximum(at.cost_tolerance * cost / price, _LEAST_MARGIN)
    return Trial(
        sections,
        c,
        jnp.concatenate([peaks, last.added[: -len(peaks)]]),
        jnp.where(wanted, jnp.append(budgets.at(c)[0], jnp.maximum(height, gains.max())).max(), 0),
        level,
        cost - jnp.where(reached, jnp.minimum(price * margin, (cost - 1) / 2), 0),
        margin,
        jnp.minimum(jnp.where(level < 1 + margin, affordable, margin), _widest_margin(at)),
        reached,
    )


def tolerance(like: Array) -> float:
    """By how much of itself a limit may be passed: the tolerance of the peak gain."""
    return float(jnp.finfo(like.dtype).eps ** 0.5)


def take_round(at: Centre, search: Search) -> Search:
    """Solve on an adapted basis, or on the best one with its peaks added to the frequencies."""
    best, first = search.best, search.best.level == jnp.inf
    sections = jax.lax.cond(
        search.adapting & ~first,
        lambda: adapted_sections(at.sections, best.sections, best.coefficients),
        lambda: best.sections,
    )
    trial = _try_basis(at, sections, best)

    # A parameter that is far above the bound between the nodes has won nothing.
    def violation(T: Trial) -> Array:
        return jnp.maximum(T.level, (T.level + T.ratio) / 2) - 1

    both = trial.reached & best.reached
    better = jnp.where(
        both, trial.cost < best.cost, trial.reached | (violation(trial) < violation(best))
    )
    better = (better & (trial.reached | ~best.reached) | ~search.adapting) & (trial.ratio < jnp.inf)
    progress = jnp.where(
        both,
        trial.cost < (1 - _SAVING) * best.cost,
        first | trial.reached | (violation(trial) < (1 - _APPROACH) * violation(best)),
    )
    room = ~trial.reached | (trial.cost > 1 + _SAVING)
    adapting = jnp.where(search.adapting, progress & room, ~trial.reached & best.reached)
    adapting &= better & (search.rounds < _MOST_BASES)
    best = select(better, trial, best)
    # Where the level is out of reach, peaks between the nodes still spoil the best value.
    goal = jnp.where(best.reached, 1 - best.margin / 2, best.level + (best.level - 1) * _APPROACH)
    wasteful = best.margin > 1.5 * best.next_margin
    refining = ((best.ratio > goal) | wasteful) & (better | search.adapting)
    return Search(best, adapting, search.rounds + 1, adapting | refining)


def resume(search: Search, frequencies: Nodes) -> Search:
    """Go on after verification has found these frequencies above the bound."""
    best, slack = search.best, search.best.ratio == 0
    added = jnp.concatenate([frequencies, best.added])[: len(best.added)]
    best = best._replace(
        added=jnp.where(added < jnp.inf, added, 0),
        level=jnp.where(slack, jnp.inf, best.level),
        reached=best.reached & ~slack,
    )
    return Search(best, slack, search.rounds, jnp.array(True))
