"""The optimum from the two Riccati equations, and a detuned controller to start from.

In continuous time, the cost to go P and the covariance H of the estimate's error solve

    A'P + P A + Q - K'R K = 0           K = R^-1 (B'P + N')
    A H + H A' + W - L V L' = 0         L = (H C' + WV) V^-1

and the least cost is ``J* = tr(P W) + tr(K H K' R)``. The second equation is the first for the
`dual` plant. `time_domain.py` has the discrete forms.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base import checks
from ..base.numerics import numerics
from ..base.powers import DATA
from ..base.status import Status, first_failure, require, unless_unguarded
from ..base.trees import all_finite, is_traced, item, nan_unless, select, stack, with_fields
from ..linalg.arithmetic.lanes import eye
from ..linalg.arithmetic.small import Matrix, dot
from ..linalg.lyapunov.implicit import lyapunov
from ..linalg.lyapunov.smith import rounding_error
from ..linalg.riccati.causes import failure_cause
from ..run import Block, batched, compiled, only_if, quick_first, staged
from .controller import Controller
from .judgement import LARGEST_LOSS, designed_loops, is_acceptable
from .observer_form import controller_of
from .plant import Plant, check_plant, dual, is_valid
from .time_domain import Gains, time_domain

# The starting controller is the optimum for R times this, and V divided by it.
DETUNING = 100
# Riccati solutions along a first axis: P and H, and then any for the starting controller.
Solutions = Float[Array, "equations n n"]


class Optimum(NamedTuple):
    """The gains and the cost of the optimal controller, which are NaN unless the status is OK."""

    gains: Gains
    cost: Float[Array, ""]
    status: Int[Array, ""]


def both_equations(plant: Plant) -> tuple:
    """The control and the filter equation, stacked, so that one compiled solver does both."""
    return stacked_equations(plant, dual(plant))


def stacked_equations(*sides: Plant) -> tuple:
    """A, B, Q, R and N of the control equations of plants of one order, stacked on a first axis.

    A plant with fewer inputs gets idle ones, with no effect and a unit weight, so that all the
    equations have one shape.
    """
    width = max(side.inputs for side in sides)

    def equation(side: Plant) -> tuple:
        extra = width - side.inputs
        B, N = (jnp.pad(M, ((0, 0), (0, extra))) for M in (side.B, side.N))
        R = jnp.pad(side.R, (0, extra)) + np.diag(np.arange(width) >= side.inputs)
        return time_domain(side).of_plant(side), B, side.Q, R, N

    return stack(*map(equation, sides))


@compiled("with_start", "thorough", block=Block.ONE_EQUATION)
def _solutions(plant: Plant, with_start: bool, thorough: bool) -> Solutions:
    plants = (plant, _detuned(plant)) if with_start else (plant,)
    equations = stacked_equations(*(side for p in plants for side in (p, dual(p))))
    return jax.vmap(functools.partial(time_domain(plant).riccati, thorough=thorough))(*equations)


def riccati_solutions(plant: Plant, with_start: bool = False, safeguards: bool = True) -> Solutions:
    """P and H, stacked. A solution that is not found is NaN.

    If ``with_start`` is set, they are followed by P and H for the weights of
    `stabilizing_controller`.
    """
    return quick_first(_solutions, plant, with_start=with_start, safeguards=safeguards)


def _design(plant: Plant, X: Solutions) -> tuple[Gains, Array]:
    """The gains and the least cost J*, from the Riccati solutions X = [P, H].

    A gain is NaN if its equation has no solution, and J* is NaN if it is lost in rounding.
    """
    gains = time_domain(plant).gains(plant, dot(plant.B.T, X[0]), dot(X[1], plant.C.T))
    return gains, cost_of_gains(plant, gains, X[0], X[1])


def cost_of_gains(plant: Plant, gains: Gains, P: Matrix, H: Matrix) -> Array:
    """The cost of the gains of these Riccati solutions, or NaN if it is lost in rounding."""
    # The input departs from the best state feedback by K times the estimate's error, and by G v.
    K, G, other_terms = gains.K, gains.G, plant.constant_cost
    if G is not None:
        K = K + dot(G, plant.C)
        other_terms += jnp.vdot(G, dot(gains.R, G, plant.V) + 2 * dot(plant.B.T, P, plant.WV))
    weights, solutions = jnp.stack([plant.W, dot(K.T, gains.R, K)]), jnp.stack([P, H])
    # In good coordinates, terms cancel to round-off only where no noise reaches the cost. In poor
    # ones the value must be 300 times the rounding of its terms. The solutions are themselves a few
    # roundings off, so that leaves two right digits.
    loops = designed_loops(plant, gains)
    eps, value = jnp.finfo(K.dtype).eps, jnp.vdot(weights, solutions) + other_terms
    well_conditioned = rounding_error(loops, loops).max() <= eps**DATA
    trusted = well_conditioned | (value >= 300 * eps * abs(weights * solutions).sum())
    return nan_unless(trusted, jnp.where(value < 0, 0, value))


def design_failure(control: Array, estimation: Array, with_integrals: Array) -> Int[Array, ""]:
    """The status of a failed design, from the `failure_cause` of each of its Riccati equations.

    An equation that was solved has OK for its cause. ``with_integrals`` is for the control equation
    of a servo, and other designs repeat ``control`` there. If no equation shows a fault in the
    plant, the status is ILL_CONDITIONED.
    """
    return first_failure(
        (control != Status.NOT_STABILIZABLE, Status.NOT_STABILIZABLE),
        (estimation != Status.NOT_STABILIZABLE, Status.NOT_DETECTABLE),
        (with_integrals != Status.NOT_STABILIZABLE, Status.ZERO_AT_ORIGIN),
        (with_integrals != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        (estimation != Status.NO_OPTIMUM, Status.NO_OPTIMUM),
        (False, Status.ILL_CONDITIONED),
    )


@compiled("safeguards", block=Block.ONE_EQUATION)
def _unexplained(plant: Plant, X: Solutions, safeguards: bool) -> tuple[Optimum, Array]:
    """The optimum with a first status, and whether a valid plant failed, which needs `_cause`."""
    (gains, value), valid = _design(plant, X), is_valid(plant)
    solved = all_finite((gains, value))
    status = first_failure((valid, Status.INVALID_INPUT), (solved, Status.ILL_CONDITIONED))
    status = unless_unguarded(status, safeguards)
    return Optimum(*nan_unless(valid & solved, (gains, value)), status), valid & ~solved


@compiled(block=Block.SAFEGUARD)
def _cause(plant: Plant, X: Solutions) -> Int[Array, ""]:
    """Why a valid plant has no design."""
    cause = functools.partial(failure_cause, discrete=time_domain(plant).discrete)
    causes = jax.vmap(cause)(*both_equations(plant))
    control, estimation = jnp.where(jnp.isfinite(X[:2]).all((1, 2)), Status.OK, causes)
    return design_failure(control, estimation, with_integrals=control)


def optimum_of(plant: Plant, X: Solutions, safeguards: bool = True) -> Optimum:
    """The optimum from the Riccati solutions X. Only with ``safeguards`` is a failure explained."""
    optimum, failed = _unexplained(plant, X, safeguards)
    if not safeguards:
        return optimum
    return optimum._replace(status=only_if(failed, _cause, plant, X, otherwise=optimum.status))


@staged()
def find_optimum(plant: Plant) -> Optimum:
    """The optimum, or the cause if there is none."""
    return optimum_of(plant, riccati_solutions(plant))


def quick_optimum(plant: Plant) -> Optimum:
    """`find_optimum` with no safeguards. A status other than OK says nothing of the plant."""
    return optimum_of(plant, riccati_solutions(plant, safeguards=False), safeguards=False)


def differentiable_optimum(plant: Plant, safeguards: bool = True) -> tuple[Controller, Array]:
    """The optimal controller and its cost, unchecked."""
    gains, value = _design(plant, riccati_solutions(plant, safeguards=safeguards))
    return controller_of(plant, gains), value


def _detuned(plant: Plant, definite: bool = False) -> Plant:
    """The plant with the weights of the starting controller, as in `stabilizing_controller`.

    If ``definite``, each zero on the diagonal of Q or W becomes the largest entry there, or 1 if
    all are zero. Any stabilizable and detectable plant then has an optimum.
    """

    def diagonal(M: Matrix) -> Matrix:
        identity = eye(len(M), M.dtype)
        largest = (M * identity).max()
        return identity * jnp.where(M > 0, M, jnp.where(largest > 0, largest, 1) if definite else 0)

    Q, W = diagonal(plant.Q), diagonal(plant.W)
    crosses = {"N": jnp.zeros_like(plant.N), "WV": jnp.zeros_like(plant.WV)}
    return with_fields(plant, Q=Q, R=DETUNING * plant.R, W=W, V=plant.V / DETUNING, **crosses)


@compiled("thorough", block=Block.ONE_EQUATION)
def _stabilizing_gains(plant: Plant, thorough: bool) -> tuple[Gains, Matrix]:
    def sides(plant: Plant) -> tuple:
        P, H = _solutions(plant, with_start=False, thorough=thorough)
        K, L, _, R, V = time_domain(plant).gains(plant, dot(plant.B.T, P), dot(H, plant.C.T))
        return (K, R, P), (L, V)

    if thorough:
        # Solve for the plant and for definite Q and W. Each side takes the plant's own solution if
        # that is finite.
        filled = with_fields(_detuned(plant, definite=True), R=plant.R, V=plant.V)
        both = jax.vmap(sides)(stack(plant, filled))
        chosen: tuple = tuple(
            item(side, jnp.where(all_finite(item(side, 0)), 0, 1)) for side in both
        )
    (K, R, P), (L, V) = chosen if thorough else sides(plant)
    return Gains(K, L, None, R, V), P


def stabilizing_gains(plant: Plant) -> tuple[Gains, Matrix]:
    """The optimal gains with no direct gain G, and the cost to go P.

    If the control or the estimation side has no optimum, its gain is for a definite weight instead:
    the diagonal of its Q or W with the zeros filled.
    """
    return quick_first(_stabilizing_gains, with_fields(plant, strictly_causal=True))


def start_of(plant: Plant, X: Solutions, optimum: Optimum) -> Controller:
    """The starting controller, from the last two of the four Riccati solutions in X.

    If those give no finite gains, it is the optimal controller.
    """
    gains = _design(_detuned(plant), X[2:])[0]
    return controller_of(plant, select(all_finite(gains), gains, optimum.gains))


class _Tried(NamedTuple):
    """A controller or NaN, and whether a thorough test might pass one that was refused."""

    controller: Controller
    needs_thorough: Array


@compiled("thorough", block=Block.ONE_EQUATION)
def _tested(plant: Plant, X: Solutions, thorough: bool) -> _Tried:
    """The controller of the Riccati solutions X, or NaN unless it passes `is_acceptable`."""
    (gains, value), valid = _design(plant, X), is_valid(plant)
    k = controller_of(plant, gains)
    passed = is_acceptable(plant, k, gains, (1 + LARGEST_LOSS) * value, thorough)
    return _Tried(nan_unless(valid & passed, k), valid & all_finite(k) & ~passed)


@staged("safeguards")
def _riccati_controller(plant: Plant, safeguards: bool) -> Controller:
    X = riccati_solutions(plant, safeguards=safeguards)
    return quick_first(_tested, plant, X, safeguards=safeguards).controller


@compiled(block=Block.ARITHMETIC)
def _cost(plant: Plant, X: Solutions) -> Array:
    return nan_unless(is_valid(plant), _design(plant, X)[1])


def _slopes(plant: Plant, gains: Gains, X: Solutions, thorough: bool) -> dict[str, Matrix]:
    """The gradient of the least cost in each of the plant's matrices, by name.

    The gains are optimal, so this is the gradient of the cost with the controller held fixed. The
    estimate and its error are uncorrelated, with the covariances Z and H. The cost to go is
    ``x'P x``, plus the error weighed by Y. In continuous time,

        (A - B K) Z + Z (A - B K)' + L V L' = 0
        (A - L C)'Y + Y (A - L C) + K'R K = 0

    With a direct gain G, the innovation drives the estimate through L + B G, and the error leaks
    into u through K + G C.
    """
    (K, L, G, R, V), (P, H), B, C, domain = gains, X, plant.B, plant.C, time_domain(plant)
    control, observer = jnp.moveaxis(designed_loops(plant, gains), -1, 0)
    driving, leaking = (L, K) if G is None else (L + dot(B, G), K + dot(G, C))
    equations = (control, dot(driving, V, driving.T)), (observer.T, dot(leaking.T, R, leaking))
    solve = functools.partial(lyapunov, discrete=domain.discrete, thorough=thorough)
    Z, Y = jax.vmap(solve)(*stack(*equations))
    PZ, YH = dot(P, domain.advanced(control, Z)), dot(Y, domain.advanced(observer, H))
    ZK, YL, PH = dot(Z, K.T), dot(Y, L), dot(P, domain.advanced(domain.of_plant(plant), H))
    slopes = {"A": 2 * (PZ + YH + PH), "B": -2 * dot(PZ, K.T), "C": -2 * dot(L.T, YH)}
    slopes |= {"Q": Z + H, "R": dot(K, ZK), "N": -2 * ZK}
    slopes |= {"W": P + Y, "V": dot(L.T, YL), "WV": -2 * YL}
    if G is not None:
        PBG, GCH, VG, GR = dot(P, B, G), dot(G, C, H), dot(V, G.T), dot(G.T, R)
        direct = {"A": 2 * dot(P, B, GCH), "B": 2 * dot(P, driving, VG)}
        direct |= {"C": 2 * dot(GR, leaking, H), "R": dot(G, VG), "N": 2 * GCH.T}
        direct |= {"V": dot(GR, G), "WV": 2 * PBG}
        slopes |= {name: slopes[name] + M for name, M in direct.items()}
    return slopes


def _cost_in_stages(plant: Plant, safeguards: bool) -> Array:
    return _cost(plant, riccati_solutions(plant, safeguards=safeguards))


_least_cost = jax.custom_jvp(_cost_in_stages, nondiff_argnums=(1,))


@_least_cost.defjvp
@numerics
def _least_cost_jvp(safeguards: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (plant,), (change,) = primals, tangents
    X = riccati_solutions(plant, safeguards=safeguards)
    gains, value = _design(plant, X)
    slopes = _slopes(plant, gains, X, thorough=safeguards)
    terms = (jnp.vdot(M, getattr(change, name)) for name, M in slopes.items())
    return nan_unless(is_valid(plant), value), sum(terms, change.constant_cost)


@compiled("safeguards", stages=_cost_in_stages)
def _optimal_cost(plant: Plant, safeguards: bool) -> Array:
    return _least_cost(plant, safeguards)


@compiled()
def _start(plant: Plant) -> Controller:
    """The controller of the first of three sets of weights whose design is acceptable, or NaN.

    The sets are the detuned weights, the same made definite, and the plant's own. So zero weights
    stay zero if they can, because no other value would be free of units.
    """
    options = stack(_detuned(plant), _detuned(plant, definite=True), plant)
    # A start need only be stable, so rounding may double its cost.
    fixed, strict = jax.lax.stop_gradient(options), jnp.array([True, True, False])
    gains, values = jax.vmap(lambda p: _design(p, riccati_solutions(p)))(fixed)
    controllers = jax.vmap(controller_of)(fixed, gains)
    usable = jax.vmap(is_acceptable)(fixed, controllers, gains, 2 * values, strict=strict)
    # The chosen design is made again, so that a failed one cannot spoil its derivative.
    chosen, k = item((options, controllers), usable.argmax())
    return nan_unless(is_valid(plant) & usable.any(), _as_design_of(chosen, k))


@jax.custom_jvp
def _as_design_of(plant: Plant, k: Controller) -> Controller:
    """The controller k unchanged, but with the derivative of the plant's optimal controller."""
    return k


@_as_design_of.defjvp
@numerics
def _as_design_of_jvp(primals: tuple, tangents: tuple) -> tuple[Controller, Controller]:
    change = jax.jvp(lambda p: differentiable_optimum(p)[0], primals[:1], tangents[:1])[1]
    return _as_design_of(*primals), change


def _explain(plant: Plant, answer: Array, throw: bool, safeguards: bool = True) -> None:
    """With ``throw``, raise `SolverError` with the cause if a concrete answer is not finite.

    The cause is looked for only here, so a call that succeeds does not compile that search.
    """
    # OK is 0, so ``or`` supplies a status where the optimum exists but the answer was refused.
    if throw and not is_traced(answer) and not np.isfinite(answer).all():
        if safeguards:
            require(find_optimum(plant).status or jnp.int32(Status.ILL_CONDITIONED), throw)
        require(quick_optimum(plant).status or jnp.int32(Status.NEEDS_SAFEGUARDS), throw)


@batched()
def riccati_controller(
    plant: Plant, *, feedthrough: bool = True, safeguards: bool = True, throw: bool = True
) -> Controller:
    """The textbook optimum: the LQR gain on the estimate of the Kalman filter.

    For a known model and the plain cost, this is the quickest route to the optimum. It has
    derivatives of any order in every matrix of the plant.

    The status is ILL_CONDITIONED if rounding its entries makes the loop unstable or adds more than
    0.1% to the cost, as high gains can, above all in float32. In dense coordinates of condition c,
    rounding changes every answer by about c^2 eps. Units alone cost nothing.

    Args:
        plant: The plant.
        feedthrough: Whether a discrete controller may use the present measurement, and so has a D.
            False allows one sample for computing. A continuous controller never has one.
        safeguards: False leaves the thorough methods out of the program, as in `cost`.
        throw: Whether a plant with no optimal controller raises `SolverError`, which says why.
            Otherwise, and always under a JAX transform, the controller is NaN.
    """
    plant = check_plant(plant, feedthrough)
    k = _riccati_controller(plant, checks.flag("safeguards", safeguards))
    _explain(plant, k.A, throw, safeguards)
    return k


@batched()
def optimal_cost(
    plant: Plant, *, feedthrough: bool = True, safeguards: bool = True, throw: bool = True
) -> Float[Array, ""]:
    """The least cost of any controller, ``tr(P W) + tr(K H K' R)``, as an objective for co-design.

    The options, derivatives and failures are as in `riccati_controller`.

    A value that would have fewer than two right digits is refused.
    """
    plant = check_plant(plant, feedthrough)
    value = _optimal_cost(plant, checks.flag("safeguards", safeguards))
    _explain(plant, value, throw, safeguards)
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
