"""Rounds of descent from many starts. After each round only the better ones go on.

A start that does not stabilize has its loop's poles moved inwards until it does. That discount is
then one more unknown, with a price that rises from round to round, until the loop needs none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..base.powers import NOISE
from ..base.trees import item
from ..linalg.arithmetic.small import Matrix, cholesky, solve_lower
from ..linalg.eigen.spectrum import spectrum
from ..run import Block, compiled, only_if
from ..run.jobs import job_of
from ..systems.cost import to_block
from ..systems.ports import ports
from ..systems.time_domain import time_domain, typical_rate
from .merit import Goal, Setting, merit, metric
from .quasi_newton import minimize
from .sampled_peaks import NODES, telling_nodes
from .structures import Structure

# A CPU runs a few starts side by side, gathered from those that take part in a round.
_WIDTH = Block.SAFEGUARD
# The least discount with which a round of stabilizing begins, in units of the slowest rate of the
# optimal loops.
_LEAST_DISCOUNT = 1e-2
# In the last rounds of stabilizing, a start is given up unless the round before cut its growth to
# this share.
_STALL = 0.7
# Added to the unit diagonal of the metric, which is singular along changes of coordinates.
_DAMPING = 1e-4


class _Round(NamedTuple):
    """One round's plan.

    Attributes:
        steps: The most evaluations of a start.
        share: The largest share of the starts that may take part. The best are chosen.
        discount_price: What removing the whole discount is worth, in units of the merit. It is
            positive in the rounds that stabilize, and 0 in the others.
        width: The width over which maxima are rounded off, as in `Setting`.
        limit_price: The weight on a broken limit, which is the ``price`` of `Setting`.
        patience: A start goes on if so many rounds like its last would make it the best. This
            applies only to a smooth merit.
    """

    steps: Any
    share: Any
    discount_price: Any = 0
    width: Any = 1
    limit_price: Any = 0
    patience: Any = 3


# Every search takes these rounds first, and then those of one of the next two tables. The numbers
# are a budget: more steps or larger shares take longer, and give up fewer starts.
_STABILIZING = [
    _Round(40, 1, 16),
    _Round(25, 1 / 2, 64),
    _Round(30, 1 / 4, 256),
    _Round(40, 1 / 4, 1024),
    *[_Round(50, 1 / 8, 2048)] * 4,
]
# For a merit without maxima. Short rounds sort the starts, and long ones finish the best.
_SMOOTH = [
    _Round(15, 1),
    _Round(25, 1 / 2),
    _Round(50, 1 / 4),
    _Round(100, 1 / 4),
    _Round(400, 1 / 4, patience=1),
    *[_Round(1000, 1 / 4, patience=0)] * 4,
]
# For a worst case or limits. The maxima sharpen, and the price of a broken limit rises.
_WITH_KINKS = [
    _Round(60, 1, 0, 1e-1, 10),
    _Round(100, 1, 0, 3e-2, 20),
    _Round(150, 1 / 2, 0, 1e-2, 50),
    _Round(200, 1 / 2, 0, 3e-3, 100),
    _Round(300, 1 / 4, 0, 1e-3, 200),
    _Round(300, 1 / 4, 0, 3e-4, 500),
    _Round(300, 1 / 4, 0, 1e-4, 1000),
    *[_Round(300, 1 / 4, 0, 2e-5, 1000)] * 3,
]


class Runs(NamedTuple):
    """Where each start has got to.

    Attributes:
        values: The structure's values.
        growth: The largest growth of any loop's pole, which is negative once they are stable.
        merit: The merit after the start's last round. It is +inf while it is being stabilized.
        progress: By how much the last round lowered the merit.
        settled: Whether the last round ended because no step lowered the merit.
    """

    values: Any
    growth: Float[Array, " starts"]
    merit: Float[Array, " starts"]
    progress: Float[Array, " starts"]
    settled: Bool[Array, " starts"]


def _growth(goal: Goal, structure: Structure, values: Any) -> Array:
    """The largest growth of a pole in any plant's loop, or +inf if it cannot be computed.

    A margin for round-off is added, so that a pole on the boundary does not count as stable.
    """
    k = structure.controller(values, item(goal.plants, 0))

    def of_plant(plant: Any) -> Array:
        domain, A = time_domain(plant), ports(plant, k).A
        poles, margin = spectrum(A), jnp.finfo(A.dtype).eps ** NOISE * typical_rate(A)
        return domain.growth(domain.own_poles(poles)).max() + margin

    growth = jax.vmap(of_plant)(goal.plants).max()
    return jnp.where(growth < jnp.inf, growth, jnp.inf)


def _whitening(H: Matrix, free: Array) -> Matrix:
    """T with T'H T near I, and with rows of zeros for the entries that are fixed or do nothing."""
    used = free & (jnp.diagonal(H) > jnp.finfo(H.dtype).tiny ** 0.5)
    scale = jnp.where(used, jax.lax.rsqrt(jnp.diagonal(H)), 0)[:, None]
    identity = jnp.eye(len(H), dtype=H.dtype)
    unit = jnp.nan_to_num(scale * H * scale.T) + _DAMPING * identity
    return scale * solve_lower(cholesky(unit), identity).T


def _one_round(goal: Goal, structure: Structure, run: Runs, plan: _Round, slow: Array) -> Runs:
    """One start's descent in one round.

    The unknowns z are a step from the start, in coordinates that whiten the metric, and then one
    entry that lowers the discount. The growth is left as it was, for the caller to measure again.
    """
    plant, (start, unravel) = item(goal.plants, 0), ravel_pytree(run.values)
    stabilizing, price = plan.discount_price > 0, jnp.maximum(plan.discount_price, 1)
    # Begin a little above the growth, so that the discounted loop is stable and its merit finite.
    discount = jnp.where(
        stabilizing, jnp.maximum(run.growth, _LEAST_DISCOUNT * slow) * (1 + 2 / price), 0
    )

    def controller(x: Array) -> Any:
        return structure.controller(unravel(x), plant)

    changes = jnp.moveaxis(jax.jacfwd(lambda x: to_block(controller(x)))(start), 2, 0)
    k = controller(start)
    nodes = jnp.zeros((len(goal.plants.A), NODES), start.dtype)
    if goal.limits.bounds:
        nodes = jax.vmap(telling_nodes, (0, None, None))(goal.plants, goal.limits, k)
    setting = Setting(discount, plan.width, plan.limit_price, nodes)
    T = _whitening(metric(goal, k, setting, changes), ravel_pytree(structure.free)[0])

    def values_at(z: Array) -> Array:
        return start + (T * z[:-1]).sum(1)

    def objective(z: Array) -> Array:
        """The merit plus the discount's price. The discount is 0 where z[-1] is -price."""
        at = setting._replace(discount=discount * (1 + z[-1] / price))
        return merit(goal, controller(values_at(z)), at) + stabilizing * z[-1]

    origin = jnp.zeros(len(start) + 1, start.dtype)
    z, value, settled = minimize(objective, origin, plan.steps, lambda z: z[-1] <= -price)
    values = unravel(jnp.where(z.any(), values_at(z), start))
    # The merit of a discounted loop cannot be compared with the others.
    value = jnp.where(stabilizing, jnp.inf, value)
    return Runs(values, run.growth, value, run.merit - value, settled & ~stabilizing)


def descend_from(goal: Goal, structure: Structure, starts: Any, slow: Any) -> Runs:
    """Take all the rounds from these starts, which lie along a leading axis.

    ``slow`` is a rate that is small for the problem. It sets the least discount.
    """
    table = np.array(_STABILIZING + (_WITH_KINKS if goal.has_kinks else _SMOOTH), slow.dtype)
    return _take_rounds(goal, structure, starts, slow, table)


def start_compiling(goal: Goal, structure: Structure, count: int) -> None:
    """Begin to compile the descent, if this call is part of a job.

    The descent takes longest to compile, so a job begins with a call of it that never runs.
    """
    if job_of(goal) is not None:
        starts = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), structure.given)
        descend_from(goal, structure, starts, np.zeros((), goal.plants.A.dtype))


@compiled(block=Block.IN_TURN, long=True)
def _take_rounds(goal: Goal, structure: Structure, starts: Any, slow: Array, table: Any) -> Runs:
    """The state of each start after the rounds. Each row of ``table`` is a `_Round`."""
    count, dtype = len(jax.tree.leaves(starts)[0]), slow.dtype

    def where_needed(
        needed: Array, function: Any, per_start: Any, *shared: Any, otherwise: Any
    ) -> Any:
        """Call the function for the starts that need it. The others get ``otherwise``."""

        def of_start(needed: Array, per_start: Any, otherwise: Any) -> Any:
            arguments = goal, structure, per_start, *shared
            return only_if(needed, function, *arguments, otherwise=otherwise, width=_WIDTH)

        return jax.vmap(of_start)(needed, per_start, otherwise)

    def take_round(state: tuple, row: Array) -> tuple:
        """Choose the starts that go on, and descend. ``moved`` marks those of the last round."""
        (runs, moved), plan = state, _Round(*row)
        growth = where_needed(moved, _growth, runs.values, otherwise=runs.growth)
        # A growth of +inf gives a start up. A pole that clings to the boundary would otherwise keep
        # its start among the best for ever.
        clings = moved & (runs.growth < _LEAST_DISCOUNT * slow) & (growth >= 0)
        growth = jnp.where(clings, jnp.inf, growth)
        stalled = moved & (growth > _STALL * runs.growth) & (runs.growth > 0) & (plan.share < 1 / 4)
        growth = jnp.where(stalled, jnp.inf, growth)
        runs = runs._replace(growth=growth)
        stable, stabilizing = growth < 0, plan.discount_price > 0
        # The later rounds of stabilizing are for when few starts have got there.
        wanted = (plan.share == 1) | (stable.sum() < count / 4)
        # A merit with kinks changes from round to round, so there even a settled start goes on.
        eligible = jnp.where(
            stabilizing,
            ~stable & (growth < jnp.inf) & wanted,
            stable & (goal.has_kinks | ~runs.settled),
        )
        hopeful = runs.merit - plan.patience * runs.progress <= runs.merit.min()
        eligible &= stabilizing | goal.has_kinks | hopeful | (plan.share == 1)
        score = jnp.where(eligible, jnp.where(stabilizing, growth, runs.merit), jnp.nan)
        # Sorting twice gives each start's rank, and NaN ranks last.
        needed = eligible & (jnp.argsort(jnp.argsort(score)) < plan.share * count)
        runs = where_needed(needed, _one_round, runs, plan, slow, otherwise=runs)
        return (runs, needed), None

    unknown, all_starts = jnp.full(count, jnp.inf, dtype), jnp.ones(count, bool)
    runs = Runs(starts, unknown, unknown, unknown, ~all_starts)
    return jax.lax.scan(take_round, (runs, all_starts), table)[0][0]
