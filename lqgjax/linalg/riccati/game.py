"""Doubling for the Riccati equation of a game, in a search that expects many to have no solution.

The equation is ``A'X + X A - X B S B'X + Q = 0``, where S is a diagonal of signs. The thorough
solver would make every one of its attempts before it gave up on each. This makes one.

It starts from a multiple of I, since doubling from zero needs Q to see every unstable mode, and
here Q is often zero. Each further pass solves the equation of the error, as `doubling_twice` does.
That corrects X, and shows how accurate it was.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import FINE, HALF
from ..arithmetic.lanes import Lanes, identity_like, largest, product, squared_norm, transpose
from ..arithmetic.passes import until_settled
from ..eigen.coordinates import balance
from .doubling import double
from .riccati_forms import Continuous

# A pass that changes X by less than eps to this power ends the work. That is 5e-7 in float64, and
# what is then left of the error is far smaller.
_SETTLED = 0.4
_MOST_PASSES = 6
# The shift of the Cayley transform, as a multiple of its natural size. It is not round, so that it
# hits no eigenvalue of a problem with round numbers.
_SHIFT = 0.83
# The first X is eps to this power times its natural size. A larger one would bury a tiny Q, which
# is what a regularized problem has, under its round-off.
_FIRST_X = 0.45


class GameSolution(NamedTuple):
    """The stabilizing X or NaN, the last change that was made to it, and the squarings that took.

    After k squarings a mode has had 2^k steps to die away, so they show the slowest mode's rate.
    """

    X: Lanes
    change: Lanes
    squarings: Array


def squarings_for(power: float, eps: float) -> float:
    """The squarings in which a mode dies away, if its rate is ``eps**power`` of the typical one."""
    return math.log2(-math.log(eps) / 4 / eps**power)


def game_solution(A: Lanes, B: Lanes, Q: Lanes, signs: Lanes, most: Array) -> GameSolution:
    """Solve the equation in each lane, with at most this many squarings in a pass."""
    eps, G = float(jnp.finfo(A.dtype).eps), Continuous(A, B, Q, signs).coupling()
    d = balance(A, G, Q)
    outer = d * transpose(d)
    A, B, Q, G = A * (transpose(d) / d), B / d, Q * outer, G / outer
    # The size of the Hamiltonian's eigenvalues, and that of an X which moves the poles that far.
    rate = jnp.sqrt((squared_norm(A) + abs(G * Q).sum((0, 1))) / len(A))
    rate = jnp.where(rate > 0, rate, 1)
    size = rate / jnp.where(largest(G) > 0, largest(G), 1)

    # With more squarings, a mode on the axis can seem to die away by round-off alone.
    most = jnp.minimum(most, int(squarings_for(FINE, eps)))

    def correct(found: GameSolution, passes: Array) -> tuple[GameSolution, Array]:
        residual, K = Continuous(A, B, Q, signs).residual(found.X)
        of_error = Continuous(A - product(B, K), B, residual, signs)
        change, squarings, _ = double(*of_error.fixed_point(_SHIFT * rate, False), False, most)
        X = found.X + change
        is_moving = largest(change) > eps**_SETTLED * (largest(X) + eps**HALF * size)
        return GameSolution(X, change, squarings), is_moving | (passes == 0)

    first = eps**_FIRST_X * size * identity_like(A)
    start = GameSolution(first, first, jnp.zeros(A.shape[2], jnp.int32))
    found, unsettled = until_settled(correct, start, jnp.ones(A.shape[2], bool), _MOST_PASSES)
    # What is left of the first X, where the solution is zero, would litter a controller's matrices.
    is_zero = (abs(found.X) < eps * size).all((0, 1))
    X = jnp.where(unsettled, jnp.nan, jnp.where(is_zero, 0, found.X))
    return GameSolution(X / outer, found.change / outer, found.squarings)
