"""`design` for a servo. The integrators belong to the plant, so that no reduction can touch them.

The controller of that plant measures y and the integrals. The reference is one more noise on the
integrals, so that reduction keeps its path too, and the integrals are measured with so little noise
that they are known at once. Neither noise has any part in the loop's maps or in the reported cost.
"""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ...base.status import Status, first_failure
from ...base.trees import nan_unless, with_fields
from ...linalg.arithmetic.small import Matrix, dot
from ...run import compiled
from ...systems.controller import Controller, with_direct, with_references
from ...systems.judgement import measured
from ...systems.plant import Plant
from ...systems.ports import ports
from ...systems.time_domain import time_domain, typical_rate
from ...systems.tracking import Servo, selection, with_integrals
from .attempts import Design

# The integrals are estimated so many times as fast as the servo's loop moves.
_QUICKNESS = 5


def _measuring_integrals(p: Plant, count: int, W: Matrix, V: Matrix) -> Plant:
    """The plant with its last ``count`` states, the integrals, as further outputs.

    W is the intensity of a further noise that drives them, and V that of their sensors' noise.
    """
    rows = (0, count), (0, 0)
    sensed = jnp.eye(count, p.states, p.states - count, dtype=p.A.dtype)
    return p.replace(
        C=jnp.vstack([p.C, sensed]),
        D=jnp.pad(p.D, rows),
        W=p.W + dot(sensed.T, W, sensed),
        V=block_diag(p.V, V),
        WV=jnp.pad(p.WV, rows[::-1]),
    )


@compiled("tracked")
def servo_plant(plant: Plant, weight: Matrix, best: Servo, tracked: tuple[int, ...]) -> Plant:
    """The plant to design for, which has the integrals as its last states and outputs."""
    pick, rate = selection(plant, tracked), typical_rate(ports(plant, best.controller.feedback).A)
    W = dot(pick, plant.V, pick.T)
    # The Kalman filter of an integrator has the bandwidth sqrt(W / V).
    V = W / (_QUICKNESS * rate) ** 2
    return _measuring_integrals(with_integrals(plant, tracked, weight), len(tracked), W, V)


@compiled("tracked")
def servo_design(
    plant: Plant, weight: Matrix, best: Servo, found: Design, tracked: tuple[int, ...]
) -> Design:
    """Turn a design for `servo_plant` into one for the plant itself.

    The integrals move into the controller, as its first states, and the references become its last
    inputs. The cost and the variances are measured again on that controller.
    """
    k, n, r, count = found.controller, plant.states, plant.outputs, len(tracked)
    A_integrals = time_domain(plant).whole(0 * weight)
    whole = Controller(
        block_diag(A_integrals, k.A).at[count:, :count].set(k.B[:, r:]),
        jnp.vstack([selection(plant, tracked), k.B[:, :r]]),
        jnp.hstack([k.D[:, r:], k.C]),
    )
    whole = with_direct(whole, None if k.direct is None else k.D[:, :r], k.period)
    whole = with_references(whole, -jnp.eye(whole.order, count, dtype=k.A.dtype), tracked)
    cost, covariance = measured(plant, whole, weight)
    variances = jnp.diagonal(covariance)
    cost_of_added_noise: Array = jnp.where(cost < jnp.inf, found.cost - cost, 0)
    return with_fields(
        found,
        status=first_failure(
            (best.ok, best.status),
            (found.ok, found.status),
            (cost < jnp.inf, Status.ILL_CONDITIONED),
        ),
        controller=nan_unless(best.ok & (found.status != Status.INVALID_INPUT), whole),
        cost=cost,
        state_variances=variances[:n],
        input_variances=variances[n:],
        order=found.order + count,
        full_order=found.full_order + count,
        weighted_cost=cost,
        full_cost=found.full_cost - cost_of_added_noise,
        optimal_cost=jnp.minimum(best.cost, cost),
    )
