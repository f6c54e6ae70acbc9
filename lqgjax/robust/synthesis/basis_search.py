"""Rounds of the convex program: first on better bases, then on better frequencies.

The program is posed a small margin inside the specification, which leaves room for the gain
between the nodes, for the reduction of the order and for the error of the verification.

Throughout, ``at`` is the `DesignProblem`, and c holds the coefficients of its Youla parameter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.printing import Progress, report
from ...base.trees import select
from ...systems.time_domain import time_domain
from ...transfer.quadrature import Coefficients, Nodes
from ...transfer.sections import Sections
from ..analysis.maps import MAPS
from ..analysis.norm import largest_gain
from ..analysis.rounding import tolerance
from .basis_poles import adapted_sections, first_sections
from .constraints import Bounds, Budgets
from .design_problem import DesignProblem, sample_bounds, sample_budgets
from .interior_point import minimize
from .nodes import local_peaks, phase_nodes

_PROGRESS = "Round {}: cost {:.6g}, at {:.4g} times the limits"
# The limit on the rounds before the first verification. Each later attempt raises it by one.
MOST_ROUNDS = 24
# The basis stops adapting after _MOST_BASES rounds, or once more than _MOST_SETBACKS new bases have
# been clearly worse than the best.
_MOST_BASES, _MOST_SETBACKS = 12, 1
# The gain is watched at this many frequencies for each section, and bounded at every third.
_WATCHED, _STRIDE = 15, 3
# The margin is between these, and otherwise as wide as the cost tolerance pays for.
_LEAST_MARGIN, _MOST_MARGIN = 1e-5, 0.1
# The least margin widens by this factor in each round, so that the rounds end.
_WIDENING = 1.35
# The margin is at least this many times the error of the verification.
_SAFETY = 3
# A new basis is tried while the last one saved this share of the cost, or of the violation.
_SAVING, _APPROACH = 2.5e-3, 0.03
# The penalty on a broken limit is firm once the level is below _WITHIN_REACH. Above that it is
# mild, which keeps the gains moderate while the specification is out of reach.
_WITHIN_REACH, _FIRM_PENALTY, _MILD_PENALTY = 1.001, 1e10, 1e7
# A round has reached the specification if it keeps this share of its margin.
_KEPT_MARGIN = 0.75
# A peak at the Nyquist frequency is bounded at this share of it, which is finite in the s-plane.
_NEARLY = 0.9999


class Trial(NamedTuple):
    """The outcome of one round.

    Attributes:
        sections: The basis.
        coefficients: The parameter on it.
        added: The frequencies where the gain has peaked above the level, the latest first.
        ratio: The largest ratio of a gain or a variance to its limit, at the watched frequencies.
            It is 0 if the optimum keeps the limits there.
        level: The largest such ratio at the bounded frequencies only.
        cost: ``1 + |c|^2``, less what an affordable margin costs to first order.
        margin: The margin of this round.
        next_margin: The margin that the cost tolerance pays for.
        reached: Whether the specification holds at the bounded frequencies.
        doubt: The error of the last verification, relative to the limits. It is 0 before the first.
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
    doubt: Array


class BasisSearch(NamedTuple):
    """The state of the rounds.

    Attributes:
        best: The trial to build on, and in the end to verify.
        last: The latest trial, to whose solution the next basis is adapted.
        adapting: Whether the next round tries a new basis. Otherwise it adds frequencies.
        setbacks: How many new bases were clearly worse than the best.
        rounds: How many rounds have been taken.
        running: Whether to take another.
    """

    best: Trial
    last: Trial
    adapting: Array
    setbacks: Array
    rounds: Array
    running: Array


def start_search(at: DesignProblem, terms: int) -> BasisSearch:
    """The state before the first round."""
    sections, dtype = first_sections(at.sections, -(-terms // 2)), at.loop.cost.dtype
    c = jnp.zeros((at.basis(sections).terms, at.plant.inputs, at.plant.outputs), dtype)
    # There is room for the peaks of three rounds. Until some are found, other nodes fill it.
    added = phase_nodes(at.sections, 3 * _peak_count(at, sections))
    infinite, one, yes = jnp.array(jnp.inf, dtype), jnp.ones((), dtype), jnp.array(True)
    margin = _widest_margin(at, 0 * one) / 2
    blank = Trial(sections, c, added, infinite, infinite, one, margin, margin, ~yes, 0 * one)
    return BasisSearch(blank, blank, yes, jnp.int32(0), jnp.int32(0), yes)


def _peak_count(at: DesignProblem, sections: Sections) -> int:
    """The most peaks that one round may add. It grows with the poles and the bounded maps."""
    return max(2, (len(sections) + len(at.sections)) * (2 + len(at.specification.bounds)) // 4)


def _safe_margin(doubt: Array) -> Array:
    """The least margin that covers a verification with this error, and its own tolerance."""
    return jnp.clip(_SAFETY * doubt, _SAFETY * tolerance(doubt), _MOST_MARGIN)


def _widest_margin(at: DesignProblem, doubt: Array) -> Array:
    """The largest margin that a round may take: twice the cost tolerance, within limits.

    A sensitivity tends to I at high frequencies, so the margin must leave its bound above 1. It
    takes at most half of the room between the two.
    """
    safe = _safe_margin(doubt)
    margin = jnp.clip(2 * at.cost_tolerance, jnp.maximum(8 * tolerance(safe), safe), _MOST_MARGIN)
    for name, W in at.specification.weights.items():
        # These are the sensitivities at the input and at the output.
        if MAPS[name][0] == MAPS[name][1] and not MAPS[name][2]:
            room = abs(1 - abs(W.D[0, 0]))
            margin = jnp.minimum(margin, jnp.clip(safe, room / 10, room / 2))
    return margin


def _restricted(bounds: Bounds, watched: int, factor: Array) -> Bounds:
    """The maps times a factor, at the bounded frequencies only.

    Those are every `_STRIDE`-th of the first ``watched`` frequencies, and all the added ones that
    follow them.
    """

    def at_bounded(M: Array) -> Array:
        M = M.reshape(*M.shape[:-1], -1, bounds.basis.shape[1])
        M = jnp.concatenate([M[..., :watched:_STRIDE], M[..., watched:]], axis=-1)
        return M.reshape(*M.shape[:-2], -1)

    centre, U, V, basis = map(at_bounded, (bounds.centre, bounds.U, bounds.V, bounds.basis))
    return Bounds(factor * centre, factor * U, V, basis)


def _prepend(new: Nodes, count: Array, old: Nodes) -> Nodes:
    """The first ``count`` new frequencies, then as many old ones as fit."""
    padded = jnp.pad(new, (0, len(old) - len(new)))
    return jnp.where(jnp.arange(len(old)) < count, padded, jnp.roll(old, count))


def _solve_program(
    bounds: Bounds, budgets: Budgets, watched: int, last: Trial, ratio: Array, wanted: Array
) -> tuple[Coefficients, Array, Array]:
    """The cheapest c inside the margin, its level, and the cost's slope in the margin.

    ``ratio`` is the level of the optimum, which is the answer unless the program is ``wanted``.
    """
    # Scaling the maps and the variances up by this factor puts the limits inside by the margin.
    factor, eps = 1 / (1 - last.next_margin), jnp.finfo(ratio.dtype).eps
    penalty = jnp.where(last.level < _WITHIN_REACH, _FIRM_PENALTY, _MILD_PENALTY)
    c, level, price = minimize(
        _restricted(bounds, watched, factor),
        jax.tree.map(lambda a: factor * a, budgets),
        level=factor * ratio,
        scale=last.cost,
        penalty=jnp.minimum(penalty, 1 / eps) * last.cost,
        wanted=wanted,
    )
    return c, jnp.where(wanted, level / factor, ratio), jnp.where(wanted, price, 0)


def _affordable_margin(
    at: DesignProblem, share_per_margin: Array, doubt: Array, rounds: Array
) -> Array:
    """The margin that the cost tolerance pays for, or the least that this round allows.

    ``share_per_margin`` is the slope of the cost in the margin, as a share of the cost.
    """
    least = jnp.maximum(
        _LEAST_MARGIN * _WIDENING ** rounds.astype(doubt.dtype), _safe_margin(doubt)
    )
    return jnp.maximum(at.cost_tolerance / share_per_margin, least)


def _try_basis(at: DesignProblem, sections: Sections, last: Trial, rounds: Array) -> Trial:
    """Solve on a basis, then look between the bounded frequencies and choose the next margin."""
    poles = jnp.concatenate([at.basis(sections).sections, at.sections])
    watched = phase_nodes(poles, _WATCHED * len(poles) + 1)
    bounds = sample_bounds(at, sections, jnp.concatenate([watched, last.added]))
    budgets, margin = sample_budgets(at, sections), last.next_margin
    optimum_ratio = jnp.append(at.variances, largest_gain(bounds.centre)).max()
    # No program is needed if the optimum keeps the limits, with room for the verification's error.
    wanted = optimum_ratio > 1 - 2 * last.doubt
    c, level, price = _solve_program(bounds, budgets, len(watched), last, optimum_ratio, wanted)

    gains = largest_gain(bounds.centre + bounds.change(c)).reshape(-1, bounds.basis.shape[1])
    peaks, heights = local_peaks(watched, gains[:, : len(watched)], _peak_count(at, sections))
    ratio = jnp.append(budgets.at(c)[0], jnp.maximum(heights[0], gains.max())).max()

    cost, reached = 1 + jnp.vdot(c, c), ~wanted | (level <= 1 - _KEPT_MARGIN * margin)
    affordable = _affordable_margin(at, price / cost, last.doubt, rounds)
    # Trials are compared without what their margins cost, since those differ from round to round.
    cost_of_margin = jnp.minimum(price * jnp.minimum(margin, affordable), cost - 1)
    next_margin = jnp.where(level < 1 + margin, affordable, margin)
    return last._replace(
        sections=sections,
        coefficients=c,
        added=_prepend(peaks, jnp.maximum((heights > level).sum(), 1), last.added),
        ratio=jnp.where(wanted, ratio, 0),
        level=level,
        cost=cost - jnp.where(reached, cost_of_margin, 0),
        margin=margin,
        next_margin=jnp.minimum(next_margin, _widest_margin(at, last.doubt)),
        reached=reached,
    )


def _violation(trial: Trial) -> Array:
    """How far a trial is above the limits, as a share of them.

    A parameter that is far above the bound between the nodes has won little, so half of that excess
    counts too.
    """
    return jnp.maximum(trial.level, (trial.level + trial.ratio) / 2) - 1


def _improvement(trial: Trial, best: Trial) -> Array:
    """Positive if the trial is better, and above 1 if it is so by enough to go on.

    Trials that both reach the specification are compared by cost, and those that both miss it by
    their violation. One that reaches it always beats one that does not.
    """
    saving = (1 - trial.cost / best.cost) / _SAVING
    approach = (1 - _violation(trial) / _violation(best)) / _APPROACH
    return jnp.select(
        [~(trial.ratio < jnp.inf), trial.reached & best.reached, trial.reached, best.reached],
        [-jnp.inf, saving, jnp.inf, -jnp.inf],
        approach,
    )


def _needs_refining(trial: Trial) -> Array:
    """Whether peaks between the nodes use up half the margin, or the margin costs too much."""
    # A trial that misses the specification need only be about as good between the nodes as at them.
    out_of_reach = trial.level + (trial.level - 1) * _APPROACH
    goal = jnp.where(trial.reached, 1 - trial.margin / 2, jnp.maximum(out_of_reach, 1))
    return (trial.ratio > goal) | (trial.margin > 1.5 * trial.next_margin)


def take_round(at: DesignProblem, search: BasisSearch, progress: Progress) -> BasisSearch:
    """Solve on a basis adapted to the last trial, or on the best one with its peaks bounded too."""
    best, last, adapting = search.best, search.last, search.adapting
    sections = jax.lax.cond(
        adapting & (best.level < jnp.inf),
        lambda: adapted_sections(at.sections, last.sections, last.coefficients),
        lambda: best.sections,
    )
    trial = _try_basis(at, sections, best, search.rounds)

    report(
        progress,
        _PROGRESS,
        search.rounds + 1,
        at.loop.cost + at.unit * (trial.cost - 1),
        trial.ratio,
    )
    improvement, usable = _improvement(trial, best), trial.ratio < jnp.inf
    setbacks = search.setbacks + (adapting & (improvement < -1))
    # A new basis is worth trying if the last made a clear difference, and there is more to gain.
    # Adapting also resumes when added frequencies have put the specification out of reach.
    unsettled = (abs(improvement) > 1) & (~trial.reached | (trial.cost > 1 + _SAVING))
    adapt_next = jnp.where(adapting, unsettled, best.reached & ~trial.reached)
    adapt_next &= usable & (setbacks <= _MOST_SETBACKS) & (search.rounds < _MOST_BASES)
    # A trial with added frequencies replaces the best even if it costs more, since it bounds more.
    best = select(jnp.where(adapting, improvement > 0, usable), trial, best)
    running = adapt_next | (_needs_refining(best) & (usable | adapting))
    return BasisSearch(best, trial, adapt_next, setbacks, search.rounds + 1, running)


def resume(at: DesignProblem, search: BasisSearch, frequencies: Nodes, doubt: Array) -> BasisSearch:
    """The search, ready to go on after a verification that failed.

    The ``frequencies`` of the verified peaks are bounded from now on, and the margin widens to
    cover ``doubt``, the verification's error. If the optimum had seemed to keep the limits, no
    program has been solved yet, and the search begins again by adapting the basis.
    """
    best, was_optimum = search.best, search.best.ratio == 0
    added = jnp.concatenate([frequencies, best.added])[: len(best.added)]
    # Infinity in the s-plane stands for the Nyquist frequency, where the parameter still acts. In
    # continuous time it does not act there, and the frequency 0 fills the place.
    domain = time_domain(at.plant)
    for_infinity = jnp.nan_to_num(
        domain.warped(_NEARLY * domain.unwarped(jnp.full_like(doubt, jnp.inf))), posinf=0
    )
    doubt = jnp.maximum(best.doubt, jnp.where(doubt < jnp.inf, doubt, 0))
    best = best._replace(
        added=jnp.where(added < jnp.inf, added, for_infinity),
        level=jnp.where(was_optimum, jnp.inf, best.level),
        next_margin=jnp.clip(best.next_margin, _safe_margin(doubt), _widest_margin(at, doubt)),
        reached=best.reached & ~was_optimum,
        doubt=doubt,
    )
    return search._replace(best=best, adapting=was_optimum, running=jnp.array(True))
