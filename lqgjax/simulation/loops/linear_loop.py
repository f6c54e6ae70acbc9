"""A continuous plant under a continuous controller, exactly discretized."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic.small import Matrix
from ...run import Block, compiled
from ...systems.controller import Controller, reference_drive
from ...systems.plant import Plant
from ...systems.ports import ports
from .noisy_step import exact_step
from .run_signals import Given, Signals, costs_at_samples, draw_noise, judged, noise_of

_NOTHING = Given()


@compiled("steps", block=Block.LONG)
def linear_run(
    plant: Plant,
    k: Controller,
    whole: Controller | None,
    key: Any,
    dt: Array,
    given: Given,
    start: Array,
    steps: int,
) -> Signals:
    """`simulate` for such a loop.

    k is the part of the controller that acts on y. ``whole`` is the controller with its reference
    inputs, or None if there are no references to follow.
    """
    pushed = None if whole is None else given.reference @ reference_drive(plant, whole).T
    return run(plant, k, draw_noise(plant, key, k.order, steps + 1), dt, start, pushed, given)


def run(
    plant: Plant,
    k: Controller,
    noise: Matrix,
    dt: Array,
    start: Array | None = None,
    pushed: Matrix | None = None,
    given: Given = _NOTHING,
) -> Signals:
    """The run on noise that `draw_noise` has already drawn.

    The first row of ``noise`` drives the loop from time zero to ``start``, and each later row
    drives one step. With None for ``start`` the samples begin at zero, and that row is not used.
    ``pushed`` is what the references add to the auxiliary inputs.
    """
    p, n, r, auxiliary = ports(plant, k), plant.states, plant.outputs, given.auxiliary
    size, (mixing, supplied) = len(p.A), noise_of(plant, given, len(noise) - 1)
    A, B, x0 = p.A, p.B1 @ mixing, jnp.pad(given.first_state(plant), (0, k.order))
    if callable(auxiliary):
        # Two more states hold the sine and the cosine.
        A = jnp.pad(A, (0, 2)).at[:size, size].set(p.B2 @ auxiliary.amplitudes)
        A = A.at[size, -1].set(auxiliary.frequency).at[-1, size].set(-auxiliary.frequency)
        B, x0 = jnp.pad(B, ((0, 2), (0, 0))), jnp.pad(x0, (0, 2)).at[-1].set(1)
        noise = jnp.pad(noise, ((0, 0), (0, 2)))
    if start is None:
        step, start = exact_step(A, B, dt), 0 * dt
    else:
        # One exact step of length ``start`` takes the loop to its first sample.
        two_steps = jax.vmap(exact_step, (None, None, 0))(A, B, jnp.stack([dt, start]))
        step = jax.tree.map(lambda a: a[0], two_steps)
        x0 = two_steps.transition[1] @ x0 + two_steps.noise[1] @ noise[0]

    noise = noise[1:]
    pushes, inputs = noise @ step.noise.T, jnp.zeros((len(noise), p.B2.shape[1]), A.dtype)
    held = [a for a in (auxiliary, pushed) if not (a is None or callable(a))]
    if held:
        inputs = sum(held[1:], held[0])
        pushes += inputs @ (step.hold[:, :size] @ p.B2).T
    if given.process_noise is not None or given.sensor_noise is not None:
        pushes += supplied @ (step.hold[:, :size] @ p.B1).T
    states = jax.lax.scan(lambda x, push: (step.transition @ x + push, x), x0, pushes)[1]
    if callable(auxiliary):
        states, inputs = states[:, :size], inputs + states[:, size, None] * auxiliary.amplitudes

    x, z = states[:, :n], states[:, n:]
    u = z @ k.C.T + inputs[:, : plant.inputs]
    # The first n + r columns of the noise, over sqrt(dt), are its mean over the step.
    y = x @ plant.C.T + u @ plant.D.T + noise[:, : n + r] @ mixing[n:].T / jnp.sqrt(dt)
    y += supplied[:, n:]
    times = start + dt * jnp.arange(len(noise), dtype=A.dtype)
    valid = (dt > 0) & (start >= 0)
    return judged(plant, valid, times, (x, z, u, y), costs_at_samples(plant, x, u))
