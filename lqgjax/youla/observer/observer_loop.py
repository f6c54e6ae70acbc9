"""The loop of an observer-based controller, as two problems of order n in place of one of 2n.

The notation and the numbered equations are in this folder's ``__init__.py``.

With the error e = x - z, the loop is block triangular: z has the dynamics F = A - B K, and e has
F_e = A - L C. The control side (F, K) and the estimation side (F_e', L') are those of
`DualEquations`. Reversing an array's first axis, as in ``B[::-1]``, gives each side the other's
matrix.

| equations | function |
|---|---|
| (1) to (3) | `observer_loop` |
| (4), (5) and (7) | `_gramians` |
| (6) | `observer_cost`, from `_cost_terms` and `coupling_of` |
| (8) | `gap_and_saving` |

In discrete time each loop scales its signals again, so that ``R + B'P B`` and ``V + C H C'`` are
identities. The formulas of the two time domains are then nearly the same. Two loops have different
scalings, so a law is unscaled before it passes from one to another.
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

# A controller counts as an observer if its A_K is within this many roundings of A - B K - L C.
_ROUNDINGS = 8
# This route gives a cost only if its relative error is below eps to this power.
ACCURACY = 0.6


class ObserverLoop(NamedTuple):
    """Equations (1) to (3) solved for one controller, in the loop's own scaling.

    Attributes:
        law: K, L' and any direct gain G.
        errors: dK, dL' and any dG, by which those gains miss the best ones against P and H. They
            vanish at the optimum.
        F: F and F_e'.
        B: B and C'.
        P: The cost to go P of x under ``u = -K x``, and the covariance H of e.
        root: The Cholesky factors that lead from the scaling of `DualEquations` to the loop's, or
            None in continuous time, where the two are the same.
        squarings: How many squarings Smith's doubling took on each side.
        miss: Each side's `FeedbackCost.miss`, which tells whether its gain is polished.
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
        """``K + G C`` from e to u, and ``(L + B G)'`` from the innovation to z. G may be absent."""
        return _acting(self.law, self.B)


class Gramians(NamedTuple):
    """The solutions of (4), (5) and (7).

    On its first side each is a covariance. On its second it solves the transposed problem's
    equation, and is part of the cost to go.

    Attributes:
        ze: The covariance S_ze of z with e.
        zz: The covariance S_zz of z.
        beside: The covariance that z would have if white noise drove it through the optimal L*.
            Only its second side is used, which is U of (7).
    """

    ze: Float[Array, "2 n n"]
    zz: Float[Array, "2 n n"]
    beside: Float[Array, "2 n n"]


class Best(NamedTuple):
    """The optimal controller, from which `gap_and_saving` measures a loop.

    Attributes:
        law: K*, L*' and any G*, in the scaling of the optimal loop.
        B: B and C' in that scaling.
        root: The factors of that scaling, as in `ObserverLoop`.
        cost: The optimal cost J*.
    """

    law: Law
    B: Float[Array, "2 n width"]
    root: Array | None
    cost: Array


def _acting(law: Law, B: Array) -> SideGains:
    """``K + G C`` and ``(L + B G)'``, or just K and L' for a law with no direct gain."""
    gains, G = law
    return gains if G is None else gains + dots(jnp.stack([G, G.T]), B[::-1].mT)


def is_observer(plant: Plant, k: Controller) -> Bool[Array, ""]:
    """Whether a controller of order n is `observer_controller` of its own gains, to round-off."""
    return is_near_observer(plant, k, _ROUNDINGS * jnp.finfo(k.A.dtype).eps)


def may_be_observer(plant: Plant, k: Controller) -> bool:
    """Whether k is an observer, as far as is known. Of a traced k, only the order is known."""
    if k.order != plant.states:
        return False
    return is_traced((plant, k)) or bool(is_observer(*jax.tree.map(np.asarray, (plant, k))))


def observer_width(plant: Plant) -> int:
    """How many plants of this size take this route together on a CPU. Each fills two lanes."""
    return max(lane_count(plant.states) // 2, 1)


@compiled()
def observer_loop(sides: DualEquations, law: Law, polish: Array | None = None) -> ObserverLoop:
    """Solve (1) to (3) on both sides, for a law in the scaling of ``sides``. It has no derivative.

    P is NaN if the loop is not stable, or is too hard for this route. Where ``polish`` is true,
    gains that are near the optimum take Newton's steps, and a direct gain is replaced by the best
    one.
    """
    (A, B, Q), scalar = sides.equations(), sides.A[0, 0, 0]
    # Only the shapes and dtypes of this count: it tells `over_lanes` what one side's result is.
    like = FeedbackCost(law.gains[0], A[0], law.gains[0], jnp.int32(0), scalar)
    solve = over_lanes(functools.partial(feedback_cost, discrete=sides.discrete), len(A[0]), like)
    solved = jax.vmap(solve, (0, 0, 0, 0, 0, None))(A, B, Q, law.gains, sides.cross, polish)
    return _scaled_loop(sides, solved, law.direct, polish)


def _scaled_loop(
    sides: DualEquations, found: FeedbackCost, G: Matrix | None, best: Array | bool | None
) -> ObserverLoop:
    """The `ObserverLoop` of both sides' solutions, in its own scaling and with the error of G.

    G is the direct gain or None. Where ``best`` is true, the best one against P and H replaces it.
    """
    law, errors, B, P, root = Law(found.K, G), Law(found.error), sides.B, found.P, None
    if sides.discrete:
        root = jax.vmap(cholesky)(sides.weight(P))
        B = jax.vmap(solve_lower)(root, B.mT).mT
    law, errors = law.scaled(root), errors.scaled(root)
    if G is not None and root is not None:
        # The innovation tells of the present state, and of the noise that is about to act. So the
        # best direct gain is -((K - dK) H C' + B'P WV).
        minus_best_G = dot(law.gains[0] - errors.gains[0], P[1], B[1])
        minus_best_G += dot(B[0].T, P[0], solve_lower(root[1], sides.cross[1]).T)
        G = law.direct if best is None else jnp.where(best, -minus_best_G, law.direct)
        law, errors = Law(law.gains, G), Law(errors.gains, G + minus_best_G)
    return ObserverLoop(
        law, errors, sides.A - dots(sides.B, found.K), B, P, root, found.squarings, found.miss
    )


def observer_optimum(sides: DualEquations, X: Solutions, direct: bool) -> Best:
    """The optimal law and its cost, from the Riccati solutions X. ``direct`` allows it a G."""
    K = sides.best_gains(X[:2], 1.0, sides.cross)
    # At the optimum P and H solve (1) and (2), and the errors (3) are zero. So (6) has no last
    # term.
    solved = FeedbackCost(K, X[:2], jnp.zeros_like(K), *[jnp.zeros(2)] * 2)
    loop = _scaled_loop(sides, solved, jnp.zeros_like(sides.root[0]) if direct else None, True)
    return Best(loop.law, loop.B, loop.root, _cost_terms(sides, loop)[0])


def _cost_terms(sides: DualEquations, loop: ObserverLoop) -> Float[Array, " 2"]:
    """Equation (6) without its last term, and the same sum over the magnitudes of its products.

    The second number times eps is about the round-off in the first.
    """
    ((K, _), G), (P, H) = loop.law, loop.P

    def with_magnitudes(M: Array) -> Array:
        return jnp.where(np.arange(2).reshape(2, 1, 1, 1) == 0, M, abs(M))

    # K - 2 dK, and then tr(P W) + tr(K H (K - 2 dK)') as one sum over an input and two states. P W
    # has no input axis and is repeated along it, hence the division.
    K_less_2dK = with_magnitudes(K[:, None]) + with_magnitudes(-2 * loop.errors.gains[0][:, None])
    cost = total(
        with_magnitudes(P * sides.Q[1]) / len(K) + with_magnitudes(K[:, :, None] * H) * K_less_2dK,
        1,
        2,
        3,
    )
    if G is not None:
        cost += total(with_magnitudes(G * (2 * loop.errors.direct - G)), 1, 2, 3)
    return cost + sides.constant if sides.discrete else cost


def observer_cost(sides: DualEquations, loop: ObserverLoop, coupling: Array) -> Float[Array, ""]:
    """The cost (6), given its ``coupling = tr(dK S_ze K')``.

    It is NaN if its terms cancel so far that the result lacks the `ACCURACY` of this route.
    """
    (cost, magnitudes), eps = _cost_terms(sides, loop), jnp.finfo(coupling.dtype).eps
    cost -= 2 * coupling
    return jnp.where(eps * magnitudes <= eps**ACCURACY * cost, cost, jnp.nan)


def tolerates_rounding(loop: ObserverLoop, k: Controller) -> Bool[Array, ""]:
    """Whether the rounding of A_K, which this route does not see, leaves the poles in place."""
    eps = jnp.finfo(k.A.dtype).eps
    if k.dt is None:
        moved = rounding_error(k.A[..., None], jnp.moveaxis(loop.F, 0, -1)).max()
    else:
        moved = eps * (1 + entry_rate(k.A) ** 2)
    # The slowest mode lasts about 2**squarings steps of the doubling, and the error of one step
    # adds up over those.
    return moved * jnp.exp2(loop.squarings.max().astype(moved.dtype)) <= eps**TOLERABLE


def loss_to_rounding(whole: ClosedLoop, loop: ObserverLoop, gap: Array) -> Array:
    """A bound on how far the cost of the given controller is from that of the ideal observer.

    This route solves for the observer whose A_K is exactly ``A - B K - L C``. The given A_K has
    been rounded, and so departs from that.
    """
    plant, k = whole.plant, whole.controller
    z = slice(plant.states, None)
    errors = observer_mismatch(plant, k)
    # The arguments of `rounding_loss`: the columns z of Sigma, or of (I + A) Sigma in discrete
    # time, and the time or the number of steps in which each side's modes die away.
    advanced, horizon = whole.Sigma[:, z], jnp.exp2(loop.squarings.astype(k.A.dtype))
    if plant.dt is None:
        horizon *= time_of_a_step(jnp.moveaxis(loop.F, 0, -1))
    else:
        advanced += dot(ports(plant, k).A, advanced)
    to_go, variances = diagonal(whole.P)[z], diagonal(whole.Sigma)[z]
    return rounding_loss(errors, dot(whole.P[z], advanced), to_go, variances, horizon.max(), gap)


def _sylvester(A: Matrix, B: Matrix, C: Matrix, discrete: bool) -> Matrix:
    """X with ``A X + X B + C = 0``, by doubling with no refinement. A and B must be stable.

    The discrete equation also has the term ``A X B``.
    """

    def solve(A: Array, B: Array, C: Array) -> Array:
        return smith(A, B, C, margin=None, pivot=False, discrete=discrete).X

    return over_lanes(solve, len(A), like=C)(A, B, C)


def coupling_of(loop: ObserverLoop, Sigma_ze: Matrix) -> Array:
    """``tr(dK S_ze K')``, which `observer_cost` needs for the last term of (6)."""
    return total(loop.errors.gains[0][:, :, None] * Sigma_ze * loop.acting[0][:, None], 0, 1, 2)


def _gramians(loop: ObserverLoop, others: SideGains) -> Gramians:
    """Solve (4), (5) and (7) on both sides. ``others`` are the optimal gains, which drive (7).

    All three are ``F X + X right + drive = 0``. They are the steps of a scan, so that the solver is
    compiled only once, and each step makes the ``right`` and the ``drive`` of the next. The
    comments name the matrices of the first side.
    """
    # Reversing the sides gives the control side its L', and the estimation side its K.
    gains, discrete = loop.acting[::-1], loop.root is not None

    def solve_next(state: tuple, is_first: Array) -> tuple[tuple, None]:
        right, drive, _, *solutions = state
        X = jax.vmap(functools.partial(_sylvester, discrete=discrete))(loop.F, right, drive)
        # In the first step X is S_ze, and the next drive is that of (5): L L' + L C S_ze' + S_ze
        # C'L'. In the second, the next drive is L* L*', whose other side is the K*'K* of (7). Each
        # is formed as a half plus its transpose. The third step's drive is not used.
        C_Sze, next_gains = dots(X, loop.B[::-1]), jnp.where(is_first, gains, others[::-1])
        C_Sze = (C_Sze + dots(loop.F, C_Sze) if discrete else C_Sze).mT
        half = next_gains[..., None] * (next_gains / 2 + jnp.where(is_first, C_Sze, 0))[:, :, None]
        return (loop.F.mT, total(half + half.mT, 1), *solutions, X), None

    first_drive = -dots(gains.mT, loop.errors.gains[::-1])  # -L dL'
    places = [loop.F] * 3  # Only their shape counts: each step pushes its solution in at the end.
    start = loop.F[::-1], first_drive, *places
    (_, _, *solutions), _ = jax.lax.scan(solve_next, start, np.arange(3) == 0)
    return Gramians(*solutions)


def gap_and_saving(loop: ObserverLoop, best: Best) -> tuple[Gramians, Array, Array]:
    """The Gramians, the gap ``J(k) - J*`` of (8), and what Newton's step saves to second order.

    If d is the Kalman filter's estimate less z, then u departs from the optimal law by
    ``K* d - DK z``, plus ``G - G*`` times the innovation. The gap is the variance of that, in which
    every term is small near the optimum.

    The saving is the same formula with the errors dK and dL in place of DK and DL, and the loop's
    own gains in place of the optimal ones. So it does not depend on ``best``, and checks the gap.
    """
    # The two laws can be subtracted only in one scaling, and (8) is written in the optimum's.
    law = loop.law.unscaled(loop.root).scaled(best.root)
    distance = jax.tree.map(jnp.subtract, law, best.law)
    optimal = _acting(Law(best.law.gains, law.direct), best.B)
    gramians = _gramians(loop, optimal)

    def variance(change: Law, K: Matrix, U: Matrix) -> Array:
        """The right side of (8), for these differences of the gains and this K* and U."""
        ((dK, dL), dG), (ze, zz, _) = change, gramians
        terms = dK[..., None] * (zz[0] * dK[:, None] - 2 * ze[0] * K[:, None])
        squares = total(terms + dL[..., None] * U * dL[:, None], 0, 1, 2)
        return jnp.maximum(squares if dG is None else squares + total(dG * dG, 0, 1), 0)

    gap = variance(distance, optimal[0], gramians.beside[1])
    return gramians, gap, variance(loop.errors, loop.acting[0], gramians.zz[1])


def whole_loop(
    plant: Plant, k: Controller, loop: ObserverLoop, gramians: Gramians, cost: Array
) -> ClosedLoop:
    """The `ClosedLoop` of the same controller, with the Gramians of order 2n in the states [x; z].

    Since x = z + e, the covariance of x with z is ``S_xz = S_zz + S_ze'``, and that of x is
    ``S_xz + S_ze + H``. The second side gives the cost to go in the same way, except that its
    off-diagonal blocks change sign.
    """
    ze, zz, _ = gramians
    xz, signs = zz + ze.mT, np.array([1, -1], zz.dtype)[:, None, None]
    # Each block is masked into its place and the four are added. Unlike `jnp.block`, that compiles
    # to one loop over the entries.
    quarters = xz + ze + loop.P[::-1], signs * xz, signs * xz.mT, zz
    masks, size = np.eye(4, dtype=bool).reshape(4, 2, 1, 2, 1), 2 * plant.states
    whole = sum(
        jnp.where(mask, M[:, None, :, None], 0) for mask, M in zip(masks, quarters, strict=True)
    )
    Sigma, P = jnp.reshape(whole, (2, size, size))
    return ClosedLoop(plant, k, P, Sigma, cost)
