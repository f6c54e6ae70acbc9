"""The LQG cost of a controller, and its gradient."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..base import checks
from ..base.errors import InputError, SolverError
from ..base.periods import Period, map_periods
from ..base.status import Status, first_failure, require
from ..base.trees import all_finite, is_traced, nan_unless
from ..linalg.arithmetic.small import Matrix
from ..run import Block, batched, compiled, only_if, staged
from .controller import Controller, check_pair, with_direct
from .costs.loop_cost import Loop, controller_gradient, has_valid_numbers, loop_cost
from .costs.quick_loop import Solved
from .loop import why_no_cost
from .plant import Plant, is_valid


def cost(
    plant: Plant, k: Controller, *, discount: Any = 0, safeguards: bool = True, throw: bool = True
) -> Float[Array, ""]:
    """The steady-state cost ``E[x'Qx + 2 x'Nu + u'Ru]``, or +inf unless the loop is stable.

    Stable means internally stable by more than round-off, so a marginal loop or a hidden unstable
    mode costs +inf. So does invalid input under a transform. The cost is never negative, and with
    the safeguards on it is never NaN.

    In float64 every mode must decay faster than about 1e-13 times the loop's typical rate, and in
    float32 2e-6 times it. In discrete time it must lose about 1e-12, or 1e-5, in a step. The cost
    is that of exactly the given numbers, to about seven digits in float64 and three in float32.
    Where the precision cannot give that many it is +inf too, and `certify` says ILL_CONDITIONED.
    The usual case is a transfer function that is sampled fast and put in companion form, whose
    poles, norms and margins are still right. Use `discretize` on the continuous model instead.

    Args:
        plant: The plant.
        k: The controller.
        discount: A rate, in the plant's units of time. What a noise costs a time t after it acts is
            weighed by ``exp(-discount t)``. That moves every pole of the loop left by half the
            rate, or shrinks it by ``exp(-discount dt / 2)``. So the cost and its gradient are
            finite on a loop that grows more slowly than that.
        safeguards: Whether the program holds the thorough method, for the rare loop that the quick
            one cannot vouch for. Inside your own `jax.jit` that method is most of the time to
            compile. With False, every answer is as right as ever, and such a loop is a failure.
        throw: Whether that failure raises `SolverError`. Otherwise, and always under a JAX
            transform, the cost is NaN. A loop that is not stable is no failure.

    Example:
        >>> import lqgjax as lj
        >>> float(lj.cost(lj.Plant(-1, 1, 1), lj.Controller(-1, 0, 0)).round(6))
        0.5
        >>> float(lj.cost(lj.Plant(1, 1, 1), lj.Controller(-1, 0, 0), discount=4).round(6))
        0.5
    """
    value = _cost(plant, k, discount, checks.flag("safeguards", safeguards))
    if throw and not safeguards and not is_traced(value) and (failed := np.isnan(value)).any():
        item = f"Item {checks.item_name(failed)}: " if failed.ndim else ""
        raise SolverError(item + Status.NEEDS_SAFEGUARDS.message, Status.NEEDS_SAFEGUARDS, value)
    return value


@batched(discount=0)
def _cost(plant: Plant, k: Controller, discount: Any, safeguards: bool) -> Array:
    k = k.feedback if isinstance(k, Controller) else k
    return loop_cost(_checked_loop(plant, k, discount), safeguards=safeguards).cost


def _checked_loop(plant: Plant, k: Controller, discount: Any) -> Loop:
    """The checked arguments. A discount that is plainly zero is None, and adds no code."""
    plant, k = check_pair(plant, k)
    rate = checks.real_array("discount", discount, plant.A.dtype)
    if rate.shape:
        raise InputError(f"discount must be one number, but it has shape {rate.shape}.")
    if not is_traced(rate) and rate < 0:
        raise InputError(f"discount must not be negative, but it is {rate:g}.")
    return Loop(plant, k, rate if is_traced(rate) or rate else None)


@batched(discount=0)
def cost_gradient(
    plant: Plant, k: Controller, *, discount: Any = 0, safeguards: bool = True, throw: bool = True
) -> Controller:
    """The gradient of `cost` in the controller's matrices, in closed form from the two Gramians.

    It is twice the masked residue of S0. In discrete time it is twice the constant term of S0, and
    has a D if the controller has.

    Args:
        plant: The plant.
        k: A stabilizing controller.
        discount: As in `cost`.
        safeguards: As in `cost`.
        throw: Whether a controller that does not stabilize raises `SolverError`. Otherwise, and
            always under a JAX transform, its gradient is NaN.
    """
    loop = _checked_loop(plant, k, discount)
    gradient, status = _cost_gradient(loop, checks.flag("safeguards", safeguards))
    require(status, throw)
    return gradient if k.direct is None else with_direct(gradient, gradient.D, gradient.period)


@staged("safeguards")
def _cost_gradient(loop: Loop, safeguards: bool) -> tuple[Controller, Array]:
    """The gradient and its status. With safeguards, `why_no_cost` explains a missing gradient."""
    solved = loop_cost(loop, gramians=True, safeguards=safeguards)
    gradient, status, unexplained = _gradient_and_status(loop, solved)
    if safeguards:
        status = only_if(unexplained, why_no_cost, *loop, otherwise=status)
    return gradient, status


@compiled(block=Block.ONE_EQUATION)
def _gradient_and_status(
    loop: Loop, found: Solved
) -> tuple[Controller, Int[Array, ""], Bool[Array, ""]]:
    """The gradient, a first status, and whether the loop is valid and yet has no gradient.

    Such a loop may only lack digits, so the caller can ask `why_no_cost` for its true status.
    """
    valid = is_valid(loop.plant) & all_finite(loop.k) & has_valid_numbers(loop)
    solved = all_finite((found.cost, found.P))
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (~jnp.isnan(found.cost), Status.NEEDS_SAFEGUARDS),
        (solved, Status.NOT_STABILIZING),
    )
    return nan_unless(solved, controller_gradient(loop, found)), status, valid & ~solved


def change_of(k: Controller, K: Matrix) -> Controller:
    """The block matrix ``K = [D C; B A]`` as a tree like k, which can be added to k.

    Where the sample time is a leaf, the result has zero there, so that the sum keeps k's dt.
    """
    m, r = len(k.C), k.B.shape[1]
    period = map_periods(lambda p: Period(0 * p.value) if type(p) is Period else p, k.period)
    return with_direct(from_block(K, m, r), None if k.direct is None else K[:m, :r], period)


def from_block(K: Matrix, inputs: int, outputs: int) -> Controller:
    """The controller of the paper's block matrix ``[* C; B A]``. The first block is ignored."""
    return Controller(K[inputs:, outputs:], K[inputs:, :outputs], K[:inputs, outputs:])


def to_block(k: Controller) -> Matrix:
    """A controller as the paper's block matrix ``[D C; B A]``."""
    return jnp.block([[k.D, k.C], [k.B, k.A]])
