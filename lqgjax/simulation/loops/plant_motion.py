"""The plant's side of a digital loop: what the controller reads, and how x moves in a step.

As in `discretize`, a delay is put on the measurement. So x is the state at the moments when u
changes, and the readings that are on their way wait in a line, which starts at zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...base.derivatives import undefined_at
from ...base.status import Status
from ...systems.plant import Plant, cost_weight
from ...systems.sampling import delay_in_samples
from ..model_equations import Equations
from .failed_runs import first_track, status_of
from .held_input import ExactPart, HeldModel, Part, offsets_of, parts_of
from .run_signals import (
    Given,
    costs_at_samples,
    draw_noise,
    noise_of,
    normal_columns,
)


class DiscreteMotion:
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


class ContinuousMotion:
    """`DiscreteMotion` for a continuous plant or model. It remembers its line and its `Track`."""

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
        # The reading is taken this long after a step begins. Only round-off makes it negative.
        lead = self._samples * dt - delay
        lead -= jax.lax.stop_gradient(jnp.minimum(lead, 0))
        # The run jumps as the delay leaves zero, so there it has no derivative in the delay.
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
