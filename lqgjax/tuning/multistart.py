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

# A CPU takes so many starts at a time.
_WIDTH = 8
# In units of the slowest rate.
_LEAST_DISCOUNT = 1e-2
# A late round of stabilizing must cut a start's growth to this share.
_STALL = 0.7
# Added to the unit diagonal of the metric, which is singular along changes of coordinates.
_DAMPING = 1e-4


class _Round(NamedTuple):
    """One round's plan.

    Attributes:
        steps: The most evaluations of a start.
        share: That of the starts which take part.
        discount_price: Positive in the rounds that stabilize.
        width: As in `Setting`.
        limit_price: The ``price`` there.
        patience: A start goes on if so many rounds like its last would make it the best.
    """

    steps: Any
    share: Any
    discount_price: Any = 0
    width: Any = 1
    limit_price: Any = 0
    patience: Any = 3


_STABILIZING = [
    _Round(40, 1, 16),
    _Round(25, 1 / 2, 64),
    _Round(30, 1 / 4, 256),
    _Round(40, 1 / 4, 1024),
    *[_Round(50, 1 / 8, 2048)] * 4,
]
_SMOOTH = [
    _Round(15, 1),
    _Round(25, 1 / 2),
    _Round(50, 1 / 4),
    _Round(100, 1 / 4),
    _Round(400, 1 / 4, patience=1),
    *[_Round(1000, 1 / 4, patience=0)] * 4,
]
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
        merit: +inf until then.
        progress: What the last round took off it.
        settled: Whether the last round ended because no step lowered the merit.
    """

    values: Any
    growth: Float[Array, " starts"]
    merit: Float[Array, " starts"]
    progress: Float[Array, " starts"]
    settled: Bool[Array, " starts"]


def _growth(goal: Goal, structure: Structure, values: Any) -> Array:
    k = structure.controller(values, item(goal.plants, 0))

    def of_plant(plant: Any) -> Array:
        domain, A = time_domain(plant), ports(plant, k).A
        poles, margin = spectrum(A), jnp.finfo(A.dtype).eps ** NOISE * typical_rate(A)
        return domain.growth(poles + domain.discrete).max() + margin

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
    plant, (start, unravel) = item(goal.plants, 0), ravel_pytree(run.values)
    unstable, price = plan.discount_price > 0, jnp.maximum(plan.discount_price, 1)
    discount = jnp.where(
        unstable, jnp.maximum(run.growth, _LEAST_DISCOUNT * slow) * (1 + 2 / price), 0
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

    def moved(z: Array) -> Array:
        return start + (T * z[:-1]).sum(1)

    def function(z: Array) -> Array:
        """The last entry takes the discount to 0 as it falls to -price."""
        at = setting._replace(discount=discount * (1 + z[-1] / price))
        return merit(goal, controller(moved(z)), at) + unstable * z[-1]

    origin = jnp.zeros(len(start) + 1, start.dtype)
    z, value, settled = minimize(function, origin, plan.steps, lambda z: z[-1] <= -price)
    values = unravel(jnp.where(z.any(), moved(z), start))
    value = jnp.where(unstable, jnp.inf, value)
    return Runs(values, run.growth, value, run.merit - value, settled & ~unstable)


def descend_from(goal: Goal, structure: Structure, starts: Any, slow: Any) -> Runs:
    """Starts have a leading axis. ``slow`` is a rate that is small for the problem."""
    table = np.array(_STABILIZING + (_WITH_KINKS if goal.has_kinks else _SMOOTH), slow.dtype)
    return _take_rounds(goal, structure, starts, slow, table)


def start_compiling(goal: Goal, structure: Structure, count: int) -> None:
    """The descent takes longest to compile, so a job begins with a call of it that never runs."""
    if job_of(goal) is not None:
        starts = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), structure.given)
        descend_from(goal, structure, starts, np.zeros((), goal.plants.A.dtype))


@compiled(block=Block.IN_TURN, long=True)
def _take_rounds(goal: Goal, structure: Structure, starts: Any, slow: Array, table: Any) -> Runs:
    count, dtype = len(jax.tree.leaves(starts)[0]), slow.dtype

    def where_needed(needed: Array, function: Any, each: Any, *shared: Any, otherwise: Any) -> Any:
        def one(needed: Array, each: Any, otherwise: Any) -> Any:
            given = goal, structure, each, *shared
            return only_if(needed, function, *given, otherwise=otherwise, width=_WIDTH)

        return jax.vmap(one)(needed, each, otherwise)

    def take_round(state: tuple, row: Array) -> tuple:
        (runs, moved), plan = state, _Round(*row)
        growth = where_needed(moved, _growth, runs.values, otherwise=runs.growth)
        # A pole that clings to the boundary would keep its start among the best for ever.
        clings = moved & (runs.growth < _LEAST_DISCOUNT * slow) & (growth >= 0)
        growth = jnp.where(clings, jnp.inf, growth)
        stalled = moved & (growth > _STALL * runs.growth) & (runs.growth > 0) & (plan.share < 1 / 4)
        growth = jnp.where(stalled, jnp.inf, growth)
        runs = runs._replace(growth=growth)
        stable, stabilizing = growth < 0, plan.discount_price > 0
        # The later rounds of stabilizing are for when few starts have got there.
        wanted = (plan.share == 1) | (stable.sum() < count / 4)
        able = jnp.where(
            stabilizing,
            ~stable & (growth < jnp.inf) & wanted,
            stable & (goal.has_kinks | ~runs.settled),
        )
        hopeful = runs.merit - plan.patience * runs.progress <= runs.merit.min()
        able &= stabilizing | goal.has_kinks | hopeful | (plan.share == 1)
        score = jnp.where(able, jnp.where(stabilizing, growth, runs.merit), jnp.nan)
        needed = able & (jnp.argsort(jnp.argsort(score)) < plan.share * count)
        runs = where_needed(needed, _one_round, runs, plan, slow, otherwise=runs)
        return (runs, needed), None

    unknown, every = jnp.full(count, jnp.inf, dtype), jnp.ones(count, bool)
    runs = Runs(starts, unknown, unknown, unknown, ~every)
    return jax.lax.scan(take_round, (runs, every), table)[0][0]
