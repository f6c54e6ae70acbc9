"""The LQG cost of a controller, and its gradient."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.periods import Period, map_periods
from ..base.status import Status, require
from ..base.trees import nan_unless
from ..linalg.small import Matrix
from ..run import batched, compiled
from .controller import Controller, check_pair, with_direct
from .loop import ClosedLoop, closed_loop, loop_status, optimality_system
from .loop_cost import loop_cost
from .plant import Plant
from .time_domain import time_domain


@batched()
def cost(plant: Plant, k: Controller) -> Float[Array, ""]:
    """The steady-state cost ``E[x'Qx + 2 x'Nu + u'Ru]``, or +inf unless the loop is stable.

    Stable means internally stable by more than round-off, so a marginal loop or a hidden unstable
    mode costs +inf. So does invalid input under a transform. The cost is never negative or NaN.

    In float64 every mode must decay faster than about 1e-13 times the loop's typical rate, and in
    float32 2e-6 times it. In discrete time it must lose about 1e-12, or 1e-5, in a step. The cost
    is that of exactly the given numbers, to about seven digits in float64 and three in float32.
    Where the precision cannot give that many it is +inf too, and `certify` says ILL_CONDITIONED.
    The usual case is a transfer function that is sampled fast and put in companion form, whose
    poles, norms and margins are still right. Use `discretize` on the continuous model instead.

    Example:
        >>> import lqgjax as lj
        >>> float(lj.cost(lj.Plant(-1, 1, 1), lj.Controller(-1, 0, 0)).round(6))
        0.5
    """
    plant, k = check_pair(plant, k.feedback if isinstance(k, Controller) else k)
    return loop_cost(plant, k)


@batched()
def cost_gradient(plant: Plant, k: Controller, *, throw: bool = True) -> Controller:
    """The gradient of `cost` in the controller's matrices: twice the masked residue of S0.

    In discrete time it is twice the constant term of S0, and has a D if the controller has.

    Args:
        plant: The plant.
        k: A stabilizing controller.
        throw: Whether a controller that does not stabilize raises `SolverError`. Otherwise, and
            always under a JAX transform, its gradient is NaN.
    """
    gradient, status = _cost_gradient(*check_pair(plant, k))
    require(status, throw)
    return gradient if k.direct is None else with_direct(gradient, gradient.D, gradient.period)


@compiled(block=256)
def _cost_gradient(plant: Plant, k: Controller) -> tuple[Controller, Array]:
    loop = closed_loop(plant, k)
    status = loop_status(loop)
    return nan_unless(status == Status.OK, loop_gradient(loop)), status


def loop_gradient(loop: ClosedLoop) -> Controller:
    """`cost_gradient` from Gramians that are at hand."""
    return change_of(
        loop.controller, 2 * time_domain(loop.plant).first_impulse(optimality_system(loop))
    )


def change_of(k: Controller, K: Matrix) -> Controller:
    """A block matrix as a tree like k, which can be added to k and leaves its dt as it is."""
    m, r = len(k.C), k.B.shape[1]
    period = map_periods(lambda p: Period(0 * p.value) if type(p) is Period else p, k.period)
    return with_direct(from_block(K, m, r), None if k.direct is None else K[:m, :r], period)


def from_block(K: Matrix, inputs: int, outputs: int) -> Controller:
    """The three free blocks of the paper's ``[* C; B A]``."""
    return Controller(K[inputs:, outputs:], K[inputs:, :outputs], K[:inputs, outputs:])


def to_block(k: Controller) -> Matrix:
    """The paper's ``[D C; B A]``."""
    return jnp.block([[k.D, k.C], [k.B, k.A]])
