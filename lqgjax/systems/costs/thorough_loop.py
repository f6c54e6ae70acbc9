"""The thorough route to a loop's cost and Gramians, for exactly the numbers that it was given.

With high gains, or in poor coordinates, rounding the loop's matrices changes its cost, and the
cost is a small sum of large terms. So the matrices of `ports` are formed here with twice the
digits, the Gramian is refined against those, and the cost is rounded once. Where that does not
settle, the cost is +inf.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ...base.trees import item, nan_unless, stack
from ...linalg.arithmetic.extended import (
    Wide,
    extended_sum,
    joined,
    rounded_sum,
    wide_dot,
    wide_inner,
)
from ...linalg.arithmetic.small import Matrix, dot
from ...linalg.lyapunov.refinement import Refined
from ...linalg.lyapunov.wide_gramian import settled, wide_gramian
from ...run import compiled
from ..controller import Controller, closing_inverse
from ..plant import Plant, cost_weight
from ..time_domain import time_domain
from .loop_matrices import OBSERVER_LIKE
from .quick_loop import Solved


class ThoroughLoop(NamedTuple):
    """What `thorough_loop` returns. Each field is rounded once, from twice the digits.

    Attributes:
        cost: The cost, or +inf unless the loop is stable and refinement has made it accurate.
        covariance: The covariance of [x; u].
        Sigma: The covariance of the loop's state [x; z].
        P: The cost Gramian of that state, or None if it was not asked for.
        solved: The same results in the form and the coordinates of the quick route, or None if P
            was not asked for.
    """

    cost: Array
    covariance: Matrix
    Sigma: Matrix
    P: Any = None
    solved: Any = None


class _WideLoop(NamedTuple):
    """A closed loop on its state [x; z], with twice the digits.

    Attributes:
        A: The increment of the state.
        intensity: The intensity of the noise on the state.
        weight: The cost weight on the state, in working precision.
        u: The plant's input, as a map of [x; z; v].
    """

    A: Wide
    intensity: Wide
    weight: Matrix
    u: Wide


def _signals(plant: Plant, k: Controller, pushes: int) -> Wide:
    """[u; y] as a map of [x; z; d; v], where d adds to u and has ``pushes`` entries, 0 or m.

    It solves ``u = C_K z + D_K y + d`` and ``y = C x + D u + v``.
    """
    identity = jnp.eye(plant.outputs, dtype=k.A.dtype)
    pushed = jnp.eye(plant.inputs, pushes, dtype=k.A.dtype)
    u = jnp.pad(jnp.hstack([k.C, pushed]), ((0, 0), (plant.states, plant.outputs)))
    sensed = jnp.hstack([jnp.pad(plant.C, ((0, 0), (0, k.order + pushes))), identity])
    if k.direct is None:
        return joined(0, u, wide_dot(plant.D, u, sensed))
    # The algebraic loop is closed in working precision, and then corrected by its residual.
    closing = closing_inverse(plant.D, k.D)
    y = dot(closing, sensed + dot(plant.D, u))
    closed_u = wide_dot(k.D, y, u)
    correction = jax.lax.stop_gradient(dot(closing, wide_dot(plant.D, closed_u, sensed, -y).high))
    return joined(0, extended_sum(closed_u, dot(k.D, correction)), extended_sum(y, correction))


def loop_equations(plant: Plant, k: Controller, disturbed: bool = False) -> tuple[Wide, Wide]:
    """The increment of [x; z], and [u; y], as maps of [x; z; v] or, if disturbed, [x; z; d; v].

    The disturbance d adds to u. The derivatives are in the high parts of the two results.
    """
    pushes, open_terms = plant.inputs if disturbed else 0, [block_diag(plant.A, k.A)]
    if plant.dt is not None:
        # The increment is A - I plus the plant's remainder. They stay separate terms, so that
        # `wide_dot` adds them with twice the digits.
        remainder = jnp.pad(jax.lax.stop_gradient(plant.remainder), (0, k.order))
        open_terms.append(
            Wide(-jnp.eye(len(remainder), dtype=remainder.dtype), jnp.diag(remainder))
        )
    open_terms = jax.tree.map(
        lambda M: jnp.pad(M, ((0, 0), (0, pushes + plant.outputs))), open_terms
    )
    signals = _signals(plant, k, pushes)
    return wide_dot(block_diag(plant.B, k.B), signals, *open_terms), signals


def _wide_loop(plant: Plant, k: Controller) -> _WideLoop:
    """The closed loop of a plant and a controller, with twice the digits."""
    n, size, (rows, signals) = plant.states, plant.states + k.order, loop_equations(plant, k)
    # With E for the map by which v enters the state, the intensity is
    # ``W + (E V + WV) E' + E WV'``.
    of_v, cross = item(rows, np.s_[:, size:]), jnp.pad(plant.WV, ((0, k.order), (0, 0)))
    with_v = wide_dot(of_v, (plant.V + plant.V.T) / 2, cross)
    W = jnp.pad((plant.W + plant.W.T) / 2, (0, k.order))
    intensity = wide_dot(joined(1, with_v, of_v), joined(1, of_v, cross).T, W)

    u = item(signals, np.s_[: plant.inputs])
    weighed = jnp.vstack([jnp.eye(n, size, dtype=W.dtype), u.high[:, :size]])
    weight = dot(weighed.T, cost_weight(plant), weighed)
    return _WideLoop(item(rows, np.s_[:, :size]), intensity, weight, u)


def _sheared(M: Wide, n: int, share: Array | None, down: int) -> Wide:
    """M with ``share`` times its first n rows added to the next n, if ``down`` is 1.

    If ``down`` is -1, the next n rows are added to the first. A share of None changes nothing.
    """
    if share is None:
        return M
    first, second, rest = (item(M, part) for part in (np.s_[:n], np.s_[n : 2 * n], np.s_[2 * n :]))
    source, target = (first, second)[::down]
    target = rounded_sum(target, jax.tree.map(lambda part: share * part, source))
    return joined(0, *(source, target)[::down], rest)


def _congruent(M: Wide, n: int, share: Array | None, down: int) -> Wide:
    """``T M T'`` for a symmetric M, where T is the row operation of `_sheared`."""
    return _sheared(_sheared(M, n, share, down).T, n, share, down)


def _sheared_gramians(plant: Plant, loop: _WideLoop, both: bool) -> tuple[Any, Refined, Any]:
    """P, Sigma and the share, with the Gramians on the state [x; z - share x].

    P is None unless ``both`` are wanted. The share is 1 if z begins with an estimate of x, so that
    the estimate's error takes its place. That change is exact, and makes the loop nearly block
    triangular, whatever the gains. Otherwise the share is 0, or None if z has fewer states than x.
    """
    n, A, weight = plant.states, loop.A, Wide(loop.weight, jnp.zeros_like(loop.weight))
    share = minus_share = None
    if len(A.high) >= 2 * n:
        # An estimate moves as x does wherever it equals x, so A_xx + A_xz - A_zx - A_zz cancels.
        blocks = jax.lax.stop_gradient(A.high[: 2 * n, : 2 * n]).reshape(2, n, 2, n)
        drift, terms = (blocks[0] - blocks[1]).sum(1), abs(blocks).sum((0, 2))
        share = (abs(drift) <= OBSERVER_LIKE * terms).all().astype(terms.dtype)
        minus_share = -share
    # For the new state T [x; z], these are T A T^-1, T intensity T' and T^-T weight T^-1.
    A = _sheared(_sheared(A, n, minus_share, 1).T, n, share, -1).T
    intensity, weight = (
        _congruent(loop.intensity, n, minus_share, 1),
        _congruent(weight, n, share, -1),
    )

    solve = functools.partial(wide_gramian, discrete=time_domain(plant).discrete)
    if not both:
        return None, solve(A, intensity, weight.high), share
    pair = jax.vmap(solve)(*stack((A.T, weight, intensity.high), (A, intensity, weight.high)))
    return item(pair.X, 0), item(pair, 1), share


def _cost_and_covariance(plant: Plant, loop: _WideLoop, Sigma: Refined) -> tuple[Array, Matrix]:
    """The cost and the covariance of [x; u], from the covariance Sigma of [x; z].

    The cost is +inf unless the refinement of Sigma has made it accurate.
    """
    n, size = plant.states, len(loop.weight)
    of_state, of_v = item(loop.u, np.s_[:, :size]), loop.u.high[:, size:]
    # In discrete time the controller's D passes the sensor noise straight to u.
    passed = () if plant.dt is None else (dot(of_v, plant.V, of_v.T),)
    with_state = wide_dot(of_state, Sigma.X)
    ux, uu = item(with_state, np.s_[:, :n]), wide_dot(with_state, of_state.T, *passed)
    covariance = joined(0, joined(1, item(Sigma.X, np.s_[:n, :n]), ux.T), joined(1, ux, uu))
    value = wide_inner(cost_weight(plant), covariance) + plant.constant_cost
    return settled(value, Sigma), covariance.high


@compiled("with_P")
def thorough_loop(
    plant: Plant, k: Controller, discount: Array | None = None, *, with_P: bool = False
) -> ThoroughLoop:
    """Solve the loop of a checked pair with twice the digits. P takes a second equation."""
    loop, n = _wide_loop(plant, k), plant.states
    if discount is not None:
        identity = jnp.eye(len(loop.weight), dtype=loop.weight.dtype)
        factor, shift = time_domain(plant).discounting(discount)
        loop = loop._replace(A=wide_dot(factor * identity, loop.A, shift * identity))
    sheared_P, sheared_Sigma, share = _sheared_gramians(plant, loop, both=with_P)
    Sigma = sheared_Sigma._replace(X=_congruent(sheared_Sigma.X, n, share, 1))
    cost, covariance = _cost_and_covariance(plant, loop, Sigma)
    if not with_P:
        return ThoroughLoop(cost, covariance, Sigma.X.high)
    P = _congruent(sheared_P, n, None if share is None else -share, -1)
    gramians = nan_unless(cost < jnp.inf, (sheared_P.high, sheared_Sigma.X.high))
    solved = Solved(cost, *gramians, share, at_least=cost)
    return ThoroughLoop(cost, covariance, Sigma.X.high, P.high, solved)
