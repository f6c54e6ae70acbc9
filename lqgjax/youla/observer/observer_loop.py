"""The loop of an observer-based controller, as two problems of order n in place of one of 2n.

The numbered equations are at the head of this folder, in ``__init__.py``.

With the error e = x - z, the loop is block triangular: z has the dynamics F = A - B K, and e has
G = A - L C. The control side (F, K) and the estimation side (G', L') are those of `DualEquations`.
In discrete time each loop scales its signals again, so that ``R + B'P B`` and ``V + C H C'`` are
identities. The formulas of the two time domains are then nearly the same.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...base.powers import TOLERABLE
from ...base.trees import is_traced
from ...linalg.arithmetic.lanes import diagonal
from ...linalg.arithmetic.small import Matrix, cholesky, dot, solve_lower
from ...linalg.arithmetic.summation import total
from ...linalg.lyapunov.smith import entry_rate, rounding_error, smith, time_of_a_step
from ...run import compiled, lane_count, over_lanes
from ...systems.controller import Controller
from ...systems.costs.rounding_loss import rounding_loss
from ...systems.loop import ClosedLoop
from ...systems.observer_form import is_near_observer, observer_mismatch
from ...systems.optimum import Solutions
from ...systems.plant import Plant
from ...systems.ports import ports
from .dual_equations import DualEquations, Law, SideGains, dots
from .feedback_cost import FeedbackCost, feedback_cost

# How many roundings A_K may be from A - B K - L C.
_ROUNDINGS = 8
# This route gives a cost only if its error is below eps to this power.
ACCURACY = 0.6


class ObserverLoop(NamedTuple):
    """What `observer_loop` returns, in the loop's own scaling.

    Attributes:
        law: K, L' and any direct gain.
        errors: By how much each misses the best against P. They vanish at the optimum.
        F: F and G'.
        B: B and C'.
        P: The cost to go of x under ``u = -K x``, and the covariance H of e.
        root: The scaling, from that of `DualEquations`, or None in continuous time.
        squarings: The doubling steps in which each side decays.
        miss: That of each side's `FeedbackCost`.
    """

    law: Law
    errors: Law
    F: Float[Array, "2 n n"]
    B: Float[Array, "2 n width"]
    P: Float[Array, "2 n n"]
    root: Array | None
    squarings: Array
    miss: Array

    @property
    def acting(self) -> SideGains:
        """The gains from e to u and, transposed, from the innovation to z."""
        return _acting(self.law, self.B)


class Gramians(NamedTuple):
    """Each has the covariance on its first side, and the dual on its second.

    Attributes:
        ze: That of z with e.
        zz: That of z.
        beside: What that of z would be if white noise drove it through other gains.
    """

    ze: Float[Array, "2 n n"]
    zz: Float[Array, "2 n n"]
    beside: Float[Array, "2 n n"]


class Best(NamedTuple):
    """The optimal law in its own scaling, with the B and the root of that, and J*."""

    law: Law
    B: Float[Array, "2 n width"]
    root: Array | None
    cost: Array


def _acting(law: Law, B: Array) -> SideGains:
    gains, G = law
    return gains if G is None else gains + dots(jnp.stack([G, G.T]), B[::-1].mT)


def is_observer(plant: Plant, k: Controller) -> Bool[Array, ""]:
    """Whether a controller of order n is `observer_controller` of its own gains, to round-off."""
    return is_near_observer(plant, k, _ROUNDINGS * jnp.finfo(k.A.dtype).eps)


def may_be_observer(plant: Plant, k: Controller) -> bool:
    """False if the order, or concrete values, show that it is not."""
    if k.order != plant.states:
        return False
    return is_traced((plant, k)) or bool(is_observer(*jax.tree.map(np.asarray, (plant, k))))


def observer_width(plant: Plant) -> int:
    """How many plants of this size take this route together on a CPU."""
    return max(lane_count(plant.states) // 2, 1)


@compiled()
def observer_loop(sides: DualEquations, law: Law, polish: Array | None = None) -> ObserverLoop:
    """Its P is NaN if the loop is not stable, or is too hard for this route. No derivative.

    To ``polish`` is to take Newton's steps on gains that are near the optimum, and the best G.
    """
    (A, B, Q), number = sides.equations(), sides.A[0, 0, 0]
    like = FeedbackCost(law.gains[0], A[0], law.gains[0], jnp.int32(0), number)
    solve = over_lanes(functools.partial(feedback_cost, discrete=sides.discrete), len(A[0]), like)
    found = jax.vmap(solve, (0, 0, 0, 0, 0, None))(A, B, Q, law.gains, sides.cross, polish)
    return _scaled_loop(sides, found, law.direct, polish)


def _scaled_loop(
    sides: DualEquations, found: FeedbackCost, G: Matrix | None, best: Array | bool | None
) -> ObserverLoop:
    law, errors, B, P, root = Law(found.K, G), Law(found.error), sides.B, found.P, None
    if sides.discrete:
        root = jax.vmap(cholesky)(sides.weight(P))
        B = jax.vmap(solve_lower)(root, B.mT).mT
    law, errors = law.scaled(root), errors.scaled(root)
    if G is not None and root is not None:
        # The innovation tells of the present state, and of the noise that is about to act.
        told = dot(law.gains[0] - errors.gains[0], P[1], B[1])
        told += dot(B[0].T, P[0], solve_lower(root[1], sides.cross[1]).T)
        G = law.direct if best is None else jnp.where(best, -told, law.direct)
        law, errors = Law(law.gains, G), Law(errors.gains, G + told)
    return ObserverLoop(law, errors, sides.A - dots(sides.B, found.K), B, P, root, *found[3:])


def observer_optimum(sides: DualEquations, X: Solutions, direct: bool) -> Best:
    """With a ``direct`` gain or not, from the Riccati solutions."""
    K = sides.best_gains(X[:2], 1.0, sides.cross)
    found = FeedbackCost(K, X[:2], jnp.zeros_like(K), *[jnp.zeros(2)] * 2)
    loop = _scaled_loop(sides, found, jnp.zeros_like(sides.root[0]) if direct else None, True)
    return Best(loop.law, loop.B, loop.root, _cost_terms(sides, loop)[0])


def _cost_terms(sides: DualEquations, loop: ObserverLoop) -> Float[Array, " 2"]:
    """The sum of the terms that need no coupling, and the sum of their sizes."""
    ((K, _), G), (P, H) = loop.law, loop.P

    def both(M: Array) -> Array:
        return jnp.where(np.arange(2).reshape(2, 1, 1, 1) == 0, M, abs(M))

    others = both(K[:, None]) + both(-2 * loop.errors.gains[0][:, None])
    cost = total(both(P * sides.Q[1]) / len(K) + both(K[:, :, None] * H) * others, 1, 2, 3)
    if G is not None:
        cost += total(both(G * (2 * loop.errors.direct - G)), 1, 2, 3)
    return cost + sides.constant if sides.discrete else cost


def observer_cost(sides: DualEquations, loop: ObserverLoop, coupling: Array) -> Float[Array, ""]:
    """The cost or NaN, from ``coupling = tr(error_K Sigma_ze K')``."""
    (cost, terms), eps = _cost_terms(sides, loop), jnp.finfo(coupling.dtype).eps
    cost -= 2 * coupling
    return jnp.where(eps * terms <= eps**ACCURACY * cost, cost, jnp.nan)


def tolerates_rounding(loop: ObserverLoop, k: Controller) -> Bool[Array, ""]:
    """Whether the rounding of A_K, which this route does not see, leaves the poles in place."""
    eps = jnp.finfo(k.A.dtype).eps
    if k.dt is None:
        moved = rounding_error(k.A[..., None], jnp.moveaxis(loop.F, 0, -1)).max()
    else:
        moved = eps * (1 + entry_rate(k.A) ** 2)
    return moved * jnp.exp2(loop.squarings.max().astype(moved.dtype)) <= eps**TOLERABLE


def loss_to_rounding(whole: ClosedLoop, loop: ObserverLoop, gap: Array) -> Array:
    """A bound on how far the cost of the given controller is from that of the ideal observer.

    This route solves for the observer whose A_K is exactly ``A - B K - L C``. The given A_K has
    been rounded, and so departs from that.
    """
    plant, k = whole.plant, whole.controller
    z = slice(plant.states, None)
    errors = observer_mismatch(plant, k)
    advanced, horizon = whole.Sigma[:, z], jnp.exp2(loop.squarings.astype(k.A.dtype))
    if plant.dt is None:
        horizon *= time_of_a_step(jnp.moveaxis(loop.F, 0, -1))
    else:
        advanced += dot(ports(plant, k).A, advanced)
    to_go, variances = diagonal(whole.P)[z], diagonal(whole.Sigma)[z]
    return rounding_loss(errors, dot(whole.P[z], advanced), to_go, variances, horizon.max(), gap)


def _sylvester(A: Matrix, B: Matrix, C: Matrix, discrete: bool) -> Matrix:
    """By plain doubling, for matrices that are known to be stable."""

    def solve(A: Array, B: Array, C: Array) -> Array:
        return smith(A, B, C, None, False, discrete)[0]

    return over_lanes(solve, len(A), like=C)(A, B, C)


def coupling_of(loop: ObserverLoop, Sigma_ze: Matrix) -> Array:
    """What `observer_cost` takes."""
    return total(loop.errors.gains[0][:, :, None] * Sigma_ze * loop.acting[0][:, None], 0, 1, 2)


def _gramians(loop: ObserverLoop, others: SideGains) -> Gramians:
    """Equations (4) and (5) on both sides, and then (5) for white noise through ``others``.

    All three are ``F X + X right + drive = 0``, and each drive is made from the solution before it.
    They are the steps of a scan, so that the solver is compiled only once.
    """
    # Reversing the sides gives the control side its L', and the estimation side its K.
    gains, discrete = loop.acting[::-1], loop.root is not None

    def solve_next(state: tuple, is_first: Array) -> tuple[tuple, None]:
        right, drive, _, *solutions = state
        X = jax.vmap(functools.partial(_sylvester, discrete=discrete))(loop.F, right, drive)
        # After the first step X is S_ze, and the innovation C e + v drives z through L. That drive
        # is L L' + L C S_ze' + S_ze C'L'. After the second it is only the square of the others.
        seen, through = dots(X, loop.B[::-1]), jnp.where(is_first, gains, others[::-1])
        seen = (seen + dots(loop.F, seen) if discrete else seen).mT
        half = through[..., None] * (through / 2 + jnp.where(is_first, seen, 0))[:, :, None]
        return (loop.F.mT, total(half + half.mT, 1), *solutions, X), None

    first_drive = -dots(gains.mT, loop.errors.gains[::-1])  # -L dL'
    places = [loop.F] * 3  # Only their shape counts: each step pushes its solution in at the end.
    start = loop.F[::-1], first_drive, *places
    (_, _, *solutions), _ = jax.lax.scan(solve_next, start, np.arange(3) == 0)
    return Gramians(*solutions)


def gap_and_saving(loop: ObserverLoop, best: Best) -> tuple[Gramians, Array, Array]:
    """``J(k) - J*``, and what Newton's step saves to second order, which needs no ``best``.

    If d is the Kalman filter's estimate less z, u departs from the optimal law by ``dK z + K* d``
    and dG times the innovation. The gap is the variance of that, in which every term is small.
    """
    law = loop.law.unscaled(loop.root).scaled(best.root)
    distance = jax.tree.map(jnp.subtract, law, best.law)
    optimal = _acting(Law(best.law.gains, law.direct), best.B)
    gramians = _gramians(loop, optimal)

    def variance(change: Law, K: Matrix, of_filter: Matrix) -> Array:
        ((dK, dL), dG), (ze, zz, _) = change, gramians
        terms = dK[..., None] * (zz[0] * dK[:, None] - 2 * ze[0] * K[:, None])
        squares = total(terms + dL[..., None] * of_filter * dL[:, None], 0, 1, 2)
        return jnp.maximum(squares if dG is None else squares + total(dG * dG, 0, 1), 0)

    gap = variance(distance, optimal[0], gramians.beside[1])
    return gramians, gap, variance(loop.errors, loop.acting[0], gramians.zz[1])


def whole_loop(
    plant: Plant, k: Controller, loop: ObserverLoop, gramians: Gramians, cost: Array
) -> ClosedLoop:
    """The same loop with the Gramians of [x; z]."""
    ze, zz, _ = gramians
    xz, signs = zz + ze.mT, np.array([1, -1], zz.dtype)[:, None, None]
    # As one loop over the entries, unlike `jnp.block`.
    quarters = xz + ze + loop.P[::-1], signs * xz, signs * xz.mT, zz
    places, size = np.eye(4, dtype=bool).reshape(4, 2, 1, 2, 1), 2 * plant.states
    whole = sum(
        jnp.where(at, M[:, None, :, None], 0) for at, M in zip(places, quarters, strict=True)
    )
    Sigma, P = jnp.reshape(whole, (2, size, size))
    return ClosedLoop(plant, k, P, Sigma, cost)
