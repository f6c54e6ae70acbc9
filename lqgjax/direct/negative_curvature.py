"""The paper's second-order condition: a way down from any controller that is not optimal."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.derivatives import refuse_derivative
from ..base.status import Result, Status, require
from ..base.trees import nan_unless
from ..linalg.arithmetic.dense import svd
from ..linalg.arithmetic.small import cholesky, solve_lower
from ..run import Block, batched, compiled
from ..systems.controller import Controller, check_pair, padded
from ..systems.cost import change_of
from ..systems.embedding import reducing_embedding
from ..systems.loop import closed_loop, loop_status, optimality_system
from ..systems.plant import Plant
from ..systems.ports import ports
from ..systems.statespace import StateSpace
from ..systems.time_domain import time_domain

# The new state's pole is the best of this many, spread evenly in the logarithm from a tenth of the
# loop's slowest rate to ten times its fastest.
_POLES_TRIED = 64


class Curvature(Result):
    """What `negative_curvature` returns.

    Attributes:
        controller: The given controller with one more, idle state, so the cost is the same.
        direction: A change of that controller's matrices, of unit norm, that connects the state.
            The cost has no slope along it.
        curvature: The second derivative of the cost along the direction. It is negative unless
            the controller is globally optimal, and then it is round-off.
        pole: The new state's pole.
    """

    controller: Controller
    direction: Controller
    curvature: Float[Array, ""]
    pole: Float[Array, ""]


@batched()
def negative_curvature(plant: Plant, k: Controller, *, throw: bool = True) -> Curvature:
    """Add one state to a controller, and find a direction in which the cost curves down.

    If the new state has the pole -p, is fed by ``b' [y; z]`` and feeds ``a`` to [u; dz/dt], the
    second derivative is ``4 a' S0(p) b``. That can vanish at some p, so p is searched for.
    The result has no derivative. ``throw`` is as in `cost_gradient`.
    """
    result = curvature_of(*check_pair(plant, k))
    require(result.status, throw, result)
    return result


@compiled(block=Block.LONG)
def curvature_of(plant: Plant, k: Controller) -> Curvature:
    """`negative_curvature` for a checked pair."""
    plant, k = refuse_derivative((plant, k), "negative_curvature", "use close_loop(...).S0")
    loop = closed_loop(plant, k)
    S0, embedding, status = optimality_system(loop), reducing_embedding(loop), loop_status(loop)
    # Search among the directions that reach every controller, in the units that R and V set.
    inputs = solve_lower(cholesky(plant.R), embedding.inputs.T).T
    outputs = solve_lower(cholesky(plant.V), embedding.outputs)
    domain, A = time_domain(plant), ports(plant, k).A
    rates = abs(domain.poles(A))
    poles, points, factors, norms = domain.lag(
        jnp.geomspace(rates.min() / 10, rates.max() * 10, _POLES_TRIED)
    )
    # S0(p) at each rate is the inner product of S0 with the new state's lag. The best rate has the
    # largest one for a lag of unit norm.
    values = StateSpace(A, S0.B @ outputs.T, inputs.T @ S0.C)(points).real * factors[:, None, None]
    best = jnp.argmax((values**2).sum((1, 2)) / norms**2)
    U, singular_values, Vt = svd(jnp.nan_to_num(values[best]))

    # The leading singular vectors, with one sign reversed, make a' S0(p) b as negative as it can
    # be.
    a, b = inputs @ U[:, 0], -Vt[0] @ outputs
    a_norm, b_norm = jnp.linalg.norm(a), jnp.linalg.norm(b)
    # The change of [D C; B A] has a in the new state's column and b in its row, each of norm
    # 2^-1/2. That scaling turns the curvature 4 a' S0(p) b into the one returned.
    block = jnp.zeros((len(a) + 1, len(b) + 1), a.dtype)
    block = block.at[:-1, -1].set(a / a_norm).at[-1, :-1].set(b / b_norm) / 2**0.5
    grown = padded(k, k.order + 1, poles[best])
    fields = (
        grown,
        change_of(grown, block),
        -2 * singular_values[0] / (a_norm * b_norm),
        poles[best],
    )
    return Curvature(status, *nan_unless(status == Status.OK, fields))
