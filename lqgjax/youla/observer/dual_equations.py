"""A plant as two Riccati problems side by side: control, and the transpose of estimation.

Each array has both sides along its first axis. Inputs and outputs are scaled so that R and V are
identities, and the fewer are padded with zeros.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base.trees import stack
from ...linalg.arithmetic.lanes import eye, symmetric
from ...linalg.arithmetic.small import Matrix, cholesky, dot, solve_definite, solve_lower
from ...linalg.riccati.doubling import doubling_twice
from ...linalg.riccati.riccati_forms import Continuous
from ...linalg.riccati.stabilizing import stabilizing_solution
from ...run import over_lanes
from ...systems.controller import Controller
from ...systems.observer_form import observer_controller, observer_gains
from ...systems.optimum import DETUNING, Solutions, both_equations
from ...systems.plant import Plant

SideGains = Float[Array, "2 width n"]

# Up to this order, the methods with the least code take little longer to run than the quickest.
TINY = 4


class Law(NamedTuple):
    """``u = -K z + G e``: K and L' as the gains of the sides, and G if there is one."""

    gains: SideGains
    direct: Any = None

    def scaled(self, root: Array | None) -> "Law":
        """For inputs and outputs that are multiplied by the transpose of each side's root."""
        if root is None:
            return self
        direct = None if self.direct is None else dot(root[0].T, self.direct, root[1])
        return Law(dots(root.mT, self.gains), direct)

    def unscaled(self, root: Array | None) -> "Law":
        """The inverse of `scaled`."""
        if root is None:
            return self
        gains = jax.vmap(_solve_upper)(root, self.gains)
        if self.direct is None:
            return Law(gains)
        return Law(gains, _solve_upper(root[1], _solve_upper(root[0], self.direct).T).T)


class DualEquations(NamedTuple):
    """``root`` is the Cholesky factor of R, or of V. Only discrete time has a ``constant`` cost."""

    A: Float[Array, "2 n n"]
    B: Float[Array, "2 n width"]
    Q: Float[Array, "2 n n"]
    cross: SideGains
    root: Float[Array, "2 width width"]
    constant: Any

    @property
    def discrete(self) -> bool:
        """Whether A is the increment of a step."""
        return self.constant is not None

    def equations(self) -> tuple[Array, Array, Array]:
        """A, B and Q of the two equations, without cross terms."""
        return self.A - dots(self.B, self.cross), self.B, self.Q - dots(self.cross.mT, self.cross)

    def weight(self, P: Array, R: Any = 1.0) -> Array:
        """That of a step's input, against the costs to go P."""
        return R * eye(self.B.shape[2], P.dtype) + dots(self.B.mT, P, self.B)

    def best_gains(self, P: Array, R: Any, cross: Array | float) -> SideGains:
        """Against the costs to go P, if the inputs' weight is R times the identity."""
        BP = dots(self.B.mT, P)
        if not self.discrete:
            return (BP + cross) / R
        return jax.vmap(solve_definite)(self.weight(P, R), BP + dots(BP, self.A) + cross)

    def law_of(self, plant: Plant, k: Controller) -> Law:
        """That of an observer-based controller."""
        (K, L, G), width = observer_gains(plant, k), self.B.shape[2]
        gains = stack(*(jnp.pad(M, ((0, width - len(M)), (0, 0))) for M in (K, L.T)))
        G = None if G is None else jnp.pad(G, [(0, width - size) for size in G.shape])
        return Law(gains, G).scaled(self.root)

    def controller(self, plant: Plant, law: Law) -> Controller:
        """The inverse of `law_of`."""
        ((K, L), G), m, r = law.unscaled(self.root), plant.inputs, plant.outputs
        return observer_controller(plant, K[:m], L[:r].T, None if G is None else G[:m, :r])


def dots(*factors: Array) -> Array:
    """The matrix product on each side."""
    return jax.vmap(dot)(*factors)


def _solve_upper(root: Matrix, M: Matrix) -> Matrix:
    return solve_lower(root.T[::-1, ::-1], M[::-1])[::-1]


def dual_equations(plant: Plant) -> DualEquations:
    """Set the two problems up."""
    A, B, Q, R, N = both_equations(plant)
    root, constant = jax.vmap(cholesky)(R), None if plant.dt is None else plant.constant_cost
    B_T, cross = jnp.split(jax.vmap(solve_lower)(root, jnp.concatenate([B, N], 1).mT), 2, axis=2)
    return DualEquations(A, B_T.mT, jax.vmap(symmetric)(Q), cross, root, constant)


def _detuning(sides: DualEquations) -> np.ndarray:
    return np.array([DETUNING, 1 / DETUNING], sides.A.dtype)[:, None, None]


def solve_dual_equations(sides: DualEquations, with_start: bool, thorough: bool) -> Solutions:
    """`riccati_solutions` in continuous time, in less code."""
    equations, n = sides.equations(), sides.A.shape[1]
    if with_start:
        B, Q = sides.B * _detuning(sides) ** -0.5, jnp.maximum(sides.Q, 0) * eye(n, sides.Q.dtype)
        equations = jax.tree.map(lambda *M: jnp.concatenate(M), equations, (sides.A, B, Q))

    def solve(A: Array, B: Array, Q: Array) -> Array:
        if n <= TINY and not thorough:
            return doubling_twice(A, B, Q)
        return stabilizing_solution(Continuous(A, B, Q), thorough)

    return jax.vmap(over_lanes(solve, n, like=sides.A[0]))(*equations)


def start_gains(sides: DualEquations, X: Solutions) -> SideGains:
    """Those of `stabilizing_controller`."""
    return sides.best_gains(X[2:], _detuning(sides), 0.0)
