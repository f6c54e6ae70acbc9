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
from ..base.trees import inner, nan_unless
from ..linalg.arithmetic.lanes import Lanes
from ..linalg.arithmetic.small import Matrix, dot
from ..linalg.lyapunov import margins
from ..linalg.lyapunov.gramian_pair import gramian_pair
from ..robust.synthesis.specification import Specification
from ..run import compiled, over_lanes
from ..systems.controller import Controller
from ..systems.plant import Plant, cost_weight, noise_intensity
from ..systems.ports import Ports, cost_beside_states, ports, signal_covariance
from ..systems.time_domain import time_domain
from .sampled_peaks import sampled_ratios

# The search aims this share inside a limit, which is more than the sampled frequencies can miss of
# a peak between them.
_MARGIN = 2e-4
# A cost is trusted if its error is below eps to this power: a share of 2e-5 in float64, and of
# 8e-3 in float32.
_TRUST_POWER = 0.3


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
        price: The weight on the logarithm of the largest ratio to a limit, where that is above 1.
        nodes: For each plant, the frequencies at which bounds are imposed.
    """

    discount: Array
    width: Array
    price: Array
    nodes: Float[Array, "plants nodes"]


class _Loop(NamedTuple):
    """One plant's loop, as the merit sees it.

    Attributes:
        values: The cost and then the budgeted variances, all +inf unless the cost is trusted.
        ports: The loop's matrices, without the discount.
        P: The Gramian of the cost to go, with no derivative.
        Sigma: The covariance of the loop's states, with no derivative.
    """

    values: Float[Array, " 1+budgets"]
    ports: Ports
    P: Matrix
    Sigma: Matrix


@compiled("discrete")
def _gramians(A: Matrix, Q: Matrix, W: Matrix, discrete: bool) -> tuple[Matrix, Matrix]:
    """P and Sigma by the quick doubling, or NaN unless A seems stable. `_loop` checks them."""

    def kernel(A: Lanes, Q: Lanes, W: Lanes) -> tuple[Lanes, Lanes]:
        pair = gramian_pair(A, jnp.zeros_like(A), Q, W, discrete, margins.SEARCH)
        return nan_unless(pair.decays, (pair.P, pair.Sigma))

    return over_lanes(kernel, len(A), like=(A, A))(A, Q, W)


def _loop(goal: Goal, plant: Plant, k: Controller, discount: Array) -> _Loop:
    """The cost and the budgeted variances of one discounted loop, with their first derivatives.

    Each is ``tr(Q Sigma)`` for a Q of its own, and so has a P of its own. In continuous time::

        A Sigma + Sigma A' + W = 0        W = B noise B'
        A'P + P A + Q = 0                 Q = C' weight C

    The cost's Q also has the weight on any integrals. The Gramians are not differentiated, since
    the change of a value is known in closed form::

        2 <P Sigma, dA> + 2 <P B noise, dB> + 2 <weight C Sigma, dC>
    """
    domain, p, budgeted = time_domain(plant), ports(plant, k), np.array(goal.limits.budgeted, int)
    varying = domain.discounted(p.A, discount), p.B1, p.C1
    A, B, C = jax.lax.stop_gradient(varying)
    picks = np.eye(len(C), dtype=A.dtype)[budgeted]
    weights = jnp.concatenate([cost_weight(plant)[None], picks[:, :, None] * picks[:, None]])
    weighed, driven = jax.vmap(dot, (0, None))(weights, C), dot(B, noise_intensity(plant))
    integrals = slice(plant.states, plant.states + len(goal.integral_weight))
    Q = jax.vmap(dot, (None, 0))(C.T, weighed).at[0, integrals, integrals].add(goal.integral_weight)
    W = dot(driven, B.T)
    P, Sigmas = jax.vmap(lambda Q: _gramians(A, Q, W, domain.discrete))(Q)
    Sigma = Sigmas[0]

    def linearized(weighed: Matrix, Q: Matrix, P: Matrix) -> tuple[Array, Array]:
        """One value, corrected by its error ``tr(P residual)``, and that error."""
        slopes = dot(P, domain.advanced(A, Sigma)), dot(P, driven), dot(weighed, Sigma)
        error = inner((slopes[0] + dot(P, Sigma), P), (A, W))
        # This is zero, but it has the derivative that `stop_gradient` took from the other terms.
        change = inner(slopes, (varying[0] - A, varying[1] - B, varying[2] - C))
        return jnp.vdot(Q, Sigma) + error + 2 * change, error

    values, errors = jax.vmap(linearized)(weighed, Q, P)
    if domain.discrete:
        # Add what does not pass through the states, such as the noise that D feeds straight to u.
        passed_noise = goal.limits.variances(signal_covariance(plant, p, 0 * Sigma))
        values += jnp.append(cost_beside_states(plant, p), passed_noise)
    eps = jnp.finfo(A.dtype).eps
    # The second term allows for cancellation in the sum tr(Q Sigma).
    trusted = abs(errors[0]) + eps**FINE * abs(Q[0] * Sigma).sum() <= eps**_TRUST_POWER * values[0]
    return _Loop(jnp.where(trusted, values, jnp.inf), p, P[0], Sigma)


def _loops(goal: Goal, k: Controller, at: Setting) -> _Loop:
    """The `_loop` of the controller with each of the goal's plants."""
    return jax.vmap(_loop, (None, 0, None, None))(goal, goal.plants, k, at.discount)


def merit(goal: Goal, k: Controller, at: Setting) -> Array:
    """The function that the search minimizes. It is +inf unless the discounted loops are stable.

    With the smooth maximum ``smax(x) = width log(sum(exp(x / width)))``, it is::

        log(mean cost) + price smax(0, log(ratios) + margin)

    The ratios are those of the variances and the sampled gains to their limits, on every plant. For
    the worst case, the first term is ``smax(log(costs))``.
    """
    values = _loops(goal, k, at).values
    # The tiny term keeps the logarithm of a zero variance, and its derivative, finite.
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
        worst_excess = at.width * logsumexp(jnp.concatenate([e.ravel() for e in excess]) / at.width)
        value += jnp.where(at.discount == 0, at.price * worst_excess, 0)
    # NaN becomes +inf.
    return jnp.where(value < jnp.inf, value, jnp.inf)


def metric(goal: Goal, k: Controller, at: Setting, changes: Float[Array, "count i j"]) -> Matrix:
    """About the Hessian of the cost's logarithm, along these changes of [D C; B A].

    A change dK adds ``M12 dK M21`` to the loop. Its norm is taken as if all decayed at one rate,
    which makes its square ``tr(dK' left dK right)``, with a factor from each of M12 and M21.
    """

    def of_plant(plant: Plant, loop: _Loop) -> Matrix:
        values, p, P, Sigma = loop
        # A typical time in which the loop's modes decay, weighted by their shares of the cost.
        time = jnp.vdot(P, Sigma) / values[0]
        left = dot(p.D12.T, cost_weight(plant), p.D12) + time * dot(p.B2.T, P, p.B2)
        right = dot(p.C2, Sigma, p.C2.T) + dot(p.D21, noise_intensity(plant), p.D21.T) / time
        weighed = left @ changes @ right * (2 / values[0])
        return jnp.einsum("aij,bij->ab", changes, weighed)

    return jax.vmap(of_plant)(goal.plants, _loops(goal, k, at)).mean(0)
