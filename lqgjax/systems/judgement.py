"""Whether a designed controller works, exactly as it is returned.

High gains in poor coordinates give entries whose last digits decide the cost, and even stability.
So a design ends here, after its last conversion, and `measured` is the judge. Where that would take
longer than the design, `is_acceptable` and `is_doubtful` first ask whether rounding could have
mattered.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..base.status import Status, first_failure
from ..base.trees import all_finite
from ..linalg.arithmetic.dense import invert
from ..linalg.arithmetic.small import Matrix, dot
from ..linalg.lyapunov.smith import rounding_error
from ..run import Block, compiled, only_if
from .controller import Controller, check_pair
from .costs.thorough_loop import thorough_loop
from .loop import ClosedLoop
from .plant import Plant
from .ports import ports
from .time_domain import Gains, time_domain, typical_rate

# The increments A - B K and A - L C, along the last axis.
Loops = Float[Array, "n n 2"]

# The share of its cost that rounding a controller may add.
LARGEST_LOSS = 1e-3
# `is_doubtful` has only an estimate, so it doubts a loss this many times below that share.
_DOUBT = 50
# Rounding that moves typical poles by less than the first share is harmless. Up to the second
# share, it is harmless if the slow poles are insensitive too.
_HARMLESS, _SMALL = 1e-7, 1e-4
# The slow poles are insensitive if rounding changes the product of all poles by at most this share.
_INSENSITIVE = 1e-3


@compiled()
def measured(
    plant: Plant, k: Controller, integral_weight: Matrix | None = None
) -> tuple[Array, Matrix]:
    """The cost of these very numbers, +inf unless they stabilize, and the covariance of [x; u].

    ``integral_weight`` adds a cost on the controller's first states.
    """
    # Without the barrier, the compiler could make the controller a second time for this use.
    found = thorough_loop(plant, jax.lax.optimization_barrier(k).feedback)
    if integral_weight is None or not integral_weight.size:
        return found.cost, found.covariance
    integrals = slice(plant.states, plant.states + len(integral_weight))
    of_integrals = jnp.vdot(integral_weight, jnp.nan_to_num(found.Sigma[integrals, integrals]))
    return found.cost + of_integrals, found.covariance


@compiled()
def is_doubtful(loop: ClosedLoop, k: Controller, cost: Array) -> Bool[Array, ""]:
    """Whether rounding may have moved the cost of a controller that holds a model of this loop.

    An error dA in the loop's state matrix changes the cost by about ``2 <P Sigma, dA>``. The
    estimate takes dA as eps times the sizes of the entries, and grows where k's rates are above the
    loop's. An estimate that is NaN counts as doubtful.
    """
    loop, k = jax.lax.stop_gradient((loop, k))
    sizes = abs(ports(loop.plant, loop.controller).A) + block_diag(
        abs(loop.plant.A), abs(loop.controller.A)
    )
    growth = jnp.maximum(typical_rate(k.A) / typical_rate(sizes), 1) ** 2
    change = jnp.linalg.norm(dot(abs(loop.P), abs(loop.Sigma)) * sizes) * growth
    return ~(jnp.finfo(cost.dtype).eps * change <= LARGEST_LOSS / _DOUBT * cost)


@compiled(block=Block.IN_TURN)
def status_by_measuring(plant: Plant, k: Controller, costs: Array) -> Array:
    """OK if k's cost is within `LARGEST_LOSS` of ``costs[-1]``, or else ILL_CONDITIONED."""
    near = abs(measured(*check_pair(plant, k))[0] - costs[-1]) <= LARGEST_LOSS * costs[-1]
    return first_failure((near, Status.ILL_CONDITIONED))


def designed_loops(plant: Plant, gains: Gains) -> Loops:
    """The increments of the state feedback, A - B K, and of the observer, A - L C."""
    A = time_domain(plant).of_plant(plant)
    return jnp.stack([A - dot(plant.B, gains.K), A - dot(gains.L, plant.C)], axis=-1)


def _slow_poles_are_insensitive(A: Matrix, A_K: Matrix, loops: Loops, precision: Array) -> Array:
    """Whether errors of the relative size ``precision`` hardly change the loop's determinant.

    Up to its sign, the determinant of the increment is the characteristic polynomial at 0. It is
    the product of the poles, so a slow pole counts as much as a fast one. A relative error e in
    ``M_ij`` changes det(M) by the share ``e M_ij (M^-1)_ji``. This is taken for both designed
    loops, and for A_K, whose block in the inverse of the whole loop is
    ``(A - B K)^-1 A (A - L C)^-1``.
    """
    sides = jnp.moveaxis(loops, -1, 0)
    inverses = jax.vmap(invert)(sides)
    through_controller = A_K * dot(inverses[0], A, inverses[1]).T
    return (
        precision * jnp.linalg.norm(jnp.append(sides * inverses.mT, through_controller))
        <= _INSENSITIVE
    )


def _stays_below(plant: Plant, k: Controller, weight: Matrix | None, most: Array) -> Array:
    return measured(plant, k, weight)[0] <= most


def is_acceptable(
    plant: Plant,
    k: Controller,
    gains: Gains,
    most: Array,
    thorough: bool = True,
    strict: Array | bool = False,
    servo: tuple[Matrix, Loops, Matrix] | None = None,
) -> Bool[Array, ""]:
    """Whether the controller of these gains stabilizes the plant, at a cost of at most ``most``.

    There are three tests, from the cheapest on, and a controller has to pass one: rounding hardly
    moves the typical poles; it moves them a little, and the slow poles are insensitive; or the
    `measured` cost is low enough.

    Args:
        plant: The plant.
        k: The controller as it will be returned.
        gains: The gains that it was made from.
        most: The highest cost that is acceptable.
        thorough: Whether to go through all three tests. Otherwise there is only the first, or in
            float32 the second, so only a controller that rounding plainly cannot harm passes.
        strict: Whether the first test is not enough to pass.
        servo: For a servo, the increment of the plant with its integrals, the designed loops, and
            the weight on the controller's leading states.
    """
    plant, k, gains, most, servo = jax.lax.stop_gradient((plant, k, gains, most, servo))
    A, loops, weight = servo or (time_domain(plant).of_plant(plant), None, None)
    loops = designed_loops(plant, gains) if loops is None else loops
    growth = jnp.ones_like(most)
    if gains.G is not None:
        # The algebraic loop through D is opened to make the controller, and closed again in use.
        growth = (1 + abs(gains.G * plant.D.T).sum()) * (1 + abs(k.feedback.D * plant.D.T).sum())
    moved, finite = growth * rounding_error(k.A[..., None], loops).min(), all_finite(k)
    harmless = (moved <= _HARMLESS) & ~jnp.asarray(strict)
    slow = A, k.A, loops, growth * jnp.finfo(A.dtype).eps
    if not thorough and jnp.finfo(A.dtype).eps > _HARMLESS:
        # In float32 no rounding is that small, so the quick test has to look at the slow poles.
        return finite & (moved <= _SMALL) & _slow_poles_are_insensitive(*slow)
    if not thorough:
        return finite & harmless
    harmless = only_if(
        ~harmless & (moved <= _SMALL), _slow_poles_are_insensitive, *slow, otherwise=harmless
    )
    problem = plant, k, weight, most
    return finite & only_if(
        finite & ~harmless, _stays_below, *problem, otherwise=harmless, width=Block.SAFEGUARD
    )
