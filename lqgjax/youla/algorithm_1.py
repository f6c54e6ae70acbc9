"""The paper's Algorithm 1: gradient descent on the Youla parameter."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..base.derivatives import with_derivative_of
from ..base.errors import InputError
from ..base.powers import NOISE
from ..base.status import History, Status, first_failure, require
from ..base.trees import is_traced, with_fields
from ..direct.gradient_descent import check_steps
from ..run import Block, batched, chunked, compiled, only_if, staged
from ..systems.controller import Controller, check_pair
from ..systems.judgement import is_doubtful, status_by_measuring
from ..systems.plant import Plant
from ..systems.reduction import minimal_realization
from ..transfer.basis import Basis
from . import recurrence
from .parameter import YoulaParameter
from .problem import YoulaProblem, cost_and_gradient
from .sampled import chunk_width


class Descent(History):
    """What `youla_descent` returns.

    Attributes:
        costs: The cost at the start and after each step, +inf once it overflows.
        parameter: The last `YoulaParameter`.
        controller: The controller that it stands for.
        problem: The `YoulaProblem`, which holds the basis.
        step_size: The step that Algorithm 1 took, or NaN with an optimizer.
        status: OK, or DIVERGED if the cost ends above where it began. Algorithm 1 with a safe step
            lowers the cost every time, so for it any rise is divergence. ILL_CONDITIONED means that
            rounding has left the controller without the last cost.
    """

    parameter: YoulaParameter
    controller: Controller
    problem: YoulaProblem
    step_size: Float[Array, ""]

    _placeholders = ("step_size",)


def youla_descent(
    plant: Plant,
    k0: Controller,
    steps: int = 14,
    step_size: Any = None,
    *,
    basis: Basis | None = None,
    optimizer: optax.GradientTransformation | None = None,
    parameter: YoulaParameter | None = None,
    reduced: bool = False,
    whitened: bool = False,
    train_poles: bool = False,
    minimal: bool = False,
    feedthrough: bool = True,
    throw: bool = True,
) -> Descent:
    """Run Algorithm 1, ``Q <- Q - step_size * S``, or any Optax optimizer on the same problem.

    S is half the gradient, so ``optax.sgd(step_size / 2)`` takes the same steps. Memory does not
    grow with the steps, apart from the list of costs.

    The controller has 3n + (4n + 8)(n + min(m, r)) states from a start of order n, or n + (2n + 8)
    min(m, r) if whitened. With high gains, rounding its entries can move its cost by more than
    0.1%, and the status is then ILL_CONDITIONED. A step that is too long gives DIVERGED. The whole
    result holds its sampled problem, about 250 kB for a plant of 4 states, so under `jax.jit`
    return only the parts that you need.

    Args:
        plant: The plant.
        k0: A stabilizing controller.
        steps: The number of steps.
        step_size: The paper's eta. The default is ``2 / problem.smoothness()``, which is safe.
        basis: As in `YoulaProblem`.
        optimizer: An Optax optimizer to take the steps, with or without a line search.
        parameter: Where to resume from, in place of zero.
        reduced: As in `YoulaProblem`.
        whitened: As in `YoulaProblem`. The optimizer then sees the cost over that of k0, so that
            its settings do not depend on the units of the cost.
        train_poles: Whether the optimizer also moves the basis's poles.
        minimal: Whether to return a `minimal_realization`. Not under a JAX transform.
        feedthrough: As in `riccati_controller`.
        throw: Whether a concrete k0 that does not stabilize raises `SolverError`. Divergence and
            a spoilt controller are only ever statuses.

    Example:
        >>> import lqgjax as lj
        >>> run = lj.youla_descent(lj.Plant(-1, 1, 1), lj.Controller(-1, 0, 0), steps=50)
        >>> print(f"{run.costs[0]:.3f} {run.costs[-1]:.3f}")
        0.500 0.485
    """
    options = basis, optimizer, parameter, reduced, whitened, train_poles, feedthrough, throw
    run = _descent(plant, k0, steps, step_size, *options)
    if minimal and (is_traced(run) or run.status.ndim or run.ok):
        return dataclasses.replace(run, controller=minimal_realization(plant, run.controller))
    return run


# One item is taken to need scratch memory for 1536 copies of its arguments. See `run/scratch.py`.
@batched(allowed=(Status.DIVERGED, Status.ILL_CONDITIONED), copies=1536, step_size=0)
def _descent(
    plant: Plant,
    k0: Controller,
    steps: int,
    step_size: Any,
    basis: Basis | None,
    optimizer: Any,
    parameter: YoulaParameter | None,
    reduced: bool,
    whitened: bool,
    train_poles: bool,
    feedthrough: bool,
    throw: bool,
) -> Descent:
    """`youla_descent` without ``minimal``, which cannot run under the `vmap` of a batch."""
    plant, k0 = check_pair(plant, k0)
    step_size, steps = check_steps(plant, step_size, steps)
    if optimizer is not None and step_size is not None:
        raise InputError("Give step_size or optimizer, not both.")
    if optimizer is None and (train_poles or getattr(parameter, "pole_shifts", None) is not None):
        raise InputError("Algorithm 1 keeps the poles fixed. To train them, give an optimizer.")
    problem = YoulaProblem(
        plant, k0, basis, reduced=reduced, whitened=whitened, feedthrough=feedthrough, throw=False
    )
    run, doubtful = _descend(problem, parameter, step_size, steps, optimizer, train_poles)
    run = with_fields(run, status=_judged(doubtful, plant, run.controller, run.costs, run.status))
    require(problem.status, throw, run)
    return run


@staged()
def _judged(doubtful: Array, plant: Plant, k: Controller, costs: Array, status: Array) -> Array:
    """The status, after measuring the controller's own cost wherever that is ``doubtful``."""
    return only_if(
        doubtful, status_by_measuring, plant, k, costs, otherwise=status, width=Block.IN_TURN
    )


@compiled("steps", "optimizer", "train_poles", block=Block.LONG)
def _descend(
    problem: YoulaProblem, start: Any, step_size: Any, steps: int, optimizer: Any, train_poles: bool
) -> tuple[Descent, Array]:
    """The `Descent`, and whether rounding may have moved its controller off the last cost."""
    zero = problem.zero(train_poles=train_poles)
    start = zero if start is None else problem._checked(start)
    # A parameter to resume from may lack the parts that have been zero so far.
    start = YoulaParameter(
        start.coefficients,
        zero.static if start.static is None else start.static,
        zero.pole_shifts if start.pole_shifts is None else start.pole_shifts,
    )
    if optimizer is None:
        step_size = 2 / problem.smoothness() if step_size is None else step_size
        run = functools.partial(_algorithm_1, steps=steps)
        if recurrence.is_quicker(problem, steps):
            quick = functools.partial(recurrence.descend, steps=steps)
            run = with_derivative_of(run, chunked(quick, chunk_width(problem.loop.plant)))
        parameter, costs = run(problem, start, step_size)
    else:
        step_size = jnp.full((), jnp.nan, zero.coefficients.dtype)
        parameter, costs = _optimize(problem, start, optimizer, steps)

    # Algorithm 1 must end at its least cost, and an optimizer only no higher than it began.
    slack = jnp.finfo(costs.dtype).eps ** NOISE * jnp.maximum(costs[0], problem.loop.cost)
    fell = costs[-1] <= (costs.min() if optimizer is None else costs[0]) + slack
    k = problem.controller(parameter)
    status = first_failure(
        (problem.status == Status.OK, problem.status),
        (fell & jnp.isfinite(costs[-1]), Status.DIVERGED),
    )
    doubtful = (status == Status.OK) & is_doubtful(problem.loop, k, costs[-1])
    return Descent(status, costs, parameter, k, problem, step_size), doubtful


def _algorithm_1(
    problem: YoulaProblem, start: YoulaParameter, step_size: Array, steps: int
) -> tuple:
    """The last parameter of ``Q <- Q - step_size S``, and the cost before and after each step."""

    def step(Q: YoulaParameter, index: Array) -> tuple[YoulaParameter, Array]:
        cost, gradient = cost_and_gradient(problem, Q)
        # S is half the gradient. The pass after the last step only measures the cost.
        rate = jnp.where(index < steps, step_size / 2, 0)
        return jax.tree.map(lambda q, g: q - rate * g, Q, gradient), cost

    return jax.lax.scan(step, start, jnp.arange(steps + 1))


def _optimize(problem: YoulaProblem, start: YoulaParameter, optimizer: Any, steps: int) -> tuple:
    """The last parameter of an Optax optimizer, and the cost before and after each step."""
    optimizer = optax.with_extra_args_support(optimizer)
    unit = 1 if problem._whitening is None else problem._whitening.unit

    def objective(Q: YoulaParameter) -> Array:
        return problem.cost(Q) / unit

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        Q, state = carry
        value, grad = jax.value_and_grad(objective)(Q)
        updates, state = optimizer.update(
            grad, state, Q, value=value, grad=grad, value_fn=objective
        )
        return (optax.apply_updates(Q, updates), state), unit * value

    (parameter, _), costs = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return parameter, jnp.append(costs, problem.cost(parameter))
