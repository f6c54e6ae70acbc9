"""Controllers from Riccati equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.compile import compiled
from ..base.status import Status, first_failure, require
from ..base.trees import all_finite, is_traced, item, nan_unless, select, stack
from ..linalg.implicit import care
from ..linalg.small import Matrix, dot, solve_definite
from .controller import Controller, observer_controller
from .plant import Plant, check_plant, dual, is_valid


def feedback_gain(plant: Plant, P: Matrix) -> Matrix:
    """``K = R^-1 (B'P + N')``. On the dual plant, this is the transposed observer gain."""
    return solve_definite(plant.R, dot(plant.B.T, P) + plant.N.T)


def _riccati_pair(plant: Plant) -> tuple[Matrix, Matrix]:
    """The control and the filter solution, P and H, from one compiled solver."""
    width = max(plant.inputs, plant.outputs)

    def equation(side: Plant) -> tuple:
        extra = width - side.inputs
        B, N = (jnp.pad(M, ((0, 0), (0, extra))) for M in (side.B, side.N))
        R = jnp.pad(side.R, (0, extra)) + jnp.diag(jnp.arange(width) >= side.inputs)
        return side.A, B, side.Q, R, N

    P, H = jax.vmap(care)(*stack(equation(plant), equation(dual(plant))))
    return P, H


def _design(plant: Plant) -> tuple[Controller, Array]:
    """The optimal controller and its cost. B_K or C_K is NaN if its equation has no solution."""
    P, H = _riccati_pair(plant)
    K, L = feedback_gain(plant, P), feedback_gain(dual(plant), H).T
    value = jnp.vdot(P, plant.W) + jnp.vdot(dot(K, H), dot(plant.R, K))
    return observer_controller(plant, K, L), value


def _detuned(plant: Plant) -> Plant:
    """Weights that have an optimum whenever the plant can be stabilized at all."""

    def definite(M: Matrix) -> Matrix:
        diagonal = jnp.diagonal(M)
        fallback = jnp.where(diagonal.max() > 0, diagonal.max(), 1)
        return jnp.diag(jnp.where(diagonal > 0, diagonal, fallback))

    Q, W = definite(plant.Q), definite(plant.W)
    return Plant(plant.A, plant.B, plant.C, Q, 100 * plant.R, W, plant.V / 100, D=plant.D)


@compiled()
def start_and_optimum(plant: Plant) -> tuple[Controller, Controller, Array]:
    """`stabilizing_controller`, `riccati_controller`, and the cause if either does not exist."""
    both, _ = jax.vmap(_design)(stack(_detuned(plant), plant))
    start, optimum = item(both, 0), item(both, 1)
    status = first_failure(
        (is_valid(plant), Status.INVALID_INPUT),
        (all_finite(start.C) | all_finite(optimum.C), Status.NOT_STABILIZABLE),
        (all_finite(start.B) | all_finite(optimum.B), Status.NOT_DETECTABLE),
        (all_finite(optimum), Status.NO_OPTIMUM),
    )
    return select(all_finite(start), start, optimum), optimum, status


@compiled()
def _optimum(plant: Plant) -> tuple[Controller, Array]:
    design = _design(plant)
    return nan_unless(is_valid(plant) & all_finite(design), design)


def _explain(plant: Plant, answer: Array, throw: bool) -> None:
    if throw and not is_traced(answer) and not np.isfinite(answer).all():
        status = start_and_optimum(plant)[2]
        require(status or jnp.int32(Status.ILL_CONDITIONED), throw)


def riccati_controller(plant: Plant, *, throw: bool = True) -> Controller:
    """The textbook optimum: the LQR gain on the estimate of the Kalman filter.

    For a known model and the plain cost, this is the quickest route to the optimum. It has
    derivatives of any order in every matrix of the plant.

    Args:
        plant: The plant.
        throw: Whether a plant with no optimal controller raises `SolverError`, which says why.
            Otherwise, and always under a JAX transform, the controller is NaN.
    """
    k, _ = _optimum(check_plant(plant))
    _explain(plant, k.A, throw)
    return k


def optimal_cost(plant: Plant, *, throw: bool = True) -> Float[Array, ""]:
    """The least cost of any controller, ``tr(P W) + tr(K H K' R)``, as an objective for co-design.

    Derivatives and failures are as in `riccati_controller`.
    """
    _, value = _optimum(check_plant(plant))
    _explain(plant, value, throw)
    return value


def stabilizing_controller(plant: Plant, *, throw: bool = True) -> Controller:
    """A controller of order n that stabilizes the plant, to start an optimization from.

    It is the optimum for 100 R and V / 100, with no cross terms and with Q and W made diagonal
    and definite. Failures are as in `riccati_controller`.
    """
    k = _start(check_plant(plant))
    _explain(plant, k.A, throw)
    return k


@compiled()
def _start(plant: Plant) -> Controller:
    k, _, _ = start_and_optimum(plant)
    return nan_unless(is_valid(plant) & all_finite(k), k)
