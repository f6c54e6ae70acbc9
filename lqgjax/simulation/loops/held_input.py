"""What a continuous plant or model does between two samples of a digital controller.

The input is held for a step. With a delay the step has two *parts*, and the measurement is taken
between them. Each part also holds a disturbance w, which is the caller's own or the mean of the
white noise, and ends with a jump that is the rest of that noise.

A step's cost is the mean of ``x'Qx + 2 x'Nu + u'Ru`` over it. The jump comes too late to be in that
integral, so its expected share is added as a constant.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic.small import Matrix, apply, safe_sqrt
from ...linalg.exponential import flow
from ...systems.plant import Plant, cost_weight
from ..model_equations import Equations
from .noisy_step import exact_step


class Part(NamedTuple):
    """A part of a step: its length, its w times that length, and its jump and constant cost."""

    length: Array
    push: Array
    jump: Array
    constant: Array


def _held_system(plant: Plant) -> Matrix:
    """The state matrix of [x; u; w] while u and w are held."""
    moving = jnp.hstack([plant.A, plant.B, jnp.eye(plant.states, dtype=plant.A.dtype)])
    return jnp.pad(moving, ((0, plant.inputs + plant.states), (0, 0)))


class ExactPart(NamedTuple):
    """A part for a linear plant, as a map from [x; u; w] to x's change, and a weight on it."""

    growth: Matrix
    weight: Matrix

    @classmethod
    def of(cls, plant: Plant, length: Array) -> "ExactPart":
        """The part of this length. The weight builds up as noise does on the transposed system."""
        weight = jnp.pad(cost_weight(plant), (0, plant.states))
        transposed = flow(_held_system(plant).T, weight, length)
        return cls(transposed.growth.T[: plant.states], transposed.covariance)

    def end(self, x: Array, u: Array, part: Part) -> Array:
        """The state at the end of the part, before the jump, and then the integral of the cost."""
        held = jnp.concatenate([x, u, part.push / jnp.where(part.length > 0, part.length, 1)])
        return jnp.append(x + apply(self.growth, held), jnp.vdot(held, apply(self.weight, held)))


def parts_of(plant: Plant, lengths: Array, mixing: Matrix, noise: Any, own: Matrix) -> Part:
    """The parts of all the steps, with an axis for the steps and then one for the parts.

    Args:
        plant: The plant, or a model's linearization.
        lengths: The length of each part of a step.
        mixing: The matrix that turns n unit white noises into w.
        noise: 3n standard normal numbers for each step and part, or None if there is no such noise.
        own: The caller's own w in each step.
    """
    n, shape = plant.states, (len(own), len(lengths))
    push, constant = own[:, None] * lengths[:, None], jnp.zeros_like(lengths)
    jump = jnp.zeros_like(push)

    def of_noise(length: Array, noise: Matrix) -> tuple[Matrix, Matrix, Array]:
        step, on_w = (
            exact_step(plant.A, mixing, length),
            ExactPart.of(plant, length).weight[-n:, -n:],
        )
        # The noise's whole expected cost, less that of its mean, whose covariance is W / length.
        of_mean = jnp.vdot(on_w, mixing @ mixing.T) / jnp.where(length > 0, length, 1)
        constant = jnp.vdot(plant.Q, step.accumulated) - of_mean
        push = safe_sqrt(length) * noise[:, :n] @ mixing.T
        return push, noise[:, n:] @ step.noise[:, n:].T, constant

    if noise is not None:
        push, jump, constant = jax.vmap(of_noise, (0, 1), (1, 1, 0))(lengths, noise)
    return Part(jnp.broadcast_to(lengths, shape), push, jump, jnp.broadcast_to(constant, shape))


class HeldModel(eqx.Module):
    """A model as a system for `integration.py`, with its cost as an integral.

    Its drive is u, a part's length and its push.

    Attributes:
        equations: The model's equations.
        weight: The cost's weight on [x; u].
        offsets: The sizes to which each state is added.
    """

    equations: Equations
    weight: Matrix
    offsets: Array

    def rate(self, drive: tuple, t: Array, x: Array) -> Array:
        """The change of x and of the cost's integral, in a time that runs from 0 to 1."""
        u, length, push = drive
        weighed = jnp.concatenate([x, u])
        cost = jnp.vdot(weighed, apply(self.weight, weighed))
        return jnp.append(length * self.equations.change(x, u) + push, length * cost)

    def tolerances(self, drive: tuple, allowed: Array, rtol: Array) -> Array:
        """The errors allowed in x, and the error in the cost that would follow from those."""
        n, tiny = len(allowed), jnp.finfo(allowed.dtype).tiny
        of_cost = jnp.vdot(allowed, apply(abs(self.weight[:n, :n]), allowed)) / rtol
        return jnp.append(allowed, drive[1] * of_cost + tiny)


def offsets_of(equations: Equations, plant: Plant, dt: Array) -> Array:
    """The size of the operating point in each state, and of the terms that cancel in its change."""
    x0, u0 = abs(equations.x0), abs(equations.u0)
    return jax.lax.stop_gradient(x0 + dt * (apply(abs(plant.A), x0) + apply(abs(plant.B), u0)))
