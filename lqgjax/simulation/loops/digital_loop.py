"""A discrete controller or a policy, on a plant or a model of either time domain.

Each sample has three steps: the measurement, the controller's choice of u, and the plant's motion
under that u. As in `discretize`, a delay is put on the measurement. So x is the state at the
moments when u changes, and the readings that are on their way wait in a line, which starts at zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.derivatives import undefined_at
from ...base.powers import HALF
from ...base.status import Status
from ...base.trees import all_finite, with_fields
from ...linalg.arithmetic.dense import invert
from ...linalg.arithmetic.small import Matrix, apply
from ...run import Block, compiled
from ...systems.controller import Controller, closing_inverse
from ...systems.plant import Plant, cost_weight
from ...systems.sampling import delay_in_samples
from ...systems.time_domain import time_domain
from ..input_limits import clipped
from ..model_equations import Equations, LinearEquations
from ..policy_equations import PolicyState, advance, command, first_state
from ..youla_policy import is_sound
from .failed_runs import first_track, status_of
from .held_input import ExactPart, HeldModel, Part, offsets_of, parts_of
from .run_signals import (
    Given,
    Signals,
    costs_at_samples,
    draw_noise,
    judged,
    noise_of,
    normal_columns,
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


class _DiscreteMotion:
    """How a discrete plant or model moves in a step.

    Attributes:
        drives: What drives the state in each step, apart from u.
        v: The noise on each measurement.
        first: What the motion remembers, beside x.
        is_immediate: Whether the controller gets the output of this very moment.
        is_valid: Whether the input was valid.
    """

    first, is_immediate, is_valid = None, True, True

    def __init__(self, plant: Plant, equations: Any, key: Any, given: Given, steps: int) -> None:
        self._plant, self._equations = plant, equations
        mixing, supplied = noise_of(plant, given, steps)
        noise = draw_noise(plant, key, 0, steps + 1)[1:] @ mixing.T + supplied
        self.drives, self.v = noise[:, : plant.states], noise[:, plant.states :]

    def reading(self, x: Array, u: Array, memory: None) -> Array:
        """What the controller gets, but for the noise."""
        return self._equations.output(x, u)

    def step(self, x: Array, u: Array, w: Array, memory: None) -> tuple[Array, Array, None]:
        """The next state, the step's cost, and the memory."""
        cost = costs_at_samples(self._plant, x[None], u[None])[0]
        return x + (self._equations.change(x, u) + w), cost, None

    def status(self, memory: None) -> Any:
        """How the motion ended."""
        return Status.OK


class Sampling(NamedTuple):
    """How a continuous plant is sampled: dt, the delay, and for a model the `Method`."""

    dt: Array
    delay: Array
    method: Any


class _ContinuousMotion:
    """`_DiscreteMotion` for a continuous plant or model. It remembers its line and its `Track`."""

    def __init__(
        self,
        plant: Plant,
        equations: Any,
        key: Any,
        given: Given,
        steps: int,
        sampling: Sampling,
        line: int,
    ) -> None:
        (dt, delay, self._method), n, r = sampling, plant.states, plant.outputs
        self._equations, self._dt, dtype = equations, dt, plant.A.dtype
        self._samples = delay_in_samples(*jax.lax.stop_gradient((dt, delay)))
        self.is_immediate = self._samples == 0 if line else True
        self.is_valid = (delay >= 0) & (self._samples <= line) & (key is None or ~plant.WV.any())
        # The reading is taken this long after a step begins. The run jumps as the delay leaves
        # zero.
        lead = self._samples * dt - delay
        lead -= jax.lax.stop_gradient(jnp.minimum(lead, 0))
        jumps = undefined_at(self._samples == 0, delay)
        lengths = (jnp.stack([lead, dt - lead]) if line else dt[None]) + jumps

        mixing, supplied = noise_of(plant, given, steps)
        noise = normal_columns(key, steps, r + 3 * n * len(lengths), dtype)
        self.v = noise[:, :r] @ mixing[n:, n:].T / jnp.sqrt(dt) + supplied[:, n:]
        is_drawn = key is not None and given.process_noise is None
        on_states = noise[:, r:].reshape(steps, len(lengths), -1) if is_drawn else None
        self.drives = parts_of(plant, lengths, mixing[:n, :n], on_states, supplied[:, :n])

        self._exact, self._system, track = None, None, None
        if isinstance(equations, Equations):
            self._system = HeldModel(
                equations, cost_weight(plant), offsets_of(equations, plant, dt)
            )
            x = given.first_state(plant)
            track = first_track((jnp.zeros(plant.inputs, dtype), dt, x), x)
        else:
            self._exact = jax.vmap(ExactPart.of, (None, 0))(plant, lengths)
        self.first = jnp.zeros((line, r), dtype), track

    def reading(self, x: Array, u: Array, memory: tuple) -> Array:
        line, present = memory[0], self._equations.output(x, u)
        if not len(line):
            return present
        return jnp.where(self.is_immediate, present, line[self._samples.astype(int) - 1])

    def step(self, x: Array, u: Array, parts: Part, memory: tuple) -> tuple[Array, Array, tuple]:
        def take(state: tuple, inputs: tuple[Part, Any]) -> tuple[tuple, tuple]:
            (x, track), (part, exact) = state, inputs
            if exact is None:
                from .integration import integrated  # Only a model needs Diffrax, and its import.

                drive = u, part.length, part.push
                end, track = integrated(self._method, self._system, drive, x, track)
            else:
                end = exact.end(x, u, part)
            return (end[:-1] + part.jump, track), (end[:-1] + part.jump, end[-1] + part.constant)

        line, track = memory
        (x, track), (ends, costs) = jax.lax.scan(take, (x, track), (parts, self._exact))
        if len(line):
            line = jnp.vstack([self._equations.output(ends[0], u), line[:-1]])
        return x, costs.sum() / self._dt, (line, track)

    def status(self, memory: tuple) -> Any:
        if self._system is None:
            return Status.OK
        return status_of(self._system, memory[1], self._method.max_steps)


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
    equations: Any = model or LinearEquations(
        time_domain(plant).of_plant(plant), plant.B, plant.C, plant.D
    )
    motion: Any
    if plant.dt is None:
        linear = model.near_point(plant) if model else plant
        motion = _ContinuousMotion(linear, equations, key, given, steps, sampling, line)
    else:
        motion = _DiscreteMotion(plant, equations, key, given, steps)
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
            allowed = (
                abs(u) + abs(wanted) + apply(abs(k.D), abs(y) + abs(equations.output_at_point))
            )
            is_solved = (abs(answer - u) <= jnp.finfo(dtype).eps ** HALF * allowed).all()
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
    valid = (
        (sampling.dt > 0) & motion.is_valid & all_finite((k, closing)) & is_sound(policy, direct)
    )
    valid &= model is None or all_finite((model.x0, model.u0))
    status = jnp.where(is_unsolved.any(), Status.UNSOLVED_LOOP, motion.status(memory))
    return judged(plant, valid, times, signals, costs, status)
