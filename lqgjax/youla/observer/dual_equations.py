"""A plant as two Riccati problems side by side: control, and the transpose of estimation.

Each array has both sides along its first axis. Inputs and outputs are scaled so that R and V are
identities. The side with fewer signals is padded with zeros, so both have the same ``width``. The
notation and the numbered equations are in this folder's ``__init__.py``.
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
from ...run.method_sizes import LARGEST_TINY_PLANT
from ...systems.controller import Controller
from ...systems.observer_form import observer_controller, observer_gains
from ...systems.optimum import DETUNING, Solutions, both_equations
from ...systems.plant import Plant

SideGains = Float[Array, "2 width n"]


class Law(NamedTuple):
    """The gains of an observer-based controller, with ``u = -K z + G (y - C z)``.

    Attributes:
        gains: K and L', which are the feedback gains of the two sides.
        direct: The direct gain G, or None if the controller has none.
    """

    gains: SideGains
    direct: Any = None

    def scaled(self, root: Array | None) -> "Law":
        """The law in the units where each side's weight ``root root'`` is the identity.

        Those multiply u by ``root[0]'``, and y by the inverse of ``root[1]``. A root of None
        changes nothing.
        """
        if root is None:
            return self
        direct = None if self.direct is None else dot(root[0].T, self.direct, root[1])
        return Law(dots(root.mT, self.gains), direct)

    def unscaled(self, root: Array | None) -> "Law":
        """The law in the units that it had before `scaled` with this root."""
        if root is None:
            return self
        gains = jax.vmap(_solve_upper)(root, self.gains)
        if self.direct is None:
            return Law(gains)
        return Law(gains, _solve_upper(root[1], _solve_upper(root[0], self.direct).T).T)


class DualEquations(NamedTuple):
    """The data of equations (1) and (2), in the units where R and V are identities.

    Attributes:
        A: The plant's A and A'. In discrete time they are increments.
        B: Its B and C'.
        Q: The state's weight Q, and the intensity W of the process noise.
        cross: The cross weights N' and WV'.
        root: The Cholesky factors of R and of V, by which the signals were scaled.
        constant: The constant term of a discrete plant's cost, or None in continuous time.
    """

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
        """A, B and Q of each side, after a change of input that removes the cross weight.

        A gain K of the plant is the gain ``K - cross`` of these matrices, and P is the same.
        """
        return self.A - dots(self.B, self.cross), self.B, self.Q - dots(self.cross.mT, self.cross)

    def weight(self, P: Array, R: Any = 1.0) -> Array:
        """``R I + B'P B`` on each side: the weight of a discrete step's input, for a number R."""
        return R * eye(self.B.shape[2], P.dtype) + dots(self.B.mT, P, self.B)

    def best_gains(self, P: Array, R: Any, cross: Array | float) -> SideGains:
        """Each side's best gain against the cost to go P, for the input weight ``R I``.

        With R = 1 in continuous time, that is the bracket ``B'P + N'`` of (3).
        """
        BP = dots(self.B.mT, P)
        if not self.discrete:
            return (BP + cross) / R
        return jax.vmap(solve_definite)(self.weight(P, R), BP + dots(BP, self.A) + cross)

    def law_of(self, plant: Plant, k: Controller) -> Law:
        """The gains of an observer-based controller, padded and scaled as these equations are."""
        (K, L, G), width = observer_gains(plant, k), self.B.shape[2]
        gains = stack(*(jnp.pad(M, ((0, width - len(M)), (0, 0))) for M in (K, L.T)))
        G = None if G is None else jnp.pad(G, [(0, width - size) for size in G.shape])
        return Law(gains, G).scaled(self.root)

    def controller(self, plant: Plant, law: Law) -> Controller:
        """The observer-based controller of a law, in the plant's own units. It undoes `law_of`."""
        ((K, L), G), m, r = law.unscaled(self.root), plant.inputs, plant.outputs
        return observer_controller(plant, K[:m], L[:r].T, None if G is None else G[:m, :r])


def dots(*factors: Array) -> Array:
    """The matrix product on each side."""
    return jax.vmap(dot)(*factors)


def _solve_upper(root: Matrix, M: Matrix) -> Matrix:
    """X with ``root' X = M``. Reversing the rows and columns makes that system lower triangular."""
    return solve_lower(root.T[::-1, ::-1], M[::-1])[::-1]


def dual_equations(plant: Plant) -> DualEquations:
    """The plant's control and estimation problems, stacked and scaled."""
    A, B, Q, R, N = both_equations(plant)
    root, constant = jax.vmap(cholesky)(R), None if plant.dt is None else plant.constant_cost
    # One triangular solve scales both B and the cross weight.
    B_T, cross = jnp.split(jax.vmap(solve_lower)(root, jnp.concatenate([B, N], 1).mT), 2, axis=2)
    return DualEquations(A, B_T.mT, jax.vmap(symmetric)(Q), cross, root, constant)


def _detuning(sides: DualEquations) -> np.ndarray:
    """The factors on R and on V in the weights of the default start."""
    return np.array([DETUNING, 1 / DETUNING], sides.A.dtype)[:, None, None]


def solve_dual_equations(sides: DualEquations, with_start: bool, thorough: bool) -> Solutions:
    """The Riccati solutions P and H of a continuous plant, or NaN for one that is not found.

    ``with_start`` appends the two solutions for the weights of `stabilizing_controller`. The result
    is that of `riccati_solutions`, from less code to compile.
    """
    equations, n = sides.equations(), sides.A.shape[1]
    if with_start:
        # The start keeps only the diagonal of Q, and has no cross weight. Dividing B by the root of
        # a factor has the same effect on P as multiplying R by that factor.
        B, Q = sides.B * _detuning(sides) ** -0.5, jnp.maximum(sides.Q, 0) * eye(n, sides.Q.dtype)
        equations = jax.tree.map(lambda *M: jnp.concatenate(M), equations, (sides.A, B, Q))

    def solve(A: Array, B: Array, Q: Array) -> Array:
        if n <= LARGEST_TINY_PLANT and not thorough:
            return doubling_twice(A, B, Q)
        return stabilizing_solution(Continuous(A, B, Q), thorough)

    return jax.vmap(over_lanes(solve, n, like=sides.A[0]))(*equations)


def start_gains(sides: DualEquations, X: Solutions) -> SideGains:
    """K and L' of `stabilizing_controller`, from the last two of the four solutions X."""
    return sides.best_gains(X[2:], _detuning(sides), 0.0)
