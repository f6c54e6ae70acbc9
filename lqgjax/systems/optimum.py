"""The optimum from the two Riccati equations, and a detuned controller to start from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..base.batches import batched
from ..base.compile import compiled
from ..base.contexts import lean
from ..base.hurry import in_a_hurry
from ..base.status import Status, first_failure, require
from ..base.trees import all_finite, is_traced, item, nan_unless, select, stack
from ..linalg.batching import only_if
from ..linalg.causes import failure_cause
from ..linalg.dense import invert
from ..linalg.small import Matrix, dot
from ..linalg.smith import rounding_error, spectral_size
from .controller import Controller, observer_controller
from .loop import trusted_cost
from .plant import Plant, check_plant, dual, is_valid
from .time_domain import time_domain


class Optimum(NamedTuple):
    """The gains and the cost of the optimal controller, which are NaN unless the status is OK."""

    K: Matrix
    L: Matrix
    cost: Float[Array, ""]
    status: Int[Array, ""]


def both_equations(plant: Plant) -> tuple:
    """The control and the filter equation, stacked, so that one compiled solver does both."""
    width = max(plant.inputs, plant.outputs)

    def equation(side: Plant) -> tuple:
        extra = width - side.inputs
        B, N = (jnp.pad(M, ((0, 0), (0, extra))) for M in (side.B, side.N))
        R = jnp.pad(side.R, (0, extra)) + jnp.diag(jnp.arange(width) >= side.inputs)
        return side.A, B, side.Q, R, N

    return stack(equation(plant), equation(dual(plant)))


def _designed_loops(plant: Plant, K: Matrix, L: Matrix) -> Float[Array, "n n 2"]:
    return jnp.stack([plant.A - dot(plant.B, K), plant.A - dot(L, plant.C)], axis=-1)


def _design(plant: Plant) -> tuple[Matrix, Matrix, Array]:
    """K, L and J*. A gain is NaN if its equation has no solution, and J* if rounding swamps it."""
    domain = time_domain(plant)
    P, H = jax.vmap(domain.riccati)(*both_equations(plant))
    K = domain.gain(plant.A, plant.B, plant.R, plant.N, P)
    L = domain.gain(plant.A.T, plant.C.T, plant.V, plant.WV, H).T
    weights, solutions = jnp.stack([plant.W, dot(K.T, plant.R, K)]), jnp.stack([P, H])
    # In good coordinates, terms cancel to round-off only where no noise reaches the cost.
    loops = _designed_loops(plant, K, L)
    good = rounding_error(loops, loops).max() <= jnp.finfo(K.dtype).eps ** 0.75
    value = jnp.vdot(weights, solutions)
    trusted = good | (trusted_cost(weights, solutions) < jnp.inf)
    return K, L, nan_unless(trusted, jnp.where(value < 0, 0, value))


def _cause(plant: Plant, K: Matrix, L: Matrix) -> Int[Array, ""]:
    """Why a valid plant has no design."""
    causes = jax.vmap(failure_cause)(*both_equations(plant))
    control, estimation = jnp.where(jnp.stack([all_finite(K), all_finite(L)]), Status.OK, causes)
    return first_failure(
        (control != Status.NOT_STABILIZABLE, Status.NOT_STABILIZABLE),
        (estimation != Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE),
        ((control != Status.NO_OPTIMUM) & (estimation != Status.NO_OPTIMUM), Status.NO_OPTIMUM),
        (False, Status.ILL_CONDITIONED),
    )


def _with_status(plant: Plant, K: Matrix, L: Matrix, value: Array) -> Optimum:
    valid, found = is_valid(plant), all_finite((K, L, value))
    status = first_failure((valid, Status.INVALID_INPUT))
    if lean.value:
        status = first_failure((valid & found, Status.ILL_CONDITIONED))
    else:
        status = only_if(valid & ~found, _cause, plant, K, L, otherwise=status)
    return Optimum(*nan_unless(valid & found, (K, L, value)), status)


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
    return Plant(plant.A, plant.B, plant.C, Q, 100 * plant.R, W, plant.V / 100, D=plant.D)


@compiled()
def start_and_optimum(plant: Plant) -> tuple[Controller, Optimum]:
    """`find_optimum`, and from the same solver `stabilizing_controller` if there is an optimum."""
    both = jax.vmap(_design)(stack(_detuned(plant), plant))
    gains, optimum = item(both[:2], 0), _with_status(plant, *item(both, 1))
    gains = select(all_finite(gains) | lean.value, gains, (optimum.K, optimum.L))
    return observer_controller(plant, *gains), optimum


def _survives_rounding(plant: Plant, k: Controller) -> Bool[Array, ""]:
    """Whether storing an observer's A_K leaves the loop as it was designed.

    High gains in poor coordinates give entries whose last digits decide stability. The test is the
    relative change in the loop's characteristic polynomial, at a typical frequency.
    """
    plant, k = jax.lax.stop_gradient((plant, k))
    loops = _designed_loops(plant, -k.C, k.B)

    def is_small(A: Matrix, A_K: Matrix, loops: Array, rate: Array) -> Array:
        s = time_domain(plant).point(rate) * jnp.eye(len(A), dtype=A.dtype)
        z_block = dot(invert(s - loops[..., 0]), s - A, invert(s - loops[..., 1]))
        return jnp.finfo(A.dtype).eps * jnp.linalg.norm(A_K * z_block.T) <= 0.01

    doubtful = rounding_error(k.A[..., None], loops).min() > 1e-7
    if lean.value:
        return ~doubtful
    rate = jnp.sqrt(spectral_size(loops)).prod()
    return only_if(doubtful, is_small, plant.A, k.A, loops, rate, otherwise=jnp.array(True))


@compiled()
def _controller(plant: Plant) -> Controller:
    k = observer_controller(plant, *_design(plant)[:2])
    return nan_unless(is_valid(plant) & all_finite(k) & _survives_rounding(plant, k), k)


@compiled()
def _cost(plant: Plant) -> Array:
    return nan_unless(is_valid(plant), _design(plant)[2])


@compiled()
def _start(plant: Plant) -> Controller:
    """Zero weights stay zero if they can, because no other value would be free of units."""
    options = stack(_detuned(plant), _detuned(plant, definite=True), plant)
    found = jax.vmap(all_finite)(jax.vmap(_design)(jax.lax.stop_gradient(options))[:2])
    # The chosen design is made again, so that a failed one cannot spoil its derivative.
    chosen = item(options, found.argmax())
    return nan_unless(is_valid(plant), _controller(chosen))


def _explain(plant: Plant, answer: Array, throw: bool) -> None:
    if throw and not is_traced(answer) and not np.isfinite(answer).all():
        require(find_optimum(plant).status or jnp.int32(Status.ILL_CONDITIONED), throw)


@batched()
def riccati_controller(plant: Plant, *, throw: bool = True) -> Controller:
    """The textbook optimum: the LQR gain on the estimate of the Kalman filter.

    For a known model and the plain cost, this is the quickest route to the optimum. It has
    derivatives of any order in every matrix of the plant.

    Args:
        plant: The plant.
        throw: Whether a plant with no optimal controller raises `SolverError`, which says why.
            Otherwise, and always under a JAX transform, the controller is NaN.
    """
    k = in_a_hurry(_controller, check_plant(plant))
    _explain(plant, k.A, throw)
    return k


@batched()
def optimal_cost(plant: Plant, *, throw: bool = True) -> Float[Array, ""]:
    """The least cost of any controller, ``tr(P W) + tr(K H K' R)``, as an objective for co-design.

    Derivatives and failures are as in `riccati_controller`.
    """
    value = in_a_hurry(_cost, check_plant(plant))
    _explain(plant, value, throw)
    return value


@batched()
def stabilizing_controller(plant: Plant, *, throw: bool = True) -> Controller:
    """A controller of order n that stabilizes the plant, to start an optimization from.

    It is the optimum for 100 R and V / 100, with no cross terms and with the diagonals of Q and
    W. Where those miss a mode on the imaginary axis, their zeros are filled.
    Failures are as in `riccati_controller`.
    """
    k = _start(check_plant(plant))
    _explain(plant, k.A, throw)
    return k
