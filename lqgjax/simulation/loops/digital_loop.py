"""A discrete controller or a policy, on a plant or a model of either time domain.

Each sample has three steps: the measurement, the controller's choice of u, and the plant's motion
under that u. This file has the choice, and `plant_motion.py` has the other two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.powers import HALF
from ...base.status import Status
from ...base.trees import all_finite, with_fields
from ...linalg.arithmetic.dense import invert
from ...linalg.arithmetic.small import Matrix, apply
from ...run import Block, compiled
from ...systems.controller import Controller, closing_inverse
from ...systems.plant import Plant
from ...systems.time_domain import time_domain
from ..input_limits import clipped
from ..model_equations import Equations, LinearEquations
from ..policy_equations import PolicyState, advance, command, first_state
from ..youla_policy import is_sound
from .plant_motion import ContinuousMotion, DiscreteMotion, Sampling
from .run_signals import (
    Given,
    Signals,
    judged,
)

# Newton's steps on the loop from u through the output to u. One is enough if u enters linearly.
_NEWTON_STEPS = 8


class PlainPolicy(NamedTuple):
    """A controller with the fields that `policy_equations.py` reads. It ignores its limit."""

    plant: Plant
    controller: Controller
    ends: Any
    learned: None = None

    @property
    def status(self) -> Status:
        """There is no set-up that could fail."""
        return Status.OK


def _solved_input(wanted: Array, D_K: Matrix, change_of_y: Callable[[Array], Array]) -> Array:
    """The u with ``u = wanted + D_K change_of_y(u)``, by Newton's method."""

    def misfit(u: Array) -> Array:
        return u - wanted - apply(D_K, change_of_y(u))

    def improve(u: Array, _: None) -> tuple[Array, None]:
        return u - apply(invert(jax.jacfwd(misfit)(u)), misfit(u)), None

    return jax.lax.scan(improve, 0 * wanted, length=_NEWTON_STEPS)[0]


@compiled("line", "steps", block=Block.LONG)
def digital_run(
    plant: Plant,
    model: Equations | None,
    k: Controller,
    policy: Any,
    key: Any,
    sampling: Sampling,
    given: Given,
    line: int,
    steps: int,
) -> Signals:
    """`simulate` for such a loop.

    Args:
        plant: The plant, or the frame of a model.
        model: That model's equations, or None.
        k: The part of the policy's controller that acts on y.
        policy: A `YoulaPolicy` or a `PlainPolicy`.
        key: The random key, or None.
        sampling: The sample time, and what else a continuous plant needs.
        given: The caller's signals.
        line: The number of readings that the delay can hold.
        steps: The number of samples.
    """
    (_, m), tracked, dtype = plant.B.shape, policy.controller.tracked, plant.A.dtype
    increment = time_domain(plant).of_plant(plant)
    equations: Any = model or LinearEquations(increment, plant.B, plant.C, plant.D)
    motion: Any
    if plant.dt is None:
        linear = model.near_point(plant) if model else plant
        motion = ContinuousMotion(linear, equations, key, given, steps, sampling, line)
    else:
        motion = DiscreteMotion(plant, equations, key, given, steps)
    # A model's frame has no D. If its output depends on u, Newton's method closes that loop.
    direct = with_fields(plant, D=jnp.where(motion.is_immediate, plant.D, 0))
    closing = closing_inverse(k.D, direct.D)
    needs_newton = model is not None and model.has_feedthrough and k.direct is not None

    def step(carry: tuple, signals: tuple) -> tuple:
        (x, state, memory), (drive, v, added, reference) = carry, signals

        def measured(u: Array) -> Array:
            return motion.reading(x, u + added[:m], memory) + v

        def read(y: Array) -> Array:
            """What the policy is fed: [y; r] for a servo, and otherwise y - r."""
            return jnp.append(y, reference) if tracked else y - reference

        # This y still lacks the direct effect of the policy's u, which may itself depend on y.
        early_y = measured(jnp.zeros(m, dtype))
        new, wanted = command(policy, state, read(early_y))
        if needs_newton:
            u = clipped(_solved_input(wanted, k.D, lambda u: measured(u) - early_y), policy.ends)
            y = measured(u)
            answer = clipped(command(policy, state, read(y))[1], policy.ends)
            true_y = abs(y) + abs(equations.output_at_point)
            terms = abs(u) + abs(wanted) + apply(abs(k.D), true_y)
            is_solved = (abs(answer - u) <= jnp.finfo(dtype).eps ** HALF * terms).all()
            is_unsolved = all_finite(wanted) & ~is_solved
            u = jnp.where(is_unsolved, jnp.nan, u)
        else:
            u, is_unsolved = clipped(apply(closing, wanted), policy.ends), False
            y = measured(u)
        new, u = advance(policy, new, read(y), u), u + added[:m]
        next_x, cost, memory = motion.step(x, u, drive, memory)
        new = with_fields(new, z=new.z + added[m:])
        return (next_x, new, memory), ((x, state.z, u, y), cost, is_unsolved)

    times = sampling.dt * jnp.arange(steps, dtype=dtype)
    added, references = given.auxiliary, given.reference
    added = added(times) if callable(added) else added
    added = jnp.zeros((steps, m + k.order), dtype) if added is None else added
    if references is None:
        references = jnp.zeros((steps, len(tracked or range(plant.outputs))), dtype)
    is_plain = isinstance(policy, PlainPolicy)
    state = PolicyState(jnp.zeros(k.order, dtype)) if is_plain else first_state(policy)
    start, inputs = (given.first_state(plant), state, motion.first), (motion.drives, motion.v)
    history: tuple
    (_, _, memory), history = jax.lax.scan(step, start, (*inputs, added, references))
    signals, costs, is_unsolved = history
    valid = (sampling.dt > 0) & motion.is_valid & all_finite((k, closing))
    valid &= is_sound(policy, direct)
    valid &= model is None or all_finite((model.x0, model.u0))
    status = jnp.where(is_unsolved.any(), Status.UNSOLVED_LOOP, motion.status(memory))
    return judged(plant, valid, times, signals, costs, status)
