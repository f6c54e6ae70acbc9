"""Whether a level gamma is reached, by the conditions of Glover and Doyle (1988).

Take u in units that give D12 orthonormal columns, and let ``v = u + D12'(C1 x + D11 w)``. Then

    dx/dt = F x + G w + B2 v            F = A - B2 D12'C1       G = B1 - B2 D12'D11
    |z|^2 = |v|^2 + |H x + E w|^2       [H E] = (I - D12 D12') [C1 D11]

The game in which v minimizes the integral of ``|z|^2 - gamma^2 |w|^2``, and w maximizes it, has the
value x'X x. With ``S = (gamma^2 I - E'E)^-1`` and ``F_S = F + G S E'H``, X is the stabilizing
solution of

    F_S'X + X F_S - X (B2 B2' - G S G') X + H'(I + E S E') H = 0.

The dual problem gives Y in the same way. Each of the two is a *side*. The level is reached exactly
if

1. it is above the norm of E on both sides,
2. X and Y exist and are semidefinite, and
3. it is above the *coupling*, the root of the largest eigenvalue of X Y.

X and Y grow as the level falls. So the coupling at any level that is reached is itself out of
reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import TOLERABLE
from ...base.trees import all_finite, select, stack
from ...linalg.arithmetic.dense import eigenvalues, eigh
from ...linalg.arithmetic.small import Matrix, dot, is_definite
from ...linalg.eigen.coordinates import state_scales
from ...linalg.lyapunov.stability import is_stable
from ...linalg.riccati.game import GameSolution, game_solution
from ...run import over_lanes
from .four_blocks import Blocks

# More squarings than any equation is allowed in any case.
UNLIMITED = 100
# The largest eigenvalue of X Y is found from its power 2^24, to within about 1e-7.
_SQUARINGS = 24
# Two eigenvalues of a Hamiltonian are told apart if they differ by eps to this power, times its
# size. Rounding splits a double one by the power 0.5.
_APART = 0.4


class Side(NamedTuple):
    """One side's matrices, with w along the principal axes of E'E, which makes S diagonal.

    Attributes:
        F: As at the head of this file.
        G: The same.
        B2: The same.
        HH: H'H.
        EH: E'H.
        squares: The eigenvalues of E'E.
        axes: Its eigenvectors, as columns.
    """

    F: Matrix
    G: Matrix
    B2: Matrix
    HH: Matrix
    EH: Matrix
    squares: Array
    axes: Matrix

    def S(self, level: Array) -> Array:
        """The diagonal of S, which is zero at an infinite level."""
        return 1 / (level**2 - self.squares)

    def equation(self, level: Array) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """The arguments of `game_solution`."""
        root = jnp.sqrt(self.S(level))
        G, EH = self.G * root, self.EH * root[:, None]
        signs = jnp.append(jnp.ones_like(self.B2[0]), -jnp.ones_like(root))[:, None]
        return self.F + dot(G, EH), jnp.hstack([self.B2, G]), self.HH + dot(EH.T, EH), signs

    def worst_disturbance(self, level: Array, X: Matrix) -> Matrix:
        """The gain from x to the w that maximizes."""
        return dot(self.axes * self.S(level), self.EH + dot(self.G.T, X))


def sides_of(p: Blocks) -> Side:
    """Both sides of a problem with orthonormal D12 and D21, stacked, and padded with zeros."""
    controls, disturbances = max(p.D22.shape), max(p.D11.shape)

    def side(p: Blocks) -> Side:
        more_w = ((0, 0), (0, disturbances - p.B1.shape[1]))
        B1, D11 = jnp.pad(p.B1, more_w), jnp.pad(p.D11, more_w)
        of_x, of_w = dot(p.D12.T, p.C1), dot(p.D12.T, D11)
        H, E = p.C1 - dot(p.D12, of_x), D11 - dot(p.D12, of_w)
        squares, axes = eigh(jnp.nan_to_num(dot(E.T, E)))
        F, G = p.A - dot(p.B2, of_x), dot(B1 - dot(p.B2, of_w), axes)
        B2 = jnp.pad(p.B2, ((0, 0), (0, controls - p.B2.shape[1])))
        return Side(F, G, B2, dot(H.T, H), dot(axes.T, E.T, H), jnp.maximum(squares, 0), axes)

    return stack(side(p), side(p.dual))


def without_singular_sides(sides: Side) -> Side:
    """The sides, with one whose solution is zero in place of any that is NaN.

    What is left to test is still necessary. With the dual side gone, it is the condition for a
    controller that knows x and w. So it is the whole truth for state feedback.
    """

    def replaced(side: Side) -> Side:
        idle = jax.tree.map(jnp.zeros_like, side)
        idle = idle._replace(F=-jnp.eye(len(side.F), dtype=side.F.dtype))
        return select(all_finite(side), side, idle)

    return jax.vmap(replaced)(sides)


def solutions(sides: Side, level: Array, most: Array | int = UNLIMITED) -> GameSolution:
    """X and Y, stacked, if each takes at most this many squarings."""
    solve, most = over_lanes(game_solution, sides.F.shape[-1]), jnp.full(2, most, jnp.int32)
    return jax.vmap(lambda side, most: solve(*side.equation(level), most))(sides, most)


def _coupling(XY: Matrix) -> Array:
    """The root of the largest eigenvalue of a product whose eigenvalues are not negative.

    That of M is ``tr(M) sqrt(that of (M / tr M)^2)``, and so on for the square.
    """

    def square(index: Array, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        M, logarithm = state
        trace = jnp.maximum(jnp.trace(M), jnp.finfo(M.dtype).tiny)
        M = jnp.where(jnp.trace(M) > 0, M / trace, 0)
        return dot(M, M), logarithm + jnp.log(trace) / 2 ** index.astype(M.dtype)

    logarithm = jax.lax.fori_loop(0, _SQUARINGS, square, (XY, jnp.zeros((), XY.dtype)))[1]
    return jnp.exp(logarithm / 2)


class Tested(NamedTuple):
    """What the test of a level shows.

    Attributes:
        is_reached: Whether the three conditions hold.
        lower: A level that is out of reach, or 0. A solver's failure alone shows nothing.
        squarings: Those that each side's equation took.
    """

    is_reached: Array
    lower: Array
    squarings: Array


def tested(sides: Side, level: Array, most: Array | int) -> Tested:
    """Test a level that is above the norms of E. ``most`` is as in `solutions`."""
    X, change, squarings = solutions(sides, level, most)
    # X is often singular. But it is semidefinite exactly if the best v stabilizes the state on its
    # own, and that test needs no tolerance.
    is_valid = jax.vmap(lambda side, X: is_stable(side.F - dot(side.B2, dot(side.B2.T, X))))(
        sides, X
    )
    is_indefinite = jax.vmap(lambda X: all_finite(X) & ~is_definite(X, strict=False))(X)
    coupling, before = jax.vmap(lambda X: _coupling(dot(X[0], X[1])))(jnp.stack([X, X - change]))
    # The error that is left is less than the last correction, and than that of `_coupling`.
    least = coupling * (1 - 2.0**-_SQUARINGS * len(X[0])) - abs(coupling - before)
    lower = jnp.where(is_valid.all() & (least > 0), jnp.minimum(least, level), 0)
    lower = jnp.where((is_indefinite & ~is_valid).any() & (level < jnp.inf), level, lower)
    return Tested(is_valid.all() & (coupling < level), lower, squarings)


def has_mode_on_axis(sides: Side, level: Array) -> Array:
    """Whether the Hamiltonian of a side has an eigenvalue on the axis, so that there is no X.

    Its other eigenvalues come in mirrored pairs. So one that is far nearer to the axis than to any
    other is on it.
    """

    def of_side(side: Side) -> Array:
        A, B, Q, signs = side.equation(level)
        hamiltonian = jnp.block([[A, -dot(B, signs * B.T)], [-Q, -A.T]])
        d, eps = state_scales(hamiltonian), jnp.finfo(A.dtype).eps
        hamiltonian = hamiltonian / d * d.T
        values = eigenvalues(hamiltonian)
        distances = abs(values[:, None] - values)
        gaps = jnp.where(jnp.eye(len(values), dtype=bool), jnp.inf, distances).min(1)
        is_apart = gaps > eps**_APART * abs(hamiltonian).max()
        return (is_apart & (abs(values.real) < eps**TOLERABLE * gaps)).any()

    return jax.vmap(of_side)(sides).any()
