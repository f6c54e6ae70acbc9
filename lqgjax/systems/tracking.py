"""LQG control with integral action.

The integral of each tracked output's error is one more state for the state feedback. The controller
computes it from the measurement and so knows it exactly: no filter estimates it, and nothing in the
model can leave an error that it does not see.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from ..base import checks
from ..base.errors import InputError
from ..base.status import Result, Status, first_failure, require
from ..base.trees import all_finite, nan_unless, with_fields
from ..linalg.arithmetic.small import Matrix, dot, is_definite
from ..linalg.riccati.causes import failure_cause
from ..run import Block, batched, compiled, only_if, quick_first
from .controller import Controller, with_references
from .judgement import LARGEST_LOSS, designed_loops, is_acceptable
from .observer_form import controller_of
from .optimum import cost_of_gains, design_failure, stacked_equations
from .plant import Plant, check_plant, dual, is_valid, with_remainder_of
from .plant_parts.signals import chosen
from .time_domain import time_domain


class Servo(Result):
    """What `servo` returns. Unless the status is OK, its numbers are NaN.

    Attributes:
        controller: Its inputs are [y; r], with one reference for each tracked output. Its states
            are the estimate of x, and then the integrals of ``y - r``.
        cost: The LQG cost at ``r = 0``, with the weight on the integrals.
        state_gain: K in ``u = -K x - K_i integrals``, for the estimate of x.
        integral_gain: K_i.
        observer_gain: L, the gain of the Kalman filter.
    """

    controller: Controller
    cost: Float[Array, ""]
    state_gain: Float[Array, "m n"]
    integral_gain: Float[Array, "m p"]
    observer_gain: Float[Array, "n r"]


@batched(integral_weight=2)
def servo(
    plant: Plant,
    outputs: Any = None,
    integral_weight: Any = 1,
    *,
    feedthrough: bool = True,
    throw: bool = True,
) -> Servo:
    """An LQG controller with integral action, under which outputs follow a reference.

    A step in the reference or in a disturbance leaves no error, on any plant that the controller
    stabilizes. It has derivatives in the plant and the weight.

    Args:
        plant: The plant.
        outputs: The outputs to track, by index or by name, and no more than there are inputs. The
            default is all.
        integral_weight: The weight on the integrals of their errors, positive definite. In discrete
            time it is on their sums, so a weight on the integrals is multiplied by ``dt**2``.
        feedthrough: As in `riccati_controller`.
        throw: Whether a concrete status other than OK raises `SolverError`, as for a plant with a
            zero at the origin.

    Example:
        >>> import lqgjax as lj
        >>> k = lj.servo(lj.Plant(-1, 1, 1), integral_weight=4).controller
        >>> print(k.B.shape, f"{k.C[0, 1]:.1f}")
        (2, 2) -2.0
    """
    tracked, weight = check_tracking(plant, outputs, integral_weight)
    result = quick_first(compiled_servo, check_plant(plant, feedthrough), weight, tracked=tracked)
    require(result.status, throw, result)
    return result


def check_tracking(plant: Plant, outputs: Any, weight: Any) -> tuple[tuple[int, ...], Matrix]:
    """The indices of the tracked outputs, and the weight on their integrals."""
    check_plant(plant)
    tracked = chosen("The tracked outputs", outputs, plant.output_names)
    if len(tracked) > plant.inputs:
        raise InputError(
            f"There are too few inputs: {plant.inputs} cannot hold {len(tracked)} outputs at "
            "independent references. Choose the outputs to track, as in outputs=[0] or --track 0."
        )
    why = " to match the tracked outputs"
    weight = checks.weight("integral_weight", weight, plant.A.dtype, len(tracked), why)
    checks.require_definite("integral_weight", weight, strict=True)
    return tracked, jnp.asarray(weight)


def selection(plant: Plant, tracked: tuple[int, ...]) -> Matrix:
    """The matrix that picks the tracked outputs from y."""
    return jnp.asarray(np.eye(plant.outputs, dtype=plant.A.dtype)[list(tracked)])


def with_integrals(plant: Plant, tracked: tuple[int, ...], weight: Matrix) -> Plant:
    """The plant with the integrals of the measured outputs as its last states."""
    pick, padding = selection(plant, tracked), (0, len(tracked))
    A_i = time_domain(plant).whole(jnp.zeros_like(weight))
    # The integrals are of the measured y, so the sensor noise v is process noise for them.
    WV, VV = dot(plant.WV, pick.T), dot(pick, plant.V)
    augmented = plant.replace(
        A=block_diag(plant.A, A_i).at[plant.states :, : plant.states].set(dot(pick, plant.C)),
        B=jnp.vstack([plant.B, dot(pick, plant.D)]),
        C=jnp.pad(plant.C, ((0, 0), padding)),
        Q=block_diag(plant.Q, weight),
        N=jnp.pad(plant.N, (padding, (0, 0))),
        W=jnp.block([[plant.W, WV], [WV.T, dot(VV, pick.T)]]),
        WV=jnp.vstack([plant.WV, VV]),
    )
    return with_remainder_of(plant, augmented)


def _idle_integrals(plant: Plant, augmented: Plant) -> Plant:
    """The plant at the size of the augmented one, with stable, idle states for the integrals.

    No filter estimates the integrals, so this is the plant of the filter's equation. Its size lets
    that equation be stacked with the augmented control equation.
    """
    domain, p, padding = time_domain(plant), plant, (0, augmented.states - plant.states)
    pole = domain.idle_pole(jax.lax.stop_gradient(p.A))
    A = jnp.pad(p.A, padding) + jnp.diag(jnp.arange(augmented.states) >= p.states) * pole
    rows = {name: jnp.pad(getattr(p, name), (padding, (0, 0))) for name in ("B", "N", "WV")}
    return with_fields(augmented, A=A, Q=jnp.pad(p.Q, padding), W=jnp.pad(p.W, padding), **rows)


def _solutions(plant: Plant, augmented: Plant, thorough: bool) -> tuple[Matrix, Matrix]:
    """P of the augmented plant, and H of the plant itself, padded to the same size."""
    equations = stacked_equations(augmented, dual(_idle_integrals(plant, augmented)))
    P, H = jax.vmap(functools.partial(time_domain(plant).riccati, thorough=thorough))(*equations)
    return P, H


def least_servo_cost(
    plant: Plant, weight: Matrix, tracked: tuple[int, ...], thorough: bool
) -> Array:
    """The least cost of any controller, with this weight on the integrals.

    It is below the cost of `servo` only where a controller may add the present error to its sums at
    once.
    """
    p = with_integrals(plant, tracked, weight)
    P, H = _solutions(plant, p, thorough)
    return cost_of_gains(p, time_domain(p).gains(p, dot(p.B.T, P), dot(H, p.C.T)), P, H)


@compiled("tracked", "thorough", block=Block.EQUATIONS)
def compiled_servo(plant: Plant, weight: Matrix, tracked: tuple[int, ...], thorough: bool) -> Servo:
    """`servo` for checked input."""
    n, domain, p = plant.states, time_domain(plant), with_integrals(plant, tracked, weight)
    P, H = _solutions(plant, p, thorough)
    # As in the textbooks, a measurement reaches u through the integrals only in the next step.
    gains = domain.gains(with_fields(p, WV=p.WV.at[n:].set(0)), dot(p.B.T, P), dot(H, p.C.T))
    k, pick = controller_of(p, gains), selection(plant, tracked)
    # The last states integrate the measured y - r itself, and read nothing from the estimate.
    k = with_fields(k, A=k.A.at[n:].set(p.A[n:].at[:, :n].set(0)), B=k.B.at[n:].set(pick))
    k = with_references(
        k, jnp.pad(-jnp.eye(len(pick), dtype=pick.dtype), ((n, 0), (0, 0))), tracked
    )

    cost, idle = cost_of_gains(p, gains, P, H), _idle_integrals(plant, p)
    # The state feedback's loop includes the integrals, and the observer's loop leaves them idle.
    observer = designed_loops(idle, gains._replace(L=gains.L.at[n:].set(0)))[..., 1]
    design = domain.of_plant(p), designed_loops(p, gains).at[..., 1].set(observer)
    weights = block_diag(jnp.zeros_like(plant.Q), weight)
    usable = is_acceptable(
        plant, k, gains, (1 + LARGEST_LOSS) * cost, thorough, servo=(*design, weights)
    )

    fields = k, cost, gains.K[:, :n], gains.K[:, n:], gains.L[:n]
    valid, usable = is_valid(plant) & is_definite(weight, strict=True), usable & all_finite(fields)
    status = first_failure((valid, Status.INVALID_INPUT), (usable, Status.ILL_CONDITIONED))
    if thorough:
        solved = jnp.stack([all_finite(P), all_finite(H), all_finite(P)])
        status = only_if(valid & ~usable, _cause, idle, p, solved, otherwise=status)
    return Servo(status, *nan_unless(status == Status.OK, fields))


def _cause(plant: Plant, augmented: Plant, solved: Array) -> Int[Array, ""]:
    """Why a valid plant has no servo.

    ``solved`` has a flag for each of three equations, which is set if it is not at fault: the
    plant's control equation, its filter equation, and the control equation with the integrals.
    """
    cause = functools.partial(failure_cause, discrete=time_domain(plant).discrete)
    causes = jax.vmap(cause)(*stacked_equations(plant, dual(plant), augmented))
    return design_failure(*jnp.where(solved, Status.OK, causes))
