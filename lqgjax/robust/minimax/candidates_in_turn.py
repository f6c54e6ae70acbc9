"""The stages of an H-infinity design: candidates for the controller, and the verdict on each.

The first candidate is for the problem as it is. If that misses the goal, the problem is examined
for a mode that no controller can stabilize, and is then regularized less and less. Every candidate
is measured on the given problem, in its own time domain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import DATA, HALF
from ...base.status import Status, first_failure
from ...base.trees import all_finite, item, select, stack
from ...linalg.riccati.causes import hides_a_mode
from ...run import Block, compiled, only_if, repeat
from ...systems.controller import Controller
from ...systems.statespace import StateSpace
from ...systems.time_domain import time_domain
from ..analysis.norm import stable_peak
from ..analysis.units import natural_rate
from . import regularization
from .central_controller import central_controller, normalized
from .four_blocks import Blocks, Matrices
from .level_search import Goal, is_as_good_as_zero, searched
from .level_test import solutions, without_singular_sides
from .point_bounds import point_bound
from .regularization import Additions, Faults, Scaled
from .s_plane_form import SPlaneForm, s_plane_form


class Candidate(NamedTuple):
    """A controller that is not measured yet, and what was learned in making it.

    Attributes:
        controller: The controller, or NaN.
        lower: A level that is out of reach.
        added: What was added to the problem.
        is_marginal: Whether the controller leaves a pole so slow that it should be a last resort.
    """

    controller: Controller
    lower: Array
    added: Additions
    is_marginal: Array


class Best(NamedTuple):
    """The state of the design.

    Attributes:
        candidate: The best candidate so far, with the highest ``lower`` of them all.
        gamma: Its measured gain, or +inf.
        attempts: The regularized attempts so far.
        status: OK, or why there can be no controller.
        running: Whether to make a further attempt.
    """

    candidate: Candidate
    gamma: Array
    attempts: Array
    status: Array
    running: Array


def best_controller(P: StateSpace, goal: Goal, nmeas: int, ncon: int) -> Best:
    """Solve the problem as it is. Only if that misses the goal is it examined and changed."""
    form, scale, candidate, nothing = _as_given(P, goal, nmeas, ncon)
    best = _judged(P, goal, scale, candidate, nothing)
    best = only_if(best.running, _with_cause, P, goal, best, otherwise=best, width=Block.SAFEGUARD)
    arguments = P, goal, form, scale, best
    return only_if(best.running, _regularized, *arguments, otherwise=best, width=Block.SAFEGUARD)


@compiled("nmeas", "ncon", block=Block.OBSERVER_STEP)
def _as_given(P: StateSpace, goal: Goal, nmeas: int, ncon: int) -> tuple:
    """The s-plane form, its `gain_scale`, its own candidate, and the state before that."""
    form = s_plane_form(P, nmeas, ncon)
    problem = normalized(form.blocks)
    scale = regularization.gain_scale(form.blocks, natural_rate(form.blocks.A))
    bracket = searched(problem.sides, goal, goal.rtol / 2, scale, is_hurried=True)
    k = form.controller(central_controller(problem, bracket.level(goal, bracket.lower)), P)
    is_marginal = regularization.is_nearly_marginal(bracket.squarings, P.A.dtype).any()
    zero = jnp.zeros((), P.A.dtype)
    candidate = Candidate(k, bracket.lower, Additions(zero, zero, zero, zero), is_marginal)
    nothing = Best(candidate, zero + jnp.inf, zero - 1, jnp.int32(Status.OK), jnp.array(True))
    return form, scale, candidate, nothing


def _blocks(P: StateSpace, k: Controller) -> Blocks:
    """The blocks of P as it was given. The controller shows the sizes of u and y."""
    return Blocks.of(Matrices(P.A, P.B, P.C, P.D), k.B.shape[1], len(k.C))


def _meets(goal: Goal, gamma: Array, lower: Array) -> Array:
    """Whether any level that was asked for is reached, or is out of reach with gamma tight."""
    return (gamma <= goal.gamma) | ((goal.gamma <= lower) & (gamma <= lower * (1 + goal.rtol)))


@compiled(block=Block.SAMPLED)
def _judged(P: StateSpace, goal: Goal, scale: Array, new: Candidate, best: Best) -> Best:
    """Measure a candidate on the given problem, and keep the better of it and the best so far."""
    k = new.controller
    loop = _blocks(P, k).closed(Matrices(k.A, k.B, k.C, k.D))
    gamma = stable_peak(StateSpace(*loop, dt=P.period)).gain
    gamma = jnp.where(jnp.isfinite(gamma), gamma, jnp.inf)
    # A bound above a gain that was measured is wrong, and shows that its digits were lost. One that
    # is tiny beside the problem's own gain is the round-off of a zero.
    bounds = jnp.stack([new.lower, best.candidate.lower])
    least = jnp.minimum(gamma, best.gamma)
    eps = jnp.finfo(gamma.dtype).eps
    is_sound = (bounds <= least * (1 + eps**HALF)) & (bounds > eps**DATA * scale)
    lower = jnp.minimum(jnp.where(is_sound, bounds, 0).max(), least)
    # A later candidate has higher gains, so it must be plainly better, unless it is what ends the
    # search or the one before is marginal.
    is_done = _meets(goal, best.gamma, lower) & ~best.candidate.is_marginal
    is_better = (gamma < best.gamma * (1 - goal.rtol / 4)) | _meets(goal, gamma, lower)
    candidate, gamma = select(is_better & ~is_done, (new, gamma), (best.candidate, best.gamma))
    is_done = is_as_good_as_zero(gamma, lower, scale, goal.rtol) & (goal.gamma == 0)
    is_done |= _meets(goal, gamma, lower)
    running = (~is_done | candidate.is_marginal) & (best.attempts + 1 < regularization.ATTEMPTS)
    return Best(candidate._replace(lower=lower), gamma, best.attempts + 1, best.status, running)


@compiled(block=Block.SAFEGUARD)
def _with_cause(P: StateSpace, goal: Goal, best: Best) -> Best:
    """The state with the status of a problem that has no controller, which ends the design."""
    p, domain = _blocks(P, best.candidate.controller), time_domain(P)
    A, width = domain.increment(p.A), max(p.D22.shape)
    B2, C2_T = (jnp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M in (p.B2, p.C2.T))
    unmoved, unseen = jax.vmap(lambda A, B: hides_a_mode(A, B, domain.discrete))(
        jnp.stack([A, A.T]), jnp.stack([B2, C2_T])
    )
    is_stabilized = best.gamma < jnp.inf
    status = first_failure(
        (all_finite((P, goal)), Status.INVALID_INPUT),
        (is_stabilized | ~unmoved, Status.NOT_STABILIZABLE),
        (is_stabilized | ~unseen, Status.NOT_DETECTABLE),
    )
    return best._replace(status=status, running=status == Status.OK)


def _regularized(P: StateSpace, goal: Goal, form: SPlaneForm, scale: Array, best: Best) -> Best:
    """Attempts on ever less regularized problems, until one meets the goal."""
    return repeat(_one_attempt, best, P, goal, form, scale, _diagnosed(form.blocks))


class _Singular(NamedTuple):
    """A singular problem in even units, its faults, and its `point_bound`."""

    problem: Scaled
    faults: Faults
    lower: Array


@compiled(block=Block.SAFEGUARD)
def _diagnosed(p: Blocks) -> _Singular:
    """What makes a problem singular. If nothing does, it is treated as marginal on both sides."""
    problem, dtype = regularization.scaled(p), p.A.dtype
    p = problem.blocks
    direct = jnp.stack([regularization.is_nearly_singular(D) for D in (p.D12, p.D21.T)])
    # With those two mended, the equations of LQG fail only for a mode on the axis.
    mended = regularization.harder(p, Additions(*direct.astype(dtype), *jnp.zeros(2, dtype)))
    lqg = solutions(normalized(mended).sides, jnp.array(jnp.inf, dtype))
    squarings = jnp.where(jnp.isfinite(lqg.X).all((1, 2)), lqg.squarings, -1)
    is_marginal = regularization.is_nearly_marginal(squarings, dtype)
    is_marginal |= ~(direct | is_marginal).any()
    return _Singular(problem, Faults(direct, is_marginal), point_bound(p))


def _one_attempt(
    P: StateSpace, goal: Goal, form: SPlaneForm, scale: Array, singular: _Singular, best: Best
) -> Best:
    return _judged(P, goal, scale, _regularized_candidate(P, goal, form, singular, best), best)


@compiled(block=Block.SAFEGUARD)
def _regularized_candidate(
    P: StateSpace, goal: Goal, form: SPlaneForm, singular: _Singular, best: Best
) -> Candidate:
    """The controller of this attempt's harder problem, and the bound from its easier one."""
    scaled, added = singular.problem, singular.faults.additions(best.attempts)
    p, goal = scaled.blocks, goal._replace(gamma=goal.gamma / scaled.gain)
    both = stack(regularization.harder(p, added), regularization.easier(p, best.attempts))
    problems = jax.vmap(normalized)(both)
    sides = stack(item(problems.sides, 0), without_singular_sides(item(problems.sides, 1)))
    # The regularization takes a part of the tolerance, so these brackets are narrower.
    brackets = jax.vmap(lambda one: searched(one, goal, goal.rtol / 8, 1 + 0 * goal.rtol))(sides)
    lower = jnp.maximum(brackets.lower[1], singular.lower)
    level = item(brackets, 0).level(goal, jnp.maximum(lower, best.candidate.lower / scaled.gain))
    k = form.controller(scaled.given(central_controller(item(problems, 0), level)), P)
    return Candidate(k, lower * scaled.gain, added, jnp.array(False))
