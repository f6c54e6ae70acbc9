"""The loop of an observer-based controller, as two problems of order n in place of one of 2n.

With the error e = x - z, the loop is block triangular: z has the dynamics F = A - B K, and e has
G = A - L C. The control side (F, K) and the estimation side (G', L') are dual, so each array here
has both along its first axis. Inputs and outputs are scaled so that R and V are identities, and
the fewer are padded with zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..base.powers import TOLERABLE
from ..base.trees import is_traced, stack
from ..linalg.doubling import doubling_twice
from ..linalg.feedback_cost import FeedbackCost, feedback_cost
from ..linalg.lanes import eye, symmetric
from ..linalg.riccati import stabilizing_solution
from ..linalg.riccati_forms import Continuous
from ..linalg.small import Matrix, cholesky, dot, solve_lower
from ..linalg.smith import rounding_error, smith
from ..linalg.summation import total
from ..run import compiled, lane_count, over_lanes
from .controller import Controller, is_near_observer, observer_controller
from .loop import ClosedLoop
from .optimum import DETUNING, Solutions, both_equations
from .plant import Plant

Gains = Float[Array, "2 width n"]

# How many roundings A_K may be from A - B K - L C.
_ROUNDINGS = 8
# This route gives a cost only if its error is below eps to this power.
ACCURACY = 0.6
# Up to this order, the methods with the least code take little longer to run than the quickest.
TINY = 4


class DualEquations(NamedTuple):
    """A plant as two Riccati problems. ``root`` is the Cholesky factor of R, or of V."""

    A: Float[Array, "2 n n"]
    B: Float[Array, "2 n width"]
    Q: Float[Array, "2 n n"]
    cross: Gains
    root: Float[Array, "2 width width"]

    def scaled(self, K: Matrix, L: Matrix) -> Gains:
        """K and L' as gains of the sides."""
        width = self.B.shape[2]
        return dots(
            self.root.mT, stack(*(jnp.pad(M, ((0, width - len(M)), (0, 0))) for M in (K, L.T)))
        )

    def equations(self) -> tuple[Array, Array, Array]:
        """A, B and Q of the two equations, without cross terms."""
        return self.A - dots(self.B, self.cross), self.B, self.Q - dots(self.cross.mT, self.cross)

    def optimum(self, X: Solutions) -> tuple[Gains, Float[Array, ""]]:
        """The optimal gains and J*, from the Riccati solutions."""
        gains = dots(self.B.mT, X[:2]) + self.cross
        K = gains[0][:, None]
        return gains, total(X[0] * self.Q[1] / len(K) + K.mT * X[1] * K, 0, 1, 2)

    def controller(self, plant: Plant, gains: Gains) -> Controller:
        """The controller that has these gains."""
        K, L = jax.vmap(solve_lower)(self.root.mT[:, ::-1, ::-1], gains[:, ::-1])[:, ::-1]
        return observer_controller(plant, K[: plant.inputs], L[: plant.outputs].T)


class ObserverLoop(NamedTuple):
    """What `observer_loop` returns.

    Attributes:
        gains: K and L'.
        F: F and G'.
        P: The cost to go of x under ``u = -K x``, and the covariance H of e.
        errors: By how much each gain misses ``B'P + N'``. Both vanish at the optimum.
        squarings: The doubling steps in which each side decays.
        roughness: The relative error of doubling on each side without refinement.
    """

    gains: Gains
    F: Float[Array, "2 n n"]
    P: Float[Array, "2 n n"]
    errors: Gains
    squarings: Array
    roughness: Array


def dots(*factors: Array) -> Array:
    """The matrix product on each side."""
    return jax.vmap(dot)(*factors)


def dual_equations(plant: Plant) -> DualEquations:
    """Set the two problems up."""
    A, B, Q, R, N = both_equations(plant)
    root = jax.vmap(cholesky)(R)
    B_T, cross = jnp.split(jax.vmap(solve_lower)(root, jnp.concatenate([B, N], 1).mT), 2, axis=2)
    return DualEquations(A, B_T.mT, jax.vmap(symmetric)(Q), cross, root)


def solve_dual_equations(
    sides: DualEquations, with_start: bool, thorough: bool
) -> tuple[Solutions, Gains | None]:
    """`riccati_solutions`, and ``with_start`` the gains of `stabilizing_controller`."""
    equations, n = sides.equations(), sides.A.shape[1]
    roots = np.sqrt([1 / DETUNING, DETUNING]).astype(sides.A.dtype)[:, None, None]
    if with_start:
        start = sides.A, roots * sides.B, jnp.maximum(sides.Q, 0) * eye(n, roots.dtype)
        equations = jax.tree.map(lambda *M: jnp.concatenate(M), equations, start)

    def solve(A: Array, B: Array, Q: Array) -> Array:
        if n <= TINY and not thorough:
            return doubling_twice(A, B, Q)
        return stabilizing_solution(Continuous(A, B, Q), thorough)

    X = jax.vmap(over_lanes(solve, n, like=sides.A[0]))(*equations)
    return X, roots**2 * dots(sides.B.mT, X[2:]) if with_start else None


def is_observer(plant: Plant, k: Controller) -> Bool[Array, ""]:
    """Whether a controller of order n is `observer_controller` of its own B and C, to round-off."""
    return is_near_observer(plant, k, _ROUNDINGS * jnp.finfo(k.A.dtype).eps)


def may_be_observer(plant: Plant, k: Controller) -> bool:
    """False if the order, or concrete values, show that it is not. The route is continuous."""
    if k.order != plant.states or plant.dt is not None:
        return False
    return is_traced((plant, k)) or bool(is_observer(*jax.tree.map(np.asarray, (plant, k))))


def observer_width(plant: Plant) -> int:
    """How many plants of this size take this route together on a CPU."""
    return max(lane_count(plant.states) // 2, 1)


@compiled()
def observer_loop(sides: DualEquations, gains: Gains) -> ObserverLoop:
    """Its P is NaN if the loop is not stable, or is too hard for this route. No derivative."""
    A, _, Q = sides.equations()
    like = FeedbackCost(A[0], gains[0], jnp.int32(0), A[0, 0, 0])
    found = jax.vmap(over_lanes(feedback_cost, A.shape[1], like))(
        A, sides.B, Q, gains - sides.cross
    )
    return ObserverLoop(gains, sides.A - dots(sides.B, gains), *found)


def observer_cost(sides: DualEquations, loop: ObserverLoop, coupling: Array) -> Float[Array, ""]:
    """The cost or NaN, from ``coupling = tr(error_K Sigma_ze K')``."""
    K, (P, H), W = loop.gains[0], loop.P, sides.Q[1]
    K_i, K_j, error = K[:, :, None], K[:, None], 2 * loop.errors[0][:, None]
    cost = total(P * W / len(K) + K_i * H * (K_j - error), 0, 1, 2) - 2 * coupling
    terms = total(abs(P * W) / len(K) + abs(K_i * H) * (abs(K_j) + abs(error)), 0, 1, 2)
    eps = jnp.finfo(cost.dtype).eps
    return jnp.where(eps * terms <= eps**ACCURACY * cost, cost, jnp.nan)


def tolerates_rounding(loop: ObserverLoop, k: Controller) -> Bool[Array, ""]:
    """Whether the rounding of A_K, which this route does not see, is too small to matter."""
    moved = rounding_error(k.A[..., None], jnp.moveaxis(loop.F, 0, -1)).max()
    return (
        moved * jnp.exp2(loop.squarings.max().astype(moved.dtype))
        <= jnp.finfo(moved.dtype).eps ** TOLERABLE
    )


def sylvester(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """X with A X + X B + C = 0 by plain doubling, for matrices that are known to be stable."""
    return over_lanes(lambda A, B, C: smith(A, B, C, None, pivot=False)[0], len(A), like=C)(A, B, C)


def cost_of_observer(plant: Plant, k: Controller) -> Float[Array, ""]:
    """The cost of a controller that `is_observer`, or NaN."""
    sides = dual_equations(plant)
    loop = observer_loop(sides, sides.scaled(-k.C, k.B))
    Sigma_ze = sylvester(loop.F[0], loop.F[1], -dot(loop.gains[1].T, loop.errors[1]))
    coupling = jnp.vdot(dot(loop.errors[0], Sigma_ze), loop.gains[0])
    cost, eps = observer_cost(sides, loop, coupling), jnp.finfo(coupling.dtype).eps
    # Sigma_ze is not refined.
    accurate = 100 * loop.roughness.max() * abs(coupling) <= eps**ACCURACY * cost
    return jnp.where(tolerates_rounding(loop, k) & accurate, cost, jnp.nan)


def whole_loop(
    plant: Plant, k: Controller, sides: DualEquations, loop: ObserverLoop, cost: Array
) -> ClosedLoop:
    """The same loop with the Gramians of [x; z]."""
    other = ObserverLoop(*(a[::-1] for a in loop))

    def solve(state: tuple, _: None) -> tuple[tuple, None]:
        """Sigma_ze and then Sigma_zz, by one compiled solver. z is driven by L (C e + v)."""
        right, drive, _, last = state
        X = jax.vmap(sylvester)(loop.F, right, drive)
        half = other.gains / 2 + dots(X, sides.B[::-1]).mT
        terms = other.gains[..., None] * half[:, :, None]
        return (loop.F.mT, total(terms + terms.mT, 1), last, X), None

    start = other.F, -dots(other.gains.mT, other.errors), other.F, other.F
    *_, ze, zz = jax.lax.scan(solve, start, length=2)[0]
    xz, signs = zz + ze.mT, np.array([1, -1], zz.dtype)[:, None, None]
    # As one loop over the entries, unlike `jnp.block`.
    quarters = xz + ze + other.P, signs * xz, signs * xz.mT, zz
    places, size = np.eye(4, dtype=bool).reshape(4, 2, 1, 2, 1), 2 * plant.states
    whole = sum(
        jnp.where(at, M[:, None, :, None], 0) for at, M in zip(places, quarters, strict=True)
    )
    Sigma, P = jnp.reshape(whole, (2, size, size))
    return ClosedLoop(plant, k, P, Sigma, cost)
