"""What `tune` descends on: the logarithm of the cost, with a penalty for a broken limit.

The Gramians come from the doubling of the quick route, `linalg/lyapunov/gramian_pair.py`. No figure
from here is ever reported, so a search asks far less of them than `cost` does, and never takes the
thorough route. ``tr(P residual)`` is the cost's error to first order. It is added to the cost, and
where it is large the point counts as one that is not stable.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..base.powers import FINE
from ..base.trees import inner
from ..linalg.arithmetic.small import Matrix, dot
from ..linalg.lyapunov.gramian_pair import unchecked_gramians
from ..robust.synthesis.specification import Specification
from ..systems.controller import Controller
from ..systems.plant import Plant, cost_weight, noise_intensity
from ..systems.ports import Ports, cost_beside_states, ports, signal_covariance
from ..systems.time_domain import time_domain
from .sampled_peaks import sampled_ratios

# The search aims this far inside a limit, which is more than the frequencies can miss.
_MARGIN = 2e-4


class Goal(eqx.Module):
    """What one controller has to do.

    Attributes:
        plants: The plants, along one axis.
        limits: What must hold on each.
        integral_weight: The weight on the controller's first states. It may be empty.
        worst: Whether the cost is the largest over the plants, or their mean.
    """

    plants: Plant
    limits: Specification
    integral_weight: Matrix
    worst: bool = eqx.field(static=True)

    @property
    def is_limited(self) -> bool:
        """Whether there is any limit."""
        return bool(self.limits.bounds or self.limits.budgeted)

    @property
    def has_kinks(self) -> bool:
        """Whether the merit has a maximum in it."""
        return self.worst or self.is_limited

    def combined(self, costs: Array) -> Array:
        """One cost from those of the plants."""
        return costs.max() if self.worst else costs.mean()


class Setting(NamedTuple):
    """How the merit is taken in one round.

    Attributes:
        discount: How far the loops' poles are moved inwards. Unless it is 0, limits are ignored.
        width: A maximum of logarithms is rounded off over this width.
        price: That of the logarithm of a ratio above its limit.
        nodes: For each plant, the frequencies at which bounds are imposed.
    """

    discount: Array
    width: Array
    price: Array
    nodes: Float[Array, "plants nodes"]


class _Loop(NamedTuple):
    """The cost and then the budgeted variances, and the cost's Gramians."""

    values: Float[Array, " 1+budgets"]
    ports: Ports
    P: Matrix
    Sigma: Matrix


def _loop(goal: Goal, plant: Plant, k: Controller, discount: Array) -> _Loop:
    domain, p, budgeted = time_domain(plant), ports(plant, k), np.array(goal.limits.budgeted, int)
    moving = domain.discounted(p.A, discount), p.B1, p.C1
    A, B, C = jax.lax.stop_gradient(moving)
    picks = np.eye(len(C), dtype=A.dtype)[budgeted]
    weights = jnp.concatenate([cost_weight(plant)[None], picks[:, :, None] * picks[:, None]])
    weighed, driven = jax.vmap(dot, (0, None))(weights, C), dot(B, noise_intensity(plant))
    integrals = slice(plant.states, plant.states + len(goal.integral_weight))
    Q = jax.vmap(dot, (None, 0))(C.T, weighed).at[0, integrals, integrals].add(goal.integral_weight)
    W = dot(driven, B.T)
    P, Sigmas = jax.vmap(lambda Q: unchecked_gramians(A, Q, W, domain.discrete))(Q)
    Sigma = Sigmas[0]

    def linearized(weighed: Matrix, Q: Matrix, P: Matrix) -> tuple[Array, Array]:
        slopes = dot(P, domain.advanced(A, Sigma)), dot(P, driven), dot(weighed, Sigma)
        error = inner((slopes[0] + dot(P, Sigma), P), (A, W))
        change = inner(slopes, (moving[0] - A, moving[1] - B, moving[2] - C))
        return jnp.vdot(Q, Sigma) + error + 2 * change, error

    values, errors = jax.vmap(linearized)(weighed, Q, P)
    if domain.discrete:
        passed = goal.limits.variances(signal_covariance(plant, p, 0 * Sigma))
        values += jnp.append(cost_beside_states(plant, p), passed)
    eps = jnp.finfo(A.dtype).eps
    trusted = abs(errors[0]) + eps**FINE * abs(Q[0] * Sigma).sum() <= eps**0.3 * values[0]
    return _Loop(jnp.where(trusted, values, jnp.inf), p, P[0], Sigma)


def _loops(goal: Goal, k: Controller, at: Setting) -> _Loop:
    return jax.vmap(_loop, (None, 0, None, None))(goal, goal.plants, k, at.discount)


def merit(goal: Goal, k: Controller, at: Setting) -> Array:
    """It is +inf unless the discounted loops are stable."""
    values = _loops(goal, k, at).values
    logs = jnp.log(values + jnp.finfo(values.dtype).tiny ** 0.5)
    if goal.worst:
        value = at.width * logsumexp(logs[:, 0] / at.width)
    else:
        value = jnp.log(values[:, 0].mean())
    if goal.is_limited:
        excess = [jnp.zeros(1, value.dtype), logs[:, 1:] - jnp.log(goal.limits.budgets) + _MARGIN]
        if goal.limits.bounds:
            ratios = jax.vmap(sampled_ratios, (0, None, None, 0))(
                goal.plants, goal.limits, k, at.nodes
            )
            excess.append(jnp.log(ratios) + _MARGIN)
        most = at.width * logsumexp(jnp.concatenate([e.ravel() for e in excess]) / at.width)
        value += jnp.where(at.discount == 0, at.price * most, 0)
    return jnp.where(value < jnp.inf, value, jnp.inf)


def metric(goal: Goal, k: Controller, at: Setting, changes: Float[Array, "count i j"]) -> Matrix:
    """About the Hessian of the cost's logarithm, along these changes of [D C; B A].

    A change dK adds ``M12 dK M21`` to the loop. Its norm is taken as if all decayed at one rate.
    """

    def of_plant(plant: Plant, loop: _Loop) -> Matrix:
        values, p, P, Sigma = loop
        time = jnp.vdot(P, Sigma) / values[0]
        left = dot(p.D12.T, cost_weight(plant), p.D12) + time * dot(p.B2.T, P, p.B2)
        right = dot(p.C2, Sigma, p.C2.T) + dot(p.D21, noise_intensity(plant), p.D21.T) / time
        weighed = left @ changes @ right * (2 / values[0])
        return jnp.einsum("aij,bij->ab", changes, weighed)

    return jax.vmap(of_plant)(goal.plants, _loops(goal, k, at)).mean(0)
