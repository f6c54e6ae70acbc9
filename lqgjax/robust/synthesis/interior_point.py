"""A primal-dual interior-point method for the program of `constraints`.

It takes Mehrotra's predictor and corrector along the HKM direction. The level t starts high, so
every iterate satisfies the matrix inequalities and the last one is usable however the method ends.

The unknowns are x = [c; t]. With e = [0; 1], the objective is ``sum(weights (x - e)^2) / 2``. The
method follows the solutions of these equations as mu falls to zero::

    weights (x - e) = pull_back(Z) + J'z
    S = [t I, G; G*, t I]                   S Z = mu I      in each lane
    s = t - variance(c)                     s z = mu        for each budget

J is the Jacobian of ``t - variance(c)``, and S, Z, s and z stay positive.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ...base.trees import all_finite, select
from ...linalg.arithmetic.lanes import Lanes, identity_like, inverse, product
from ...linalg.eigen.resolvent import adjoint
from ...transfer.quadrature import Coefficients
from .constraints import Bounds, Budgets, Unknowns

# After this many steps the last iterate is returned, converged or not.
_MOST_STEPS = 70
# The tolerance on the duality gap, relative to the cost above the unconstrained optimum.
_GAP = 3e-4
# A step goes at most this share of the way to where a slack or a dual stops being positive.
_TO_BOUNDARY = 0.95
# The penalty is held back so that it asks the multipliers to grow at most this much in one step.
_GROWTH = 100


class Point(NamedTuple):
    """An iterate or a direction: the inequalities S, the budgets' slacks s, and their duals."""

    x: Unknowns
    S: Lanes
    Z: Lanes
    s: Array
    z: Array


def _moved(point: Point, length: Array, direction: Point) -> Point:
    return jax.tree.map(lambda a, b: a + length * b, point, direction)


def _gap(point: Point) -> Array:
    """The complementarity gap: ``tr(S Z)`` summed over the lanes, plus ``s'z``."""
    return (point.S * point.Z.conj()).real.sum() + (point.s * point.z).sum()


def _price(point: Point) -> Array:
    """The sum of the multipliers, which is the slope of the cost as all the limits tighten."""
    return jnp.trace(point.Z).real.sum() + point.z.sum()


def _room(inverses: Lanes, change: Lanes) -> Array:
    """A step along ``change``, at most 2, up to which definite matrices stay definite.

    The matrices are given by their ``inverses``. The step is limited by the least eigenvalue of
    ``inverse @ change``, which by Laguerre's bound is at least ``mean - sqrt((size - 1) variance)``
    of them all. That needs only traces, and is exact for 2 by 2.
    """
    M, size = product(inverses, change), len(change)
    mean = jnp.trace(M).real / size
    variance = jnp.maximum((M * M.swapaxes(0, 1)).real.sum((0, 1)) / size - mean**2, 0)
    return 1 / jnp.maximum((jnp.sqrt((size - 1) * variance) - mean).max(), 0.5)


def _step_length(cones: Lanes, inverses: Lanes, point: Point, direction: Point) -> Array:
    """Nearly the longest step, up to 1, that keeps the slacks and their duals positive.

    ``cones`` has the lanes of S and then those of Z, and ``inverses`` has their inverses.
    """
    change = jnp.concatenate([direction.S, direction.Z], axis=2)

    def extend(_: Array, length: Array) -> Array:
        safe = _TO_BOUNDARY * length
        return safe + _room(inverse(cones + safe * change, pivot=False), change)

    length = _room(inverses, change)
    # Beyond 2 by 2 the bound falls short, so it is applied twice more from near where it ends.
    if len(cones) > 2:
        length = jax.lax.fori_loop(0, 2, extend, length)
    rates = jnp.concatenate([-direction.s / point.s, -direction.z / point.z, 1 / length[None]])
    return jnp.minimum(_TO_BOUNDARY / rates.max(), 1)


def _newton_step(bounds: Bounds, budgets: Budgets, point: Point, weights: Array) -> Point:
    """The next iterate, for the objective with this diagonal Hessian."""
    x, S, Z, s, z = point
    cones = jnp.concatenate([S, Z], axis=2)
    inverses = inverse(cones, pivot=False)
    S_inverse = inverses[..., : S.shape[2]]
    excess, J = _budget_residual(budgets, point)
    # Eliminating the slacks and the duals from Newton's equations leaves H dx = descent + the terms
    # of the target.
    H = bounds.curvature(S_inverse, Z)
    if len(z):
        H += jnp.pad(budgets.hessian(z), (0, 1)) + J.T @ (J * (z / s)[:, None])
    # The diagonal grows by a few roundings, so that round-off does not make H indefinite.
    H += jnp.diag(weights + 32 * jnp.finfo(x.dtype).eps * jnp.diagonal(H))
    factor, gap = jnp.linalg.cholesky(H, symmetrize_input=False), _gap(point)
    descent = -weights * x.at[-1].add(-1) + J.T @ (z / s * excess)

    def aim(_: Array, state: tuple) -> tuple:
        """The point after a step towards ``S Z = target``, and the targets that would correct it.

        The first pass is the predictor, with targets of zero. The second is the corrector.
        """
        _, target, budget_target = state
        R = product(S_inverse, target)
        dx = cho_solve((factor, True), descent + bounds.pull_back(R) + J.T @ (budget_target / s))
        dS, ds = bounds.inequality(dx, 0.0), J @ dx - excess
        dZ = R - product(S_inverse, dS, Z)
        d = Point(dx, dS, (dZ + adjoint(dZ)) / 2 - Z, ds, (budget_target - z * ds) / s - z)
        moved = _moved(point, _step_length(cones, inverses, point, d), d)
        # Mehrotra's rule: the more of the gap the predictor closes, the lower the corrector aims.
        mu = jnp.minimum(_gap(moved) / gap, 1) ** 2 * gap / (S[0].size + len(s))
        return moved, mu * identity_like(S) - product(d.S, d.Z), mu - d.s * d.z

    return jax.lax.fori_loop(0, 2, aim, (point, jnp.zeros_like(S), jnp.zeros_like(s)))[0]


def _budget_residual(budgets: Budgets, point: Point) -> tuple[Array, Array]:
    """By how much each slack exceeds ``t - variance``, and the Jacobian of that difference."""
    values, gradients = budgets.at(point.x[:-1])
    return point.s + values - point.x[-1], jnp.pad(-gradients, ((0, 0), (0, 1)), constant_values=1)


def _converged(bounds: Bounds, budgets: Budgets, point: Point, weights: Array) -> Array:
    """Whether the objective is within tolerance of the dual bound that the multipliers give."""
    offset, (excess, J) = point.x.at[-1].add(-1), _budget_residual(budgets, point)
    residual = weights * offset - bounds.pull_back(point.Z) - J.T @ point.z
    gap = _gap(point) + (residual**2 / weights).sum() / 2 + point.z @ abs(excess)
    small = gap <= _GAP * (weights * offset**2).sum() / 2 + jnp.finfo(gap.dtype).eps
    return small & (excess <= _GAP / 10).all()


def minimize(
    bounds: Bounds, budgets: Budgets, level: Array, scale: Array, penalty: Array, wanted: Array
) -> tuple[Coefficients, Array, Array]:
    """The best coefficients, the level that they reach, and the cost of lowering all bounds by 1.

    Args:
        bounds: The bounded maps.
        budgets: The variances.
        level: The level that zero coefficients reach, or more.
        scale: A guess at the least ``1 + |c|^2``.
        penalty: The weight on the level.
        wanted: If false, the coefficients stay zero.
    """
    terms, m, r = bounds.shape
    # Start at c = 0, with t well above the level there, so that every slack is positive.
    x = jnp.zeros(terms * m * r + 1, level.dtype).at[-1].set(1.5 * jnp.maximum(level, 1))
    S, s = bounds.inequality(x, bounds.centre), x[-1] - budgets.centre
    mu = _GROWTH * scale / (S[0].size + len(s))
    start = Point(x, S, mu / x[-1] * identity_like(S) + 0 * S, s, mu / s)

    def weights(penalty: Array) -> Array:
        return jnp.full_like(x, 2).at[-1].set(penalty)

    def step(state: tuple) -> tuple:
        point, _, steps = state
        # At a solution, penalty (t - 1) equals the sum of the multipliers.
        held_back = jnp.minimum(penalty, _GROWTH * _price(point) / abs(point.x[-1] - 1))
        new = _newton_step(bounds, budgets, point, weights(held_back))
        usable = all_finite((new.x, _gap(new)))
        done = _converged(bounds, budgets, new, weights(penalty))
        return select(usable, new, point), usable & ~done, steps + 1

    def is_running(state: tuple) -> Array:
        _, unfinished, steps = state
        return unfinished & (steps < _MOST_STEPS)

    point, _, _ = jax.lax.while_loop(is_running, step, (start, wanted, 0))
    c = point.x[:-1]
    level = jnp.append(budgets.at(c)[0], point.x[-1]).max()
    return c.reshape(bounds.shape), level, _price(point)
