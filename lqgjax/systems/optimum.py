"""The optimum from the two Riccati equations, and a detuned controller to start from."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.batches import batched
from ..base.compile import compiled
from ..base.contexts import lean, numerics
from ..base.hurry import in_a_hurry
from ..base.status import Status, first_failure, require
from ..base.trees import all_finite, is_traced, item, nan_unless, select, stack
from ..linalg.batching import only_if
from ..linalg.causes import failure_cause
from ..linalg.small import Matrix, dot
from ..linalg.smith import rounding_error
from .controller import Controller, controller_of
from .judgement import LARGEST_LOSS, designed_loops, works
from .plant import Plant, check_plant, dual, is_valid
from .time_domain import Gains, time_domain


class Optimum(NamedTuple):
    """The gains and the cost of the optimal controller, which are NaN unless the status is OK."""

    gains: Gains
    cost: Float[Array, ""]
    status: Int[Array, ""]


def both_equations(plant: Plant) -> tuple:
    """The control and the filter equation, stacked, so that one compiled solver does both."""
    return stacked_equations(plant, dual(plant))


def stacked_equations(*sides: Plant) -> tuple:
    """The control equations of plants of one order. Idle inputs give them one shape."""
    width = max(side.inputs for side in sides)

    def equation(side: Plant) -> tuple:
        extra = width - side.inputs
        B, N = (jnp.pad(M, ((0, 0), (0, extra))) for M in (side.B, side.N))
        R = jnp.pad(side.R, (0, extra)) + jnp.diag(jnp.arange(width) >= side.inputs)
        return time_domain(side).of_plant(side), B, side.Q, R, N

    return stack(*map(equation, sides))


def _design(plant: Plant) -> tuple[Gains, Array]:
    """The gains and J*. A gain is NaN if its equation has no solution, and J* if it is noise."""
    domain = time_domain(plant)
    P, H = jax.vmap(domain.riccati)(*both_equations(plant))
    gains = domain.gains(plant, dot(plant.B.T, P), dot(H, plant.C.T))
    return gains, cost_of_gains(plant, gains, P, H)


def cost_of_gains(plant: Plant, gains: Gains, P: Matrix, H: Matrix) -> Array:
    """The cost of the gains of these Riccati solutions, or NaN if it is lost in rounding."""
    # The input departs from the best state feedback by K times the estimate's error, and by G v.
    K, G, rest = gains.K, gains.G, plant.constant_cost
    if G is not None:
        K = K + dot(G, plant.C)
        rest += jnp.vdot(G, dot(gains.R, G, plant.V) + 2 * dot(plant.B.T, P, plant.WV))
    weights, solutions = jnp.stack([plant.W, dot(K.T, gains.R, K)]), jnp.stack([P, H])
    # In good coordinates, terms cancel to round-off only where no noise reaches the cost.
    loops = designed_loops(plant, gains)
    eps, value = jnp.finfo(K.dtype).eps, jnp.vdot(weights, solutions) + rest
    good = rounding_error(loops, loops).max() <= eps**0.75
    trusted = good | (value >= 1e2 * eps * abs(weights * solutions).sum())
    return nan_unless(trusted, jnp.where(value < 0, 0, value))


def _cause(plant: Plant, K: Matrix, L: Matrix) -> Int[Array, ""]:
    """Why a valid plant has no design."""
    cause = functools.partial(failure_cause, discrete=time_domain(plant).discrete)
    causes = jax.vmap(cause)(*both_equations(plant))
    control, estimation = jnp.where(jnp.stack([all_finite(K), all_finite(L)]), Status.OK, causes)
    return design_failure(control, estimation, with_integrals=control)


def design_failure(control: Array, estimation: Array, with_integrals: Array) -> Int[Array, ""]:
    """The plant's fault, from the `failure_cause` of each equation, or OK if that was solved."""
    return first_failure(
        (control != Status.NOT_STABILIZABLE, Status.NOT_STABILIZABLE),
        (estimation != Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE),
        (with_integrals != Status.NOT_STABILIZABLE, Status.ZERO_AT_ORIGIN),
        (with_integrals != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        (estimation != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        (False, Status.ILL_CONDITIONED),
    )


def _with_status(plant: Plant, gains: Gains, value: Array) -> Optimum:
    valid, found = is_valid(plant), all_finite((gains, value))
    status = first_failure((valid, Status.INVALID_INPUT))
    if lean.value:
        status = first_failure((valid & found, Status.ILL_CONDITIONED))
    else:
        status = only_if(valid & ~found, _cause, plant, gains.K, gains.L, otherwise=status)
    return Optimum(*nan_unless(valid & found, (gains, value)), status)


@compiled()
def find_optimum(plant: Plant) -> Optimum:
    """The optimum, or the cause if there is none."""
    return _with_status(plant, *_design(plant))


def _detuned(plant: Plant, definite: Array | bool = False) -> Plant:
    """The weights of the start. If ``definite``, any stabilizable plant has their optimum."""

    def diagonal(M: Matrix) -> Matrix:
        entries = jnp.diagonal(M)
        filler = definite * jnp.where(entries.max() > 0, entries.max(), 1)
        return jnp.diag(jnp.where(entries > 0, entries, filler))

    Q, W = diagonal(plant.Q), diagonal(plant.W)
    return plant.replace(Q=Q, R=100 * plant.R, W=W, V=plant.V / 100, N=None, WV=None)


@compiled()
def start_and_optimum(plant: Plant) -> tuple[Controller, Optimum]:
    """`find_optimum`, and from the same solver `stabilizing_controller` if there is an optimum."""
    both = jax.vmap(_design)(stack(_detuned(plant), plant))
    gains, optimum = item(both[0], 0), _with_status(plant, *item(both, 1))
    gains = select(all_finite(gains) | lean.value, gains, optimum.gains)
    return controller_of(plant, gains), optimum


@compiled()
def _controller(plant: Plant) -> Controller:
    gains, value = _design(plant)
    k = controller_of(plant, gains)
    return nan_unless(is_valid(plant) & works(plant, k, gains, (1 + LARGEST_LOSS) * value), k)


@compiled()
def _cost(plant: Plant) -> Array:
    return nan_unless(is_valid(plant), _design(plant)[1])


@compiled()
def _start(plant: Plant) -> Controller:
    """Zero weights stay zero if they can, because no other value would be free of units."""
    options = stack(_detuned(plant), _detuned(plant, definite=True), plant)
    # A start need only be stable, so rounding may double its cost.
    fixed, wary = jax.lax.stop_gradient(options), jnp.array([True, True, False])
    gains, values = jax.vmap(_design)(fixed)
    found = jax.vmap(controller_of)(fixed, gains)
    usable = jax.vmap(works)(fixed, found, gains, 2 * values, wary)
    # The chosen design is made again, so that a failed one cannot spoil its derivative.
    chosen, k = item((options, found), usable.argmax())
    return nan_unless(is_valid(plant) & usable.any(), _as_design_of(chosen, k))


@jax.custom_jvp
def _as_design_of(plant: Plant, k: Controller) -> Controller:
    """Exactly these numbers, with the derivative of the plant's optimal controller."""
    return k


@_as_design_of.defjvp
@numerics
def _as_design_of_jvp(primals: tuple, tangents: tuple) -> tuple[Controller, Controller]:
    change = jax.jvp(lambda p: controller_of(p, _design(p)[0]), primals[:1], tangents[:1])[1]
    return _as_design_of(*primals), change


def _explain(plant: Plant, answer: Array, throw: bool) -> None:
    if throw and not is_traced(answer) and not np.isfinite(answer).all():
        require(find_optimum(plant).status or jnp.int32(Status.ILL_CONDITIONED), throw)


@batched()
def riccati_controller(plant: Plant, *, feedthrough: bool = True, throw: bool = True) -> Controller:
    """The textbook optimum: the LQR gain on the estimate of the Kalman filter.

    For a known model and the plain cost, this is the quickest route to the optimum. It has
    derivatives of any order in every matrix of the plant.

    Args:
        plant: The plant.
        feedthrough: Whether a discrete controller may use the present measurement, and so has a D.
            False allows one sample for computing. A continuous controller never has one.
        throw: Whether a plant with no optimal controller raises `SolverError`, which says why.
            Otherwise, and always under a JAX transform, the controller is NaN.
    """
    plant = check_plant(plant, feedthrough)
    k = in_a_hurry(_controller, plant)
    _explain(plant, k.A, throw)
    return k


@batched()
def optimal_cost(plant: Plant, *, feedthrough: bool = True, throw: bool = True) -> Float[Array, ""]:
    """The least cost of any controller, ``tr(P W) + tr(K H K' R)``, as an objective for co-design.

    The options, derivatives and failures are as in `riccati_controller`.
    """
    plant = check_plant(plant, feedthrough)
    value = in_a_hurry(_cost, plant)
    _explain(plant, value, throw)
    return value


@batched()
def stabilizing_controller(
    plant: Plant, *, feedthrough: bool = True, throw: bool = True
) -> Controller:
    """A controller of order n that stabilizes the plant, to start an optimization from.

    It is the optimum for 100 R and V / 100, with no cross terms and with the diagonals of Q and
    W. Where those miss a mode on the boundary of stability, their zeros are filled. If rounding
    could make that loop unstable, it is the plant's own optimum. The options and failures are as in
    `riccati_controller`.
    """
    plant = check_plant(plant, feedthrough)
    k = _start(plant)
    _explain(plant, k.A, throw)
    return k
